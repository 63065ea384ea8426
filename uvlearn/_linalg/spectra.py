"""Powers of I − H for the hat matrices H of many clusters, a batch of equal shapes at a time."""

from collections.abc import Iterator

import numpy as np

from .._typing import Array
from .tolerances import SATURATION

BATCH_VALUES = 2**21


def batches(chosen: Array, rows: Array, columns: Array) -> Iterator[tuple[Array, int, int]]:
    """The chosen clusters in groups with the same numbers of rows and columns, and those."""
    shapes = rows[chosen] * (int(columns.max(initial=0)) + 1) + columns[chosen]
    order = np.argsort(shapes, kind="stable")
    for alike in np.split(chosen[order], np.flatnonzero(np.diff(shapes[order])) + 1):
        if len(alike):
            r = int(rows[alike[0]])
            m = int(columns[alike[0]])
            step = max(1, BATCH_VALUES // ((r + m) * m))
            for start in range(0, len(alike), step):
                yield alike[start : start + step], r, m


def inverse_power(
    factor: Array, middle: Array | None, vectors: Array, exponent: float
) -> tuple[Array, Array]:
    """(I − H)^−exponent·vectors, where H = factor·middle·factor', without the directions in which
    H is 1. Those are the second result, as columns among zeros. All have a leading batch axis.
    """
    if factor.shape[1] == 1 and middle is None:
        gaps = 1 - factor @ factor.swapaxes(1, 2)
        live = gaps > SATURATION
        return vectors * (live * np.where(live, gaps, 1) ** -exponent), 1.0 * ~live
    basis = None
    if factor.shape[1] > 1.5 * factor.shape[2]:
        basis, factor = np.linalg.qr(factor)
    hat = (factor if middle is None else factor @ middle) @ factor.swapaxes(1, 2)
    gaps = np.eye(hat.shape[1]) - hat
    nothing = np.empty((*vectors.shape[:2], 0))
    # Cholesky's method shows that nothing is saturated in a tenth of the eigenvalues' time.
    if exponent in (0, 1) and is_positive(gaps - SATURATION * np.eye(hat.shape[1])):
        if not exponent:
            return vectors, nothing
        inside = vectors if basis is None else basis.swapaxes(1, 2) @ vectors
        change = np.linalg.solve(gaps, hat @ inside)
        return vectors + (change if basis is None else basis @ change), nothing
    values, axes = np.linalg.eigh(gaps)
    axes = axes if basis is None else basis @ axes
    live = values > SATURATION
    gain = np.where(live, np.where(live, values, 1) ** -exponent, 0) - 1
    adjusted = vectors + axes @ (gain[:, :, None] * (axes.swapaxes(1, 2) @ vectors))
    most = int((~live).sum(axis=1).max())
    return adjusted, axes[:, :, :most] * ~live[:, None, :most]


def is_positive(matrices: Array) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def loadings(directions: Array, z: Array) -> tuple[Array, Array]:
    """(_, k): how the slopes load on a batch's saturated directions, where they do; and the
    place in the batch of each.
    """
    found = directions.swapaxes(1, 2) @ z
    loaded = np.abs(found).max(axis=2, initial=0) > 1e-9
    return found[loaded], loaded.nonzero()[0]
