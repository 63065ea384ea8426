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
def add_rows(view: Window, start: int, stop: int, rows: object, out: Array) -> None: ...
def write_products(
    view: Window, start: int, stop: int, rows: object, scores: Array, squares: Array
) -> None: ...
def write_columns(view: Window, clusters: Array, out: Array, places: Array) -> None: ...
def add_own_expectation(
    view: Window,
    start: int,
    stop: int,
    rows: object,
    inner: Array,
    sigma2: float,
    wave_cov: Array | None,
    pull: Array,
    middle: Array | None,
    out: Array,
) -> None: ...
