"""The first read of the rows: the Gram matrix of [ι, X, Y], and the cluster sums."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._effects.sweep import Sweep
from .._inputs import Block, unite
from .._inputs.arrays import LARGEST, SMALLEST
from .._kernels.gram import add_cluster_grams, add_gram, sample_medians
from .._kernels.reader import Reader
from .._kernels.simd import aligned_zeros, padded
from .._threads import Span, add_up, map_slabs, pieces
from .._typing import Array

SAMPLE_ROWS = 63


@dataclass(frozen=True)
class View:
    """How a pass sees the rows: less a shift or the effects, and perhaps refined."""

    shift: Array  # (1 + p + m,)
    sweep: Sweep | None = None
    refine: Array | None = None

    def readers(self, block: Block, clusters: Array) -> "Readers":
        if self.sweep is None:
            return Readers(block, clusters, None, self.shift[None], [], self.refine)
        parts = zip(self.sweep.terms, self.sweep.labels, self.sweep.tables, strict=True)
        (levels, means, _), *others = [
            (block.levels(term).codes_in(labels), table, block.loadings(term))
            for term, labels, table in parts
        ]
        return Readers(block, clusters, levels, means, others, self.refine)


@dataclass(frozen=True)
class Readers:
    """Makes a reader of one block for each thread that asks."""

    block: Block
    clusters: Array
    levels: Array | None
    center: Array
    others: list[tuple[Array, Array, Array | None]]
    refine: Array | None

    def new(self) -> Reader:
        block = self.block
        return Reader(
            block.X,
            block.Y,
            block.weights,
            self.clusters,
            self.levels,
            self.center,
            self.others,
            self.refine,
        )

    @property
    def row_cost(self) -> float:
        design = 1 + self.block.X.shape[1]
        products = design / (16 if self.refine is None else 3)
        return padded(design + self.block.Y.shape[1]) * (1 + products)


@dataclass(frozen=True)
class GramSums:
    """Sums of the shifted columns [ι, X, Y], whose first d = 1 + p are the design."""

    shift: Array  # (d + m,)
    gram: Array  # (d, d + m)
    squares: Array  # (m,)
    labels: Array  # (C,)
    sums: Array  # (C, d + 3 or more): Σ ι·(design columns), then spare room
    counts: Array  # (C, 2): Σ1 and Σι⁴
    waves: Array | None
    wave_order: Array | None  # the user's own
    straddles: bool = False  # whether some cluster lies in more than one block
    by_cluster: Array | None = None  # (C, d + m, d + m): each cluster's Gram matrix

    def shifted(self, shift: Array) -> Self:
        """The same sums about another origin."""
        design = len(self.gram)
        step = self.shift - shift
        totals = self.gram[0]
        moved = totals + totals[0] * step
        gram = self.gram + np.outer(step[:design], moved) + np.outer(totals[:design], step)
        sums = self.sums.copy()
        sums[:, :design] += sums[:, :1] * step[:design]
        squares = self.squares + (step * (moved + totals))[design:]
        return replace(self, shift=shift, gram=gram, squares=squares, sums=sums, by_cluster=None)

    def merge(self, other: Self) -> Self:
        if not len(self.labels) or not len(other.labels):
            return self if len(self.labels) else other
        first = self
        second = other
        shift = self.shift
        # Refined reads share their origin, and may have no column ι to move it by.
        if not np.array_equal(self.shift, other.shift):
            share = other.gram[0, 0] / (self.gram[0, 0] + other.gram[0, 0])
            shift = self.shift + share * (other.shift - self.shift)
            first = self.shifted(shift)
            second = other.shifted(shift)
        labels, ours, theirs = unite(self.labels, other.labels)
        sums = aligned_zeros(len(labels), self.sums.shape[1])
        counts = np.zeros((len(labels), 2))
        for part, places in (first, ours), (second, theirs):
            sums[places] += part.sums
            counts[places] += part.counts
        waves = None
        if self.waves is not None and other.waves is not None:
            waves = unite(self.waves, other.waves)[0]
        order = self.wave_order
        if order is None or other.wave_order is None or not np.array_equal(order, other.wave_order):
            order = None
        straddles = self.straddles or other.straddles or len(labels) < len(ours) + len(theirs)
        gram = first.gram + second.gram
        squares = first.squares + second.squares
        return type(self)(shift, gram, squares, labels, sums, counts, waves, order, straddles)


def read_gram(block: Block, view: View, by_cluster: bool = False) -> GramSums:
    """`by_cluster` asks for each cluster's Gram matrix too."""
    design = 1 + block.X.shape[1]
    outcomes = block.Y.shape[1]
    readers = view.readers(block, block.clusters.codes)
    n_clusters = len(block.clusters.values)
    grams = None
    if by_cluster:
        grams, counts = _sum_by_cluster(readers)
        total = np.einsum("cij->ij", grams)  # unlike a sum, it is silent on bad values
        sums = aligned_zeros(n_clusters, padded(design + 3))
        gram = total[:design]
        squares = total.diagonal()
        sums[:, :design] = grams[:, 0, :design]
    else:
        gram, squares, sums, counts = _sum(readers)
    gram = gram[:, : design + outcomes]
    squares = squares[design : design + outcomes]
    # The diagonal bounds the rest, and is not finite if any value is not.
    if not sum(gram.diagonal().tolist() + squares.tolist()) < LARGEST**2:
        block.check_values()
        if not (np.isfinite(gram).all() and np.isfinite(squares).all()):
            raise ValueError("The weighted squares of the variables overflow. Rescale the weights.")
    if block.weights is None:
        counts = sums[:, :1].repeat(2, axis=1)
    elif block.counts is not None:
        codes = block.clusters.codes + 1  # a deleted row's is −1
        each = block.counts, block.weights**2 / np.where(block.counts > 0, block.counts, 1)
        counts = np.column_stack([np.bincount(codes, part, n_clusters + 1)[1:] for part in each])
    labels = block.clusters.values
    waves = None if block.waves is None else block.waves.values
    order = None if block.waves is None else block.waves.order
    return GramSums(view.shift, gram, squares, labels, sums, counts, waves, order, False, grams)


def _sum(readers: Readers) -> Sequence[Array]:
    block = readers.block
    design = 1 + block.X.shape[1]
    n_clusters = len(block.clusters.values)
    width = padded(design + block.Y.shape[1])

    def read(span: Span) -> tuple[Array, ...]:
        reader = readers.new()
        totals = (
            np.zeros((design, width)),
            np.zeros(width),
            aligned_zeros(n_clusters, padded(design + 3)),
            np.zeros((0 if block.weights is None else n_clusters, 2)),
        )
        for start, stop in pieces(span, readers.row_cost):
            add_gram(reader, start, stop, *totals)
        return totals

    slab_cost = 4 * (n_clusters * padded(design + 3) + 2 * design * width)
    return add_up(map_slabs(read, len(block.X), readers.row_cost, block.n_threads, slab_cost))


def _sum_by_cluster(readers: Readers) -> tuple[Array, Array]:
    block = readers.block
    columns = 1 + block.X.shape[1] + block.Y.shape[1]
    n_clusters = len(block.clusters.values)
    shape = n_clusters, columns, padded(columns)

    def read(span: Span) -> tuple[Array, Array]:
        reader = readers.new()
        totals = (aligned_zeros(*shape), np.zeros((n_clusters, 2)))
        for start, stop in pieces(span, readers.row_cost):
            add_cluster_grams(reader, start, stop, *totals)
        return totals

    slabs = map_slabs(read, len(block.X), readers.row_cost, block.n_threads, 4 * math.prod(shape))
    grams, counts = add_up(slabs)
    return grams[:, :, :columns], counts


def read_first_gram(block: Block, centred: bool, sweep: Sweep | None, by_cluster: bool) -> GramSums:
    """Read a block about an origin of its own: medians of a few rows.

    A median is a value of the column, so constants become zero and integers stay exact.
    """
    live = None if block.weights is None or block.weights.all() else np.flatnonzero(block.weights)
    count = len(block.X) if live is None else len(live)
    rows = np.arange(0, count, count // SAMPLE_ROWS + 1)
    rows = rows if live is None else live[rows]
    shift = np.zeros(1 + block.X.shape[1] + block.Y.shape[1])
    if not sample_medians(block.X, block.Y, rows, SMALLEST, LARGEST, shift[1:]):
        block.check_values()
    return read_gram(block, View(shift if centred else 0 * shift, sweep), by_cluster)
