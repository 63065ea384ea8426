"""How the absorbed terms stand to each other and to the clusters.

A term is a factor or one of its slopes. A factor and its slopes are orthogonal, so together they
are swept by level means. With one clustering, the terms are of three kinds:

- `nested`: the largest factor that lies within the clusters, and its slopes;
- `inner`: the other terms within the clusters, which are solved for in each cluster;
- `crossed`: the rest. They link clusters, and so are sparse columns of Z.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._inputs.data import Data
from .._linalg.tables import count_entries
from .._typing import Array, asked_for
from .iterated import rank_by_links
from .levels import LevelSums, read_levels
from .normal_equations import InnerEquations, NormalEquations

TOO_MANY_LEVELS = "the fixed effects have more than 3,000 levels whose leverages would be needed"
# The inner terms keep a square matrix for each cluster.
MOST_INNER_VALUES = 2**27


class Layout:
    """Up to `max_levels`, a Gram matrix of levels is inverted."""

    def __init__(self, sums: LevelSums, max_levels: int) -> None:
        self.sums = sums
        self.max_levels = max_levels
        n_terms = len(sums.parents)
        self.sizes = [len(labels) for labels in sums.labels[:n_terms]]
        self.slopes = tuple(term for term, factor in enumerate(sums.parents) if term != factor)
        self.n_factors = n_terms - len(self.slopes)
        self._equations: dict[tuple[Any, ...], NormalEquations] = {}

        # A factor adds nothing to one that is nested in it.
        factors: list[int] = []
        for f in sorted(range(self.n_factors), key=lambda f: -self.sizes[f]):
            if not any(sums.is_nested(finer, f) for finer in factors):
                factors.append(f)
        self.live = (*factors, *self.slopes)

        clusterings = range(n_terms, len(sums.labels))
        self.two_way = len(clusterings) == 2
        inside = [any(sums.is_nested(f, c) for c in clusterings) for f in range(self.n_factors)]
        self.inside = [inside[factor] for factor in sums.parents]
        within = [f for f in self.live if self.inside[f] and not self.two_way]
        self.nested = self._with_slopes(within[0]) if within else ()
        self.inner = self._if_small(tuple(f for f in within if f not in self.nested))
        self.crossed = tuple(f for f in self.live if f not in self.nested + self.inner)

        # One group of terms is swept by its means, and the rest solve normal equations.
        by_cluster = bool(self.inner) and self.is_exact()
        self.swept = self.nested if by_cluster else self._with_slopes(factors[0])
        rest = self.inner + self.crossed if by_cluster else self.live
        self.rest = tuple(f for f in rest if f not in self.swept)
        self.is_direct = by_cluster or self.count_levels(self.rest) <= max_levels

    def _with_slopes(self, factor: int) -> tuple[int, ...]:
        return tuple(term for term, parent in enumerate(self.sums.parents) if parent == factor)

    def _if_small(self, inner: tuple[int, ...]) -> tuple[int, ...]:
        if not inner:
            return ()
        counts = np.bincount(self.owners(inner))
        fits = counts.max() <= self.max_levels and counts @ counts <= MOST_INNER_VALUES
        return inner if fits else ()

    def owners(self, terms: tuple[int, ...]) -> Array:
        """The cluster of each level of some terms within the clusters."""
        tables = (self.sums.table(self.sums.parents[f], len(self.sizes)) for f in terms)
        return np.concatenate([sparse.csr_array(table).indices for table in tables])

    @property
    def sweep_route(self) -> str:
        if not self.rest:
            return "level means"
        if not self.is_direct:
            return "iterated"
        return "by cluster" if self.inner and self.is_exact() else "direct"

    def equations(
        self, swept: tuple[int, ...], terms: tuple[int, ...], inner: tuple[int, ...] = ()
    ) -> NormalEquations:
        key = swept, terms, inner
        if key not in self._equations:
            blocks = InnerEquations(self.sums, swept, inner, self.owners(inner)) if inner else None
            self._equations[key] = NormalEquations(self.sums, swept, terms, blocks)
        return self._equations[key]

    @property
    def others(self) -> NormalEquations:
        """Of all terms but the swept ones."""
        if self.sweep_route == "by cluster":
            return self.leverage
        return self.equations(self.swept, self.rest)

    @property
    def leverage(self) -> NormalEquations:
        """Of the crossed terms, after all that lie within the clusters."""
        return self.equations(self.nested, self.crossed, self.inner)

    def independent_levels(self, terms: tuple[int, ...]) -> Array:
        """Of terms that become dummies, a largest set of levels that the others leave."""
        inner = tuple(f for f in self.inner if f not in terms)
        return self.equations(self.nested, terms, inner).independent

    def count_levels(self, terms: tuple[int, ...]) -> int:
        return sum(self.sizes[f] for f in terms)

    def fewest_cells(self, terms: tuple[int, ...]) -> int:
        """The combinations of these terms' levels are at least those of the first and another."""
        return max((count_entries(self.sums.table(terms[0], f)) for f in terms[1:]), default=0)

    def is_exact(self, clustered: bool = True) -> bool:
        """Whether leverages can be computed. Without clusters, no term is nested."""
        columns = self.live
        if clustered:
            columns = self.rest if self.two_way else self.crossed
        return self.count_levels(columns) <= self.max_levels

    @cached_property
    def rank(self) -> int:
        swept = np.count_nonzero(self.sums.mass(self.swept))
        if not self.rest:
            return int(swept)
        return int(swept + (self.others.rank if self.is_direct else rank_by_links(self.others)))

    @property
    def counted(self) -> int:
        """What CR1's factor counts, as in fixest: every slope, but no nested level."""
        loose = [f for f in range(self.n_factors) if not self.inside[f]]
        return 1 + sum(self.sizes[f] - 1 for f in loose) + self.count_levels(self.slopes)

    def nested_ranks(self) -> Array:
        """For each of the sums' clusters, the dimensions that the terms within it take."""
        count = len(self.sums.labels[-1])
        ranks = np.bincount(self.owners(self.nested), self.sums.mass(self.nested) > 0, count)
        if self.inner and self.is_exact():
            ranks += np.bincount(asked_for(self.leverage.inner).root_owners, minlength=count)
        return ranks.astype(np.int64)


def read_layout(data: Data, max_levels: int) -> Layout | None:
    if not data.has_absorb:
        return None
    sums = data.source.reduce(read_levels)
    return Layout(sums, max_levels) if len(sums.labels[0]) else None
