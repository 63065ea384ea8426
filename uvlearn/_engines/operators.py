"""Sums over the clusters' compressed rows, for errors with covariance σ²D + BΛB'.

This runs the kernels of `structure.pyx`, `forms.pyx` and `variances.pyx` in threads.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._effects.nested import nested_basis
from .._kernels import structure
from .._kernels.cells import cluster_products, wave_sums
from .._kernels.forms import add_missed_waves
from .._kernels.simd import aligned_zeros, padded
from .._kernels.window import Window
from .._linalg.tables import Table
from .._moments.sums import CompressedRows, sparse_rows
from .._regression.fit import Design
from .._threads import Span, add_up, map_slabs, pieces
from .._typing import Array
from .forms import T0, T1, T2, Forms, P, Q, Ratio
from .index import Index
from .traces import TracesAt

TRACE_VALUES = 2**23
# Beyond this many steps of τ², the traces of D would be lost beside those of τ²BB'.
MOST_STEPS = 100


class Operators:
    """Without `by_wave`, all of a cluster's rows are in one wave."""

    _stays = 1.0  # see `BalancedOperators`

    def __init__(
        self, compressed: CompressedRows, design: Design, by_wave: bool, n_threads: int | None
    ) -> None:
        self.compressed = compressed
        self.n_threads = n_threads
        self.rows, self.metric = sparse_rows(compressed)
        self.ones = np.ones(design.n_clusters)
        self.n_waves = 1
        self._waves = np.broadcast_to(np.int64(0), len(compressed.values))
        if by_wave and compressed.waves is not None and compressed.wave_labels is not None:
            self._waves = compressed.waves
            self.n_waves = len(compressed.wave_labels)
        self._free_rows = design.free_rows
        self._last_traces: TracesAt | None = None  # the last, whose sums serve the next forms
        # tr D² and tr D⁴ of each cluster
        self.variance_traces = (
            (design.free_rows,) * 2
            if compressed.variance_traces is None
            else compressed.variance_traces
        )

    @cached_property
    def index(self) -> Index:
        return Index(self.compressed, self.rows, self._waves, self.n_waves)

    @property
    def wave_counts(self) -> Array:
        return self.index.waves.counts

    @property
    def iota(self) -> Array:
        return self.index.iota

    def for_all(self, values: Array) -> Array:
        """From a value for each cluster here to one for each in the data; see `AlikeOperators`."""
        return values

    def from_all(self, values: Array) -> Array:
        return values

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
        index = self.index
        count = len(self.ones)
        squares = index.column_widths @ index.column_widths + index.wave_widths @ index.wave_widths
        return 20 + (squares / 8 + len(index.iota) * (index.rank + 8) / 8) / count

    def _each(
        self, kernel: Callable[..., None], width: int, work: float, *arguments: object
    ) -> None:
        self.sum(kernel, width, work, [], *arguments)

    def sum(
        self,
        kernel: Callable[..., None],
        width: int,
        work: float,
        shapes: Sequence[tuple[int, ...]],
        *arguments: object,
    ) -> list[Array]:
        """Run a kernel on blocks of `width` columns. It adds to arrays of the given shapes."""
        index = self.index
        cost = self._cost * work * width

        def run(span: Span) -> list[Array]:
            view = Window(index, width)
            totals = [aligned_zeros(*shape) for shape in shapes]
            for start, stop in pieces(span, cost):
                kernel(view, start, stop, *arguments, *totals)
            return totals

        slab_cost = 4 * sum(map(math.prod, shapes)) + 3 * index.most_rows * width
        return list(add_up(map_slabs(run, len(self.ones), cost, self.n_threads, slab_cost)))

    def series(self, rows: Array, middle: Array, coefficients: Array, terms: Array) -> Array:
        """Σ_j coefficients[j]·(C_c middle C_c')ʲ J rows_c, with terms[c] terms."""
        out = np.empty(rows.shape)
        work = float(np.mean(terms))
        self._each(
            structure.sum_series, rows.shape[1], work, rows, middle, coefficients, terms, out
        )
        return out

    def polynomial(self, rows: Array, *coefficients: float) -> Array:
        """A polynomial in each cluster's own hat matrix, times its rows."""
        terms = np.broadcast_to(np.int64(len(coefficients)), len(self.ones))
        return self.series(rows, self.whole_metric, np.array(coefficients, float), terms)

    def half_stretched(self) -> Array:
        """(I + H_c/2)z_c"""
        return self.polynomial(self.compressed.z, 1, 0.5)

    def stretch(self, space: Array) -> Array:
        """z_c(I + ΠH_c/2), where Π projects on the orthonormal columns of `space`."""
        z = self.compressed.z
        if not space.size:
            return np.ascontiguousarray(z)
        middle = np.zeros(self.whole_metric.shape)
        middle[: len(space), : len(space)] = space @ space.T
        terms = np.broadcast_to(np.int64(2), len(self.ones))
        return self.series(z, middle, np.array([1, 0.5]), terms)

    def leverages(self) -> Array:
        """(C,): the trace of each cluster's own hat matrix, without the nested effects."""
        out = np.empty(len(self.ones))
        width = self.index.most_columns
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
        return wave_sums(self.compressed.offsets, self._waves, self.n_waves, self.iota, rows)

    def wave_products(self, omega: Array) -> Array:
        """(m, T, T): Σ ω B'ee'B"""
        sums = self.by_wave(self.compressed.residuals)
        return (sums.swapaxes(1, 2) * omega) @ sums

    def scores(self, rows: Array) -> Array:
        """(m, C, q): e_c'rows_c"""
        return cluster_products(self.compressed.offsets, self.compressed.residuals, rows)

    def by_cluster(self, vector: Array) -> Table:
        """(C, K): C_c'vector_c, for a vector in the range of J."""
        compressed = self.compressed
        n_levels = self.rows.n_levels
        column = vector[:, None]
        slopes = cluster_products(compressed.offsets, column, compressed.z)[0]
        if not n_levels:
            return slopes
        if len(self.ones) * n_levels <= 4 * len(self.index.columns.listed):
            terms = zip(self.rows.levels, self.index.column_entries, strict=True)
            sums = sum(
                wave_sums(compressed.offsets, levels, n_levels, entries, column)
                for levels, entries in terms
            )
            return np.hstack([slopes, np.asarray(sums)[0]])
        members = sparse.csr_array((vector, np.arange(len(vector)), compressed.offsets))
        return sparse.hstack(
            [sparse.csr_array(slopes), members @ self.rows.dummies()], format="csr"
        )

    def project(
        self, omega: Array, sigma2: float, wave_cov: Array | None, *, power: int = 1
    ) -> Array:
        """(K, K): Σ ω C'(σ²D + BΛB')^power C"""
        shapes = [(self.metric.size,) * 2]
        width = self.index.most_columns
        return self.sum(structure.add_projection, width, 1, shapes, omega, sigma2, wave_cov, power)[
            0
        ]

    def noise_trace(self, omega: Array, weighted: Array) -> float:
        """tr ωDMDM = tr ωD² − 2 tr ΓC'ωD²C + tr (ΓC'ωDC)(ΓC'DC). `weighted` is C'ωDC."""
        twice = weighted
        if self.compressed.row_variance is not None:
            twice = self.project(omega, 1, None, power=2)
        between = np.vdot(self.metric @ weighted, (self.metric @ self.row_gram).T)
        return omega @ self.variance_traces[0] - 2 * self.metric.trace(twice) + between

    def expect(
        self,
        inner: Array,
        outer: Array,
        sigma2: float,
        wave_cov: Array | None,
        gram: Array | None = None,
    ) -> Array:
        """(T, T): Σ outer·B'(MΣM)B for Σ = inner·(σ²D + BΛB'). `gram` is C'ΣC."""
        gram = self.project(inner, sigma2, wave_cov) if gram is None else gram
        middle = np.ascontiguousarray(self.metric.around(gram))
        (half,) = self.sum(
            structure.add_expectation, self.index.most_waves, 3, [(self.n_waves,) * 2],
            inner, outer, sigma2, wave_cov, self.whole_metric, middle,
        )  # fmt: skip
        return half + half.T

    def expect_own(
        self, rows: Array, inner: Array, sigma2: float, wave_cov: Array | None, gram: Array
    ) -> Array:
        """(q, q): Σ rows_c'(MΣM)rows_c for Σ = inner·(σ²D + BΛB'). `gram` is C'ΣC."""
        q = rows.shape[1]
        middle = np.ascontiguousarray(self.metric.around(gram))
        (half,) = self.sum(
            structure.add_own_expectation, q, 3, [(q, padded(q))],
            rows, inner, sigma2, wave_cov, self.whole_metric, middle,
        )  # fmt: skip
        return half[:, :q] + half[:, :q].T

    def expect_squares(self, sigma2: float, wave_cov: Array, gram: Array) -> Array:
        """(C,): the expectation of e_c'e_c under Σ = σ²D + BΛB'. `gram` is C'ΣC."""
        out = np.empty(len(self.ones))
        width = max(self.index.most_columns, self.index.most_waves)
        middle = np.ascontiguousarray(self.metric.around(gram))
        parts = sigma2, wave_cov, self.whole_metric, middle
        self._each(structure.expect_squares, width, 2, *parts, out)
        return out + sigma2 * self._free_variance

    @cached_property
    def _free_variance(self) -> Array:
        """(C,): tr JD"""
        compressed = self.compressed
        if compressed.row_variance is None:
            return self._free_rows
        if compressed.nested is None:
            return compressed.mass
        basis = nested_basis(compressed.nested, compressed.further, compressed.iota)
        leverage = np.asarray(basis.multiply(basis).sum(axis=1)).ravel()
        swept = np.bincount(compressed.owners(), leverage * compressed.row_variance)
        return compressed.mass - swept

    def wave_weights(self, left: Array, right: Array, own: Array | None) -> tuple[Array, Array]:
        """(q, 2, T, T) and (q, K, K): the sums of `add_missed_waves` for pairs of contrasts."""
        count = len(left)
        n_waves = self.n_waves
        size = 0 if own is None else self.metric.size
        both = left if left is right else np.vstack([left, right])
        directions = aligned_zeros(both.shape[1], padded(len(both)))
        directions[:, : len(both)] = both.T
        shapes = [(count, 2, n_waves, padded(n_waves)), (count, size, padded(size))]
        by_waves, by_columns = self.sum(
            add_missed_waves, len(both), 3, shapes,
            directions, count, left is not right, own, self.whole_metric, self._stays,
        )  # fmt: skip
        return by_waves[..., :n_waves], by_columns[..., :size]

    def sweep_in_place(self, rows: Array) -> Array:
        """Multiply by J, and return C'rows."""
        width = rows.shape[1]
        return self.sum(structure.add_column_sums, width, 1, [(self.metric.size, width)], rows)[0]

    def residuals(self, rows: Array, slopes: slice = slice(None)) -> Array:
        """M·rows. Outside the columns in `slopes`, only the effects are taken out."""
        rows = np.array(rows, order="C")
        width = rows.shape[1]
        coefficients = self.metric @ self.sweep_in_place(rows)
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
        clean._last_traces = None
        clean.index = copy.copy(self.index)
        clean.index.values = values
        return clean

    def residual_covariance(self, rows: Array, tau2: float) -> Array:
        """M(D + τ²BB')M·rows, with one wave."""
        compressed = self.compressed
        rows = self.residuals(rows)
        totals = self.by_wave(rows)[:, :, 0].T
        shared = tau2 * self.iota[:, None] * totals[compressed.owners()]
        alone = rows if compressed.row_variance is None else compressed.row_variance[:, None] * rows
        return self.residuals(shared + alone)

    def couplings(self, start: int, stop: int) -> tuple[Array, Array]:
        """What `write_couplings` gives for some clusters."""
        count = stop - start
        n_waves = self.n_waves
        couplings = np.zeros((count, n_waves, self.metric.size))
        grams = np.zeros((2, count, n_waves, n_waves))
        view = Window(self.index, self.index.most_waves)
        structure.write_couplings(view, start, stop, self.whole_metric, couplings, grams)
        return couplings, grams

    def traces_at(self, tau2: float, forms: Forms) -> Array:
        """(q, 2): tr AΩ and tr (AΩ)² for each form A, with Ω = M(D + τ²BB')M."""
        if self._last_traces is None or self._last_traces.tau2 != tau2:
            self._last_traces = TracesAt(self, tau2)
        return self._last_traces.of(self, forms)

    @cached_property
    def wave_gram(self) -> Array:
        return self.project(self.ones, 0, np.eye(self.n_waves))

    @property
    def batch_size(self) -> int:
        """How many forms to take at once."""
        each = 5 * self.metric.size**2 + 2 * self.n_waves**2 + len(self.compressed.values)
        return max(1, TRACE_VALUES // each)

    def five_traces(self, at: Callable[[float], Array], ratio: Ratio) -> Array:
        """(q, 5): p, q, T₀, T₁ and T₂, from `traces_at` one value of τ², or three.

        The traces are p + τ²q and T₀ + 2τ²T₁ + τ⁴T₂. Those are quadratics, so the differences are
        exact for any step. The step makes τ²BB' about as large as D, so that nothing cancels.
        """
        step = self.wave_counts.sum() / self.compressed.mass.sum() if ratio != 0 else 0
        alone = ratio if ratio is not None and ratio <= MOST_STEPS * step else None
        level = at(alone or 0)
        out = np.zeros((len(level), 5))
        out[:, P] = level[:, 0]
        out[:, T0] = level[:, 1]
        if alone is None:
            above = at(step)
            below = at(-step)
            out[:, Q] = (above - below)[:, 0] / (2 * step)
            out[:, T1] = (above - below)[:, 1] / (4 * step)
            out[:, T2] = (above + below - 2 * level)[:, 1] / (2 * step**2)
        return out
