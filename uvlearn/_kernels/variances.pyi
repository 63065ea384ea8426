from uvlearn._typing import Array

from .window import Window

def add_own_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    left: Array,
    right: Array,
    pairs: bool,
    with_waves: bool,
    tau2: float,
    metric: Array,
    middle: Array | None,
    by_columns: Array,
    by_waves: Array,
    totals: Array,
) -> None: ...
def add_wave_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    wave_theta: Array,
    tau2: float,
    metric: Array,
    middle: Array | None,
    by_columns: Array,
    by_waves: Array,
    squares: Array,
) -> None: ...
def add_noise_traces(
    view: Window, start: int, stop: int, omega: Array, tau2: float, by_columns: Array, totals: Array
) -> None: ...
