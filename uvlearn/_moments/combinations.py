"""The moments of any linear combination of some outcomes, without another read.

Each stored sum is a homogeneous polynomial in the combination's weights. So a fit of a few fixed
combinations, the *probes*, determines it for all others.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._typing import Array
from .sums import Moments

# Interpolated squares keep this share of their terms as rounding.
CANCELLATION = 1e-14


def _exponents(n_outcomes: int, degree: int) -> Array:
    choices = combinations_with_replacement(range(n_outcomes), degree)
    return np.array([np.bincount(choice, minlength=n_outcomes) for choice in choices])


def make_probes(n_outcomes: int, degree: int) -> Array:
    """(_, n_outcomes) for degree 2 or 4. Those that a lower degree needs come first."""
    points = _exponents(n_outcomes, degree)
    points //= np.gcd.reduce(points, axis=1, keepdims=True)
    return points[np.argsort(points.sum(axis=1), kind="stable")]


def combine(moments: Moments, weights: Array) -> tuple[Moments, Array]:
    """From the moments of `make_probes`, those of the (m, n_outcomes) combinations.

    Also the matrix that takes the first probes' residuals to theirs, each in its own unit.
    """
    fit = moments.fit
    n_outcomes = weights.shape[1]
    has_fourth = moments.residuals.fourth_sums is not None
    probes = make_probes(n_outcomes, 4 if has_fourth else 2)
    unit = (np.abs(weights) * fit.unit[:n_outcomes]).max(axis=1)

    def interpolation(degree: int) -> Array:
        powers = _exponents(n_outcomes, degree)
        known = (probes[: len(powers), None] ** powers).prod(axis=2)
        wanted = ((weights / unit[:, None])[:, None] ** powers).prod(axis=2)
        return np.linalg.solve(known.T, wanted.T).T * fit.unit[: len(powers)] ** degree

    def mix(matrix: Array, values: Array | None, axis: int = -1) -> Any:
        if values is None:
            return None
        used = values.take(range(matrix.shape[1]), axis)
        return np.ascontiguousarray(np.moveaxis(np.tensordot(matrix, used, (1, axis)), 0, axis))

    linear = interpolation(1)
    square = interpolation(2)
    residual_sums = moments.residuals
    rounding = mix(np.abs(linear), np.sqrt(fit.rounding)) ** 2
    parts: dict[str, Any] = {
        "fit": replace(
            fit,
            coef=mix(weights, fit.coef, 0),
            unit=unit,
            rounding=rounding + CANCELLATION * mix(np.abs(square), residual_sums.total_squares),
            total_squares=mix(square, fit.total_squares),
            outcome_mean=mix(weights, fit.outcome_mean),
        ),
        "residuals": replace(
            residual_sums,
            squares=mix(square, residual_sums.squares).clip(0),
            sums=mix(linear, residual_sums.sums),
            fourth_sums=mix(interpolation(4), residual_sums.fourth_sums) if has_fourth else None,
        ),
    }
    if (effects := moments.effects) is not None:
        parts["effects"] = replace(
            effects,
            values=[mix(weights, values, 0) for values in effects.values],
            total_squares=mix(square, effects.total_squares),
        )
    if (rows := moments.compressed) is not None:
        values = np.empty((len(rows.values), rows.rank + 1 + len(linear)))
        values[:, : rows.rank + 1] = rows.values[:, : rows.rank + 1]
        np.matmul(rows.residuals[:, :n_outcomes], linear.T, out=values[:, rows.rank + 1 :])
        weighted_squares = mix(square, rows.weighted_squares)
        parts["compressed"] = replace(rows, values=values, weighted_squares=weighted_squares)
    if (panel := moments.panel) is not None:
        parts["panel"] = replace(panel, products=mix(square, panel.products))
    if (sums := moments.two_way) is not None:
        scores = mix(square, sums.scores, 1)
        parts["two_way"] = replace(sums, scores=scores, changes=mix(square, sums.changes, 1))
    if (single := moments.rows) is not None:
        squares = {kind: mix(square, values, 0) for kind, values in single.squares.items()}
        parts["rows"] = replace(single, squares=squares)
    return replace(moments, **parts), linear
