"""Each cluster's sums by wave, in the form that fixed effects give them: sparse, less a low rank.

For errors with covariance Σ = J(D + τ²BB')J, these are N = B'ΣB and F = B'U, with the U of
`variances.pyx`. A level that lies in one wave, as a year or a cohort's year does, has one entry in
F before the sweep. The sweep takes off one product of vectors for each nested effect.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.couplings import WaveReader, cut_runs, write_couplings
from .._kernels.labels import link_codes
from .._linalg.tables import Table, scale_rows
from .._moments.sums import CompressedRows
from .._typing import Array
from .index import Index

# A batch has at most this many times the levels of the widest cluster, or so many over the waves.
WIDENING = 1.25
NARROW_VALUES = 256


@dataclass(frozen=True)
class Batch:
    """n clusters of one block, with about the same columns and b vectors of low rank.

    N = diag(mass) − left'right_waves, and F = [dense, the single entries − left'right_levels].
    """

    clusters: Array  # (n,)
    block: int
    dense_columns: Array  # (d,): their places in the block
    level_columns: Array  # (p,)
    level_waves: Array  # (p,): the wave of each level
    mass: Array  # (n, T)
    dense: Array  # (d, n, T)
    single: Array  # (n, p)
    left: Array  # (n, b, T)
    right_waves: Array  # (n, b, T)
    right_levels: Array  # (n, b, p)

    @cached_property
    def columns(self) -> Array:
        return np.concatenate([self.dense_columns, self.level_columns])

    def couplings(self, start: int, stop: int) -> Array:
        """(_, T, d + p): F of some of the clusters."""
        parts = self.dense, self.single, self.level_waves, self.left, self.right_levels
        return write_couplings(start, stop, *parts)

    def grams(self, start: int, stop: int) -> Array:
        """(_, T, T): N of some of the clusters."""
        waves = np.arange(self.mass.shape[1])
        none = np.empty((0, *self.mass.shape))
        return write_couplings(start, stop, none, self.mass, waves, self.left, self.right_waves)


class _Sums(NamedTuple):
    """What `WaveReader` gives for diagonal weights and a basis."""

    mass: Array
    dense: Array
    single: Array
    by_wave: Array
    by_column: Array


class Couplings:
    """The batches of a design, for any τ²."""

    def __init__(self, index: Index, compressed: CompressedRows) -> None:
        self._index = index
        self._reader = WaveReader(index)
        basis, self._slots, self._ranks = compressed.nested_columns
        variance = compressed.row_variance
        self._basis = self._rows_of(basis)
        self._noise_basis = None
        if variance is not None:
            # JDJ = D − QP' − PQ', with P = DQ − Q(Q'DQ)/2
            weighted = scale_rows(basis, variance)
            self._noise_basis = self._rows_of(weighted - basis @ (basis.T @ weighted) / 2)
        self._plain = [self._read(clusters) for clusters in _batches(index, self._ranks)]

    def _rows_of(self, basis: Table) -> tuple[Array, Array, Array]:
        rows = sparse.csr_array(basis)
        return rows.indptr.astype(np.int64), self._slots[rows.indices], rows.data

    @cached_property
    def _level_waves(self) -> Array:
        """(blocks, levels): the one wave of each level, or −1 if it has several."""
        index = self._index
        shape = index.metric.count, index.n_columns - index.rank
        keys = index.row_levels
        if shape[0] > 1:
            keys = keys + np.repeat(index.blocks * shape[1], index.row_counts)
        waves = np.zeros(shape[0] * shape[1], np.int64)
        waves[keys] = index.row_waves
        waves[keys[waves[keys] != index.row_waves]] = -1
        return waves.reshape(shape)

    def _read(self, clusters: Array) -> Batch:
        """For Σ = J."""
        index = self._index
        block = int(index.blocks[clusters[0]])
        levels = _levels_of(index, clusters)
        waves = self._level_waves[block, levels]
        dense_columns = np.append(np.arange(index.rank), index.rank + levels[waves < 0])
        level_columns = index.rank + levels[waves >= 0]
        sums = self._sum(clusters, dense_columns, level_columns, None, self._basis)
        d = len(dense_columns)
        dense = sums.dense
        if d > index.rank:  # the slopes are swept already
            dense[index.rank :] -= _product(sums.by_column[:, :, index.rank : d], sums.by_wave)
        right = np.ascontiguousarray(sums.by_column[:, :, d:])
        return Batch(
            clusters, block, dense_columns, level_columns, waves[waves >= 0],
            sums.mass, dense, sums.single, sums.by_wave, sums.by_wave, right,
        )  # fmt: skip

    def _sum(
        self,
        clusters: Array,
        dense_columns: Array,
        level_columns: Array,
        weights: Array | None,
        basis: tuple[Array, Array, Array],
    ) -> _Sums:
        index = self._index
        columns = np.append(dense_columns, level_columns)
        places = np.zeros(index.n_columns, np.int64)
        places[columns] = np.arange(len(columns))
        places = places[index.rank :]
        counts = len(dense_columns), len(level_columns)
        n_vectors = self._ranks[clusters].max()
        return _Sums(
            *self._reader.sum_columns(clusters, places, *counts, weights),
            *self._reader.sum_basis(clusters, places, len(columns), n_vectors, *basis),
        )

    def plain(self) -> list[Batch]:
        """For Σ = J, where U is C."""
        return [_narrowed(batch) for batch in self._plain]

    def at(self, tau2: float) -> list[Batch]:
        """For Σ = J(D + τ²BB')J, where U is [C, ΣC]."""
        return [_narrowed(self._with_errors(batch, tau2)) for batch in self._plain]

    def _with_errors(self, plain: Batch, tau2: float) -> Batch:
        """B'Σ = B'JDJ + τ²N·B', with the plain N = diag(mass) − u'u."""
        u = plain.left
        v = plain.right_levels
        mass, dense, single, u_noise, v_noise = self._noise(plain)
        overlap = u @ u.swapaxes(1, 2)
        weighted = u * plain.mass[:, None]
        by_dense = plain.dense.swapaxes(0, 1)
        once = plain.dense * plain.mass - ((by_dense @ u.swapaxes(1, 2)) @ u).swapaxes(0, 1)
        at_levels = u[:, :, plain.level_waves] * plain.single[:, None] - overlap @ v
        shift = self._index.n_columns
        return Batch(
            clusters=plain.clusters,
            block=plain.block,
            dense_columns=np.append(plain.dense_columns, shift + plain.dense_columns),
            level_columns=np.append(plain.level_columns, shift + plain.level_columns),
            level_waves=np.tile(plain.level_waves, 2),
            mass=mass + tau2 * plain.mass**2,
            dense=np.concatenate([plain.dense, dense + tau2 * once]),
            single=np.hstack(
                [plain.single, single + tau2 * plain.single * plain.mass[:, plain.level_waves]]
            ),
            left=np.hstack([u, u_noise + tau2 * weighted]),
            right_waves=np.hstack([u_noise + tau2 * (weighted - overlap @ u), u]),
            right_levels=np.block([[v, v_noise + tau2 * at_levels], [np.zeros(v.shape), v]]),
        )

    def _noise(self, plain: Batch) -> tuple[Array, ...]:
        """B'DB, the dense columns of B'JDC, the single entries of B'D, and P'B and P' on those."""
        if self._noise_basis is None:
            return plain.mass, plain.dense, plain.single, plain.left / 2, plain.right_levels / 2
        columns = plain.clusters, plain.dense_columns, plain.level_columns
        d = len(plain.dense_columns)
        noise = self._sum(*columns, self._index.row_variance, self._noise_basis)
        unweighted = self._sum(*columns, None, self._basis)
        dense = noise.dense - _product(noise.by_column[:, :, :d], plain.left)
        dense -= _product(unweighted.by_column[:, :, :d], noise.by_wave)
        return noise.mass, dense, noise.single, noise.by_wave, noise.by_column[:, :, d:]


def _product(by_column: Array, by_wave: Array) -> Array:
    """(d, n, T), from (n, b, d) and (n, b, T)."""
    return (by_column.swapaxes(1, 2) @ by_wave).swapaxes(0, 1)


def _narrowed(batch: Batch) -> Batch:
    """No more vectors are needed than there are waves."""
    count, n_vectors, n_waves = batch.left.shape
    if n_vectors <= n_waves:
        return batch
    back = batch.left.swapaxes(1, 2)
    return replace(
        batch,
        left=np.tile(np.eye(n_waves), (count, 1, 1)),
        right_waves=back @ batch.right_waves,
        right_levels=back @ batch.right_levels,
    )


def _levels_of(index: Index, clusters: Array) -> Array:
    """The levels that some clusters of one block touch."""
    _, start, listed, _ = index.columns
    counts = start[clusters + 1] - start[clusters]
    n_levels = index.n_columns - index.rank
    if counts.max() == n_levels:
        return np.arange(n_levels)
    entries = np.repeat(start[clusters + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
    return np.flatnonzero(np.bincount(listed[entries], minlength=n_levels))


def _batches(index: Index, ranks: Array) -> list[Array]:
    """Clusters of one block, with about as many nested effects, and about the same levels."""
    sizes = np.ceil(np.log2(np.maximum(ranks, 1)) / 3).astype(np.int64)
    kinds = index.blocks * (sizes.max() + 1) + sizes
    n_levels = index.n_columns - index.rank
    most = max(int(WIDENING * (index.most_columns - index.rank)), NARROW_VALUES // index.n_waves)
    keys = []
    if n_levels > most:
        # Neighbours in this order share the linked sets of each factor, and their last levels.
        keys = [np.maximum.reduceat(levels, index.offsets[:-1]) for levels in index.row_levels]
        for levels in index.row_levels:
            roots = link_codes(index.offsets, levels[None], n_levels)
            keys.append(roots[levels[index.offsets[:-1]]])
    order = np.lexsort([*keys, kinds])
    _, start, listed, _ = index.columns
    return np.split(order, cut_runs(order, kinds, start, listed, n_levels, most))
