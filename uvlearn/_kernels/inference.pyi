from collections.abc import Iterable

from uvlearn._typing import Array

class Problem:
    NONE: int
    ONE_CLUSTER: int
    NO_DOF: int
    NEGATIVE: int
    NOISE: int
    NO_ESTIMATOR: int
    PERFECT_FIT: int
    COLLINEAR: int
    ABSORBED: int

def match_chi_square(
    products: Iterable[float],
    mean_squared: Iterable[float],
    spread: Iterable[float],
    mean_mass: float,
) -> float: ...
def match_traces(products: Array, traces: Array, mean_mass: float) -> Array: ...
def judge_variance(variance: float, floor: float, perfect: bool) -> int: ...
def settle(
    cov: Array,
    df: Array,
    flaws: Array,
    exists: Array,
    lengths: Array,
    unit: Array,
    floor: Array,
    perfect: Array,
) -> tuple[Array, Array]: ...
