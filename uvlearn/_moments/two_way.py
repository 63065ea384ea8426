"""Sums over two clusterings and their intersections, from the cells of the intersections."""

import numpy as np
from scipy import sparse

from .._effects.layout import Layout
from .._inputs import Data
from .._inputs.intersections import Intersections
from .._kernels.cells import cluster_products, cluster_squares
from .._kernels.labels import rows_by_code
from .._linalg.spectra import batches, inverse_power, loadings
from .._linalg.tolerances import SATURATION
from .._regression.first_read import FirstRead, check_two_clusters
from .._typing import Array
from .idle import idle_clusters
from .sums import CompressedRows, Residuals, TwoWay

# A cluster with this share of a contrast's variation decides it nearly alone.
DOMINANT = 0.9


def sum_two_way(
    data: Data, first: FirstRead, compressed: CompressedRows, residuals: Residuals, jackknife: bool
) -> TwoWay:
    if not isinstance(data.source, Intersections):
        raise TypeError("Two clusterings are read as their intersections.")
    for labels in data.source.labels:
        check_two_clusters(labels)
    both = first.design.labels
    clusterings = [*np.divmod(both, len(data.source.labels[1])), np.arange(len(both))]
    counts = np.array([codes.max() + 1 for codes in clusterings])
    active = ~idle_clusters(first.fit, residuals, compressed)
    informative = np.array([max(2, np.count_nonzero(np.bincount(c[active]))) for c in clusterings])
    own = cluster_products(compressed.offsets, compressed.residuals, compressed.z)
    scores = [_add_by(codes, own.swapaxes(0, 1)).swapaxes(0, 1) for codes in clusterings[:2]]
    squares = np.array([part.swapaxes(1, 2) @ part for part in (*scores, own)])
    dominant = np.concatenate([dominant_grams(compressed, codes) for codes in clusterings[:2]])
    if not jackknife:
        return TwoWay(counts, squares, dominant, compressed.fitted_rows, None, None, informative)
    refit, owners = _Refit(compressed, first.layout), compressed.owners()
    changes, unseen = zip(
        *(refit.without_each(codes[owners]) for codes in clusterings), strict=True
    )
    return TwoWay(
        counts,
        squares,
        dominant,
        compressed.fitted_rows,
        np.array(changes),
        np.vstack(unseen),
        informative,
    )


def dominant_grams(compressed: CompressedRows, clustering: Array) -> Array:
    """(_, k, k): the slopes' H_c where its trace is large. `clustering` groups the cells' own."""
    traces = np.bincount(clustering, cluster_squares(compressed.offsets, compressed.z))
    large = np.flatnonzero(traces > DOMINANT)
    owners = clustering[compressed.owners()] if len(large) else large
    rows = (compressed.z[owners == cluster] for cluster in large)
    return np.array([z.T @ z for z in rows]).reshape(-1, compressed.rank, compressed.rank)


def _add_by(codes: Array, values: Array) -> Array:
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return (members @ values.reshape(len(codes), -1)).reshape(-1, *values.shape[1:])


class _Refit:
    """The change from leaving out cluster c is Z_c'(I − P_c − X_cX_c')⁻¹e_c.

    P_c is the part of the largest factor's hat matrix, and X the orthonormal columns of the slopes
    and the other effects. I − P_c has a simple inverse root W, whatever the number of levels.
    That leaves (WZ_c)'(I − WX_c(WX_c)')⁻¹We_c.
    """

    def __init__(self, compressed: CompressedRows, layout: Layout | None) -> None:
        self._cells, self._layout = compressed, layout
        self._root = np.empty((0, 0))
        if layout is not None and len(layout.live) > 1:
            self._root = layout.others.root() / compressed.scale

    def without_each(self, owners: Array) -> tuple[Array, Array]:
        """The sum of the changes' squares, and the directions in which one is not defined."""
        compressed, k, count = self._cells, self._cells.rank, int(owners.max()) + 1
        order, start = rows_by_code(owners, count)
        width = k + self._root.shape[1]
        total, unseen = np.zeros((compressed.residuals.shape[1], k, k)), [np.empty((0, k))]
        for batch, r, _ in batches(np.arange(count), np.diff(start), np.full(count, width)):
            rows = self._rows(order[start[batch, None] + np.arange(r)])
            x, z = rows[:, :, :width], rows[:, :, :k]
            adjusted, lost = inverse_power(x, None, rows[:, :, width:], 1)
            changes = (z.swapaxes(1, 2) @ adjusted).transpose(2, 1, 0)
            total += changes @ changes.swapaxes(1, 2)
            unseen.append(loadings(lost, z)[0])
        return total, np.vstack(unseen)

    def _rows(self, index: Array) -> Array:
        """W[X, e] for a batch of clusters, whose rows are those of `index`."""
        compressed, layout, flat = self._cells, self._layout, index.ravel()
        if layout is None or compressed.crossed is None:
            return np.delete(compressed.values[index], compressed.rank, axis=2)
        iota, (largest, *others) = compressed.iota[flat, None], compressed.crossed[:, flat]
        n_levels, effects = layout.sizes[layout.live[0]], np.empty((len(flat), 0))
        if others:
            present, place = np.unique(largest, return_inverse=True)
            own = sum(self._root[levels - n_levels] for levels in others)
            effects = iota * (own - (layout.others.shares[present] @ self._root)[place])
        rows = np.hstack([compressed.z[flat], effects, compressed.residuals[flat]])

        keys = np.arange(len(index)).repeat(index.shape[1]) * n_levels + largest
        keys, cell = np.unique(keys, return_inverse=True)
        mass = np.bincount(cell, iota[:, 0] ** 2)
        left = 1 - mass / (
            layout.sums.means[layout.live[0]][keys % n_levels, 0] * compressed.scale**2
        )
        gain = np.where(left > SATURATION, np.maximum(left, SATURATION) ** -0.5, 0) - 1
        rows += iota * (_add_by(cell, iota * rows) * (gain / mass)[:, None])[cell]
        return rows.reshape(*index.shape, -1)
