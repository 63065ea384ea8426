"""The sums of `WaveSums` where there is one wave: N is a number, and F is a sparse row."""

import math
from typing import Self

import numpy as np
from scipy import sparse

from .._linalg.tables import scale_rows
from .._typing import Array
from .couplings import Batch


class OneWaveSums:
    cost = 0.0

    def __init__(self, batches: list[Batch], joined: Array) -> None:
        self.joined = joined
        self.batches = batches
        size = joined.shape[1]
        n_clusters = sum(len(batch.clusters) for batch in batches)
        self._grams, self._rests = np.empty((2, n_clusters))
        entries = []
        for batch in batches:
            left = batch.left[:, :, 0]
            levels = batch.single - np.einsum("nb,nbp->np", left, batch.right_levels)
            rows = np.hstack([batch.dense[:, :, 0], levels])
            swept = np.einsum("nb,nb->n", left, batch.right_waves[:, :, 0])
            self._grams[batch.clusters] = batch.mass[:, 0] - swept
            self._rests[batch.clusters] = -2 * _row_forms(rows, batch.columns, joined[batch.block])
            cluster, column = rows.nonzero()
            places = batch.clusters[cluster], batch.block * size + batch.columns[column]
            entries.append((rows[cluster, column], *places))
        self._rests += self._grams
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        self._rows = sparse.csr_array((values, where), (n_clusters, len(joined) * size))
        self._projections: dict[bytes, Array] = {}

    def _projection(self, weights: Array) -> Array:
        """Σ weights·F'F"""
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

    def expect_many(self, weights: Array) -> None:
        """One matrix is a multiple of any other."""

    def project(self, matrices: Array, weights: Array, out: Array | None = None) -> Array:
        found = matrices[:, None] * self._projection(weights)
        return found if out is None else np.add(out, found, out=out)

    def spread(self, middles: Array, weights: Array) -> Array:
        return np.tensordot(middles, self._projection(weights), 3)[:, None, None]

    def local(self, matrices: Array, weights: Array) -> Array:
        return matrices * self.rests_after(self, weights)

    def rest_products(self, matrices: Array) -> Array:
        return matrices[:, 0] * self._rests

    def rests_after(self, other: Self, weights: Array) -> Array:
        return other.gram(weights * self._rests)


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
