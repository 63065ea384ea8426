"""What couples a cluster's waves to the columns: N = B'ΣB and F = B'U, as `Batches` hold them.

The errors have covariance Σ = J(σ²D + τ²BB')J, and U is that of `variances.pyx`. The batches also
serve the noise's covariance in the columns.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._kernels import noise
from .._kernels.batches import Batches, cut_runs
from .._kernels.couplings import Basis, WaveReader
from .._kernels.labels import link_codes
from .._kernels.shocks import with_shocks
from .._linalg.tables import Table, scale_rows
from .._threads import Recent
from .._typing import Array
from .index import Index

# A batch has at most this many times the levels of the widest cluster, or so many over the waves.
WIDENING = 1.25
NARROW_VALUES = 512
CHUNK_ROWS = 2**12
MOST_KEPT = 3


class Couplings:
    def __init__(self, index: Index) -> None:
        self._index = index
        self._has_sweep = index.compressed.nested is not None
        self._grams = Recent(MOST_KEPT)

    @cached_property
    def plain(self) -> Batches:
        """The batches for Σ = J, where U is C."""
        return self._read(None)[0]

    @cached_property
    def _with_noise(self) -> tuple[Batches, Batches | None]:
        """Batches for Σ = J whose vectors also span P'B; and those under D, unless that is I."""
        variance = self._index.row_variance
        if variance is None:
            return self.plain, None
        basis = self._index.compressed.nested_columns[0]
        # JDJ = D − QP' − PQ', with P = DQ − Q(Q'DQ)/2
        weighted = scale_rows(basis, variance)
        return self._read(_by_rows(self._index, weighted - basis @ (basis.T @ weighted) / 2))

    def _read(self, noise_basis: Basis | None) -> tuple[Batches, Batches | None]:
        reader = WaveReader(self._index, *_nested_basis(self._index), noise_basis)
        return reader.read(*_batches(self._index))

    def at(self, sigma2: float, tau2: float) -> Batches:
        """The batches for Σ = J(σ²D + τ²BB')J, where U is [C, ΣC]."""
        return with_shocks(*self._with_noise, sigma2, tau2, self._index.n_columns)

    def noise_gram(self, weights: Array) -> Array:
        """The noise's covariance in the columns, Σ weights·C'DC."""
        relative, factor = in_proportion(weights)
        return factor * self._grams.get(relative.tobytes(), lambda: self._sum_noise(relative))

    def _sum_noise(self, weights: Array) -> Array:
        index = self._index
        k = index.rank
        by_row = np.repeat(weights, index.row_counts)
        if index.row_variance is not None:
            by_row *= index.row_variance
        out = np.zeros(index.metric.metric.shape)
        noise.add_level_rows(index, by_row, out)
        out[:, :k, k:] = out[:, k:, :k].swapaxes(1, 2)
        for start in range(0, len(by_row), CHUNK_ROWS):
            z = index.values[start : start + CHUNK_ROWS, :k]
            out[0, :k, :k] += (z.T * by_row[start : start + CHUNK_ROWS]) @ z
        if self._has_sweep:
            noise.sweep_gram(*self._with_noise, weights[self.plain.clusters], out)
        return out

    def cluster_traces(self, middle: Array, noisy: bool) -> Array:
        """(C,): tr(middle·C'C), or with `noisy` tr(middle·C'DC)."""
        index = self._index
        out = noise.unswept_traces(index, middle, index.row_variance if noisy else None)
        if self._has_sweep:
            batches = self._with_noise if noisy else (self.plain, None)
            swept = np.zeros(len(out))
            noise.sweep_traces(*batches, middle, swept)
            out[self.plain.clusters] += swept
        return out


def in_proportion(weights: Array) -> tuple[Array, float]:
    """The weights divided by the largest, and the largest. Multiples then share their sums."""
    factor = float(weights.max())
    if factor - weights.min() <= 1e-14 * factor:
        return np.ones(len(weights)), factor
    return weights / factor, factor


def _nested_basis(index: Index) -> tuple[Array, Basis]:
    """Each cluster's number of columns of Q, and Q."""
    if index.most_inner or index.row_variance is not None:
        basis, _, ranks = index.compressed.nested_columns
        return ranks, _by_rows(index, basis)
    count, n_rows = index.level_entries.shape
    start = count * np.arange(n_rows + 1, dtype=np.int64)
    vectors = (count * index.levels.codes.T + np.arange(count)).ravel()
    return count * index.levels.counts, Basis(start, vectors, index.level_entries.T.ravel())


def _by_rows(index: Index, basis: Table) -> Basis:
    rows = sparse.csr_array(basis)
    places = index.compressed.nested_columns[1]
    return Basis(rows.indptr.astype(np.int64), places[rows.indices], rows.data)


def _batches(index: Index) -> tuple[Array, list[int]]:
    """An order of the clusters, and its cuts into runs of one block and about the same levels."""
    n_levels = index.n_columns - index.rank
    most = max(int(WIDENING * (index.most_columns - index.rank)), NARROW_VALUES // index.n_waves)
    keys = []
    if n_levels > most:
        # Neighbours in this order share the linked sets of each factor, and their last levels.
        keys = [np.maximum.reduceat(levels, index.offsets[:-1]) for levels in index.row_levels]
        for levels in index.row_levels:
            roots = link_codes(index.offsets, levels[None], n_levels)
            keys.append(roots[levels[index.offsets[:-1]]])
    order = np.lexsort([*keys, index.blocks]).astype(np.int64, copy=False)
    _, start, listed, _ = index.columns
    return order, cut_runs(order, index.blocks, start, listed, n_levels, most)
