"""The names of the routes that a fit can take. `_fit/plan.py` alone chooses among them."""

import enum
from dataclasses import dataclass


class Engine(enum.StrEnum):
    """What an estimator is computed from."""

    CLUSTER_SUMS = "cluster sums"  # one row of sums for each cluster
    ONE_WAVE = "one wave"  # closed forms on the compressed rows, where z is all of Z
    OPERATORS = "operators"  # the general engine: waves, crossed effects and sampling weights
    PANEL_SUMS = "panel sums"
    SINGLE_ROWS = "single rows"
    TWO_WAY = "two-way"


class WaveSolver(enum.StrEnum):
    """How the equations for the covariance over the waves are solved."""

    DIRECT = "direct"
    ITERATED = "iterated"
    EXPLICIT = "explicit"  # directly, and with all the pooled sums from M itself


@dataclass(frozen=True)
class Route:
    engine: Engine | None  # None where the method has only one, or there are no residuals
    wave_solver: WaveSolver | None = None

    def describe(self) -> dict[str, str]:
        return {"engine": self.engine or "none", "wave system": self.wave_solver or "none"}
