"""UV1: Σ_c = σ²I + τ²ιι' in every cluster (the paper's section 3.1).

With Z'Z = I, the clusters' sums z_c = Z_c'ι, T = Σ z_c z_c' and G = B'MB, its equation is

    V̂ = σ̂²I + τ̂²T,    (σ̂², τ̂²)' = Ψ⁻¹(e'e, Σ(ι'e_c)²)',    Ψ = [[tr M, tr G], [tr G, tr G²]].

The plug-in version neglects the regressors in Ψ.
"""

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
        psi, self._regular = self.system()
        self._inverse = invert_psi(psi, self._regular)
        # (σ̂², τ̂²)' = Ψ⁻¹(e'e, Σ(ι'e_c)²)'
        self._variances = self._inverse @ self.moments.residuals.totals
        sigma2, tau2 = self._variances[:, :, None]
        # V̂ = σ̂²I + τ̂²T, where T is diagonal.
        diagonal = sigma2 + tau2 * self.moments.design.between
        return Found(diagonal[:, :, None] * np.eye(self.rank), self._null_forms(psi))

    def _null_forms(self, psi: Array) -> Array | None:
        """A singular Ψ cannot tell BB' from a multiple of I. This is what V loses by that."""
        between = self.moments.design.between
        if self._regular or not between.any():
            return None
        multiple = psi[1] / psi[0]
        return np.diag(between - multiple)[None] / max(between.max(), multiple)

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
    """The same equation, summed by the general engine, for crossed effects or sampling weights."""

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
