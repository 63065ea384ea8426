"""The change in the slopes from leaving out one cluster, whatever is absorbed.

It is z_c'(I − P_c − X_cX_c' − z_cz_c')⁻¹e_c. P_c is the cluster's part of the swept factor's hat
matrix, and X has the orthonormal columns of the other effects. Each is undone in turn:

1. I − P_c has a simple inverse root W, whatever the number of levels.
2. X falls into blocks that no row links, such as the years of each industry. So the inverse
   Y = (I − WXX'W)⁻¹ is needed only within a piece, which is a cluster's rows in one block.
3. With G = z'WYW[z, e], the change is (I − G_z)⁻¹G_e.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._effects.layout import Layout
from .._kernels.labels import rows_by_code
from .._linalg.spectra import BATCH_VALUES, batches, inverse_power, is_positive
from .._linalg.tables import add_by, reciprocal
from .._linalg.tolerances import SATURATION
from .._typing import Array, asked_for
from .cell_sums import number_cells
from .sums import CompressedRows


class Refit:
    def __init__(self, compressed: CompressedRows, layout: Layout | None) -> None:
        self._compressed = compressed
        self._layout = layout
        self._root = np.empty((0, 0))
        self._blocks = None
        if layout is not None and layout.rest:
            self._blocks, root = _split_root(asked_for(compressed.crossed), layout)
            self._root = root / compressed.scale
            self._swept_root = layout.others.shares @ self._root

    def without_each(self, owners: Array) -> tuple[Array, Array]:
        """The sum of the changes' squares, and the directions in which one is not defined."""
        k = self._compressed.rank
        n_outcomes = self._compressed.residuals.shape[1]
        total = np.zeros((n_outcomes, k, k))
        unseen = [np.empty((0, k))]
        order, start = rows_by_code(owners, int(owners.max()) + 1)
        step = max(1, BATCH_VALUES // (k * (k + n_outcomes)))
        for first in range(0, len(start) - 1, step):
            rows = order[start[first] : start[min(first + step, len(start) - 1)]]
            changes, lost = _solve_slopes(self._grams(rows, owners[rows] - first))
            total += changes.T @ changes.transpose(2, 0, 1)
            unseen.append(lost)
        return total, np.vstack(unseen)

    def _grams(self, rows: Array, owners: Array) -> Array:
        """(_, k, k + m): G of each owner of some rows."""
        k = self._compressed.rank
        width = self._root.shape[1]
        pieces = owners
        if self._blocks is not None:
            pieces = number_cells([owners, self._blocks[rows]])[0]
        count = int(pieces.max()) + 1
        order, start = rows_by_code(pieces, count)
        out = np.zeros((owners[-1] + 1, k, self._compressed.values.shape[1] - 1))
        for batch, size, _ in batches(np.arange(count), np.diff(start), np.full(count, width + k)):
            places = order[start[batch, None] + np.arange(size)]
            values = self._rows(rows[places])
            effects = values[:, :, :width]
            inverted = values = values[:, :, width:]
            if width:
                inverted = inverse_power(effects, None, values, 1)[0]
            grams = values[:, :, :k].swapaxes(1, 2) @ inverted
            out += add_by(owners[places[:, 0]], grams, len(out))
        return out

    def _rows(self, index: Array) -> Array:
        """W[X, z, e] for a batch of pieces, whose rows are those of `index`."""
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
        rows = np.hstack([effects, compressed.z[flat], compressed.residuals[flat]])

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


def _split_root(places: Array, layout: Layout) -> tuple[Array, Array]:
    """Each row's block; and the root of the effects, with only its block's columns for a level."""
    n_swept = layout.count_levels(layout.swept)
    count = n_swept + layout.count_levels(layout.rest)
    ends = np.broadcast_to(places[0], places[1:].shape).ravel(), places[1:].ravel()
    links = sparse.coo_array(
        (np.ones(len(ends[0]), bool), np.array(ends, np.int32)), (count, count)
    )
    blocks = connected_components(links, directed=False)[1].astype(np.int64)

    root = layout.others.root()
    of_columns = blocks[n_swept + layout.others.independent]
    order, start = rows_by_code(of_columns, int(blocks.max()) + 1)
    sizes = np.diff(start)[blocks[n_swept:]]
    steps = np.arange(sizes.max())
    levels, columns = (steps < sizes[:, None]).nonzero()
    compact = np.zeros((len(root), len(steps)))
    compact[levels, columns] = root[levels, order[start[blocks[n_swept + levels]] + columns]]
    return blocks[places[0]], compact


def _solve_slopes(grams: Array) -> tuple[Array, Array]:
    """(I − G_z)⁻¹G_e of each cluster, without the directions in which G_z is 1; and those."""
    k = grams.shape[1]
    gaps = np.eye(k) - grams[:, :, :k]
    if is_positive(gaps - SATURATION * np.eye(k)):
        return np.linalg.solve(gaps, grams[:, :, k:]), np.empty((0, k))
    values, axes = np.linalg.eigh(gaps)
    live = values > SATURATION
    gain = live / np.where(live, values, 1)
    directions = axes.swapaxes(1, 2)
    return axes @ (gain[:, :, None] * (directions @ grams[:, :, k:])), directions[~live]


def _root_gain(grams: Array) -> Array:
    """f(λ) = ((1 − λ)^−½ − 1)/λ of each matrix, where the inverse of 0 is 0."""

    def gain(values: Array) -> Array:
        root = np.sqrt(np.maximum(1 - values, SATURATION))
        return np.where(1 - values > SATURATION, 1 / (root * (1 + root)), -1)

    if grams.shape[1] == 1:
        return gain(grams)
    values, axes = np.linalg.eigh(grams)
    return (axes * gain(values)[:, None]) @ axes.swapaxes(1, 2)
