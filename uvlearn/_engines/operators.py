"""Sums over the clusters' compressed rows, for errors with covariance σ²D + BΛB'.

This runs the kernels of `structure.pyx` in threads. Matrices over the columns are in `Blocks`.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._kernels import structure
from .._kernels.cells import wave_sums
from .._kernels.simd import aligned_zeros, padded
from .._kernels.symmetric import add_multiples
from .._kernels.window import Window
from .._linalg.blocks import Blocks, stacked
from .._moments.sums import CompressedRows, sparse_rows
from .._regression.fit import Design
from .._threads import Span, add_up, even_parts, map_slabs, pieces
from .._typing import Array
from .couplings import Couplings
from .forms import ImplicitRows, Rows
from .index import Index
from .one_wave import OneWaveSums
from .wave_sums import WaveSums

AnySums = WaveSums | OneWaveSums
# The covariances in the columns of several outcomes are formed together, up to so many values.
GRAM_VALUES = 2**20


class Operators:
    """Without `by_wave`, all of a cluster's rows are in one wave."""

    def __init__(
        self, compressed: CompressedRows, design: Design, by_wave: bool, n_threads: int | None
    ) -> None:
        self.compressed = compressed
        self.n_threads = n_threads
        self.rows, self.whole_metric = sparse_rows(compressed)
        self.ones = np.ones(design.n_clusters)
        self.n_waves = 1
        self._waves = np.broadcast_to(np.int64(0), len(compressed.values))
        if by_wave and compressed.waves is not None and compressed.wave_labels is not None:
            self._waves = compressed.waves
            self.n_waves = len(compressed.wave_labels)
        self.free_rows = design.free_rows
        traces = compressed.variance_traces  # tr D² and tr D⁴ of each cluster
        self.variance_traces = (design.free_rows,) * 2 if traces is None else traces

    @cached_property
    def index(self) -> Index:
        return Index(self.compressed, self.rows, self._waves, self.n_waves, self.n_threads)

    @property
    def metric(self) -> Blocks:
        return self.index.metric

    @property
    def wave_counts(self) -> Array:
        return self.index.waves.counts

    @property
    def cell_mass(self) -> float:
        """The mean of ι'ι over the cells of cluster and wave."""
        return self.compressed.mass.sum() / self.wave_counts.sum()

    @property
    def iota(self) -> Array:
        return self.index.iota

    @cached_property
    def couplings(self) -> Couplings:
        return Couplings(self.index)

    @cached_property
    def wave_sums(self) -> AnySums:
        """The maps by wave for Σ = J, where the residuals' covariance is M."""
        return self.sum_by_wave(None, self.metric.metric)

    def sum_by_wave(self, variances: tuple[float, float] | None, joined: Array) -> AnySums:
        """The maps by wave for errors with these σ² and τ², or for J."""
        if self.n_waves > 1:
            batches = self.couplings.at(*variances) if variances else self.couplings.plain
            return WaveSums(batches, self.couplings.plain, joined, self.n_threads)
        vectors = self.swept(self.iota[:, None])
        if variances:
            vectors = np.hstack([vectors, self.swept(self._times_errors(vectors, *variances))])
        return OneWaveSums(self.index, vectors, joined)

    @cached_property
    def row_gram(self) -> Array:
        """The noise's covariance in the columns: C'DC."""
        return self.couplings.noise_gram(self.ones)

    @cached_property
    def wave_gram(self) -> Array:
        """The same for a shock to each cell: C'BB'C."""
        return self.project(self.ones, 0, np.eye(self.n_waves))

    @cached_property
    def _cost(self) -> float:
        """The cost of one operator on one column of a cluster."""
        index = self.index
        count = len(self.ones)
        squares = index.column_widths @ index.column_widths + index.wave_widths @ index.wave_widths
        return 20 + (squares / 8 + len(index.iota) * (index.rank + 8) / 8) / count

    def run(
        self,
        kernel: Callable[..., None],
        width: int,
        work: float,
        arguments: tuple[object, ...],
        shapes: Sequence[tuple[int, ...]] = (),
    ) -> list[Array]:
        """Run a kernel on blocks of `width` columns. It adds to new arrays of the given shapes."""
        index = self.index
        cost = self._cost * work * width

        def add(span: Span) -> list[Array]:
            view = Window(index, width)
            totals = [aligned_zeros(*shape) for shape in shapes]
            for start, stop in pieces(span, cost):
                kernel(view, start, stop, *arguments, *totals)
            return totals

        # All slabs' sums are held at once, so there are only a few for each thread.
        slab_cost = 4 * sum(map(math.prod, shapes)) + 3 * index.most_rows * width
        slab_cost = max(slab_cost, cost * len(self.ones) / 120)
        return list(add_up(map_slabs(add, len(self.ones), cost, self.n_threads, slab_cost)))

    def series(self, rows: Array, middle: Array, coefficients: Array, terms: Array) -> Array:
        """Σ_j coefficients[j]·(C_c middle C_c')ʲ J rows_c, with terms[c] terms."""
        out = np.empty(rows.shape)
        arguments = rows, stacked(middle), coefficients, terms, out
        self.run(structure.sum_series, rows.shape[1], float(np.mean(terms)), arguments)
        return out

    def swept(self, rows: Array) -> Array:
        """The rows without what is absorbed within the clusters: J·rows."""
        return self.series(rows, self.metric.metric, self.ones[:1], self.ones.astype(np.int64))

    def written_out(self, rows: ImplicitRows) -> Array:
        """(R, q): the same columns as an array."""
        out = np.zeros((len(self.compressed.values), rows.shape[-1]))
        self.run(structure.add_rows, out.shape[1], 1, (rows, out))
        return out

    @cached_property
    def leverages(self) -> Array:
        """(C,): the trace of each cluster's own hat matrix, without the nested effects."""
        return self.couplings.cluster_traces(self.metric.metric, noisy=False)

    def columns(
        self, clusters: Array, n_rows: int, n_columns: int
    ) -> tuple[Array, tuple[Array, ...]]:
        """C_c for clusters of one shape, and the index of their squares in a middle matrix."""
        out = np.empty((len(clusters), n_rows, n_columns))
        places = np.empty((len(clusters), n_columns), np.int64)
        structure.write_columns(Window(self.index, n_columns), clusters, out, places)
        blocks = self.index.blocks[clusters, None, None]
        return out, (blocks, places[:, :, None], places[:, None])

    def by_wave(self, rows: Array) -> Array:
        """(q, C, T): each column's weighted sum in each cell, B_c'rows_c."""
        return wave_sums(self.compressed.offsets, self._waves, self.n_waves, self.iota, rows)

    def scores(self, rows: Rows) -> Array:
        """(m, C, q): each column's product with the residuals, by cluster."""
        return self._products(rows, self.compressed.residuals.shape[1])[0]

    def squares(self, rows: Rows) -> Array:
        """(C, q): each column's sum of squares, by cluster."""
        return self._products(rows, 0)[1]

    def _products(self, rows: Rows, n_outcomes: int) -> tuple[Array, Array]:
        shape = len(self.ones), rows.shape[-1]
        found = np.empty((n_outcomes, *shape)), np.empty(shape)
        self.run(structure.write_products, shape[1], 1 + n_outcomes / 8, (rows, *found))
        return found

    def project(self, weights: Array, sigma2: float, wave_cov: Array | None) -> Array:
        """The errors' covariance in the columns: Σ weights·C'(σ²D + BΛB')C."""
        gram = np.zeros(self.metric.metric.shape)
        if sigma2:
            is_plain = (weights == 1).all()
            gram += sigma2 * (self.row_gram if is_plain else self.couplings.noise_gram(weights))
        if wave_cov is not None:
            self.wave_sums.project(wave_cov[None], weights, gram[None])
        return gram

    def expect_own(
        self, rows: Rows, inner: Array, sigma2: float, wave_cov: Array | None, gram: Array
    ) -> Array:
        """(q, q): Σ rows_c'(MΣM)rows_c for Σ = inner·(σ²D + BΛB'). `gram` is C'ΣC."""
        q = rows.shape[-1]
        wave_cov = None if wave_cov is None else np.ascontiguousarray(wave_cov)
        metric = stacked(self.metric.metric)
        is_plain = wave_cov is None and self.compressed.row_variance is None
        pull, middle = -metric, None
        if not is_plain or (sigma2 * inner != 1).any():
            pull, middle = -2 * metric, stacked(self.metric.around(gram))
        arguments = rows, inner, sigma2, wave_cov, pull, middle
        (found,) = self.run(structure.add_own_expectation, q, 3, arguments, [(q, padded(q))])
        return (found[:, :q] + found[:, :q].T) / 2

    def expect_squares(self, sigma2: Array, wave_cov: Array) -> Array:
        """(m, C): the expectation of e_c'e_c under each Σ = σ²D + BΛB'.

        That is tr(Σ_c − 2ΓC'Σ_cC + SC'C), with the middle S = Γ(C'ΣC)Γ of all clusters.
        """
        traces = self.couplings.cluster_traces
        of_noise = self.free_rows - 2 * self.leverages
        if self.compressed.row_variance is not None:
            of_noise = self.compressed.free_variance() - 2 * traces(self.metric.metric, noisy=True)
        out = self.wave_sums.rest_products(wave_cov)
        out += np.outer(sigma2, of_noise)
        step = max(1, GRAM_VALUES // self.metric.metric.size)
        for part in even_parts((0, len(out)), step):
            grams = self.wave_sums.project(wave_cov[part], self.ones)
            if sigma2[part].any():
                add_multiples(sigma2[part], self.row_gram, grams)
            out[part] += [traces(middle, noisy=False) for middle in self.metric.around(grams)]
        return out

    def residuals(self, rows: Array, slopes: slice = slice(None)) -> Array:
        """M·rows. Outside the columns in `slopes`, only the effects are taken out."""
        rows = np.array(rows, order="C")
        metric = self.metric
        width = rows.shape[1]
        shapes = [(metric.count * metric.size, width)]
        (sums,) = self.run(structure.add_column_sums, width, 1, (rows,), shapes)
        coefficients = metric.times(sums.reshape(metric.count, metric.size, width))
        taken = np.zeros(width, bool)
        taken[slopes] = True
        coefficients[:, : metric.rank] *= taken
        self.run(structure.add_rows, width, 1, (ImplicitRows(-coefficients), rows))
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
        for name in "couplings", "wave_sums", "row_gram", "wave_gram":
            vars(clean).pop(name, None)
        clean.compressed = replace(self.compressed, values=values)
        clean.rows = replace(self.rows, z=clean.compressed.z)
        clean.index = copy.copy(self.index)
        clean.index.values = values
        return clean

    def residual_covariance(self, rows: Array, sigma2: float, tau2: float) -> Array:
        """M(σ²D + τ²BB')M·rows, with one wave."""
        return self.residuals(self._times_errors(self.residuals(rows), sigma2, tau2))

    def _times_errors(self, rows: Array, sigma2: float, tau2: float) -> Array:
        """(σ²D + τ²BB')·rows, with one wave."""
        compressed = self.compressed
        totals = self.by_wave(rows)[:, :, 0].T
        shared = tau2 * self.iota[:, None] * totals[compressed.owners()]
        alone = rows if compressed.row_variance is None else compressed.row_variance[:, None] * rows
        return shared + sigma2 * alone
