from uvlearn._typing import Array

from .window import Window

def add_missed_waves(
    view: Window,
    start: int,
    stop: int,
    directions: Array,
    count: int,
    pairs: bool,
    own: Array | None,
    metric: Array,
    stays: float,
    by_waves: Array,
    by_columns: Array,
) -> None: ...
def add_plain_traces(
    view: Window,
    start: int,
    stop: int,
    omega: Array,
    sigma2: Array | None,
    wave_cov: Array | None,
    left: Array | None,
    right: Array | None,
    pairs: bool,
    metric: Array,
    sums: Array,
    totals: Array,
) -> None: ...
