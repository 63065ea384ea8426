"""Clusters that their own effects fit exactly, such as single rows. They inform no test."""

import numpy as np

from .._kernels.cells import cluster_squares
from .._linalg.tolerances import SATURATION
from .._regression.fit import Fit
from .._typing import Array
from .sums import CompressedRows, Residuals


def idle_clusters(fit: Fit, residuals: Residuals, compressed: CompressedRows) -> Array:
    """(C,): where nothing but rounding is left of the regressors and of every outcome."""
    squares = residuals.squares
    idle = (squares <= np.maximum(SATURATION * squares.mean(axis=0), fit.rounding)).all(axis=1)
    if idle.any():
        leverage = cluster_squares(compressed.offsets, compressed.z)
        idle &= leverage <= SATURATION * leverage.mean()
    return idle
