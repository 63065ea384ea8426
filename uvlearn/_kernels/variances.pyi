from uvlearn._typing import Array

from .window import Window

def add_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    sigma2: Array | None,
    wave_cov: Array | None,
    left: Array | None,
    right: Array | None,
    tau2: float,
    sums: Array,
    totals: Array,
) -> None: ...
