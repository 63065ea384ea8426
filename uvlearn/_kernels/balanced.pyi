from uvlearn._typing import Array

from .window import Window

def add_own_expectation(
    view: Window,
    start: int,
    stop: int,
    rows: Array,
    inner: Array,
    alpha: Array,
    sigma2: float,
    wave_cov: Array | None,
    mean: Array,
    gram: Array,
    out: Array,
) -> None: ...
