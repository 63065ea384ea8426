from uvlearn._typing import Array

class Flaw:
    NONE: int
    ONE_CLUSTER: int
    NO_DOF: int
    NEGATIVE: int
    ZERO: int
    NO_ESTIMATOR: int
    PERFECT_FIT: int
    COLLINEAR: int
    ABSORBED: int

def match_chi_square(
    products: Array, mean_squared: Array, spread: Array, mean_mass: float
) -> Array: ...
def match_traces(products: Array, traces: Array, mean_mass: float) -> Array: ...
def judge_variance(variance: float, floor: float, perfect: bool) -> int: ...
def settle(
    cov: Array,
    variance: Array,
    df: Array,
    flaws: Array,
    exists: Array,
    lengths: Array,
    unit: Array,
    floor: Array,
    perfect: Array,
) -> tuple[Array, Array]: ...
