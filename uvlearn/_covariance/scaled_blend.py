"""The scaled blend: the blend, with a scale for each cluster from its own residuals.

It also floors the structure in all cells, and stretches only the leverage of continuous columns,
so that it borrows that of dummies in full. Its d.f. and `borrowed` ignore the floor and the scales.
"""

from typing import Any, NamedTuple

import numpy as np

from .._engines.pooled import PooledStructure
from .._engines.remainders import Remainders
from .._linalg.tolerances import SATURATION
from .._moments.sums import Moments
from .._typing import Array, asked_for
from .base import Found, Scales
from .blend import Blend, describe_cells, equation_weights, own_part

# In thin cells, σ² stays where Λ leaves more than this share of its equation.
LEAST_THIN_SHARE = 0.25
# How far a cluster's scale moves towards what its residuals show, at most.
TRUST = 0.7
# A cluster with fewer residual degrees of freedom shows nothing.
LEAST_FREEDOM = 1e-6
# Relative to the largest, an expected sum of squares below this is rounding.
EXPECTATION_ROUNDING = 1e-12
KEPT_VALUES = 2**26


class Scaled(NamedTuple):
    """Each cluster's scale for each outcome."""

    scales: Array  # (m, C): κ
    shown: Scales
    grams: list[Array]  # C'Σ̃C, if they take little room


class ScaledBlend(Blend):
    def estimate_pooled(self) -> Found:
        """The scaled blend's steps, as docs/method.md numbers them."""
        given = self.given
        operators = given.wave_operators
        mass, thin = describe_cells(operators, self.moments.n_rows)
        # 1. The own part, in which only continuous leverage is stretched.
        own, own_matrix = own_part(given, operators, _continuous_projector(self.moments))
        # 2. The weights of the equations.
        omega = equation_weights(mass, 1) if thin else equation_weights(mass)
        # 3 and 4. The structure, with σ² where it can be told from Λ, and with the floor.
        least_share = LEAST_THIN_SHARE if thin else SATURATION
        structure = self.pool(operators, omega, floor=True, least_sigma2=0, least_share=least_share)
        # 5. Each cluster's scale.
        self._scaled = scaled = given.shared(Scaled, lambda: _scale(self.moments, structure))
        # 6. The variance. Step 7 is asked of the remainders for each test.
        self.remainders = Remainders(given, structure, own)
        return Found(
            own_matrix + _missed(self.remainders, scaled),
            self.remainders.null_forms(with_noise=False),
            fitted_variances=structure.fitted_variances,
            scales=scaled.shown,
            own_matrix=own_matrix,
        )

    def components(self) -> dict[str, Any]:
        found = super().components()
        return found and found | {
            "clusters": self.moments.design.labels.copy(),
            "scale": self._scaled.scales,
        }


def _continuous_projector(moments: Moments) -> Array | None:
    """Π, on what the dummies leave of the slopes; or None if they leave nothing.

    The contrast for one coefficient is orthogonal to all other columns.
    """
    fit = moments.fit
    contrasts = fit.basis[:-1, : moments.design.rank][fit.kept[:-1] & asked_for(moments.continuous)]
    if not len(contrasts):
        return None
    space = np.linalg.qr(contrasts.T)[0]
    return space @ space.T


def _scale(moments: Moments, structure: PooledStructure) -> Scaled:
    operators = structure.operators
    freedom = moments.design.free_rows - operators.leverages
    squares = moments.residuals.squares.T
    expected = structure.errors.expect_squares(structure.sigma2, structure.wave_cov)
    scales, ratios = np.empty((2, *squares.shape))
    for outcome in range(len(squares)):
        scales[outcome], ratios[outcome] = shrink(squares[outcome], expected[outcome], freedom)
    grams = []
    if len(scales) * operators.metric.metric.size <= KEPT_VALUES:
        grams = list(map(operators.project, *_errors(structure, scales)))
    return Scaled(scales, Scales(ratios, freedom), grams)


def _missed(remainders: Remainders, scaled: Scaled) -> Array:
    """(m, k, k): what the own part misses under each outcome's scaled structure."""
    structure = remainders.structure
    missed = []
    for outcome, errors in enumerate(zip(*_errors(structure, scaled.scales), strict=True)):
        gram = scaled.grams[outcome] if scaled.grams else structure.operators.project(*errors)
        missed.append(remainders.missed_at(*errors, gram))
    return np.array(missed)


def _errors(structure: PooledStructure, scales: Array) -> tuple[Array, Array, Array]:
    """For each outcome, κ, σ² and Λ."""
    return scales, structure.sigma2, np.ascontiguousarray(structure.wave_cov)


def shrink(squares: Array, expected: Array, freedom: Array) -> tuple[Array, Array]:
    """Each cluster's scale κ; and its own k over the mean of those, or NaN if it shows none."""
    shown = (freedom > LEAST_FREEDOM) & (expected > EXPECTATION_ROUNDING * expected.max())
    if not squares[shown].any():
        return np.ones(len(shown)), np.full(len(shown), np.nan)
    ratios = squares / np.where(shown, expected, np.inf)
    weights = np.where(shown, freedom / (freedom + 1), 0)
    mean = weights @ ratios / weights.sum()
    return mean + TRUST * weights * (ratios - mean), np.where(shown, ratios / mean, np.nan)
