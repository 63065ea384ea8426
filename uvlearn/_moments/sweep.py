"""Fixed effects: how the factors stand to the clusters, and what sweeps them out of each column.

The largest factor is swept by its means. The others' effects solve the normal equations that are
left, directly or by iteration. No dummy is formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs import Data
from .._kernels.simd import aligned_zeros, padded
from .._typing import Array
from .levels import LevelSums, read_levels
from .normal_equations import NormalEquations

# Up to this many levels, their Gram matrix is inverted.
MAX_LEVELS = 3_000
# What a sweep of several factors leaves of a column that they explain, relative to its spread.
DIRECT_NOISE, ITERATED_NOISE = 1e-11, 1e-8


class Layout:
    """The factors, by their places in `absorb`."""

    def __init__(self, sums: LevelSums) -> None:
        self.sums, count = sums, len(sums.means)
        self.sizes = [len(labels) for labels in sums.labels[:count]]
        # A factor adds nothing to one that is nested in it.
        live: list[int] = []
        for f in sorted(range(count), key=lambda f: -self.sizes[f]):
            if not any(sums.is_nested(finer, f) for finer in live):
                live.append(f)
        self.live = tuple(live)
        clusterings = range(count, len(sums.labels))
        self.inside = [any(sums.is_nested(f, c) for c in clusterings) for f in range(count)]
        # The nested factor stays within each cluster. The crossed ones are columns of Z.
        one_way = len(clusterings) == 1
        self.nested = next((f for f in live if self.inside[f] and one_way), None)
        self.crossed = tuple(f for f in live if f != self.nested)
        self.two_way = len(clusterings) == 2
        self._equations: dict[tuple[int | None, tuple[int, ...]], NormalEquations] = {}

    def equations(self, swept: int | None, factors: tuple[int, ...]) -> NormalEquations:
        if (swept, factors) not in self._equations:
            self._equations[swept, factors] = NormalEquations(self.sums, swept, factors)
        return self._equations[swept, factors]

    @property
    def others(self) -> NormalEquations:
        """Of all factors but the largest."""
        return self.equations(self.live[0], self.live[1:])

    @property
    def leverage(self) -> NormalEquations:
        """Of the crossed factors."""
        return self.equations(self.nested, self.crossed)

    def count_levels(self, factors: tuple[int, ...]) -> int:
        return sum(self.sizes[f] for f in factors)

    @property
    def n_columns(self) -> int:
        """The levels that small-sample estimators need as columns."""
        return self.count_levels(self.live[1:] if self.two_way else self.crossed)

    def is_exact(self, clustered: bool = True) -> bool:
        """Whether leverages can be computed. Without clusters, no factor is nested."""
        return (self.n_columns if clustered else self.count_levels(self.live)) <= MAX_LEVELS

    @property
    def is_direct(self) -> bool:
        return self.count_levels(self.live[1:]) <= MAX_LEVELS

    @cached_property
    def rank(self) -> int:
        largest = self.sizes[self.live[0]]
        if len(self.live) == 1:
            return largest
        if self.is_direct:
            return largest + len(self.others.independent)
        return largest + self.others.rank_by_links()

    @property
    def counted(self) -> int:
        """The parameters in CR1's factor, as fixest counts them."""
        return 1 + sum(
            n - 1 for n, inside in zip(self.sizes, self.inside, strict=True) if not inside
        )

    def nested_levels(self) -> Array:
        """The number of levels of the nested factor in each of the sums' clusters."""
        if self.nested is None:
            return np.zeros(len(self.sums.labels[-1]), np.int64)
        table = self.sums.table(self.nested, len(self.sizes))
        return np.asarray((table > 0).sum(axis=0), np.int64).ravel()


def read_layout(data: Data) -> Layout | None:
    if not data.has_absorb:
        return None
    sums = data.source.reduce(read_levels)
    return Layout(sums) if len(sums.labels[0]) else None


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
    noise: float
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
    noise = 0 if not others else DIRECT_NOISE if layout.is_direct else ITERATED_NOISE
    return Solution(
        Sweep(layout.live, tuple(sums.labels[f] for f in layout.live), tuple(tables)),
        mean,
        np.append(0, np.maximum(between, 0)[: width - 1]),
        noise,
        tuple(hidden),
    )
