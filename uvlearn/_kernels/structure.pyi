from uvlearn._typing import Array

from .window import Window

def sum_series(
    view: Window,
    start: int,
    stop: int,
    rows: Array,
    middle: Array,
    coefficients: Array,
    terms: Array,
    out: Array,
) -> None: ...
def add_column_sums(view: Window, start: int, stop: int, rows: Array, out: Array) -> None: ...
def subtract_columns(
    view: Window, start: int, stop: int, coefficients: Array, rows: Array
) -> None: ...
def own_leverages(view: Window, start: int, stop: int, middle: Array, out: Array) -> None: ...
def write_columns(view: Window, clusters: Array, out: Array, places: Array) -> None: ...
def add_projection(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    noise: float,
    waves: Array | None,
    power: int,
    out: Array,
) -> None: ...
def add_expectation(
    view: Window,
    start: int,
    stop: int,
    inner: Array,
    outer: Array,
    noise: float,
    waves: Array | None,
    metric: Array,
    middle: Array,
    out: Array,
) -> None: ...
def add_own_expectation(
    view: Window,
    start: int,
    stop: int,
    rows: Array,
    noise: float,
    waves: Array | None,
    metric: Array,
    middle: Array,
    out: Array,
) -> None: ...
def write_couplings(
    view: Window, start: int, stop: int, metric: Array, couplings: Array, grams: Array
) -> None: ...
def add_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    noise: Array | None,
    waves: Array | None,
    left: Array | None,
    right: Array | None,
    effects: float,
    sums: Array,
    totals: Array,
) -> None: ...
