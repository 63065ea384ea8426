"""A few rows that stand for a large cell under sampling weights, by block Gauss quadrature.

With V = [z, ι]/√d the unscaled rows and d their weights, the estimators use V'dʲV up to j = 5,
and V'dʲe up to j = 2. Those are kept by any orthonormal basis of [V, dV, d²V]. In the
eigenvectors of d on that space, the new rows have weights of their own.
"""

import numpy as np

from .._kernels.labels import rows_by_code
from .._typing import Array

BATCH_VALUES = 2**20


def compress_weighted(
    cells: Array, n_cells: int, values: Array, row_variance: Array, k: int
) -> tuple[Array, Array, Array]:
    """For each new row, an old one of its cell, in order; and the new rows with their weights."""
    order, start = rows_by_code(cells, n_cells)
    sizes = np.diff(start)
    nodes = 3 * (k + 1)
    large = np.flatnonzero(sizes > 2 * nodes)
    if not len(large):
        return np.arange(len(cells)), values, row_variance
    small = np.flatnonzero((sizes <= 2 * nodes)[cells])
    parts = [(small, values[small], row_variance[small])]
    # CompressedRows of about one size are padded with rows of zeros, and go as one batch.
    classes = np.ceil(4 * np.log2(sizes[large]))
    for size_class in np.unique(classes):
        alike = large[classes == size_class]
        longest = sizes[alike].max()
        step = max(1, BATCH_VALUES // (longest * max(nodes, values.shape[1])))
        for batch in np.split(alike, np.arange(step, len(alike), step)):
            real = np.arange(longest) < sizes[batch, None]
            rows = order[start[batch, None] + np.arange(longest) * real]
            new, weights = _nodes(values[rows] * real[:, :, None], row_variance[rows], k)
            parts.append((rows[:, 0].repeat(nodes), new.reshape(weights.size, -1), weights.ravel()))
    source, values, row_variance = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(source, kind="stable")
    return source[order], values[order], row_variance[order]


def _nodes(values: Array, row_variance: Array, k: int) -> tuple[Array, Array]:
    d = row_variance[:, :, None]
    unscaled = values / np.sqrt(d)
    v = unscaled[:, :, : k + 1]
    basis = np.linalg.qr(np.concatenate([v, d * v, d * d * v], axis=2))[0]
    back = basis.swapaxes(1, 2)
    weights, axes = np.linalg.eigh(back @ (d * basis))
    weights = np.maximum(weights, row_variance.min(axis=1, keepdims=True))
    return np.sqrt(weights)[:, :, None] * (axes.swapaxes(1, 2) @ (back @ unscaled)), weights
