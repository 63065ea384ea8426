"""Degrees of freedom: one formula for every estimator (the paper's section 4).

A variance estimate with mean σ²p + τ²q and variance 2(σ⁴T₀ + 2σ²τ²T₁ + τ⁴T₂) is matched to a
multiple of χ²(d). The rules differ only in what they put for (σ⁴, σ²τ², τ⁴).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._covariance.base import Covariance
from .._covariance.uv1 import invert_psi, plug_in_powers
from .._engines.forms import Ratio
from .._kernels.inference import match_traces
from .._moments.sums import Moments
from .._regression.fit import is_regular
from .._routes import WaveSolver
from .._typing import Array, asked_for

RULES = {
    "fitted": "fitted",
    "rv0": "RV0",
    "rv1": "RV1",
    "ik": "IK",
    "clusters": "C-1",
    "residual": "n-k",
    "normal": "normal",
}
RANDOM_EFFECTS_RULES = ("rv1", "ik")
FIXED_RULES = ("clusters", "residual", "normal")
INDEPENDENT = np.array([[1.0, 0, 0]])
# The explicit route's traces are sums of squares, so their rounding is smaller by this factor.
EXPLICIT_ROUNDING = 1e-13
_LEFT = np.array([0, 0, 1])
_RIGHT = np.array([0, 1, 1])


class Reference(NamedTuple):
    """A d.f. rule, fitted to the residuals."""

    rule: str
    fixed: float | None  # the d.f., where they are the same for every contrast
    products: Array  # (m, 3) or (1, 3): (σ⁴, σ²τ², τ⁴), up to a factor
    mean_mass: float  # it sets the scale below which a variance is rounding

    @property
    def ratio(self) -> Ratio:
        """τ²/σ², where it is one number for all outcomes."""
        if not np.count_nonzero(self.products[:, 1:]):
            return 0
        if len(self.products) > 1 or self.rule == "rv1":
            return None
        sigma4, mixed, tau4 = self.products[0].tolist()
        if sigma4 == 0 < tau4 and self.rule == "fitted":
            return math.inf
        return mixed / sigma4 if min(sigma4, mixed) > 0 else None

    @property
    def may_fail(self) -> bool:
        """Whether the d.f. can come out negative."""
        return self.rule == "ik" and bool(self.products.min() < 0)

    def degrees_of_freedom(self, covariance: Covariance, contrasts: Array) -> Array:
        """(m, q) or (1, q)."""
        if self.fixed is not None:
            return np.full((1, len(contrasts)), self.fixed)
        with covariance.serial_blas():
            traces = covariance.traces(contrasts, contrasts, self.ratio)
        return match_traces(self.products, traces, self.mean_mass)


def fit_reference(rule: str, covariance: Covariance, clustered: bool = True) -> Reference:
    moments = covariance.moments
    products = None
    design = moments.design
    if rule in FIXED_RULES:
        n_clusters = covariance.n_clusters if clustered else moments.n_rows
        fixed = {"clusters": n_clusters - 1, "residual": design.residual_dof, "normal": np.inf}
        return Reference(rule, float(fixed[rule]), INDEPENDENT, 0)
    if rule == "fitted":
        if covariance.found.fitted_variances is None:
            return Reference(rule, None, INDEPENDENT, 0)
        products = _products(covariance.found.fitted_variances)
    elif rule != "rv0" and clustered and design.has_inference and design.identifies_tau:
        products = _unbiased_products(moments) if rule == "rv1" else _plug_in_products(moments)
    if products is None:
        return Reference("rv0", None, INDEPENDENT, 0)
    products /= np.abs(products).max(axis=0, initial=math.ulp(0))
    mass = design.effect_mass if moments.compressed is None else moments.compressed.mass
    mean_mass = float(mass.sum() / design.n_clusters)
    if covariance.route.wave_solver == WaveSolver.EXPLICIT:
        mean_mass *= EXPLICIT_ROUNDING
    return Reference(rule, None, products.T, mean_mass)


def _products(variances: Array) -> Array:
    """From (σ², τ²) to (σ⁴, σ²τ², τ⁴)."""
    return variances.take(_LEFT, axis=0) * variances.take(_RIGHT, axis=0)


def _unbiased_products(moments: Moments) -> Array | None:
    """Appendix C's estimates. A negative one is raised to zero, or the d.f. could be negative."""
    system = asked_for(moments.residuals.fourth_system)
    sums = asked_for(moments.residuals.fourth_sums)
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
    powers = plug_in_powers(moments.design)
    totals = moments.residuals.totals
    compressed = moments.compressed
    if compressed is not None and compressed.row_variance is not None:
        powers[:2] = (
            asked_for(compressed.variance_traces)[0].sum(),
            compressed.row_variance @ compressed.iota**2,
        )
        totals = np.array([asked_for(compressed.weighted_squares).sum(axis=0), totals[1]])
    if not is_regular(*powers):
        return None
    sigma2, tau2 = invert_psi(powers, regular=True) @ totals
    return _products(np.array([np.maximum(sigma2, 0), tau2]))
