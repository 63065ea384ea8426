"""The blend: what each cluster's own residuals show, and the rest from an unbiased structure.

With a_c = (I + H_c/2)Z_c l, the own part of a contrast is Σ(a_c'e_c)². What that misses in
expectation is linear in (σ², Λ), and is estimated as the paper's section 2 does, with a weight ω_c
on each cluster's equations.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._engines.forms import Ratio, Rows
from .._engines.given import Given
from .._engines.operators import Operators
from .._engines.remainders import Remainders
from .._kernels.blend import OneWave
from .._kernels.simd import aligned_zeros, padded
from .._linalg.blocks import stacked
from .._linalg.solvers import invert_pair
from .._routes import Route
from .._threads import Span, add_up, map_slabs, pieces
from .._typing import Array
from .base import RUNNING_VALUES, Covariance, Found
from .base_pooled import Pooled

HIDDEN_STRUCTURE = (
    "it depends on a part of the error structure that the residuals do not show. "
    "Drop the cluster dummies, or test only what varies within clusters"
)
HIDDEN_WAVES = (
    "it depends on covariances between waves that the residuals do not show. "
    "Test only what varies within units, or pass coarser periods as time"
)


def equation_weights(mass: Array, shift: float = 0.1) -> Array:
    """ω, from each cluster's mass per wave. Unweighted, the largest clusters would decide Λ."""
    relative = mass * (len(mass) / mass.sum()) + shift
    return 1 / (relative * relative)


def has_floor(n_rows: int, n_cells: int) -> bool:
    """In thinner cells σ² and Λ are barely told apart, and a floor would inflate their sum."""
    return n_rows >= 2 * n_cells


def describe_cells(operators: Operators, n_rows: int) -> tuple[Array, bool]:
    """Each cluster's mass in a wave, and whether the cells are thin."""
    counts = operators.wave_counts
    return operators.compressed.mass / counts, not has_floor(n_rows, counts.sum())


def own_part(given: Given, operators: Operators, stretched: Array | None) -> tuple[Rows, Array]:
    """The weights a_c = (I + C_c·stretched·C_c'/2)g_c, and the (m, k, k) sandwich Σ(a_c'e_c)²."""
    own = replace(given.tested(operators), stretch=None if stretched is None else stretched / 2)
    scores = given.by_outcome(operators, operators.scores(own))
    return own, scores.swapaxes(1, 2) @ scores


class OneWaveBlend(Covariance):
    """Where Z has no crossed effects, and any weights are precisions."""

    blends = True
    why_not = HIDDEN_STRUCTURE

    def estimate(self) -> Found:
        design = self.moments.design
        compressed = self.given.compressed
        k = self.rank
        omega = equation_weights(compressed.mass)
        self._kernel = OneWave(
            compressed.offsets,
            compressed.values,
            design.free_rows,
            design.effect_mass,
            design.between,
            omega,
        )
        self._row_cost = len(compressed.values) / design.n_clusters * (40 + k * k / 2)
        scores = np.empty((len(self.moments.fit.unit), design.n_clusters, k))

        def add(span: Span) -> tuple[Array, Array]:
            totals = aligned_zeros(4, k, padded(k)), np.zeros((2, 2))
            for start, stop in pieces(span, self._row_cost):
                self._kernel.add_sums(start, stop, *totals, scores)
            return totals

        slabs = map_slabs(add, design.n_clusters, self._row_cost, self.n_threads, 16 * k * k)
        self._sums, psi = add_up(slabs)
        # What the own part misses, for each unit of σ² and of τ².
        self._missed = self._kernel.remainders(self._sums)
        self._inverse, hidden = invert_pair(psi, omega.dot(design.effect_mass**2))
        null_forms = None
        if hidden is not None and not design.absorbs:
            scale = hidden[0] + abs(hidden[1]) * max(design.between.max(), design.effect_mass.min())
            null_forms = np.tensordot(hidden / scale, self._missed, 1)[None]

        residuals = self.moments.residuals
        observed = np.array([omega.dot(residuals.squares), omega.dot(residuals.sums**2)])
        self._variances = self._inverse.dot(observed)
        fitted = None if hidden is not None else np.maximum(self._variances, 0)
        if has_floor(self.moments.n_rows, design.n_clusters):
            np.maximum(self._variances[1], 0, out=self._variances[1])
        remainder = self._variances.T.dot(self._missed.reshape(2, -1))
        own_matrix = scores.swapaxes(1, 2) @ scores
        matrix = own_matrix + remainder.reshape(-1, k, k)
        return Found(matrix, null_forms, fitted_variances=fitted, own_matrix=own_matrix)

    def structured(self, contrasts: Array) -> Array:
        """(m, q): each variance as the fitted structure has it."""
        squares = contrasts**2
        return self._variances.T @ [squares.sum(axis=1), squares @ self.moments.design.between]

    def borrowed(self, contrasts: Array) -> Array:
        return (contrasts.dot(self._missed[0]) * contrasts).sum(axis=1)

    def means(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """The estimate is unbiased, so these are the variances under I and under ιι'."""
        products = left * right
        return np.column_stack([products.sum(axis=1), products @ self.moments.design.between])

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        theta = (left.dot(self._missed) * right[:, None]).sum(axis=2).dot(self._inverse)
        step = max(1, RUNNING_VALUES // (3 * self.rank * (self.rank + 64)))
        if len(left) <= step:
            return self._traces(left if left is right else np.vstack([left, right]), theta)
        parts = [slice(start, start + step) for start in range(0, len(left), step)]
        sides = [left] if left is right else [left, right]
        return np.vstack([self._traces(np.vstack([v[p] for v in sides]), theta[p]) for p in parts])

    def _traces(self, contrasts: Array, theta: Array) -> Array:
        k = self.rank
        count = self.moments.design.n_clusters
        shape = len(theta), 3, k, padded(k)
        cost = len(contrasts) * (self._row_cost / k + 40 + k * k / 2)

        def add(span: Span) -> tuple[Array, Array]:
            totals = aligned_zeros(*shape), np.zeros((len(theta), 5))
            for start, stop in pieces(span, cost):
                self._kernel.add_traces(start, stop, contrasts, theta, *totals)
            return totals

        sums, totals = add_up(map_slabs(add, count, cost, self.n_threads, 12 * len(theta) * k * k))
        self._kernel.finish_traces(theta, self._sums, sums, len(contrasts) > len(theta), totals)
        return totals

    def components(self) -> dict[str, Any]:
        sigma2, tau2 = self._variances * self.moments.fit.unit**2
        return {"sigma2": sigma2, "tau2": tau2 * self.given.compressed.scale**2}


class Blend(Pooled):
    """With waves, crossed effects or sampling weights."""

    blends = True

    def __init__(self, given: Given, route: Route) -> None:
        self.why_not = HIDDEN_STRUCTURE if given.compressed.waves is None else HIDDEN_WAVES
        super().__init__(given, route)

    def estimate_pooled(self) -> Found:
        """The blend's steps, as docs/method.md numbers them."""
        operators = self.given.wave_operators
        mass, thin = describe_cells(operators, self.moments.n_rows)
        # 1. The own part.
        own, own_matrix = own_part(self.given, operators, stacked(operators.metric.metric))
        # 2, 3 and 5. The structure, with a floor unless the cells are thin.
        structure = self.pool(operators, equation_weights(mass), floor=not thin)
        # 4. The variance. Steps 6 and 7 are asked of the remainders for each test.
        self.remainders = Remainders(self.given, structure, own)
        return Found(
            own_matrix + self.remainders.fitted(),
            self.remainders.null_forms(with_noise=True),
            fitted_variances=structure.fitted_variances,
            own_matrix=own_matrix,
        )

    def structured(self, contrasts: Array) -> Array:
        """(m, q): each variance as the fitted structure has it."""
        structure = self.structure
        sums = structure.operators.by_wave(self.given.tested_rows(structure.operators, contrasts))
        from_waves = np.einsum("mst,qst->mq", structure.wave_cov, sums.swapaxes(1, 2) @ sums)
        return np.outer(structure.sigma2, self.means(contrasts, contrasts, 0)[:, 0]) + from_waves

    def borrowed(self, contrasts: Array) -> Array:
        with self.serial_blas():
            variance = self.remainders.reference_variances[0]
            missed = ((contrasts @ self.remainders.missed_noise) * contrasts).sum(axis=1)
        whole = ((contrasts @ variance) * contrasts).sum(axis=1)
        return missed / np.where(whole > 0, whole, np.nan)

    def components(self) -> dict[str, Any]:
        if self.found.unseen is not None:
            return {}
        sigma2, wave_cov = self.in_units(*self.structure.reported())
        labels = self.given.compressed.wave_labels
        if labels is None:
            return {"sigma2": sigma2, "tau2": wave_cov[:, 0, 0]}
        return {"sigma2": sigma2, "wave_cov": wave_cov, "waves": labels.copy()}
