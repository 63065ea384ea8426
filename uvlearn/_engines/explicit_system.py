"""The equations for Λ as a matrix, where the design without its weights says which Λ they show."""

import numpy as np
from scipy.linalg import lapack

from .._linalg.packed import pack, unpack
from .._linalg.solvers import SINGULAR, SemidefiniteSystem
from .._typing import Array
from .wave_system import mix_at_random

# The errors that were measured stay below 1e-14 times the condition number.
MOST_CONDITION = 1e10


class ExplicitSystem:
    """It answers what `WaveSystem` does.

    `matrix` and `unweighted` are packed, and `sizes` counts the clusters in each pair of waves.
    """

    def __init__(self, matrix: Array, unweighted: Array, sizes: Array, n_waves: int) -> None:
        self._matrix = matrix
        self._n_waves = n_waves
        (seen,) = sizes.nonzero()  # a pair of waves that no cluster has stays zero
        scale = sizes[seen] ** -0.5
        structure = SemidefiniteSystem(unweighted[seen][:, seen] * scale * scale[:, None])
        self._null = np.zeros((len(sizes), structure.null.shape[1]))
        if self._null.size:
            self._null[seen] = np.linalg.qr(scale[:, None] * structure.null)[0]
        identity = pack(np.eye(n_waves))
        shows_shocks = identity @ unweighted @ identity > SINGULAR * identity @ sizes
        # Ψ's entry for Λ = I is compared with this size, so the structure alone decides.
        self.size_of_shocks = 0 if shows_shocks else np.inf
        self._shown = shown = seen[structure.pivots]
        self._scale = np.abs(matrix.diagonal()[shown]) ** -0.5
        scaled = matrix[shown][:, shown] * self._scale * self._scale[:, None]
        self.is_precise = True
        if len(shown):
            self._factors, self._order, _ = lapack.dgetrf(scaled)
            inverse_condition = lapack.dgecon(self._factors, np.linalg.norm(scaled, 1))[0]
            self.is_precise = inverse_condition * MOST_CONDITION > 1
            (lost,) = (self._factors.diagonal() == 0).nonzero()
            self._factors[lost, lost] = np.finfo(float).eps

    def apply(self, wave_covs: Array) -> Array:
        return unpack(pack(wave_covs) @ self._matrix.T, self._n_waves)

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        found = np.zeros((len(rhs), len(self._matrix)))
        if len(self._shown):
            scaled = self._scale * pack(rhs)[:, self._shown]
            solved = lapack.dgetrs(self._factors, self._order, scaled.T, int(transposed))[0]
            found[:, self._shown] = self._scale * solved.T
        return found

    def solve(self, rhs: Array, shortest: bool) -> Array:
        found = self._solve(rhs, transposed=False)
        return unpack(found - (found @ self._null) @ self._null.T, self._n_waves)

    def solve_transposed(self, rhs: Array, sizes: Array) -> Array:
        return unpack(self._solve(rhs, transposed=True), self._n_waves)

    def hidden(self) -> Array | None:
        return mix_at_random(self._null, self._n_waves)
