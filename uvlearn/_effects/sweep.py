"""Fixed effects: how the factors stand to the clusters, and what sweeps them out of each column.

The largest factor is swept by its means. The others' effects solve the normal equations that are
left, directly or by iteration. No dummy is formed.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.simd import aligned_zeros, padded
from .._typing import Array
from .layout import Layout

# What a sweep of several factors leaves of a column that they explain, relative to its spread.
DIRECT_ROUNDING, ITERATED_ROUNDING = 1e-11, 1e-8


@dataclass(frozen=True)
class Sweep:
    """A row of [ι, X, Y] is swept by taking off a row of each table. The first has Σw for ι."""

    factors: tuple[int, ...]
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
    sums, (largest, *others) = layout.sums, layout.live
    mass = [means[:, 0] for means in sums.means]
    mean = np.append(0, mass[largest] @ sums.means[largest][:, 1:] / mass[largest].sum())
    centred = [means[:, 1:] - mean[1:] for means in sums.means]
    width, many = len(mean), len(mass) > 1
    if many:
        # One more column is made of random effects. What the fit does not return of them is hidden.
        rng = np.random.default_rng(0)
        drawn = [rng.uniform(-1, 1, size) for size in layout.sizes]
        for f in layout.live:
            rest = sum(sums.table(f, g) @ drawn[g] for g in range(len(mass)) if g != f)
            centred[f] = np.column_stack([centred[f], drawn[f] + rest / mass[f]])

    effects, tables = {largest: centred[largest]}, [sums.means[largest]]
    if others:
        equations = layout.others
        rhs = np.vstack([mass[f][:, None] * centred[f] for f in others])
        norms = np.sqrt(sum(mass[f] @ centred[f] ** 2 for f in layout.live))
        norms[: width - 1] += 1e-3 * np.abs(mean[1:]) * np.sqrt(mass[largest].sum())  # rounding
        rhs -= equations.table.T @ centred[largest]
        found = equations.solve(rhs) if layout.is_direct else equations.iterate(rhs, norms)
        shift = equations.shares @ found
        effects[largest], tables[0] = centred[largest] - shift, tables[0].copy()
        tables[0][:, 1:] -= shift[:, : width - 1]
        for f, part in zip(others, np.split(found, equations.starts[1:-1]), strict=True):
            effects[f] = part
            tables.append(aligned_zeros(len(part), padded(width)))
            tables[-1][:, 1:width] = part[:, : width - 1]

    between = sum(np.einsum("l,lj,lj->j", mass[f], centred[f], effects[f]) for f in layout.live)
    hidden = [np.zeros(size) for size in layout.sizes]
    if many:
        hidden = [own - effects[f][:, -1] if f in effects else own for f, own in enumerate(drawn)]
    rounding = 0 if not others else DIRECT_ROUNDING if layout.is_direct else ITERATED_ROUNDING
    return Solution(
        Sweep(layout.live, tuple(sums.labels[f] for f in layout.live), tuple(tables)),
        mean,
        np.append(0, np.maximum(between, 0)[: width - 1]),
        rounding,
        tuple(hidden),
    )
