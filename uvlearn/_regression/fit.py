"""What the first read keeps: n rows, C clusters, p features, rank k and m outcomes.

Residuals are in units of `Fit.unit`, and ι is √w times `Design.iota_scale`. Both scales are
powers of two, which keep fourth powers in range without any rounding.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.tolerances import LOADING_ROUNDING, SATURATION
from .._typing import Array


@dataclass(frozen=True)
class Fit:
    """Least squares. Terms are the p features and then the intercept."""

    coef: Array  # (m, p + 1)
    basis: Array  # (p + 1, k): the contrast a becomes l = basis'a
    kept: Array  # (p + 1,): False for dropped columns, and for an intercept that is not fitted
    absorbed: Array  # (p + 1,): dropped because the absorbed effects explain them
    unit: Array  # (m,)
    rounding: Array  # (m,): a residual sum of squares up to this is rounding
    total_squares: Array  # (m,): what R² compares the residuals with
    outcome_mean: Array  # (m,): weighted
    # (_, p + 1): each dropped feature as a combination of the kept terms, less itself
    redundancies: Array | None = None
    # (_, p + 1): those along which the likelihood of `poisson` or `logit` rises without end
    unbounded: Array | None = None

    @property
    def has_intercept(self) -> bool:
        return bool(self.kept[-1])

    def is_estimable(self, weights: Array) -> Array:
        """(q,): whether each contrast is the same whichever collinear columns are dropped."""
        if self.redundancies is None:
            return np.asarray(~weights[:, ~self.kept].any(axis=1))
        return _are_orthogonal(weights, self.redundancies)

    def is_infinite(self, weights: Array) -> Array:
        """(q,): whether separation leaves a contrast without a finite estimate."""
        if self.unbounded is None:
            return np.zeros(len(weights), bool)
        return ~_are_orthogonal(weights, self.unbounded)

    def on_kept(self, weights: Array) -> Array:
        """The same contrasts, with the estimable ones written in the kept terms alone."""
        if self.redundancies is None:
            return weights
        return np.where(self.is_estimable(weights)[:, None] & ~self.kept, 0, weights)


@dataclass(frozen=True)
class Design:
    """Cluster sums of the regressors. Z is rotated so that T = Σ z_c z_c' is diagonal."""

    labels: Array  # (C,)
    rows: Array  # (C,): rows with positive weight
    free_rows: Array  # (C,): r_c, the rows less the levels of a nested factor
    effect_mass: Array  # (C,): n_c = ι'ι, or 0 where absorbed effects hide the clusters' own
    sums: Array  # (C, k): z_c = Z_c'ι
    between: Array  # (k,): the diagonal of T
    powers: Array  # (5,): tr M, then tr Gʲ with G = B'MB; only up to j = 2 with crossed effects
    iota_scale: float  # 0 where absorbed effects hide the clusters' own, or have no leverages
    tests_levels: bool = False  # whether some coefficients are sums of absorbed effects

    @property
    def rank(self) -> int:
        return len(self.between)

    @property
    def n_clusters(self) -> int:
        return len(self.labels)

    @cached_property
    def n_rows(self) -> int:
        return int(self.rows.sum())

    @property
    def residual_dof(self) -> int:
        return int(self.powers[0])

    @property
    def has_coefficients(self) -> bool:
        return self.rank > 0 or self.tests_levels

    @property
    def has_inference(self) -> bool:
        return self.has_coefficients and self.residual_dof > 0

    @property
    def absorbs(self) -> bool:
        return self.iota_scale == 0

    @property
    def shows_cluster_effects(self) -> bool:
        """Whether the regressors leave any of a cluster effect in the residuals: G ≠ 0."""
        return bool(self.powers[1] > SATURATION * self.effect_mass.sum())

    @cached_property
    def identifies_tau(self) -> bool:
        """Whether σ² and τ² can be told apart: Ψ is regular."""
        return self.shows_cluster_effects and is_regular(*self.powers[:3].tolist())


def _are_orthogonal(weights: Array, directions: Array) -> Array:
    gaps = np.abs(weights @ directions.T)
    terms = np.abs(weights) @ np.abs(directions.T)
    return np.asarray((gaps <= LOADING_ROUNDING * terms).all(axis=1))


def is_regular(first: float, shared: float, second: float) -> bool:
    """Whether [[first, shared], [shared, second]], a Gram matrix, can be inverted."""
    return bool(shared * shared < (1 - SATURATION) * first * second)
