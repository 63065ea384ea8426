"""UV1 and its plug-in version: Σ_c = σ²I + τ²ιι' in every cluster (the paper's section 3.1)."""

from typing import Any

import numpy as np

from .._moments import Design
from .._moments.sums import is_regular
from .._typing import Array
from .base import Covariance


def plain_powers(design: Design) -> Array:
    """The entries of Ψ if there were no regressors: n, Σn_c and Σn_c²."""
    return np.array([design.free_rows.sum(), design.mass.sum(), design.mass @ design.mass])


def solve_psi(powers: Array, rhs: Array, regular: bool) -> Array:
    """Ψ⁻¹·rhs, or a solution with τ² = 0 where Ψ is singular."""
    g0, g1, g2 = powers[:3].tolist()
    second = (rhs[1] - g1 / g0 * rhs[0]) / (g2 - g1 * g1 / g0) if regular else 0 * rhs[1]
    return np.array([(rhs[0] - g1 * second) / g0, second])


class CommonEffects(Covariance):
    why_not = (
        "the cluster effect cannot be estimated from these residuals, and this estimate depends "
        "on it. Drop the cluster dummies, or test only what varies within clusters"
    )

    def system(self) -> tuple[Array, bool]:
        """Ψ's three entries, and whether it is regular."""
        return self.moments.design.powers[:3], self.moments.design.identifies_tau

    def estimate(self) -> Array:
        self._powers, self._regular = self.system()
        between = self.moments.design.between
        if not self._regular and between.any():
            ratio = self._powers[1] / self._powers[0]
            self.null_forms = np.diag(between - ratio)[None] / max(between.max(), ratio)
        self._variances = solve_psi(self._powers, self.moments.residuals.totals(), self._regular)
        sigma2, tau2 = self._variances[:, :, None]
        return (sigma2 + tau2 * between)[:, :, None] * np.eye(self.rank)

    def traces(self, left: Array, right: Array) -> Array:
        # A = r₁I + r₂BB', so every trace is a combination of the tr Gʲ.
        design, both = self.moments.design, left * right
        rhs = np.array([both.sum(axis=1), both @ design.between])
        r1, r2 = solve_psi(self._powers, rhs, self._regular)[:, :, None]
        g = design.powers
        squared = r1 * r1 * g[:3] + 2 * r1 * r2 * g[1:4] + r2 * r2 * g[2:]
        return np.concatenate([r1 * g[:2] + r2 * g[1:3], squared], axis=1)

    def components(self) -> dict[str, Any]:
        design = self.moments.design
        sigma2, tau2 = self._variances * self.moments.fit.unit**2
        if self._regular:
            return {"sigma2": sigma2, "tau2": tau2 * design.iota_scale**2}
        unknown = np.full_like(sigma2, np.nan)
        return {"sigma2": unknown if design.shows_cluster_effects else sigma2, "tau2": unknown}


class PlainCommonEffects(CommonEffects):
    def system(self) -> tuple[Array, bool]:
        powers = plain_powers(self.moments.design)
        return powers, is_regular(*powers)
