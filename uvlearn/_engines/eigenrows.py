"""Each cluster's H_c = Z_c'Z_c in its eigenvectors, never larger than the cluster's rows."""

from dataclasses import dataclass

import numpy as np

from .._kernels.factors import factor_clusters
from .._linalg.tolerances import SATURATION
from .._moments.sums import CompressedRows
from .._regression.fit import Design
from .._threads import Span, map_slabs, pieces
from .._typing import Array

# Above this size LAPACK is faster than the kernel's rotations.
LARGEST_ROTATED = 64


@dataclass(frozen=True)
class Eigenrows:
    """Plain cells turned into at most k rows F a cluster, with F'F = H_c and FF' = diag(λ).

    Cluster c owns rows offsets[c] to offsets[c + 1]. F'ι = z_c and F'e = Z_c'e_c.
    """

    offsets: Array  # (C + 1,)
    factor: Array  # (R, k)
    leverage: Array  # (R,): λ
    iota: Array  # (R,)
    residuals: Array  # (R, m)

    @property
    def saturated(self) -> Array:
        """Directions that one cluster determines alone, so that no residual is left there."""
        return self.leverage > 1 - SATURATION


def find_eigenrows(design: Design, compressed: CompressedRows, n_threads: int | None) -> Eigenrows:
    rank = design.rank
    bounds = compressed.offsets
    values = compressed.values
    sizes = np.minimum(np.diff(bounds), rank)
    offsets = np.append(0, np.cumsum(sizes))
    out = np.zeros((offsets[-1], values.shape[1]))
    leverage = np.zeros(offsets[-1])
    cost = 2 * float(np.mean(np.minimum(sizes, LARGEST_ROTATED) ** 2.0)) * (20 + values.shape[1])

    def rotate(span: Span) -> None:
        for start, stop in pieces(span, cost):
            factor_clusters(
                start, stop, bounds, values, rank, offsets, out, leverage, LARGEST_ROTATED
            )

    list(map_slabs(rotate, design.n_clusters, cost, n_threads))
    for c in np.flatnonzero(sizes > LARGEST_ROTATED):
        rows = slice(offsets[c], offsets[c + 1])
        leverage[rows], out[rows] = _rotate_large(values[bounds[c] : bounds[c + 1]], rank)
    if design.absorbs:
        out[:, rank] = 0
    return Eigenrows(offsets, out[:, :rank], leverage, out[:, rank], out[:, rank + 1 :])


def _rotate_large(rows: Array, rank: int) -> tuple[Array, Array]:
    if len(rows) > rank:
        rows = np.linalg.qr(rows[:, :rank])[0].T @ rows
    values, vectors = np.linalg.eigh(rows[:, :rank] @ rows[:, :rank].T)
    return np.maximum(values, 0), vectors.T @ rows
