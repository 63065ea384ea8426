"""What fixed effects need of the rows, in one extra read: means by level, and cross-tables."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._inputs import Block, Labels, unite
from .._kernels.gram import add_level_means
from .._kernels.labels import add_pairs
from .._kernels.simd import padded
from .._linalg.tables import Table, add_by, count_entries, reciprocal, stack_tables
from .._threads import Span, map_slabs, pieces
from .._typing import Array, asked_for

DENSE_ENTRIES = 2**16


@dataclass(frozen=True)
class LevelSums:
    """The columns of labels are the absorbed terms, then the clusterings.

    A term has a column φ·dummy for each level, where the loading φ is 1 unless it is a slope.
    """

    labels: tuple[Array, ...]
    means: tuple[Array, ...]  # for each term, (L, 1 + p + m): Σwφ², then Σwφ[X, Y] over that
    pairs: tuple[tuple[int, int], ...]  # each term with each later column
    tables: tuple[Table, ...]  # Σwφφ' for each pair of labels
    parents: tuple[int, ...]  # the factor of each term

    def mass(self, terms: tuple[int, ...]) -> Array:
        return np.concatenate([np.empty(0), *(self.means[term][:, 0] for term in terms)])

    def gram(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Table:
        return stack_tables([[self.table(row, column) for column in columns] for row in rows])

    def table(self, first: int, second: int) -> Table:
        if first == second:
            return sparse.diags_array(self.means[first][:, 0], format="csr")
        if first > second:
            return self.table(second, first).T
        return self.tables[self.pairs.index((first, second))]

    def is_nested(self, inner: int, outer: int) -> bool:
        """Whether each label of one column goes with a single label of another."""
        return count_entries(self.table(inner, outer)) == len(self.labels[inner])

    def merge(self, other: Self) -> Self:
        united = [unite(*both) for both in zip(self.labels, other.labels, strict=True)]
        labels, ours, theirs = zip(*united, strict=True)
        means = []
        for f, (first, second) in enumerate(zip(self.means, other.means, strict=True)):
            both = np.zeros((len(labels[f]), first.shape[1]))
            both[ours[f]] = first
            both[theirs[f], 0] += second[:, 0]
            share = second[:, :1] * reciprocal(both[theirs[f], :1])
            both[theirs[f], 1:] += share * (second[:, 1:] - both[theirs[f], 1:])
            means.append(both)

        def move(table: Table, places: tuple[Array, ...], i: int, j: int) -> Table:
            entries = sparse.coo_array(table)
            where = places[i][entries.row], places[j][entries.col]
            return sparse.csr_array((entries.data, where), (len(labels[i]), len(labels[j])))

        tables = tuple(
            move(first, ours, *pair) + move(second, theirs, *pair)
            for pair, first, second in zip(self.pairs, self.tables, other.tables, strict=True)
        )
        return type(self)(labels, tuple(means), self.pairs, tables, self.parents)


def read_levels(block: Block) -> LevelSums:
    terms = range(len(block.parents))
    means = _factor_means(block) + [_slope_means(block, f) for f in terms[len(block.factors) :]]
    if not all(np.isfinite(part).all() for part in means):
        block.check_values()

    columns = [*map(block.levels, terms), *block.clusterings]
    loadings = [*map(block.loadings, terms), *[None] * len(block.clusterings)]
    pairs = tuple(pair for pair in combinations(range(len(columns)), 2) if pair[0] in terms)
    # A column that is both a factor and a clustering is crossed with the others only once.
    keys = [(id(column), id(loading)) for column, loading in zip(columns, loadings, strict=True)]
    known: dict[tuple[Any, Any], Table] = {}
    for i, j in pairs:
        if keys[i] == keys[j]:
            known[keys[i], keys[j]] = sparse.diags_array(means[i][:, 0], format="csr")
        elif (keys[i], keys[j]) not in known:
            parts = [part for part in (block.weights, loadings[i], loadings[j]) if part is not None]
            table = _cross(columns[i], columns[j], reduce(np.multiply, parts) if parts else None)
            known[keys[i], keys[j]] = table
            known[keys[j], keys[i]] = table.T
    tables = tuple(known[keys[i], keys[j]] for i, j in pairs)
    labels = tuple(column.values for column in columns)
    return LevelSums(labels, tuple(means), pairs, tables, block.parents)


def _factor_means(block: Block) -> list[Array]:
    width = 1 + block.X.shape[1] + block.Y.shape[1]
    n_rows = len(block.X)
    means = [np.zeros((len(factor.values), width)) for factor in block.factors]

    def average(span: Span) -> None:
        for f in range(*span):
            codes = block.factors[f].codes
            for start, stop in pieces((0, n_rows), 4 * padded(width)):
                add_level_means(block.X, block.Y, block.weights, codes, start, stop, means[f])

    list(map_slabs(average, len(means), n_rows * width, block.n_threads))
    return means


def _slope_means(block: Block, term: int) -> Array:
    levels = block.levels(term)
    codes = np.maximum(levels.codes, 0)  # a deleted row has no weight
    loadings = asked_for(block.loadings(term))
    weights = loadings if block.weights is None else loadings * block.weights
    parts = (loadings[:, None], block.X, block.Y)
    sums = np.hstack([add_by(codes, part, len(levels.values), weights) for part in parts])
    sums[:, 1:] *= reciprocal(sums[:, :1])
    return sums


def _cross(first: Labels, second: Labels, weights: Array | None) -> Table:
    shape = len(first.values), len(second.values)
    if shape[0] * shape[1] <= max(2 * len(first.codes), DENSE_ENTRIES):
        table = np.zeros(shape)
        add_pairs(first.codes, second.codes, weights, table)
        return table
    rows: Any = slice(None) if weights is None else weights != 0
    values = np.ones(len(first.codes)) if weights is None else weights[rows]
    if first is second:
        return sparse.diags_array(np.bincount(first.codes[rows], values, shape[0]), format="csr")
    return sparse.csr_array((values, (first.codes[rows], second.codes[rows])), shape)
