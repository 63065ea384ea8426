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
