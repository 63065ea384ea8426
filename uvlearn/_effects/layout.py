"""How the absorbed factors stand to each other and to the clusters."""

from functools import cached_property

import numpy as np

from .._inputs import Data
from .._typing import Array
from .levels import LevelSums, read_levels
from .normal_equations import NormalEquations

# Up to this many levels, their Gram matrix is inverted.
MAX_LEVELS = 3_000
TOO_MANY_LEVELS = f"absorb has more than {MAX_LEVELS:,} levels whose leverages would be needed"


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
