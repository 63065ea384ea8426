"""Clusters that their own effects fit exactly, such as single rows. They inform no test."""

import numpy as np

from .._kernels.cells import cluster_squares
from .._linalg.tolerances import SATURATION
from .._regression.fit import Fit
from .._typing import Array
from .sums import CompressedRows, Residuals


def fitted_exactly(fit: Fit, residuals: Residuals) -> Array:
    """(C,): where nothing but rounding is left of every outcome."""
    squares = residuals.squares
    return (squares <= np.maximum(SATURATION * squares.mean(axis=0), fit.rounding)).all(axis=1)


def idle_clusters(fit: Fit, residuals: Residuals, compressed: CompressedRows) -> Array:
    """(C,): where the same holds of the regressors too."""
    idle = fitted_exactly(fit, residuals)
    if idle.any():
        leverage = cluster_squares(compressed.offsets, compressed.z)
        idle &= leverage <= SATURATION * leverage.mean()
    return idle
