"""The sums of `WaveSums` where there is one wave: N is a number, and F is a sparse row."""

import numpy as np

from .._kernels.cells import cluster_products
from .._kernels.sparse_rows import add_sparse_outer, sparse_forms
from .._kernels.symmetric import add_multiples
from .._linalg.blocks import stacked
from .._threads import Recent
from .._typing import Array
from .index import Index

# Rows with a larger share of entries are multiplied as dense ones.
DENSE_SHARE = 1 / 12
MOST_KEPT = 4


class OneWaveSums:
    """`vectors` has Jι in the compressed rows, and also Σι where `joined` is over [C, ΣC]."""

    cost = 0.0

    def __init__(self, index: Index, vectors: Array, joined: Array) -> None:
        self.joined = joined
        self._plain_grams, self._grams = (
            np.add.reduceat(vectors[:, 0] * vectors[:, side], index.offsets[:-1])
            for side in (0, -1)
        )
        self._kept = Recent(MOST_KEPT)
        count = len(self._grams)
        size = joined.shape[1]
        clusters, columns, values = _entries(index, vectors)
        self._dense = None
        if len(joined) == 1 and len(values) > DENSE_SHARE * count * size:
            self._dense = rows = np.zeros((count, size))
            rows[clusters, columns] = values
            forms = np.einsum("ci,ci->c", rows @ joined[0], rows)
        else:
            order = np.argsort(clusters, kind="stable")
            start = np.append(0, np.cumsum(np.bincount(clusters, minlength=count)))
            self._sparse = start, (columns + size * index.blocks[clusters])[order], values[order]
            forms = sparse_forms(*self._sparse, stacked(joined))
        self._rests = self._grams - 2 * forms

    def _projection(self, weights: Array) -> Array:
        """Σ weights·F'F, of which every projection is a multiple."""

        def add_up() -> Array:
            if self._dense is not None:
                return ((self._dense.T * weights) @ self._dense)[None]
            out = np.zeros(self.joined.shape)
            add_sparse_outer(*self._sparse, np.ascontiguousarray(weights), stacked(out))
            return out

        return self._kept.get(weights.tobytes(), add_up)

    def gram(self, weights: Array) -> Array:
        return np.array([[weights @ self._grams]])

    def rest(self, weights: Array) -> Array:
        return np.array([[weights @ self._rests]])

    def expect(self, weights: Array) -> Array:
        return np.array([[weights @ (self._grams + self._rests) / 2]])

    def prepare(self, weights: Array) -> None:
        """Nothing is needed, as one matrix is a multiple of any other."""

    def project(self, matrices: Array, weights: Array, out: Array | None = None) -> Array:
        out = np.zeros((len(matrices), *self.joined.shape)) if out is None else out
        add_multiples(matrices[:, 0, 0], self._projection(weights), out)
        return out

    def spread(self, middles: Array, weights: Array) -> Array:
        return np.tensordot(middles, self._projection(weights), 3)[:, None, None]

    def project_with_local(
        self, matrices: Array, weights: Array, local_weights: Array, out: Array | None = None
    ) -> tuple[Array, Array]:
        local = matrices * (local_weights @ (self._grams * self._rests))
        return self.project(matrices, weights, out), local

    def rest_products(self, matrices: Array) -> Array:
        return matrices[:, 0] * self._rests

    def rests_after_plain(self, weights: Array) -> Array:
        return np.array([[weights @ (self._plain_grams * self._rests)]])


def _entries(index: Index, vectors: Array) -> tuple[Array, Array, Array]:
    """The cluster, the column and the value of each entry of F = vectors'C that is not zero."""
    k = index.rank
    codes, start, listed, _ = index.columns
    everyone = np.arange(len(index.blocks))
    places = (codes + start[:-1].repeat(index.row_counts)).ravel()
    by_slope = cluster_products(index.offsets, vectors, index.values[:, :k])
    clusters = np.append(everyone.repeat(k), everyone.repeat(np.diff(start)))
    columns = np.append(np.tile(np.arange(k), len(everyone)), k + listed)
    parts = []
    for half, vector in enumerate(vectors.T):
        by_level = np.bincount(places, (index.column_entries * vector).ravel(), len(listed))
        values = np.append(by_slope[half], by_level)
        (used,) = values.nonzero()
        parts.append((clusters[used], columns[used] + half * index.n_columns, values[used]))
    clusters, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return clusters, columns, values
