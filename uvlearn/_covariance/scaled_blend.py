"""The scaled blend: the blend, with a scale for each cluster from its own residuals.

It also floors the structure in all cells, and stretches only the leverage of continuous columns,
so that it borrows that of dummies in full. Its d.f. and `borrowed` ignore the floor and the scales.
"""

from typing import Any

import numpy as np

from .._engines.operators import Operators
from .._engines.pooled import PooledStructure
from .._linalg.tolerances import SATURATION
from .._typing import Array, asked_for
from .base import Found, Scales
from .blend import Blend, equation_weights

# In thin cells, σ² stays where Λ leaves more than this share of its equation.
LEAST_THIN_SHARE = 0.25
# How far a cluster's scale moves towards what its residuals show, at most.
TRUST = 0.7
# A cluster with fewer residual degrees of freedom shows nothing.
LEAST_FREEDOM = 1e-6
# Relative to the largest, an expected sum of squares below this is rounding.
EXPECTATION_ROUNDING = 1e-12


class ScaledBlend(Blend):
    def pool(self, operators: Operators, cell_mass: Array, thin: bool) -> PooledStructure:
        return PooledStructure(
            self.given,
            operators,
            self.route,
            equation_weights(cell_mass, 1) if thin else equation_weights(cell_mass),
            own=operators.stretch(self._continuous_space()),
            floor=True,
            least_sigma2=0,
            least_share=LEAST_THIN_SHARE if thin else SATURATION,
        )

    def _continuous_space(self) -> Array:
        """(k, _): an orthonormal basis of what the dummies leave of the slopes.

        The contrast for one coefficient is orthogonal to all other columns.
        """
        fit = self.moments.fit
        contrasts = fit.basis[:-1][fit.kept[:-1] & asked_for(self.moments.continuous)]
        return np.linalg.qr(contrasts.T)[0] if len(contrasts) else contrasts.T

    def estimate_from(self, structure: PooledStructure) -> Found:
        operators = structure.operators
        freedom = self.moments.design.free_rows - operators.for_all(operators.leverages())
        squares = self.moments.residuals.squares.T
        matrix = structure.own_matrix.copy()
        ratios = np.empty(squares.shape)
        self._scales = np.empty(squares.shape)
        for outcome, sigma2 in enumerate(structure.sigma2):
            wave_cov = np.ascontiguousarray(structure.wave_cov[outcome])
            expected = operators.expect_squares(sigma2, wave_cov, structure.gram(sigma2, wave_cov))
            scales, ratios[outcome] = shrink(squares[outcome], operators.for_all(expected), freedom)
            self._scales[outcome] = scales
            scales = operators.from_all(scales)
            gram = operators.project(scales, sigma2, wave_cov)
            matrix[outcome] += structure.missed_at(scales, sigma2, wave_cov, gram)
        return Found(
            matrix,
            np.array(structure.wave_null_forms),
            fitted_variances=structure.fitted_variances(),
            scales=Scales(ratios, freedom),
        )

    def components(self) -> dict[str, Any]:
        found = super().components()
        return found and found | {
            "clusters": self.moments.design.labels.copy(),
            "scale": self._scales,
        }


def shrink(squares: Array, expected: Array, freedom: Array) -> tuple[Array, Array]:
    """Each cluster's scale κ; and its own k over the mean of those, or NaN if it shows none."""
    shown = (freedom > LEAST_FREEDOM) & (expected > EXPECTATION_ROUNDING * expected.max())
    if not squares[shown].any():
        return np.ones(len(shown)), np.full(len(shown), np.nan)
    own = squares / np.where(shown, expected, np.inf)
    weights = np.where(shown, freedom / (freedom + 1), 0)
    mean = weights @ own / weights.sum()
    return mean + TRUST * weights * (own - mean), np.where(shown, own / mean, np.nan)
