from uvlearn._typing import Array

from .window import Window

def add_own_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    rows: object,
    pairs: Array,
    with_waves: bool,
    structure: tuple[float, float, Array, Array | None],
    by_columns: Array,
    by_waves: Array,
    totals: Array,
) -> None: ...
def add_noise_by_waves(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    structure: tuple[float, float, Array, Array | None],
    out: Array,
) -> None: ...
def add_noise_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    sigma2: float,
    tau2: float,
    by_columns: Array,
    totals: Array,
) -> None: ...
