"""Designs in which the estimators that pool the clusters lose their digits.

They sum fourth powers of the weights, and take off what the columns explain. That cancels where a
few clusters, or single rows, have nearly all the weight, and where little weight links the effects.
The limits below keep the errors under 1e-4 in the tests against a reference without cancellation.
"""

from collections.abc import Iterable

import numpy as np

from .._covariance.table import METHODS
from .._regression.first_read import FirstRead
from .choice import Choice

# A cluster or a row has at most this many times the weight of all lighter ones together.
MOST_DOMINANCE = 200
# The variance of a level's effect is at most this many times what it would be alone.
MOST_INFLATION = 3e5
# Up to this share of a heavy cluster's own effect, the columns may fit it.
MOST_LEVERAGE = 0.9


def precision_cautions(first: FirstRead, choices: Iterable[Choice]) -> list[str]:
    labels = [METHODS[c.cov_type].label for c in choices if METHODS[c.cov_type].pools]
    cause = _cause(first) if labels else None
    if cause is None:
        return []
    return [
        f"{', '.join(dict.fromkeys(labels))} loses precision here, as {cause}. Its standard errors "
        'and degrees of freedom may be wrong. Use cov_type="cr2", or bring the weights and the '
        "clusters' sizes within a factor of 100 of each other."
    ]


def _cause(first: FirstRead) -> str | None:
    layout = first.layout
    has_crossed = layout is not None and bool(layout.crossed) and layout.is_exact()
    if _few_clusters_dominate(first):
        return "a few clusters have nearly all the weight"
    several = first.design.rows > 1
    squares = first.mass[several] @ first.mass[several]
    # A cluster's own effect takes its heaviest row out, which cancels far more.
    limit = MOST_DOMINANCE ** (1 if layout is not None and layout.nested else 2)
    if limit * (squares - first.quartic[several].sum()) < squares:
        return "one row has nearly all the weight of each cluster"
    if has_crossed and layout is not None and layout.leverage.inflation > MOST_INFLATION:
        return "rows of very little weight link the fixed effects"
    return None


def _few_clusters_dominate(first: FirstRead) -> bool:
    """Whether the weight is in so few clusters that the columns can fit those almost exactly."""
    if first.mass.max() <= MOST_DOMINANCE * first.mass.min():
        return False
    layout = first.layout
    design = first.design
    n_columns = design.rank + (layout.count_levels(layout.crossed) if layout else 0)
    count = min(max(n_columns, 1), design.n_clusters // 2)
    order = np.argsort(first.mass)
    mass = first.mass[order]
    if not (mass[-count:] > MOST_DOMINANCE * np.cumsum(mass)[-count - 1 : -1]).any():
        return False
    if layout is not None:
        return True
    heaviest = order[-count:]
    leverages = (design.sums[heaviest] ** 2).sum(axis=1) / design.effect_mass[heaviest]
    return bool(leverages.max() > MOST_LEVERAGE)
