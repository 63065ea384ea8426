"""What fixed effects need of the rows, in one extra read: means by level, and cross-tables."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._inputs import Block, Labels, unite
from .._kernels.gram import add_level_means
from .._kernels.labels import add_pairs
from .._kernels.simd import padded
from .._linalg.tables import Table, count_entries
from .._threads import Span, map_slabs, pieces
from .._typing import Array

DENSE_ENTRIES = 2**16


@dataclass(frozen=True)
class LevelSums:
    """The columns of labels are the factors, then the clusterings."""

    labels: tuple[Array, ...]
    means: tuple[Array, ...]  # for each factor, (L, 1 + p + m): Σw, then the means of X and Y
    pairs: tuple[tuple[int, int], ...]  # each factor with each later column
    tables: tuple[Table, ...]

    def table(self, first: int, second: int) -> Table:
        if first > second:
            return self.table(second, first).T
        return self.tables[self.pairs.index((first, second))]

    def is_nested(self, inner: int, outer: int) -> bool:
        """Whether each label of one column goes with a single label of another."""
        return count_entries(self.table(inner, outer)) == len(self.labels[inner])

    def merge(self, other: Self) -> Self:
        united = [unite(*both) for both in zip(self.labels, other.labels, strict=True)]
        labels, own, theirs = zip(*united, strict=True)
        means = []
        for f, (first, second) in enumerate(zip(self.means, other.means, strict=True)):
            both = np.zeros((len(labels[f]), first.shape[1]))
            both[own[f]] = first
            both[theirs[f], 0] += second[:, 0]
            share = second[:, :1] / both[theirs[f], :1]
            both[theirs[f], 1:] += share * (second[:, 1:] - both[theirs[f], 1:])
            means.append(both)

        def move(table: Table, places: tuple[Array, ...], i: int, j: int) -> Table:
            entries = sparse.coo_array(table)
            where = places[i][entries.row], places[j][entries.col]
            return sparse.csr_array((entries.data, where), (len(labels[i]), len(labels[j])))

        tables = tuple(
            move(first, own, *pair) + move(second, theirs, *pair)
            for pair, first, second in zip(self.pairs, self.tables, other.tables, strict=True)
        )
        return type(self)(labels, tuple(means), self.pairs, tables)


def read_levels(block: Block) -> LevelSums:
    width, n_rows = 1 + block.X.shape[1] + block.Y.shape[1], len(block.X)
    means = tuple(np.zeros((len(factor.values), width)) for factor in block.factors)

    def average(span: Span) -> None:
        for f in range(*span):
            codes = block.factors[f].codes
            for start, stop in pieces((0, n_rows), 4 * padded(width)):
                add_level_means(block.X, block.Y, block.weights, codes, start, stop, means[f])

    list(map_slabs(average, len(means), n_rows * width, block.n_threads))
    if not all(np.isfinite(part).all() for part in means):
        block.check_values()

    columns = block.factors + block.clusterings
    pairs = tuple(pair for pair in combinations(range(len(columns)), 2) if pair[0] < len(means))
    known: dict[tuple[int, int], Table] = {}
    for i, j in pairs:
        first, second = columns[i], columns[j]
        if first is second:
            known[id(first), id(first)] = sparse.diags_array(means[i][:, 0], format="csr")
        elif (id(first), id(second)) not in known:
            table = _cross(first, second, block.weights)
            known[id(first), id(second)], known[id(second), id(first)] = table, table.T
    tables = tuple(known[id(columns[i]), id(columns[j])] for i, j in pairs)
    return LevelSums(tuple(column.values for column in columns), means, pairs, tables)


def _cross(first: Labels, second: Labels, weights: Array | None) -> Table:
    shape = len(first.values), len(second.values)
    if shape[0] * shape[1] <= max(2 * len(first.codes), DENSE_ENTRIES):
        table = np.zeros(shape)
        add_pairs(first.codes, second.codes, weights, table)
        return table
    rows: Any = slice(None) if weights is None else weights > 0
    values = np.ones(len(first.codes)) if weights is None else weights[rows]
    return sparse.csr_array((values, (first.codes[rows], second.codes[rows])), shape)
