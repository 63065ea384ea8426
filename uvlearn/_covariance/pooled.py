"""UV1 and the blend in general: with waves, crossed effects or sampling weights.

The structure is σ²D + BΛB'. σ² is eliminated from its equations, which leaves those for Λ.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._engines.operators import Operators
from .._engines.wave_system import make_system
from .._kernels.cells import cluster_products
from .._linalg.gmres import NotConvergedError
from .._linalg.packed import packed_size, triangle
from .._linalg.tolerances import SATURATION
from .._typing import Array, asked_for
from .base import Covariance
from .blend import Blending, equation_weights, has_floor, invert_pair
from .uv1 import UV1


class PooledEffects(Covariance):
    """UV1: all clusters weigh the same, and none has an own part."""

    why_not = UV1.why_not
    borrowed_share = 1.0
    own_matrix: Array

    def choose(self) -> tuple[Operators, Array, Array | None, bool]:
        """The operators, ω, the own part's weights for each slope, and whether Λ̂ has a floor."""
        return self.given.exact_operators, self.given.operators.ones, None, False

    def estimate(self) -> Array:
        self._operators, self._omega, self._own, self._floor = self.choose()
        try:
            self._solve()
        except NotConvergedError:
            self.why_not = (
                "the units share too few waves to show the covariance between them. "
                "Pass coarser periods as time"
            )
            return super().estimate()
        sigma2, waves = self._sigma2, self._waves
        if len(sigma2) <= packed_size(self.rank):
            matrix = np.array([self._missed(*pair) for pair in zip(sigma2, waves, strict=True)])
        else:  # one pass for each entry, rather than for each outcome
            (first, second, _), units = triangle(self.rank), np.eye(self.rank)
            missed = self._missed_waves(units[first], units[second])[0]
            matrix = sigma2[:, None, None] * self._missed_noise
            entries = waves.reshape(len(waves), -1) @ missed.reshape(len(missed), -1).T
            matrix[:, first, second] += entries
            matrix[:, second, first] = matrix[:, first, second]
        if self._own is not None:
            compressed = self._operators.compressed
            scores = cluster_products(compressed.offsets, compressed.residuals, self._own)
            self.own_matrix = scores.swapaxes(1, 2) @ scores
            matrix += self.own_matrix
        return matrix

    def _solve(self) -> None:
        operators, omega, compressed = self._operators, self._omega, self._operators.compressed
        self._system = make_system(operators, omega, compressed.residuals.shape[1])
        sums = operators.by_wave(compressed.residuals)
        squares = (
            self.moments.residuals.squares
            if compressed.row_variance is None
            else compressed.weighted_squares
        )
        self._observed = omega @ asked_for(squares), (sums.swapaxes(1, 2) * omega) @ sums
        self._schur, hidden = 0.0, [(0.0, self._system.hidden())]
        if not self._noise_is_a_wave_effect:
            self._eliminate_noise()
            if not self._schur:
                hidden.append((1.0, -self._noise_in_waves))
        self._sigma2, self._waves = self._parameters(self._floor)
        if self._floor:
            values, axes = np.linalg.eigh(self._waves)
            self._waves = (axes * np.maximum(values, 0)[:, None]) @ axes.swapaxes(1, 2)
        typical = compressed.mass.sum() / operators.index.wave_counts.sum()
        forms = [self._missed(s, w) / (s + typical) for s, w in hidden if w is not None]
        self.null_forms = np.array(forms).reshape(-1, self.rank, self.rank)

    @cached_property
    def _noise_is_a_wave_effect(self) -> bool:
        """Whether BB' is a multiple of D, as with one unweighted row in each cell."""
        index = self._operators.index
        if index.wave_counts.sum() < self.moments.n_rows:
            return False
        return index.row_variance is not None or np.ptp(index.iota[index.iota > 0]) <= 1e-14

    def _eliminate_noise(self) -> None:
        """The entries of Ψ that involve σ², and its Schur complement: zero if σ² is hidden."""
        operators, omega = self._operators, self._omega
        ones, metric, gram = operators.ones, operators.metric, operators.row_gram
        weighted = operators.project(omega, 1, None)
        twice = (
            weighted
            if self._operators.compressed.row_variance is None
            else operators.project(omega, 1, None, 2)
        )
        corner = omega @ operators.variance_traces[0] - 2 * metric.trace(twice)
        corner += np.vdot(metric @ weighted, (metric @ gram).T)
        self._corner, self._row = corner, operators.expect(omega, ones, 1, None, weighted)
        self._column = operators.expect(ones, omega, 1, None, gram)
        (self._noise_in_waves,) = self._system.solve(self._column[None], self._floor)
        schur = corner - np.vdot(self._row, self._noise_in_waves)
        self._schur = schur if abs(schur) > SATURATION * corner else 0.0

    def _parameters(self, shortest: bool) -> tuple[Array, Array]:
        squares, products = self._observed
        waves = self._system.solve(products, shortest)
        if not self._schur:
            return np.zeros(len(waves)), waves
        sigma2 = (squares - np.einsum("st,mst->m", self._row, waves)) / self._schur
        if shortest and not self._floor:
            return sigma2, self._system.solve(products - sigma2[:, None, None] * self._column, True)
        return sigma2, waves - sigma2[:, None, None] * self._noise_in_waves

    def _missed(self, noise: float, waves: Array | None) -> Array:
        """(k, k): the variance less the own part's expectation, under noise·D + B waves B'."""
        operators, k = self._operators, self.rank
        gram = noise * operators.row_gram if noise else np.zeros((operators.metric.size,) * 2)
        if waves is not None:
            waves = np.ascontiguousarray(waves)
            gram = gram + self._system.project(waves)
        own = 0 if self._own is None else operators.expect_own(self._own, noise, waves, gram)
        return gram[:k, :k] - own

    @cached_property
    def _missed_noise(self) -> Array:
        return self._missed(1, None)

    def _missed_waves(self, left: Array, right: Array) -> tuple[Array, Array]:
        """(q, T, T): the weights of Λ in `_missed` for pairs of contrasts, and in the variance."""
        missed, whole = out = np.empty((2, len(left), *self._waves.shape[1:]))
        for part, first, second in self._batches(left, right):
            by_waves, grams = self._operators.wave_weights(first, second, self._own)
            missed[part], whole[part] = by_waves.sum(axis=1), by_waves[:, 0]
            if self._own is not None:
                # M spreads a_c over all clusters as a_c − CΓn_c, where n_c = C_c'a_c.
                missed[part] -= [self._system.spread((gram + gram.T) / 2) for gram in grams]
        missed, whole = (out + out.swapaxes(2, 3)) / 2
        return missed, whole

    def _batches(self, left: Array, right: Array) -> Iterator[tuple[slice, Array, Array]]:
        """The kernels do half the work where the two sides are one object."""
        step = self._operators.batch_size
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            first = left[part]
            yield part, first, first if left is right else right[part]

    def means(self, left: Array, right: Array, with_tau: bool) -> Array:
        """The estimate is unbiased, so these are the variances under D and under BB'."""
        operators, k = self._operators, self.rank
        grams = np.array([operators.row_gram[:k, :k], operators.wave_gram[:k, :k]])
        return ((left @ grams) * right).sum(axis=2).T

    def traces(self, left: Array, right: Array, with_tau: bool) -> Array:
        out = np.full((len(left), 5), np.nan)
        for part, first, second in self._batches(left, right):
            try:
                out[part] = self._traces(first, second, with_tau)
            except NotConvergedError:
                continue
        return out

    def _traces(self, left: Array, right: Array, with_tau: bool) -> Array:
        missed, whole = self._missed_waves(left, right)
        theta = np.zeros(len(left))
        if self._schur:
            theta = ((left @ self._missed_noise) * right).sum(axis=1)
            theta = (theta - np.einsum("st,qst->q", self._noise_in_waves, missed)) / self._schur
            whole = np.abs(whole) + np.abs(theta[:, None, None] * self._row)
            missed = missed - theta[:, None, None] * self._row
        waves = np.ascontiguousarray(self._system.solve_transposed(missed, whole))
        own = None
        if self._own is not None:
            first = self._own @ left.T
            own = first, first if left is right else self._own @ right.T
        operators, pooled = self._operators, (self._omega, theta, waves)
        return operators.five_traces(lambda at: operators.traces_at(at, own, pooled), with_tau)

    def _in_units(self, sigma2: Array, waves: Array) -> tuple[Array, Array]:
        compressed, unit = self._operators.compressed, self.moments.fit.unit
        noise_scale = 1 if compressed.row_variance is None else compressed.scale
        return sigma2 * (unit * noise_scale) ** 2, waves * (
            unit[:, None, None] * compressed.scale
        ) ** 2

    def components(self) -> dict[str, Any]:
        sigma2, waves = self._in_units(self._sigma2, self._waves)
        unknown = np.full_like(sigma2, np.nan)
        if not self._schur:
            return {"sigma2": unknown, "tau2": unknown}
        return {"sigma2": sigma2, "tau2": unknown if len(self.null_forms) else waves[:, 0, 0]}


class Blend(Blending, PooledEffects):
    def choose(self) -> tuple[Operators, Array, Array | None, bool]:
        operators = self.given.wave_operators
        compressed = operators.compressed
        counts = operators.index.wave_counts
        if compressed.waves is not None:
            self.why_not = (
                "it depends on covariances between waves that the residuals do not show. "
                "Test only what varies within units, or pass coarser periods as time"
            )
        own, floor = (
            operators.polynomial(compressed.z, 1, 0.5),
            has_floor(self.moments.n_rows, counts.sum()),
        )
        return operators, equation_weights(compressed.mass / counts), own, floor

    def estimate(self) -> Array:
        matrix = super().estimate()
        if not len(self.unseen) and not self._noise_is_a_wave_effect:
            self._fit_reference()
        return matrix

    def _fit_reference(self) -> None:
        """(σ², φ) for Λ = φI."""
        operators, omega, (squares, products) = self._operators, self._omega, self._observed
        shared = operators.expect(
            operators.ones, omega, 0, np.eye(operators.n_waves), operators.wave_gram
        )
        psi = np.array([[self._corner, self._row.trace()], [self._column.trace(), shared.trace()]])
        size = omega @ (self._operators.compressed.mass**2 / operators.index.wave_counts)
        inverse, hidden = invert_pair(psi, size)
        if hidden is None:
            self.fitted_variances = np.maximum(
                inverse @ [squares, np.einsum("mtt->m", products)], 0
            )

    def structured(self, contrasts: Array) -> Array:
        sums = self._operators.by_wave(self._operators.compressed.z @ contrasts.T)
        waves = np.einsum("mst,qst->mq", self._waves, sums.swapaxes(1, 2) @ sums)
        return np.outer(self._sigma2, self.means(contrasts, contrasts, False)[:, 0]) + waves

    def borrowed(self, contrasts: Array) -> Array:
        whole = self._operators.row_gram[: self.rank, : self.rank]
        missed, whole = ((contrasts @ np.array([self._missed_noise, whole])) * contrasts).sum(
            axis=2
        )
        return missed / np.where(whole > 0, whole, np.nan)

    def components(self) -> dict[str, Any]:
        if len(self.unseen):
            return {}
        found = (self._sigma2, self._waves) if self._floor else self._parameters(True)
        (sigma2, waves), labels = self._in_units(*found), self._operators.compressed.wave_labels
        if labels is None:
            return {"sigma2": sigma2, "tau2": waves[:, 0, 0]}
        return {"sigma2": sigma2, "wave_cov": waves, "waves": labels.copy()}
