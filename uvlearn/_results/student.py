"""Student's t distribution, for any positive degrees of freedom including infinity."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

ALTERNATIVES = ("two-sided", "less", "greater")
# Beyond this the t distribution is normal to working precision.
NORMAL_DF = 1e18


class ConfidenceInterval(NamedTuple):
    """The ends of each interval, as `low` and `high`."""

    low: Array
    high: Array


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1; got {value!r}.")


def pvalue(statistic: Array, df: Array, alternative: str = "two-sided") -> Array:
    df = np.minimum(df, NORMAL_DF)
    if alternative == "two-sided":
        return 2 * special.stdtr(df, np.copysign(statistic, -1))
    return special.stdtr(df, statistic if alternative == "less" else -statistic)


def critical_value(df: Array, level: float, alternative: str) -> Array:
    df = np.minimum(df, NORMAL_DF)
    tail = (1 - level) / (1 + (alternative == "two-sided"))
    quantile = -special.stdtrit(df, tail)
    # With d.f. near zero the quantile is beyond any float, and SciPy stops short of it.
    return np.where(special.stdtr(df, -quantile) > tail * 1.001, np.inf, quantile)


def interval(
    estimate: Array, stderr: Array, df: Array, level: float, alternative: str = "two-sided"
) -> ConfidenceInterval:
    check_probability("confidence_level", level)
    quantile = critical_value(df, level, alternative)
    with np.errstate(over="ignore"):
        margin = stderr * quantile
    unbounded = np.where(np.isnan(margin), np.nan, np.inf)
    return ConfidenceInterval(
        estimate - (unbounded if alternative == "less" else margin),
        estimate + (unbounded if alternative == "greater" else margin),
    )
