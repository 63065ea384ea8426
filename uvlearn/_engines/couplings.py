"""Each cluster's sums by wave, in the form that fixed effects give them: sparse, less a low rank.

For errors with covariance Σ = J(σ²D + τ²BB')J, these are N = B'ΣB and F = B'U, with the U of
`variances.pyx`. A level that lies in one wave, as a year or a cohort's year does, has one entry in
F before the sweep. The sweep takes off one product of vectors for each nested effect.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.batches import column_spaces, cut_runs
from .._kernels.couplings import WaveReader
from .._kernels.labels import link_codes
from .._linalg.tables import Table, scale_rows
from .._typing import Array
from .index import Index

# A batch has at most this many times the levels of the widest cluster, or so many over the waves.
WIDENING = 1.25
NARROW_VALUES = 512
VECTOR_ROUNDING = 1e-14
CHUNK_ROWS = 2**13


@dataclass(frozen=True)
class Batch:
    """n clusters of one block, with about the same columns and b vectors of low rank.

    N = diag(mass) − left'right_waves, and F = [dense, the single entries − left'right_levels].
    """

    clusters: Array  # (n,)
    block: int
    n_slopes: int  # the dense columns that all batches have
    dense_columns: Array  # (d,): their places in the block
    level_columns: Array  # (p,)
    level_waves: Array  # (p,): the wave of each level
    mass: Array  # (n, T)
    dense: Array  # (n, d, T)
    single: Array  # (n, p)
    left: Array  # (n, b, T)
    right_waves: Array  # (n, b, T)
    right_levels: Array  # (n, b, p)

    @property
    def square(self) -> tuple[int, Array, Array]:
        """The index of its columns in a matrix over all."""
        places = np.append(self.dense_columns, self.level_columns)
        return self.block, places[:, None], places


class _Sums(NamedTuple):
    """What `WaveReader` gives for diagonal weights and a basis."""

    mass: Array
    dense: Array
    single: Array
    by_wave: Array
    by_column: Array


class Couplings:
    """The batches of a design, for any τ²."""

    def __init__(self, index: Index) -> None:
        compressed = index.compressed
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

    @cached_property
    def _read(self) -> list[tuple[Batch, _Sums, _Sums | None]]:
        """Each batch for Σ = J, with the sums behind it, and those under D and with P."""
        return [self._read_batch(clusters) for clusters in _batches(self._index, self._ranks)]

    def _swept(self, noisy: bool) -> Iterator[tuple[Batch, Array, Array]]:
        """Q'C and 2P'C before the sweep, whose product is what that takes from C'DC, or C'C."""
        for batch, sums, noise in self._read if self._ranks.any() else ():
            other = 2 * noise.by_column if noisy and noise is not None else sums.by_column
            yield batch, sums.by_column, other

    def noise_gram(self, weights: Array) -> Array:
        """The noise's covariance in the columns, Σ weights·C'DC."""
        index = self._index
        k = index.rank
        by_row = np.repeat(weights, index.row_counts)
        if index.row_variance is not None:
            by_row = by_row * index.row_variance
        out = np.zeros(index.metric.metric.shape)
        self._reader.add_level_rows(by_row, out)
        out[:, :k, k:] = out[:, k:, :k].swapaxes(1, 2)
        z = index.values[:, :k]
        out[0, :k, :k] = (z.T * by_row) @ z
        for batch, plain, other in self._swept(noisy=True):
            taken = np.tensordot(plain * weights[batch.clusters, None, None], other, ([0, 1],) * 2)
            out[batch.square] -= (taken + taken.T) / 2
        return out

    def cluster_traces(self, middle: Array, noisy: bool) -> Array:
        """(C,): tr(middle·C'C), or with `noisy` tr(middle·C'DC)."""
        index = self._index
        z = index.values[:, : index.rank]
        corner = middle[0, : index.rank, : index.rank]
        by_row = np.empty(len(z))
        for start in range(0, len(z), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            np.einsum("ij,ij->i", z[rows] @ corner, z[rows], out=by_row[rows])
        self._reader.add_level_forms(middle, by_row)
        if noisy and index.row_variance is not None:
            by_row *= index.row_variance
        out = np.add.reduceat(by_row, index.offsets[:-1])
        for batch, plain, other in self._swept(noisy):
            pulled = np.tensordot(plain, middle[batch.square], 1)
            out[batch.clusters] -= np.einsum("nbm,nbm->n", pulled, other)
        return out

    def _rows_of(self, basis: Table) -> tuple[Array, Array, Array]:
        rows = sparse.csr_array(basis)
        return rows.indptr.astype(np.int64), self._slots[rows.indices], rows.data

    @cached_property
    def _level_waves(self) -> Array:
        """(blocks, levels): the one wave of each level, or −1 if it has several."""
        index = self._index
        shape = index.metric.count, index.n_columns - index.rank
        keys = index.level_keys(shape[1])
        waves = np.zeros(shape[0] * shape[1], np.int64)
        waves[keys] = index.row_waves
        waves[keys[waves[keys] != index.row_waves]] = -1
        return waves.reshape(shape)

    def _read_batch(self, clusters: Array) -> tuple[Batch, _Sums, _Sums | None]:
        index = self._index
        block = int(index.blocks[clusters[0]])
        levels = _levels_of(index, clusters)
        waves = self._level_waves[block, levels]
        dense_columns = np.append(np.arange(index.rank), index.rank + levels[waves < 0])
        (single,) = (waves >= 0).nonzero()
        single = single[_in_runs(waves[single])]
        level_columns = index.rank + levels[single]
        sums = self._sum(clusters, dense_columns, level_columns, None, self._basis)
        d = len(dense_columns)
        dense = sums.dense
        if d > index.rank:  # the slopes are swept already
            dense[:, index.rank :] -= (
                sums.by_column[:, :, index.rank : d].swapaxes(1, 2) @ sums.by_wave
            )
        right = np.ascontiguousarray(sums.by_column[:, :, d:])
        batch = Batch(
            clusters, block, index.rank, dense_columns, level_columns, waves[single],
            sums.mass, dense, sums.single, sums.by_wave, sums.by_wave, right,
        )  # fmt: skip
        if self._noise_basis is None:
            return batch, sums, None
        columns = clusters, dense_columns, level_columns
        return batch, sums, self._sum(*columns, index.row_variance, self._noise_basis)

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

    @cached_property
    def plain(self) -> list[Batch]:
        """The batches for Σ = J, where U is C."""
        return [_narrowed(batch) for batch, _, _ in self._read]

    def at(self, sigma2: float, tau2: float) -> list[Batch]:
        """The batches for Σ = J(σ²D + τ²BB')J, where U is [C, ΣC]."""
        return [
            _narrowed(
                self._with_errors(sigma2, tau2, narrow if noise is None else wide, sums, noise)
            )
            for narrow, (wide, sums, noise) in zip(self.plain, self._read, strict=True)
        ]

    def _with_errors(
        self, sigma2: float, tau2: float, plain: Batch, sums: _Sums, noise: _Sums | None
    ) -> Batch:
        """B'Σ = σ²B'JDJ + τ²N·B', with the plain N = diag(mass) − u'u."""
        u = plain.left
        v = plain.right_levels
        mass, dense, single, u_noise, v_noise = (
            sigma2 * part for part in _with_noise(plain, sums, noise)
        )
        overlap = u @ u.swapaxes(1, 2)
        weighted = u * plain.mass[:, None]
        once = plain.dense * plain.mass[:, None] - (plain.dense @ u.swapaxes(1, 2)) @ u
        at_levels = u[:, :, plain.level_waves] * plain.single[:, None] - overlap @ v
        shift = self._index.n_columns
        return Batch(
            clusters=plain.clusters,
            block=plain.block,
            n_slopes=2 * plain.n_slopes,
            dense_columns=np.append(plain.dense_columns, shift + plain.dense_columns),
            level_columns=np.append(plain.level_columns, shift + plain.level_columns),
            level_waves=np.tile(plain.level_waves, 2),
            mass=mass + tau2 * plain.mass**2,
            dense=np.hstack([plain.dense, dense + tau2 * once]),
            single=np.hstack(
                [plain.single, single + tau2 * plain.single * plain.mass[:, plain.level_waves]]
            ),
            left=np.hstack([u, u_noise + tau2 * weighted]),
            right_waves=np.hstack([u_noise + tau2 * (weighted - overlap @ u), u]),
            right_levels=np.block([[v, v_noise + tau2 * at_levels], [np.zeros(v.shape), v]]),
        )


def _with_noise(plain: Batch, sums: _Sums, noise: _Sums | None) -> tuple[Array, ...]:
    """B'DB, the dense columns of B'JDC, the single entries of B'D, and P'B and P' on those."""
    if noise is None:
        return plain.mass, plain.dense, plain.single, plain.left / 2, plain.right_levels / 2
    d = len(plain.dense_columns)
    dense = noise.dense - noise.by_column[:, :, :d].swapaxes(1, 2) @ plain.left
    dense -= sums.by_column[:, :, :d].swapaxes(1, 2) @ noise.by_wave
    return noise.mass, dense, noise.single, noise.by_wave, noise.by_column[:, :, d:]


def _narrowed(batch: Batch) -> Batch:
    """With the fewest vectors: no more than the waves, and one for all units that are alike."""
    turn = column_spaces(batch.left, VECTOR_ROUNDING) if batch.left.shape[1] > 2 else None
    if turn is None:
        return batch
    vectors = {
        name: turn @ getattr(batch, name) for name in ("left", "right_waves", "right_levels")
    }
    return replace(batch, **vectors)


def _in_runs(waves: Array) -> Array:
    """An order of some levels in which their waves mostly follow each other, for the kernels."""
    order = np.argsort(waves, kind="stable")
    repeats = np.arange(len(order)) - np.searchsorted(waves[order], waves[order])
    return order[np.argsort(repeats, kind="stable")]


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
