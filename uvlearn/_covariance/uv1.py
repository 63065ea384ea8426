"""UV1 and its plug-in version: Σ_c = σ²I + τ²ιι' in every cluster (the paper's section 3.1)."""

from typing import Any

import numpy as np

from .._engines.forms import Ratio
from .._engines.remainders import Remainders
from .._kernels.between import common_traces
from .._regression.fit import Design, is_regular
from .._typing import Array
from .base import Covariance, Found
from .base_pooled import Pooled


def plug_in_powers(design: Design) -> Array:
    """The entries of Ψ if there were no regressors: n, Σn_c and Σn_c²."""
    return np.array(
        [design.free_rows.sum(), design.effect_mass.sum(), design.effect_mass @ design.effect_mass]
    )


def invert_psi(powers: Array, regular: bool) -> Array:
    """Ψ⁻¹, or where Ψ is singular the generalised inverse that gives τ² = 0."""
    g0, g1, g2 = powers[:3].tolist()
    slope = g1 / g0
    rest = 1 / (g2 - g1 * slope) if regular else 0
    return np.array([[1 / g0 + slope * slope * rest, -slope * rest], [-slope * rest, rest]])


class UV1(Covariance):
    borrowed_share = 1.0
    why_not = (
        "the cluster effect cannot be estimated from these residuals, and this estimate depends "
        "on it. Drop the cluster dummies, or test only what varies within clusters"
    )

    def system(self) -> tuple[Array, bool]:
        """Ψ's three entries, and whether it is regular."""
        return self.moments.design.powers[:3], self.moments.design.identifies_tau

    def estimate(self) -> Found:
        powers, self._regular = self.system()
        between = self.moments.design.between
        null_forms = None
        if not self._regular and between.any():
            ratio = powers[1] / powers[0]
            null_forms = np.diag(between - ratio)[None] / max(between.max(), ratio)
        self._inverse = invert_psi(powers, self._regular)
        self._variances = self._inverse @ self.moments.residuals.totals
        sigma2, tau2 = self._variances[:, :, None]
        return Found((sigma2 + tau2 * between)[:, :, None] * np.eye(self.rank), null_forms)

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        design = self.moments.design
        return common_traces(left * right, design.between, self._inverse, design.powers)

    def components(self) -> dict[str, Any]:
        design = self.moments.design
        sigma2, tau2 = self._variances * self.moments.fit.unit**2
        if self._regular:
            return {"sigma2": sigma2, "tau2": tau2 * design.iota_scale**2}
        unknown = np.full_like(sigma2, np.nan)
        return {"sigma2": unknown if design.shows_cluster_effects else sigma2, "tau2": unknown}


class GeneralUV1(Pooled):
    """With crossed effects or sampling weights. All clusters weigh the same."""

    why_not = UV1.why_not
    borrowed_share = 1.0

    def estimate_pooled(self) -> Found:
        operators = self.given.exact_operators
        self.remainders = Remainders(self.given, self.pool(operators, operators.ones), None)
        return Found(self.remainders.fitted(), self.remainders.null_forms(with_noise=True))

    def components(self) -> dict[str, Any]:
        structure = self.structure
        sigma2, wave_cov = self.in_units(structure.sigma2, structure.wave_cov)
        unknown = np.full_like(sigma2, np.nan)
        if not structure.has_sigma2:
            return {"sigma2": unknown, "tau2": unknown}
        return {
            "sigma2": sigma2,
            "tau2": unknown if structure.hidden_waves is not None else wave_cov[:, 0, 0],
        }


class PlugIn1(UV1):
    def system(self) -> tuple[Array, bool]:
        powers = plug_in_powers(self.moments.design)
        return powers, is_regular(*powers)
