"""The families, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array

# Beyond this, exp overflows.
LARGEST_PREDICTOR = 700


@dataclass(frozen=True)
class Family:
    name: str
    title: str
    highest: float  # the outcome lies between 0 and this
    link: Callable[[Array], Array]  # η from μ
    mean: Callable[[Array], Array]  # μ from η
    variance: Callable[[Array], Array]  # v from μ, which is also dμ/dη
    cumulant: Callable[[Array], Array]  # a row's log likelihood is yη less this
    deviance: Callable[[Array, Array], Array]  # of each row, from y and μ

    def ends(self, y: Array) -> Array:
        """−1 where y is the least that it can be, 1 where the greatest, and 0 between."""
        return (y == self.highest).astype(np.int8) - (y == 0)

    def explained(self, y: Array, mean: Array, weights: Array | None) -> float:
        """The share of the deviance about y's own mean."""
        constant = np.full(len(y), np.average(y, weights=weights))
        left, whole = (
            np.average(self.deviance(y, fit), weights=weights) for fit in (mean, constant)
        )
        return float(1 - left / whole) if whole > 0 else np.nan


def _exp(predictor: Array) -> Array:
    bounded = np.minimum(predictor, LARGEST_PREDICTOR)
    return np.exp(bounded, out=bounded)


# NumPy's exp and log work on vectors. SciPy's expit and rel_entr take several times as long.
def _expit(predictor: Array) -> Array:
    return 1 / (1 + _exp(-predictor))


def _times_log_ratio(y: Array, mean: Array) -> Array:
    """y·log(y/μ), which is 0 where y is."""
    at_zero = y == 0
    with np.errstate(divide="ignore"):
        return y * np.log((y + at_zero) / (mean + at_zero))


FAMILIES = {
    "poisson": Family(
        name="poisson",
        title="Poisson regression",
        highest=np.inf,
        link=np.log,
        mean=_exp,
        variance=lambda mean: mean,
        cumulant=_exp,
        deviance=lambda y, mean: 2 * (_times_log_ratio(y, mean) - y + mean),
    ),
    "logit": Family(
        name="logit",
        title="Logit",
        highest=1,
        link=lambda mean: np.log(mean / (1 - mean)),
        mean=_expit,
        variance=lambda mean: mean * (1 - mean),
        cumulant=lambda predictor: np.logaddexp(0, predictor),
        deviance=lambda y, mean: (
            2 * (_times_log_ratio(y, mean) + _times_log_ratio(1 - y, 1 - mean))
        ),
    ),
}
