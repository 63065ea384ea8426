from uvlearn._typing import Array

def effect_rows(
    start: int,
    stop: int,
    offsets: Array,
    z: Array,
    means: Array,
    within_scale: Array,
    out: Array,
) -> None: ...
def operator_rows(
    start: int,
    stop: int,
    offsets: Array,
    factor: Array,
    leverage: Array,
    margin: float,
    saturated: float,
    left: Array,
    right: Array,
) -> tuple[int, int]: ...
def add_corrected_scores(
    start: int,
    stop: int,
    offsets: Array,
    factor: Array,
    leverage: Array,
    residuals: Array,
    margin: float,
    saturated: float,
    out: Array,
) -> None: ...
def symmetric_kron(start: int, stop: int, outer: Array, place: Array, out: Array) -> None: ...
def unit_projectors(iota: Array, level: Array, demean: bool) -> Array: ...
