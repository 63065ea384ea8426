"""Degrees of freedom: one formula for every estimator (the paper's section 4).

A variance estimate with mean σ²p + τ²q and variance 2(σ⁴T₀ + 2σ²τ²T₁ + τ⁴T₂) is matched to a
multiple of χ²(d). The rules differ only in what they put for (σ⁴, σ²τ², τ⁴).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._covariance import Covariance
from .._covariance.common_effects import invert_psi, plain_powers
from .._kernels.inference import match_chi_square
from .._moments import Moments
from .._moments.sums import is_regular
from .._typing import Array

RULES = {
    "rv0": "RV0",
    "rv1": "RV1",
    "ik": "IK",
    "clusters": "C-1",
    "residual": "n-k",
    "normal": "normal",
}
RANDOM_EFFECTS_RULES = ("rv1", "ik")
INDEPENDENT = np.array([[1.0, 0, 0]])
CROSS_TERM_TWICE = np.array([1.0, 2, 1])


@dataclass(frozen=True)
class Reference:
    """A d.f. rule, fitted to the residuals."""

    rule: str
    fixed: float | None  # the d.f., where they are the same for every contrast
    products: Array  # (m, 3) or (1, 3): (σ⁴, σ²τ², τ⁴), up to a factor
    mean_mass: float

    def degrees_of_freedom(self, covariance: Covariance, contrasts: Array) -> Array:
        """(m, q) or (1, q)."""
        if self.fixed is not None:
            return np.full((1, len(contrasts)), self.fixed)
        traces = covariance.traces(contrasts, contrasts)
        mean_squared = traces[:, [0, 0, 1]] * traces[:, [0, 1, 1]] * CROSS_TERM_TWICE
        spread = traces[:, 2:] * CROSS_TERM_TWICE
        return match_chi_square(self.products, mean_squared, spread, self.mean_mass)


def fit_reference(rule: str, moments: Moments) -> Reference:
    design, products = moments.design, None
    fixed = {"clusters": design.n_clusters - 1, "residual": design.residual_dof, "normal": np.inf}
    if rule in fixed:
        return Reference(rule, float(fixed[rule]), INDEPENDENT, 0)
    if rule in RANDOM_EFFECTS_RULES and design.identifies_tau:
        products = _unbiased_products(moments) if rule == "rv1" else _plug_in_products(moments)
    if products is None:
        return Reference("rv0", None, INDEPENDENT, 0)
    products /= np.abs(products).max(axis=0, initial=math.ulp(0))
    return Reference(rule, None, products.T, float(design.mass.sum() / design.n_clusters))


def _unbiased_products(moments: Moments) -> Array | None:
    """Appendix C's estimates. A negative one is raised to zero, or the d.f. could be negative."""
    system, sums = moments.residuals.fourth_system, moments.residuals.fourth_sums
    assert system is not None and sums is not None
    if not min(system.diagonal()) > 0:
        return None
    scale = 1 / np.sqrt(system.diagonal())[:, None]
    scaled = system * scale * scale.T
    factor, _, solution, singular = lapack.dgesv(scaled, scale * sums)
    if singular or not lapack.dgecon(factor, lapack.dlange("1", scaled))[0] >= 1e-10:
        return None
    return np.maximum(scale * solution, 0)


def _plug_in_products(moments: Moments) -> Array | None:
    """Imbens and Kolesár's: σ² is floored at zero and τ² is not, as in R's dfadjust."""
    powers = plain_powers(moments.design)
    if not is_regular(*powers):
        return None
    sigma2, tau2 = invert_psi(powers, regular=True) @ moments.residuals.totals
    sigma2 = np.maximum(sigma2, 0)
    return np.array([sigma2 * sigma2, sigma2 * tau2, tau2 * tau2])
