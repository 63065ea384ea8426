"""The names of the routes that a fit can take. `_fit/plan.py` alone chooses among them."""

import enum
import math
from dataclasses import dataclass, field

from ._typing import Array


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

    BY_COUPLINGS = "factored, from each cluster's couplings"
    BY_PAIRS = "factored, from all pairs of clusters"
    BY_COLUMNS = "factored, a column at a time"
    ITERATED = "iterated"


@dataclass(frozen=True)
class Route:
    engine: Engine | None  # None where the method has only one, or there are no residuals
    wave_solver: WaveSolver | None = None
    many_forms: float = math.inf  # from this many on, their traces come from pairs of clusters
    # At most one of these is there: a balanced panel's rows, or the kind of each cluster.
    balanced: Array | None = field(default=None, repr=False, compare=False)
    kinds: Array | None = field(default=None, repr=False, compare=False)

    def describe(self) -> dict[str, str]:
        engine: str = self.engine or "none"
        if self.balanced is not None:
            engine += ", balanced"
        if self.kinds is not None:
            engine += f", on {self.kinds.max() + 1} kinds of cluster"
        traces = "by cluster"
        if self.many_forms < math.inf:
            traces = f"by pairs of clusters, from {math.ceil(self.many_forms)} forms on"
        return {"engine": engine, "wave system": self.wave_solver or "none", "traces": traces}
