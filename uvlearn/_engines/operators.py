"""Sums over the clusters' compressed rows, for errors with covariance σ²D + BΛB'.

This runs the kernels of `structure.pyx` and `forms.pyx` in threads, and has their notation.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._kernels import forms, structure
from .._kernels.cells import cluster_products, wave_sums
from .._kernels.labels import localise
from .._kernels.simd import aligned_zeros, padded
from .._kernels.window import Window
from .._linalg.sparse_rows import Metric
from .._linalg.tables import Table
from .._moments.sums import CompressedRows, sparse_rows
from .._regression.fit import Design
from .._threads import Span, add_up, map_slabs, pieces
from .._typing import Array

TRACE_VALUES = 2**23


class Index:
    """The cells, with their waves, levels and columns numbered anew in each cluster."""

    def __init__(
        self, compressed: CompressedRows, waves: Array, n_waves: int, n_columns: int
    ) -> None:
        self.offsets, self.values, self.rank = (
            compressed.offsets,
            compressed.values,
            compressed.rank,
        )
        self.iota, self.row_variance, self.pull = (
            np.ascontiguousarray(compressed.iota),
            compressed.row_variance,
            None,
        )
        self.n_waves, self.n_columns = n_waves, n_columns
        none = np.empty((0, len(self.iota)), np.int64)
        self.waves = localise(self.offsets, waves[None], n_waves)
        crossed = none if compressed.crossed is None else compressed.crossed
        self.columns = localise(self.offsets, crossed, n_columns - compressed.rank)
        if compressed.nested is None:
            self.levels = localise(self.offsets, none, 0)
        else:
            mass = np.bincount(compressed.nested, self.iota**2)
            self.levels = localise(self.offsets, compressed.nested[None], len(mass))
            self.pull = self.iota / mass[compressed.nested]
        self.row_counts, self.wave_counts = np.diff(self.offsets), np.diff(self.waves[1])
        self.column_counts = compressed.rank + np.diff(self.columns[1])
        self.most_rows, self.most_waves = self.row_counts.max(), self.wave_counts.max()
        self.most_columns = self.column_counts.max()


class Operators:
    """Without `by_wave`, all of a cluster's rows are in one wave."""

    def __init__(
        self, compressed: CompressedRows, design: Design, by_wave: bool, n_threads: int | None
    ) -> None:
        self.compressed, self.n_threads = compressed, n_threads
        self.rows, self.metric = sparse_rows(compressed)
        self.ones, self.n_waves = np.ones(design.n_clusters), 1
        self._waves = np.broadcast_to(np.int64(0), len(compressed.values))
        if by_wave and compressed.waves is not None and compressed.wave_labels is not None:
            self._waves, self.n_waves = compressed.waves, len(compressed.wave_labels)
        # tr D² and tr D⁴ of each cluster
        self.variance_traces = (
            (design.free_rows,) * 2
            if compressed.variance_traces is None
            else compressed.variance_traces
        )

    @cached_property
    def index(self) -> Index:
        return Index(self.compressed, self._waves, self.n_waves, self.metric.size)

    @cached_property
    def whole_metric(self) -> Array:
        return self.metric.matrix()

    @cached_property
    def row_gram(self) -> Array:
        """C'DC"""
        return self.project(self.ones, 1, None)

    @cached_property
    def _cost(self) -> float:
        """Of one operator on one column of a cluster."""
        index, count = self.index, len(self.ones)
        squares = index.column_counts @ index.column_counts + index.wave_counts @ index.wave_counts
        return 20 + (squares / 8 + len(index.iota) * (index.rank + 8) / 8) / count

    def _each(
        self, kernel: Callable[..., None], width: int, work: float, *arguments: object
    ) -> None:
        self._sum(kernel, width, work, [], *arguments)

    def _sum(
        self,
        kernel: Callable[..., None],
        width: int,
        work: float,
        shapes: Sequence[tuple[int, ...]],
        *arguments: object,
    ) -> list[Array]:
        """Run a kernel on blocks of `width` columns. It adds to arrays of the given shapes."""
        index, cost = self.index, self._cost * work * width

        def run(span: Span) -> list[Array]:
            view, totals = Window(index, width), [aligned_zeros(*shape) for shape in shapes]
            for start, stop in pieces(span, cost):
                kernel(view, start, stop, *arguments, *totals)
            return totals

        slab_cost = 4 * sum(map(math.prod, shapes)) + 3 * index.most_rows * width
        return list(add_up(map_slabs(run, len(self.ones), cost, self.n_threads, slab_cost)))

    def series(self, rows: Array, middle: Array, coefficients: Array, terms: Array) -> Array:
        """Σ_j coefficients[j]·(C_c middle C_c')ʲ J rows_c, with terms[c] terms."""
        out, work = np.empty(rows.shape), float(np.mean(terms))
        self._each(
            structure.sum_series, rows.shape[1], work, rows, middle, coefficients, terms, out
        )
        return out

    def polynomial(self, rows: Array, *coefficients: float) -> Array:
        """A polynomial in each cluster's own hat matrix, times its rows."""
        terms = np.broadcast_to(np.int64(len(coefficients)), len(self.ones))
        return self.series(rows, self.whole_metric, np.array(coefficients, float), terms)

    def leverages(self) -> Array:
        """(C,): the trace of each cluster's own hat matrix, without the nested effects."""
        out, width = np.empty(len(self.ones)), self.index.most_columns
        self._each(structure.own_leverages, width, 0.3, self.whole_metric, out)
        return out

    def columns(self, clusters: Array, n_rows: int, n_columns: int) -> tuple[Array, Array]:
        """C_c for clusters of one shape, and the places of its columns among all K."""
        out = np.empty((len(clusters), n_rows, n_columns))
        places = np.empty((len(clusters), n_columns), np.int64)
        structure.write_columns(Window(self.index, n_columns), clusters, out, places)
        return out, places

    def by_wave(self, rows: Array) -> Array:
        """(q, C, T): B_c'rows_c"""
        return wave_sums(self.compressed.offsets, self._waves, self.n_waves, self.index.iota, rows)

    def by_cluster(self, vector: Array) -> Table:
        """(C, K): C_c'vector_c, for a vector in the range of J."""
        compressed, n_levels, column = self.compressed, self.rows.n_levels, vector[:, None]
        slopes = cluster_products(compressed.offsets, column, compressed.z)[0]
        if not n_levels:
            return slopes
        if len(self.ones) * n_levels <= 4 * len(self.index.columns[2]):
            iota, levels = self.index.iota, self.rows.levels
            sums = sum(
                wave_sums(compressed.offsets, level, n_levels, iota, column) for level in levels
            )
            return np.hstack([slopes, np.asarray(sums)[0]])
        members = sparse.csr_array((vector, np.arange(len(vector)), compressed.offsets))
        return sparse.hstack(
            [sparse.csr_array(slopes), members @ self.rows.dummies()], format="csr"
        )

    def project(self, omega: Array, noise: float, waves: Array | None, power: int = 1) -> Array:
        """(K, K): Σ ω C'(noise·D + B waves B')^power C"""
        shapes, width = [(self.metric.size,) * 2], self.index.most_columns
        return self._sum(structure.add_projection, width, 1, shapes, omega, noise, waves, power)[0]

    def expect(
        self,
        inner: Array,
        outer: Array,
        noise: float,
        waves: Array | None,
        gram: Array | None = None,
    ) -> Array:
        """(T, T): Σ outer·B'(MΣM)B for Σ = inner·(noise·D + B waves B'). `gram` is C'ΣC."""
        gram = self.project(inner, noise, waves) if gram is None else gram
        middle = np.ascontiguousarray(self.metric.around(gram))
        (half,) = self._sum(
            structure.add_expectation, self.index.most_waves, 3, [(self.n_waves,) * 2],
            inner, outer, noise, waves, self.whole_metric, middle,
        )  # fmt: skip
        return half + half.T

    def expect_own(self, rows: Array, noise: float, waves: Array | None, gram: Array) -> Array:
        """(q, q): Σ rows_c'(MΣM)rows_c for Σ = noise·D + B waves B'. `gram` is C'ΣC."""
        q, middle = rows.shape[1], np.ascontiguousarray(self.metric.around(gram))
        (half,) = self._sum(
            structure.add_own_expectation, q, 3, [(q, padded(q))],
            rows, noise, waves, self.whole_metric, middle,
        )  # fmt: skip
        return half[:, :q] + half[:, :q].T

    def wave_weights(self, left: Array, right: Array, own: Array | None) -> tuple[Array, Array]:
        """(q, 2, T, T) and (q, K, K): the sums of `add_missed_waves` for pairs of contrasts."""
        count, n_waves, size = len(left), self.n_waves, 0 if own is None else self.metric.size
        both = left if left is right else np.vstack([left, right])
        directions = aligned_zeros(both.shape[1], padded(len(both)))
        directions[:, : len(both)] = both.T
        shapes = [(count, 2, n_waves, padded(n_waves)), (count, size, padded(size))]
        by_waves, by_columns = self._sum(
            forms.add_missed_waves, len(both), 3, shapes,
            directions, count, left is not right, own, self.whole_metric,
        )  # fmt: skip
        return by_waves[..., :n_waves], by_columns[..., :size]

    def residuals(self, rows: Array, slopes: slice = slice(None)) -> Array:
        """M·rows. Outside the columns in `slopes`, only the effects are taken out."""
        rows = np.array(rows, order="C")
        width = rows.shape[1]
        (sums,) = self._sum(structure.add_column_sums, width, 1, [(self.metric.size, width)], rows)
        coefficients = self.metric @ sums
        spared = np.ones(width, bool)
        spared[slopes] = False
        coefficients[: self.compressed.rank, spared] = 0
        self._each(structure.subtract_columns, width, 1, coefficients, rows)
        return rows

    def without_leaks(self) -> "Operators":
        """The same, with z and e projected off the effects once more.

        A level's mean has the rounding of the column's offset, not of its spread, and leaves that
        much of an effect in the rows. Where a system is singular by design, or two bootstrap
        statistics are equal by design, the leak would decide the answer.
        """
        k = self.compressed.rank
        values = self.residuals(self.compressed.values, slopes=slice(k + 1, None))
        values[:, k] = self.compressed.iota
        clean = copy.copy(self)
        clean.compressed = replace(self.compressed, values=values)
        clean.rows = replace(self.rows, z=clean.compressed.z)
        clean.index = copy.copy(self.index)
        clean.index.values = values
        return clean

    def residual_covariance(self, rows: Array, effects: float) -> Array:
        """M(D + effects·BB')M·rows, with one wave."""
        compressed = self.compressed
        rows = self.residuals(rows)
        totals = self.by_wave(rows)[:, :, 0].T
        shared = effects * self.index.iota[:, None] * totals[compressed.owners()]
        alone = rows if compressed.row_variance is None else compressed.row_variance[:, None] * rows
        return self.residuals(shared + alone)

    def couplings(self, start: int, stop: int) -> tuple[Array, Array]:
        """What `write_couplings` gives for some clusters."""
        count, n_waves = stop - start, self.n_waves
        couplings = np.zeros((count, n_waves, self.metric.size))
        grams = np.zeros((2, count, n_waves, n_waves))
        view = Window(self.index, self.index.most_waves)
        structure.write_couplings(view, start, stop, self.whole_metric, couplings, grams)
        return couplings, grams

    def traces_at(
        self,
        effects: float,
        own: tuple[Array, Array] | None,
        pooled: tuple[Array, Array, Array] | None,
    ) -> Array:
        """(q, 2): tr AΩ and tr (AΩ)², with Ω = M(D + effects·BB')M.

        A form's A_c is (ab' + ba')/2, with a and b the columns of `own`, plus ω(θD + BΘB') where
        `pooled` is ω, θ and Θ.
        """
        left, right = own or (None, None)
        omega, noise, waves = pooled or (self.ones, None, None)
        count = len(pooled[1]) if pooled else own[0].shape[1] if own else 0
        metric, size, middle = self.metric, self.metric.size, None
        given = omega, noise, waves, left, right
        if effects == 0 and self.compressed.row_variance is None:
            width = max(self.index.most_waves, count)
            shapes = [(count, size, padded(size)), (count, 2)]
            sums, totals = self._sum(
                forms.add_plain_traces, width, 2 * count, shapes,
                *given, left is not right, self.whole_metric,
            )  # fmt: skip
            sums = sums[:, None, :, :size]
            if noise is not None and noise.any():
                sums[:, 0] += noise[:, None, None] * self.project(omega, 1, None)
                totals[:, 1] -= 2 * noise**2 * metric.trace(self.project(omega**2, 1, None))
        else:
            width = max(self.index.most_columns, self.index.most_waves + 1)
            shapes = [(count, 5, size, size), (count, 2)]
            sums, totals = self._sum(
                structure.add_traces, width, 8 * count, shapes, *given, effects
            )
            middle = metric.around(self.row_gram + (effects * self.wave_gram if effects else 0))
        if noise is not None:
            totals[:, 0] += noise * (omega @ self.variance_traces[0])
            totals[:, 1] += noise**2 * (omega**2 @ self.variance_traces[1])
        return totals + [between_clusters(part, metric, middle) for part in sums]

    @cached_property
    def wave_gram(self) -> Array:
        return self.project(self.ones, 0, np.eye(self.n_waves))

    @property
    def batch_size(self) -> int:
        """How many forms to take at once."""
        each = 5 * self.metric.size**2 + 2 * self.n_waves**2 + len(self.compressed.values)
        return max(1, TRACE_VALUES // each)

    def five_traces(self, at: Callable[[float], Array], with_tau: bool) -> Array:
        """(q, 5): p, q, T₀, T₁ and T₂, from `traces_at` three values of the effects."""
        level = at(0)
        out = np.zeros((len(level), 5))
        out[:, [0, 2]] = level
        if with_tau:
            step = self.index.wave_counts.sum() / self.compressed.mass.sum()
            above, below = at(step), at(-step)
            out[:, [1, 3]] = (above - below) / [2 * step, 4 * step]
            out[:, 4] = (above + below - 2 * level)[:, 1] / (2 * step**2)
        return out


def between_clusters(sums: Array, metric: Metric, middle: Array | None) -> tuple[float, float]:
    """What M adds to tr AΣ and tr (AΣ)².

    `sums` is C'XC for X = A; and for AΣA, ΣA, ΣAΣ and ΣAΣA where `middle` is Γ(C'ΣC)Γ. Without
    it, Σ is I, and the caller has already taken 2 tr ΓC'A²C from the second.
    """
    form = metric @ sums[0]
    if middle is None:
        return -form.trace(), np.vdot(form, form.T)
    squared, once, around, twice = sums[1:]
    mixed, pulled = sums[0] @ middle, metric @ once.T
    square = (
        2 * np.vdot(middle, squared)
        - 4 * metric.trace(twice)
        + 2 * np.vdot(form.T, metric @ around)
        + 2 * np.vdot(pulled, pulled.T)
        - 4 * np.vdot(once, metric @ mixed)
        + np.vdot(mixed, mixed.T)
    )
    return mixed.trace() - 2 * pulled.trace(), square
