"""The structure σ²D + BΛB' that all clusters share, fitted without bias by the general engine.

Its equations are Ψ(σ², Λ) = Σ ω_c(e'De, B'ee'B), with Ψ = [[corner, row], [column, wave system]].
σ² is eliminated, which leaves those for Λ. The estimate of a variance is its own part Σ(a_c'e_c)²,
plus what that misses under the structure.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._linalg.gmres import NotConvergedError
from .._linalg.packed import packed_size, triangle
from .._linalg.solvers import SINGULAR
from .._linalg.tolerances import SATURATION
from .._moments.sums import Moments
from .._routes import Route
from .._typing import Array, asked_for
from .cluster_pairs import ClusterPairs
from .forms import T0, Forms, P, Ratio
from .given import Given
from .operators import Operators
from .wave_system import make_system

# Their sums against all clusters and waves are held at once.
MOST_PAIRED_CONTRASTS = 64
NOTHING = 1e-12


class PooledStructure:
    """`own` has the weights a for each slope, or is None where there is no own part.

    `floor` raises the eigenvalues of Λ̂ to zero, and σ̂² is raised to `least_sigma2`. σ² is taken as
    zero where the share of its corner that Λ leaves is at most `least_share`.
    """

    def __init__(
        self,
        given: Given,
        operators: Operators,
        route: Route,
        omega: Array,
        *,
        own: Array | None = None,
        floor: bool = False,
        least_sigma2: float = -np.inf,
        least_share: float = SATURATION,
    ) -> None:
        moments = given.moments
        self.operators = operators
        self.omega = omega
        self.own = own
        self._floor = floor
        self._rank = operators.compressed.rank
        self._many_forms = route.many_forms
        self._pairs = ClusterPairs(operators, omega)
        self._system = make_system(self._pairs, asked_for(route.wave_solver), given.systems)
        self._observe(moments)

        self.noise_is_a_wave_effect = noise_is_a_wave_effect(operators, moments.design.rows)
        self._schur = 0.0
        self.has_sigma2 = False
        if not self.noise_is_a_wave_effect:
            self._eliminate_sigma2()
            self.has_sigma2 = bool(abs(self._schur) > least_share * self._corner)
        self.sigma2, self.wave_cov = self.parameters(shortest=floor)
        self.sigma2 = np.maximum(self.sigma2, least_sigma2)
        if floor:
            values, axes = np.linalg.eigh(self.wave_cov)
            self.wave_cov = (axes * np.maximum(values, 0)[:, None]) @ axes.swapaxes(1, 2)

    def _observe(self, moments: Moments) -> None:
        """The right sides of the equations."""
        compressed = self.operators.compressed
        squares = moments.residuals.squares
        if compressed.row_variance is not None:
            squares = asked_for(compressed.weighted_squares)
        self._squares = self.operators.for_all(self.omega) @ squares
        self._products = self.operators.wave_products(self.omega)

    def _eliminate_sigma2(self) -> None:
        """The entries of Ψ that involve σ², and its Schur complement."""
        operators = self.operators
        omega = self.omega
        weighted = operators.project(omega, 1, None)
        self._corner = operators.noise_trace(omega, weighted)
        self._row = operators.expect(omega, operators.ones, 1, None, weighted)
        self._column = operators.expect(operators.ones, omega, 1, None, operators.row_gram)
        (self._noise_in_waves,) = self._system.solve(self._column[None], self._floor)
        self._schur = self._corner - np.vdot(self._row, self._noise_in_waves)

    def parameters(self, shortest: bool) -> tuple[Array, Array]:
        """σ̂² and Λ̂ before any floor. With `shortest`, the Λ̂ of least Frobenius norm."""
        wave_cov = self._system.solve(self._products, shortest)
        if not self.has_sigma2:
            return np.zeros(len(wave_cov)), wave_cov
        sigma2 = (self._squares - np.einsum("st,mst->m", self._row, wave_cov)) / self._schur
        if shortest and not self._floor:
            rest = self._products - sigma2[:, None, None] * self._column
            return sigma2, self._system.solve(rest, True)
        return sigma2, wave_cov - sigma2[:, None, None] * self._noise_in_waves

    def reported(self) -> tuple[Array, Array]:
        """σ̂² and Λ̂, without any part that the equations do not see."""
        return (self.sigma2, self.wave_cov) if self._floor else self.parameters(shortest=True)

    def fitted_variances(self) -> Array | None:
        """(2, m): (σ², φ) for Λ = φI, each raised to zero; None if they cannot be told apart."""
        if self.noise_is_a_wave_effect:
            return None
        operators = self.operators
        identity = np.eye(operators.n_waves)
        shared = operators.expect(operators.ones, self.omega, 0, identity, operators.wave_gram)
        psi = np.array([[self._corner, self._row.trace()], [self._column.trace(), shared.trace()]])
        size = self.omega @ (operators.compressed.mass**2 / operators.wave_counts)
        inverse, hidden = invert_pair(psi, size)
        if hidden is not None:
            return None
        return np.maximum(inverse @ [self._squares, np.einsum("mtt->m", self._products)], 0)

    @cached_property
    def wave_null_forms(self) -> list[Array]:
        """What a variance would miss of the Λ that the equations do not see."""
        hidden = self._system.hidden()
        if hidden is None:
            return []
        gram = self.gram(0, hidden)
        if np.abs(self.operators.metric @ gram).max() <= NOTHING * self._cell_mass:
            return []  # it reaches no column, as with what the units' own effects hide
        hidden = np.ascontiguousarray(hidden)
        return [self.missed_at(self.operators.ones, 0, hidden, gram) / self._cell_mass]

    @cached_property
    def null_forms(self) -> list[Array]:
        """The same for all that they do not see, which may mix σ² with Λ."""
        if self.has_sigma2 or self.noise_is_a_wave_effect:
            return self.wave_null_forms
        mixed = self.missed(1, -self._noise_in_waves) / (1 + self._cell_mass)
        return [*self.wave_null_forms, mixed]

    @property
    def _cell_mass(self) -> float:
        return self.operators.compressed.mass.sum() / self.operators.wave_counts.sum()

    @cached_property
    def own_matrix(self) -> Array:
        """(m, k, k)"""
        scores = self.operators.scores(asked_for(self.own))
        return scores.swapaxes(1, 2) @ scores

    def remainders(self) -> Array:
        """(m, k, k): what the own part misses under the fitted structure."""
        k = self._rank
        if len(self.sigma2) <= packed_size(k):
            pairs = zip(self.sigma2, self.wave_cov, strict=True)
            return np.array([self.missed(*pair) for pair in pairs])
        # One pass for each entry, rather than for each outcome.
        first, second, _ = triangle(k)
        weights, _ = self._missed_waves(np.eye(k)[first], np.eye(k)[second])
        entries = self.wave_cov.reshape(len(self.sigma2), -1) @ weights.reshape(len(first), -1).T
        matrix = self.sigma2[:, None, None] * self.missed_noise
        matrix[:, first, second] += entries
        matrix[:, second, first] = matrix[:, first, second]
        return matrix

    def gram(self, sigma2: float, wave_cov: Array | None) -> Array:
        """(K, K): C'ΣC for Σ = σ²D + BΛB'."""
        size = self.operators.metric.size
        gram = sigma2 * self.operators.row_gram if sigma2 else np.zeros((size, size))
        return gram if wave_cov is None else gram + self._system.project(wave_cov)

    def missed(self, sigma2: float, wave_cov: Array | None) -> Array:
        """(k, k): the variance less the own part's expectation, under σ²D + BΛB'."""
        if wave_cov is not None:
            wave_cov = np.ascontiguousarray(wave_cov)
        return self.missed_at(self.operators.ones, sigma2, wave_cov, self.gram(sigma2, wave_cov))

    def missed_at(self, scales: Array, sigma2: float, wave_cov: Array | None, gram: Array) -> Array:
        """The same under Σ = scales·(σ²D + BΛB'), for which `gram` is C'ΣC."""
        variance = gram[: self._rank, : self._rank]
        if self.own is None:
            return variance
        return variance - self.operators.expect_own(self.own, scales, sigma2, wave_cov, gram)

    @cached_property
    def missed_noise(self) -> Array:
        return self.missed(1, None)

    def _missed_waves(self, left: Array, right: Array) -> tuple[Array, Array]:
        """(q, T, T): the weights of Λ in `missed` for pairs of contrasts, and in the variance."""
        missed, whole = out = np.empty((2, len(left), *self.wave_cov.shape[1:]))
        for part, first, second in self._batches(left, right):
            by_waves, grams = self.operators.wave_weights(first, second, self.own)
            missed[part] = by_waves.sum(axis=1)
            whole[part] = by_waves[:, 0]
            if self.own is not None:
                # M spreads a_c over all clusters as a_c − CΓn_c, where n_c = C_c'a_c.
                missed[part] -= [self._system.spread((gram + gram.T) / 2) for gram in grams]
        missed, whole = (out + out.swapaxes(2, 3)) / 2
        return missed, whole

    def _batches(self, left: Array, right: Array) -> Iterator[tuple[slice, Array, Array]]:
        """The kernels do half the work where the two sides are one object."""
        step = self.operators.batch_size
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            first = left[part]
            yield part, first, first if left is right else right[part]

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """NaN where the wave system does not converge."""
        if len(left) >= self._many_forms:
            return self._traces_by_pairs(left, right, ratio)
        out = np.full((len(left), 5), np.nan)
        for part, first, second in self._batches(left, right):
            missed, whole = self._missed_waves(first, second)
            try:
                pooled = self._pooled_forms(first, second, missed, whole)
            except NotConvergedError:
                continue
            own = Forms()
            if self.own is not None:
                a = self.own @ first.T
                own = Forms(a, a if first is second else self.own @ second.T)
            if self._weighs_all_alike and ratio == 0:
                out[part] = self._short_traces(first, second, own, pooled, 2 * whole - missed)
            else:
                forms = replace(pooled, left=own.left, right=own.right)
                at = partial(self.operators.traces_at, forms=forms)
                out[part] = self.operators.five_traces(at, ratio)
        return out

    @cached_property
    def _weighs_all_alike(self) -> bool:
        """Whether ω and D are constant, and the estimate is unbiased under independent errors."""
        is_even = self.operators.compressed.row_variance is None and np.ptp(self.omega) <= 1e-14
        return bool(is_even and (self.has_sigma2 or self.noise_is_a_wave_effect))

    def _short_traces(
        self, left: Array, right: Array, own: Forms, pooled: Forms, by_waves: Array
    ) -> Array:
        """For A = O + Σθ_jW_j with W_j = ωD_j, the equations Ψ'θ = δ give most of T₀:

        tr (AM)² = tr (OM)² + ωθ'(2v − δ), where v is the variance's weights. `by_waves` is Λ's part
        of 2v − δ.
        """
        out = np.zeros((len(left), 5))
        out[:, P] = (left * right).sum(axis=1)
        out[:, T0] = np.einsum("qst,qst->q", asked_for(pooled.wave_theta), by_waves)
        if self.has_sigma2:
            missed = ((left @ self.missed_noise) * right).sum(axis=1)
            out[:, T0] += pooled.theta * (2 * out[:, P] - missed)
        out[:, T0] *= self.omega[0]
        if own.left is not None:
            out[:, T0] += self.operators.traces_at(0, own)[:, 1]
        return out

    def _traces_by_pairs(self, left: Array, right: Array, ratio: Ratio) -> Array:
        if left is right and len(left) > MOST_PAIRED_CONTRASTS:
            parts = np.array_split(left, -(-len(left) // MOST_PAIRED_CONTRASTS))
            return np.vstack([self._traces_by_pairs(part, part, ratio) for part in parts])
        contrasts, places = np.unique(np.vstack([left, right]), axis=0, return_inverse=True)
        pairs = places.reshape(2, -1).T
        sums = self._pairs.contrast_sums(contrasts, asked_for(self.own))
        try:
            pooled = self._pooled_forms(left, right, *sums.missed_waves(pairs))
        except NotConvergedError:
            return np.full((len(left), 5), np.nan)
        return self.operators.five_traces(
            partial(sums.traces_at, pairs=pairs, pooled=pooled), ratio
        )

    def _pooled_forms(self, left: Array, right: Array, missed: Array, whole: Array) -> Forms:
        """The borrowed part before the floor. Its weights solve Ψ'(θ, Θ) = what is missed."""
        theta = np.zeros(len(left))
        if self.has_sigma2:
            theta = ((left @ self.missed_noise) * right).sum(axis=1)
            theta -= np.einsum("st,qst->q", self._noise_in_waves, missed)
            theta /= self._schur
            explained = theta[:, None, None] * self._row
            whole = np.abs(whole) + np.abs(explained)
            missed = missed - explained
        wave_theta = np.ascontiguousarray(self._system.solve_transposed(missed, whole))
        return Forms(omega=self.omega, theta=theta, wave_theta=wave_theta)


def noise_is_a_wave_effect(operators: Operators, rows: Array) -> bool:
    """Whether BB' is a multiple of D, as with one unweighted row in each cell."""
    if (operators.for_all(operators.wave_counts) < rows).any():
        return False
    iota = operators.iota
    return operators.compressed.row_variance is not None or bool(np.ptp(iota[iota > 0]) <= 1e-14)


def invert_pair(psi: Array, size: float) -> tuple[Array, Array | None]:
    """For the 2 x 2 system of (σ², τ²): a generalised inverse, and what the system does not see.

    `size` is what Ψ₁₁ would be without regressors.
    """
    (a, b), (c, d) = psi.tolist()
    if not d > SINGULAR * size:
        return np.array([[1 / a, 0], [0, 0]]), np.array([0.0, 1])
    if not abs(a * d - b * c) > SATURATION * a * d:
        return np.array([[0, 0], [0, 1 / d]]), np.array([1, -c / d])
    determinant = a * d - b * c
    return np.array(
        [[d / determinant, -b / determinant], [-c / determinant, a / determinant]]
    ), None
