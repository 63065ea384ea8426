"""The values that a test does not reject, from its p-value as a function."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from .._typing import Array

Intervals = tuple[tuple[float, float], ...]
# A peak or dip on the grid may cross the level between points if it is this close, in z.
NEAR = 0.3


def invert(
    pvalues: Callable[[Array], Array], grid: Array, level: float
) -> tuple[list[float], bool]:
    """The ends of the set in order, and whether it holds values that had no test."""
    scanned = pvalues(grid)
    if np.isnan(scanned).all():
        return [np.nan, np.nan], True

    def margins(found: Array) -> Array:
        """Positive inside the set, and nearly linear about an end."""
        tails = np.nan_to_num(found, nan=1).clip(1e-300, 1)
        return special.ndtri(tails / 2) - special.ndtri(level / 2)

    known = dict(zip(grid.tolist(), margins(scanned).tolist(), strict=True))

    @cache
    def margin(point: float) -> float:
        return known[point] if point in known else margins(pvalues(np.array([point]))).item()

    values = np.array(list(known.values()))
    is_turn = (np.abs(values[1:-1]) < np.abs([values[:-2], values[2:]]).min(axis=0)) & (
        np.abs(np.sign(values[:-2]) + np.sign(values[1:-1]) + np.sign(values[2:])) == 3
    )
    for place in 1 + np.flatnonzero(is_turn & (np.abs(values[1:-1]) < NEAR)):
        side = np.sign(values[place])
        bounds = grid[place - 1], grid[place + 1]
        nearest = optimize.minimize_scalar(
            lambda point, side=side: side * margin(point),
            bounds=bounds,
            options={"xatol": 1e-3 * (bounds[1] - bounds[0])},
        ).x
        known[float(nearest)] = margin(nearest)

    points = sorted(known)
    ends = [
        optimize.brentq(margin, low, high, xtol=1e-11 * (high - low))
        for low, high in pairwise(points)
        if (known[low] >= 0) != (known[high] >= 0)
    ]
    first = points[:1] if known[points[0]] >= 0 else []
    last = points[-1:] if known[points[-1]] >= 0 else []
    return first + ends + last, bool(np.isnan(scanned).any())
