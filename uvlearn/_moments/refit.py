"""The change in the slopes from leaving out one cluster, whatever is absorbed.

It is Z_c'(I − P_c − X_cX_c')⁻¹e_c. P_c is the cluster's part of the swept factor's hat matrix, and
X has the orthonormal columns of the slopes and of the other effects. I − P_c has a simple inverse
root W, whatever the number of levels. That leaves (WZ_c)'(I − WX_c(WX_c)')⁻¹We_c.
"""

from collections.abc import Iterator

import numpy as np

from .._effects.layout import Layout
from .._kernels.labels import rows_by_code
from .._linalg.spectra import batches, inverse_power, loadings
from .._linalg.tables import add_by, reciprocal
from .._linalg.tolerances import SATURATION
from .._typing import Array
from .cell_sums import number_cells
from .sums import CompressedRows


class Refit:
    def __init__(self, compressed: CompressedRows, layout: Layout | None) -> None:
        self._compressed = compressed
        self._layout = layout
        self._root = np.empty((0, 0))
        if layout is not None and layout.rest:
            self._root = layout.others.root() / compressed.scale
            self._swept_root = layout.others.shares @ self._root

    def without_each(self, owners: Array) -> tuple[Array, Array]:
        """The sum of the changes' squares, and the directions in which one is not defined."""
        k = self._compressed.rank
        width = k + self._root.shape[1]
        total = np.zeros((self._compressed.residuals.shape[1], k, k))
        unseen = [np.empty((0, k))]
        for index in row_batches(owners, width):
            rows = self._rows(index)
            z = rows[:, :, :k]
            adjusted, lost = inverse_power(rows[:, :, :width], None, rows[:, :, width:], 1)
            changes = (z.swapaxes(1, 2) @ adjusted).transpose(2, 1, 0)
            total += changes @ changes.swapaxes(1, 2)
            unseen.append(loadings(lost, z)[0])
        return total, np.vstack(unseen)

    def _rows(self, index: Array) -> Array:
        """W[z, effects, e] for a batch of clusters, whose rows are those of `index`."""
        compressed = self._compressed
        layout = self._layout
        if layout is None or compressed.crossed is None:
            return np.delete(compressed.values[index], compressed.rank, axis=2)
        flat = index.ravel()
        places = compressed.crossed[:, flat]
        entries = np.broadcast_to(compressed.iota[flat], places.shape)
        if compressed.loadings is not None:
            entries = entries * compressed.loadings[:, flat]
        n_swept = len(layout.swept)
        n_levels = layout.count_levels(layout.swept)

        effects = np.zeros((len(flat), self._root.shape[1]))
        for term in range(len(places) if layout.rest else 0):
            if term < n_swept:
                effects -= entries[term, :, None] * self._swept_root[places[term]]
            else:
                effects += entries[term, :, None] * self._root[places[term] - n_levels]
        rows = np.hstack([compressed.z[flat], effects, compressed.residuals[flat]])

        # P_c = UU', with a block for each level that the cluster has. W = I + U f(U'U) U'.
        mass = layout.sums.mass(layout.swept) * compressed.scale**2
        basis = (entries[:n_swept] * np.sqrt(reciprocal(mass))[places[:n_swept]]).T
        clusters = np.arange(len(index)).repeat(index.shape[1])
        blocks, first = number_cells([clusters, places[0]])
        grams = add_by(blocks, basis[:, :, None] * basis[:, None], len(first))
        sums = np.stack([add_by(blocks, rows, len(first), column) for column in basis.T], axis=1)
        change = _root_gain(grams) @ sums
        for column, part in zip(basis.T, change.swapaxes(0, 1), strict=True):
            rows += column[:, None] * part[blocks]
        return rows.reshape(*index.shape, -1)


def row_batches(owners: Array, width: int) -> Iterator[Array]:
    """The rows of each owner, as (owners, rows) for those with equally many."""
    count = int(owners.max()) + 1
    order, start = rows_by_code(owners, count)
    for batch, n_rows, _ in batches(np.arange(count), np.diff(start), np.full(count, width)):
        yield order[start[batch, None] + np.arange(n_rows)]


def _root_gain(grams: Array) -> Array:
    """f(λ) = ((1 − λ)^−½ − 1)/λ of each matrix, where the inverse of 0 is 0."""

    def gain(values: Array) -> Array:
        root = np.sqrt(np.maximum(1 - values, SATURATION))
        return np.where(1 - values > SATURATION, 1 / (root * (1 + root)), -1)

    if grams.shape[1] == 1:
        return gain(grams)
    values, axes = np.linalg.eigh(grams)
    return (axes * gain(values)[:, None]) @ axes.swapaxes(1, 2)
