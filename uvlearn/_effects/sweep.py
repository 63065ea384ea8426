"""What sweeps the absorbed effects out of each column.

One factor and its slopes are swept by their means. The others' effects solve the normal equations
that are left, directly or by iteration. No dummy is formed.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.simd import aligned_zeros, padded
from .._linalg.tables import reciprocal
from .._typing import Array
from .iterated import iterate
from .layout import Layout

# What a sweep of several factors leaves of a column that they explain, relative to its spread.
DIRECT_ROUNDING = 1e-11
ITERATED_ROUNDING = 1e-8


@dataclass(frozen=True)
class Sweep:
    """A row of [ι, X, Y] is swept by taking off a row of each table, times the term's loading.

    The first table has Σw for ι.
    """

    terms: tuple[int, ...]
    labels: tuple[Array, ...]
    tables: tuple[Array, ...]


@dataclass(frozen=True)
class Solution:
    sweep: Sweep
    mean: Array  # (1 + p + m,), with 0 for ι
    between: Array  # (1 + p + m,): the squares about the mean that the effects explain
    rounding: float
    # Effects that add up to zero in every row of the data, and elsewhere only where they must.
    hidden: tuple[Array, ...]


def solve_effects(layout: Layout) -> Solution:
    sums = layout.sums
    first = sums.means[layout.swept[0]]
    mean = np.append(0, first[:, 0] @ first[:, 1:] / first[:, 0].sum())
    n_columns = len(mean) - 1
    mass = [means[:, 0] for means in sums.means]
    # A slope is orthogonal to the constant, so only the factors see the mean.
    centred = [
        means[:, 1:] - mean[1:] * (f < layout.n_factors) for f, means in enumerate(sums.means)
    ]
    drawn = _draw_effects(layout, centred) if len(mass) > 1 else None

    effects = {f: centred[f] for f in layout.swept}
    shift = np.zeros(1)
    if layout.rest:
        equations = layout.others
        rhs = np.vstack([mass[f][:, None] * centred[f] for f in layout.rest])
        rhs -= equations.from_swept(np.vstack(list(effects.values())))
        if layout.is_direct:
            found = equations.solve(rhs)
        else:
            norms = np.sqrt(sum(mass[f] @ centred[f] ** 2 for f in layout.live))
            norms[:n_columns] += 1e-3 * np.abs(mean[1:]) * np.sqrt(first[:, 0].sum())  # rounding
            found = iterate(equations, rhs, norms)
        shifts = _by_term(layout, layout.swept, equations.to_swept(found))
        shift = shifts[layout.swept[0]][:, :n_columns]
        effects = {f: centred[f] - shifts[f] for f in layout.swept}
        effects |= _by_term(layout, layout.rest, found)

    # The first table keeps the columns' own means, so that a constant sweeps to exactly zero.
    tables = [first]
    if layout.rest:
        tables = [first.copy()]
        tables[0][:, 1:] -= shift
    terms = layout.swept + layout.rest
    for f in terms[1:]:
        tables.append(aligned_zeros(layout.sizes[f], padded(len(mean))))
        tables[-1][:, 1 : len(mean)] = effects[f][:, :n_columns]

    between = sum(np.einsum("l,lj,lj->j", mass[f], centred[f], effects[f]) for f in terms)
    hidden = [np.zeros(size) for size in layout.sizes]
    if drawn is not None:
        hidden = [
            part - effects[f][:, -1] if f in effects else part for f, part in enumerate(drawn)
        ]
    rounding = DIRECT_ROUNDING if layout.is_direct else ITERATED_ROUNDING
    return Solution(
        sweep=Sweep(terms, tuple(sums.labels[f] for f in terms), tuple(tables)),
        mean=mean,
        between=np.append(0, np.maximum(between, 0)[:n_columns]),
        rounding=rounding if len(terms) > 1 else 0,
        hidden=tuple(hidden),
    )


def _draw_effects(layout: Layout, centred: list[Array]) -> list[Array]:
    """Append to `centred` a column made of random effects, and return those. What the fit does not
    give back of them is hidden.
    """
    sums = layout.sums
    rng = np.random.default_rng(0)
    drawn = [rng.uniform(-1, 1, size) for size in layout.sizes]
    for f in layout.live:
        totals = sum(sums.table(f, g) @ part for g, part in enumerate(drawn))
        centred[f] = np.column_stack([centred[f], totals * reciprocal(sums.mass((f,)))])
    return drawn


def _by_term(layout: Layout, terms: tuple[int, ...], stacked: Array) -> dict[int, Array]:
    ends = np.cumsum([layout.sizes[f] for f in terms])
    return dict(zip(terms, np.split(stacked, ends[:-1]), strict=True))
