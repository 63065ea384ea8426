"""Sums over all pairs of clusters, as linear maps of symmetric matrices over the waves.

The residuals' covariance by wave has the blocks B_c'ΩB_d = N_c[c = d] − F_cWF_d'. So a sum of
(B_c'ΩB_d)Λ(B_d'ΩB_c) is a local part, Σ NΛ(N − 2FWF'), and a part that goes through the columns:
Σ F'ΛF there, and Σ FSF' back. Each takes weights on the clusters, and many matrices at once.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from .._linalg.packed import kron_operator, pack, packed_size, unpack
from .._linalg.tables import scale_rows
from .._threads import Span, add_up, map_slabs
from .._typing import Array
from .batch_sums import MOST_TABLE_VALUES, SHARES, BatchSums, Task, prefers_table
from .couplings import Batch, shared_corner

FEW_MATRICES = 4
STACK_VALUES = 2**20


class WaveSums:
    """`joined` is W, as (blocks, size, size), and `n_slopes` of its columns are in all blocks.

    Matrices come and go with a leading axis.
    """

    def __init__(
        self, batches: list[Batch], joined: Array, n_slopes: int, n_threads: int | None
    ) -> None:
        self.joined = joined
        self.n_waves = batches[0].mass.shape[1]
        corner = shared_corner(batches, n_slopes)
        self._batches = [
            BatchSums(batch, joined[batch.block], n_threads, has_corner=corner is None)
            for batch in batches
        ]
        self._maps = self._batches
        if corner is not None:
            self._maps = [*self._batches, BatchSums(corner, joined[0], n_threads, has_corner=True)]
        self._n_threads = n_threads
        self._n_clusters = sum(len(batch.clusters) for batch in batches)
        self._n_vectors = sum(batch.left[:, :, 0].size for batch in batches)
        self._local_tables: dict[bytes, Array] = {}
        self._local_tensors: dict[bytes, Array] = {}

    def mass(self, weights: Array) -> Array:
        """(T, T): Σ weights·mm', with m the mass by wave before any sweep."""
        parts = ((part.batch.mass, weights[part.batch.clusters]) for part in self._batches)
        return np.sum([(mass.T * scale) @ mass for mass, scale in parts], axis=0)

    def gram(self, weights: Array) -> Array:
        """(T, T): Σ weights·N"""
        return np.sum([part.gram(weights) for part in self._batches], axis=0)

    def project(self, matrices: Array, weights: Array) -> Array:
        """(h, blocks, size, size): Σ weights·F'ΛF"""
        tasks = [part.half_projection(weights, len(matrices)) for part in self._maps]
        return self._run(tasks, matrices, self.joined.shape)

    def spread(self, middles: Array, weights: Array) -> Array:
        """(h, T, T): Σ weights·FSF'"""
        tasks = [part.half_spread(weights, len(middles)) for part in self._maps]
        return self._run(tasks, middles, (self.n_waves,) * 2)

    def local(self, matrices: Array, weights: Array) -> Array:
        """(h, T, T): the symmetric part of Σ weights·NΛ(N − 2FWF')."""
        n_waves = self.n_waves
        key = weights.tobytes()
        if key not in self._local_tables and self._prefers_local_table(len(matrices)):
            outer = self._total(partial(BatchSums.local_outer, weights=weights))
            self._local_tables[key] = kron_operator(outer, n_waves, self._n_threads)
        if key in self._local_tables:
            return unpack(pack(matrices) @ self._local_tables[key], n_waves)
        if key not in self._local_tensors:
            self._local_tensors[key] = self._total(partial(BatchSums.local_tensor, weights=weights))

        def of_diagonal(stack: Array, share: Span, out: Array) -> None:
            rows = slice(*(end * n_waves // SHARES for end in share))
            tensor = self._local_tensors[key][rows]
            out[:, rows] += (stack[:, rows].swapaxes(0, 1) @ tensor).swapaxes(0, 1) / 2

        tasks = [part.half_low_rank(weights) for part in self._batches]
        return self._run([Task(of_diagonal, n_waves**3), *tasks], matrices, (n_waves,) * 2)

    def rest_products(self, matrices: Array) -> Array:
        """(h, C): the inner product of each matrix with each cluster's N − 2FWF'."""
        out = np.empty((len(matrices), self._n_clusters))
        for part in self._batches:
            part.rest_products(matrices, out)
        return out

    def rests_after(self, other: "WaveSums", weights: Array) -> Array:
        """(T, T): Σ weights·N₀(N − 2FWF'), with the N₀ of the `other` sums."""
        parts = zip(self._batches, other._batches, strict=True)
        return np.sum([part.rests_after(first, weights) for part, first in parts], axis=0)

    def _total(self, task: Callable[[BatchSums], Array]) -> Array:
        return add_up([task(part)] for part in self._batches)[0]

    def _prefers_local_table(self, count: int) -> bool:
        size = packed_size(self.n_waves) ** 2
        by_vectors = self.n_waves * (self._n_clusters + count) + count * self._n_vectors * (
            6 + 600 / self.n_waves
        )
        fits = size <= MOST_TABLE_VALUES
        return fits and prefers_table(
            size, 2 * self._n_clusters, 2 * count, by_vectors * self.n_waves**2
        )

    def _run(self, tasks: list[Task], matrices: Array, shape: tuple[int, ...]) -> Array:
        """The tasks' sum plus its transpose. Threads share the matrices, or else the clusters."""
        cost = sum(task.cost for task in tasks) / 16
        count = len(matrices)

        def half(stack: Array, share: Span) -> Array:
            out = np.zeros((len(stack), *shape))
            for task in tasks:
                task.add(stack, share, out)
            return out

        if count < FEW_MATRICES:
            each = count * cost / SHARES
            slabs = map_slabs(
                lambda share: [half(matrices, share)], SHARES, each, self._n_threads, each
            )
            (total,) = add_up(slabs)
            return total + total.swapaxes(-1, -2)
        whole = np.empty((count, *shape))
        step = max(1, STACK_VALUES // max(whole[0].size, matrices[0].size))

        def fill(span: Span) -> None:
            for start in range(*span, step):
                part = slice(start, min(start + step, span[1]))
                total = half(matrices[part], (0, SHARES))
                np.add(total, total.swapaxes(-1, -2), out=whole[part])

        list(map_slabs(fill, count, cost, self._n_threads, count * cost / 30))
        return whole


class OneWaveSums(WaveSums):
    """With one wave, N is a number and F is a row, of which most entries are often zero."""

    def __init__(
        self, batches: list[Batch], joined: Array, n_slopes: int, n_threads: int | None
    ) -> None:
        super().__init__(batches, joined, 0, n_threads)
        size = joined.shape[1]
        self._grams, self._rests = np.empty((2, self._n_clusters))
        entries = []
        for batch in batches:
            rows = batch.couplings()[:, 0]
            self._grams[batch.clusters] = batch.grams()[:, 0, 0]
            self._rests[batch.clusters] = -2 * _row_forms(rows, batch.columns, joined[batch.block])
            cluster, column = rows.nonzero()
            places = batch.clusters[cluster], batch.block * size + batch.columns[column]
            entries.append((rows[cluster, column], *places))
        self._rests += self._grams
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        self._rows = sparse.csr_array((values, where), (self._n_clusters, len(joined) * size))
        self._projections: dict[bytes, Array] = {}

    def _projection(self, weights: Array) -> Array:
        key = weights.tobytes()
        if key not in self._projections:
            self._projections = dict(list(self._projections.items())[:3])
            rows = self._rows
            if len(self.joined) == 1 and rows.nnz > math.prod(rows.shape) / 16:
                rows = rows.toarray()
                found = (rows.T * weights) @ rows
            else:
                gram = sparse.coo_array(rows.T @ scale_rows(rows, weights))
                found = np.zeros((rows.shape[1], self.joined.shape[1]))
                found[gram.row, gram.col % found.shape[1]] = gram.data
            self._projections[key] = found.reshape(self.joined.shape)
        return self._projections[key]

    def gram(self, weights: Array) -> Array:
        return np.array([[weights @ self._grams]])

    def project(self, matrices: Array, weights: Array) -> Array:
        return matrices[:, None] * self._projection(weights)

    def spread(self, middles: Array, weights: Array) -> Array:
        return np.tensordot(middles, self._projection(weights), 3)[:, None, None]

    def local(self, matrices: Array, weights: Array) -> Array:
        return matrices * self.rests_after(self, weights)

    def rest_products(self, matrices: Array) -> Array:
        return matrices[:, 0] * self._rests

    def rests_after(self, other: WaveSums, weights: Array) -> Array:
        return other.gram(weights * self._rests)


def sum_by_wave(
    batches: list[Batch], joined: Array, n_slopes: int, n_threads: int | None
) -> WaveSums:
    kind = OneWaveSums if batches[0].mass.shape[1] == 1 else WaveSums
    return kind(batches, joined, n_slopes, n_threads)


def _row_forms(rows: Array, columns: Array, middle: Array) -> Array:
    """x·middle·x' for each row x, whose entries are in those columns."""
    most = int(np.count_nonzero(rows, axis=1).max())
    if len(rows) * most**2 >= len(columns) ** 2:
        if len(columns) < len(middle) / 2:
            return np.einsum("ni,ni->n", rows @ middle[columns[:, None], columns], rows)
        whole = np.zeros((len(rows), len(middle)))
        whole[:, columns] = rows
        return np.einsum("ni,ni->n", whole @ middle, whole)
    used = np.argsort(rows == 0, axis=1, kind="stable")[:, :most]
    values = np.take_along_axis(rows, used, axis=1)
    squares = middle[columns[used][:, :, None], columns[used][:, None]]
    return np.einsum("ni,nij,nj->n", values, squares, values)
