"""Designs in which the estimators that pool the clusters lose their digits.

They sum fourth powers of the weights, and take off what the columns explain. That cancels where a
few clusters, or single rows, have nearly all the weight, and where little weight links the effects.
A small design then takes the explicit route, and any other gets a warning. The limits below keep
the errors under 1e-4 in the tests against a reference without cancellation.
"""

import numpy as np

from .._moments.sums import CompressedRows, sparse_rows
from .._regression.first_read import FirstRead
from .._typing import Array

# A cluster or a row has at most this many times the weight of all lighter ones together.
MOST_DOMINANCE = 200
# The variance of a level's effect is at most this many times what it would be alone.
MOST_INFLATION = 3e5
# Up to this share of a heavy cluster's own effect, the columns may fit it.
MOST_LEVERAGE = 0.9
# Beyond this ratio of two cells' weights, a small design takes the explicit route in any case.
MOST_RATIO = 1e7


def find_cancellation(first: FirstRead) -> str | None:
    """Why the pooled sums would cancel, as the first read shows it; or None."""
    layout = first.layout
    has_crossed = layout is not None and bool(layout.crossed) and layout.is_exact()
    if _few_clusters_decide(first):
        return "a few clusters have nearly all the weight"
    several = first.design.rows > 1
    has_nested = layout is not None and bool(layout.nested)
    if _one_row_dominates(first.mass[several], first.quartic[several], has_nested):
        return "one row has nearly all the weight of each cluster"
    if has_crossed and layout is not None and layout.leverage.inflation > MOST_INFLATION:
        return "rows of very little weight link the fixed effects"
    return None


def sums_cancel(compressed: CompressedRows) -> bool:
    """Whether the compressed rows, which a stored model has too, show one of those causes."""
    ratio = compressed.cell_ratio()
    if ratio <= MOST_DOMINANCE:
        return False
    mass = compressed.mass
    if ratio > MOST_RATIO or len(_dominant(mass, compressed.n_columns)):
        return True
    starts = compressed.offsets[:-1]
    several = np.add.reduceat(np.sign(compressed.iota), starts) > 1
    quartic = np.add.reduceat(compressed.iota**4, starts)
    if _one_row_dominates(mass[several], quartic[several], compressed.nested is not None):
        return True
    if compressed.metric is None:
        return False
    rows = sparse_rows(compressed)[0]
    level_mass = np.bincount(rows.levels.ravel(), rows.entries.ravel() ** 2, rows.n_levels)
    variances = compressed.metric if compressed.metric.ndim == 1 else compressed.metric.diagonal()
    return bool((variances * level_mass).max() > MOST_INFLATION)


def _one_row_dominates(mass: Array, quartic: Array, has_nested: bool) -> bool:
    squares = mass @ mass
    # A cluster's own effect takes its heaviest row out, which cancels far more.
    limit = MOST_DOMINANCE ** (1 if has_nested else 2)
    return bool(limit * (squares - quartic.sum()) < squares)


def _dominant(mass: Array, n_columns: int) -> Array:
    """The heaviest clusters that the columns could fit, if one far outweighs all lighter ones."""
    if mass.max() <= MOST_DOMINANCE * mass.min():
        return np.empty(0, int)
    count = min(max(n_columns, 1), len(mass) // 2)
    order = np.argsort(mass)
    lighter = np.cumsum(mass[order])[-count - 1 : -1]
    return order[-count:] if (mass[order[-count:]] > MOST_DOMINANCE * lighter).any() else order[:0]


def _few_clusters_decide(first: FirstRead) -> bool:
    """Whether the weight is in so few clusters that the columns can fit those almost exactly."""
    layout = first.layout
    design = first.design
    n_levels = layout.count_levels(layout.crossed) if layout else 0
    heaviest = _dominant(first.mass, design.rank + n_levels)
    if not len(heaviest) or layout is not None:
        return len(heaviest) > 0
    leverages = (design.sums[heaviest] ** 2).sum(axis=1) / design.effect_mass[heaviest]
    return bool(leverages.max() > MOST_LEVERAGE)
