"""The structure σ²D + BΛB' that all clusters share, fitted without bias by the general engine.

Its equations are Ψ(σ², Λ) = Σ ω_c(e'De, B'ee'B), with Ψ = [[corner, row], [column, wave system]].
σ² is eliminated, which leaves those for Λ.
"""

from functools import cached_property

import numpy as np

from .._linalg.gmres import NotConvergedError
from .._linalg.solvers import invert_pair
from .._linalg.tolerances import SATURATION
from .._routes import WaveSolver
from .._typing import Array, asked_for
from .errors import ErrorModels
from .explicit import ExplicitErrors
from .explicit_system import ExplicitSystem
from .given import Given
from .operators import Operators
from .wave_system import WaveSystem

NOTHING = 1e-12


class PooledStructure:
    """`floor` raises the eigenvalues of Λ̂ to zero, and σ̂² is raised to `least_sigma2`.

    σ² is taken as zero where the share of its corner that Λ leaves is at most `least_share`.
    """

    def __init__(
        self,
        given: Given,
        operators: Operators,
        solver: WaveSolver,
        omega: Array,
        *,
        floor: bool = False,
        least_sigma2: float = -np.inf,
        least_share: float = SATURATION,
    ) -> None:
        self.operators = operators
        self.omega = omega
        self._floor = floor
        self.is_precise = True  # only the explicit route can tell otherwise
        self.errors: ErrorModels | ExplicitErrors
        self._system: WaveSystem | ExplicitSystem
        if solver == WaveSolver.EXPLICIT:
            self.errors = given.explicit_errors(operators)
            self._system = self.errors.system(omega)
            self.is_precise = self.errors.is_precise and self._system.is_precise
        else:
            self.errors = given.errors(operators)
            self._system = WaveSystem(self.errors.plain, omega, solver, given.systems)

        compressed = given.compressed
        squares = given.moments.residuals.squares
        if compressed.row_variance is not None:
            squares = asked_for(compressed.weighted_squares)
        self._squares = omega @ squares
        sums = given.by_outcome(operators, operators.by_wave(operators.compressed.residuals))
        self._products = (sums.swapaxes(1, 2) * omega) @ sums

        self.noise_is_a_wave_effect = noise_is_a_wave_effect(operators, given.moments.design.rows)
        self.has_sigma2 = False
        if self.noise_is_a_wave_effect:
            self._waves_alone = self._solve(self._products, floor)
        else:
            self._eliminate_sigma2()
            self.has_sigma2 = bool(abs(self._schur) > least_share * self._corner)
        self.sigma2, self.wave_cov = self._parameters()
        self.sigma2 = np.maximum(self.sigma2, least_sigma2)
        if floor:
            values, axes = np.linalg.eigh(self.wave_cov)
            self.wave_cov = (axes * np.maximum(values, 0)[:, None]) @ axes.swapaxes(1, 2)

    def _solve(self, rhs: Array, shortest: bool) -> Array:
        found = self._system.solve(rhs, shortest)
        if np.isnan(found).any():
            raise NotConvergedError
        return found

    def _eliminate_sigma2(self) -> None:
        """The entries of Ψ that involve σ², and its Schur complement."""
        self._corner, self._row, self._column = self.errors.noise_equations(self.omega)
        found = self._solve(np.concatenate([self._column[None], self._products]), self._floor)
        self.noise_in_waves = found[0]
        self._waves_alone = found[1:]
        self._schur = self._corner - np.vdot(self._row, self.noise_in_waves)

    def _parameters(self) -> tuple[Array, Array]:
        """The estimates of σ² and Λ before any floor."""
        if not self.has_sigma2:
            return np.zeros(len(self._products)), self._waves_alone
        sigma2 = (self._squares - np.tensordot(self._waves_alone, self._row)) / self._schur
        return sigma2, self._waves_alone - sigma2[:, None, None] * self.noise_in_waves

    def reported(self) -> tuple[Array, Array]:
        """σ̂² and Λ̂, without any part that the equations do not see."""
        if self._floor:
            return self.sigma2, self.wave_cov
        sigma2 = self._parameters()[0]
        noise = sigma2[:, None, None] * self._column if self.has_sigma2 else 0
        return sigma2, self._solve(self._products - noise, shortest=True)

    @cached_property
    def fitted_variances(self) -> Array | None:
        """(2, m): (σ², φ) for Λ = φI, each raised to zero; None if they cannot be told apart."""
        if self.noise_is_a_wave_effect:
            return None
        operators = self.operators
        (shared,) = self._system.apply(np.eye(operators.n_waves)[None])
        psi = np.array([[self._corner, self._row.trace()], [self._column.trace(), shared.trace()]])
        inverse, hidden = invert_pair(psi, self._system.size_of_shocks)
        if hidden is not None:
            return None
        return np.maximum(inverse @ [self._squares, np.einsum("mtt->m", self._products)], 0)

    @cached_property
    def hidden_waves(self) -> Array | None:
        """A Λ that the equations do not see, unless it reaches no column.

        What the units' own effects hide reaches none.
        """
        hidden = self._system.hidden()
        if hidden is None:
            return None
        operators = self.operators
        scale = np.sqrt(np.abs(operators.metric.metric.diagonal(axis1=1, axis2=2)))
        reach = operators.project(operators.ones, 0, hidden) * scale[:, None] * scale[:, :, None]
        return None if np.abs(reach).max() <= NOTHING * operators.cell_mass else hidden

    def form_weights(self, of_noise: Array, of_waves: Array, sizes: Array) -> tuple[Array, Array]:
        """θ and Θ of the forms whose means have these weights of σ² and Λ. They solve with Ψ'.

        `sizes` are those of the terms that the weights of Λ are differences of.
        """
        theta = np.zeros(len(of_waves))
        if self.has_sigma2:
            theta = (of_noise - np.tensordot(of_waves, self.noise_in_waves)) / self._schur
            of_waves = of_waves - theta[:, None, None] * self._row
            sizes = sizes + np.abs(theta * self._row.trace())
        return theta, self._system.solve_transposed(of_waves, sizes)


def noise_is_a_wave_effect(operators: Operators, rows: Array) -> bool:
    """Whether BB' is a multiple of D, as with one unweighted row in each cell."""
    if (operators.wave_counts < rows).any():
        return False
    iota = operators.iota
    return operators.compressed.row_variance is not None or bool(np.ptp(iota[iota > 0]) <= 1e-14)
