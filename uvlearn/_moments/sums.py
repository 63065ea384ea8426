"""What a fit keeps of the data: n rows, C clusters, p features, rank k and m outcomes.

Residuals are in units of `Fit.unit`, and ι is √w times `Design.iota_scale`. Both scales are
powers of two, which keep fourth powers in range without any rounding.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array

# A leverage this close to 1 counts as 1, as in R's dfadjust.
SATURATION = 1e-9


@dataclass(frozen=True)
class Fit:
    """Least squares. Terms are the p features and then the intercept."""

    coef: Array  # (m, p + 1)
    basis: Array  # (p + 1, k): the contrast a becomes l = basis'a
    kept: Array  # (p + 1,): False for dropped columns, and for an intercept that is not fitted
    absorbed: Array  # (p + 1,): dropped because the absorbed effects explain them
    unit: Array  # (m,)
    noise: Array  # (m,): a residual sum of squares up to this is rounding
    total_squares: Array  # (m,): what R² compares the residuals with

    @property
    def has_intercept(self) -> bool:
        return bool(self.kept[-1])


@dataclass(frozen=True)
class Design:
    """Cluster sums of the regressors. Z is rotated so that T = Σ z_c z_c' is diagonal."""

    labels: Array  # (C,)
    rows: Array  # (C,): rows with positive weight
    free_rows: Array  # (C,): r_c, the rows less the levels absorbed
    mass: Array  # (C,): n_c = ι'ι
    sums: Array  # (C, k): z_c = Z_c'ι
    between: Array  # (k,): the diagonal of T
    powers: Array  # (5,): tr M, then tr Gʲ for j = 1..4, where G = B'MB
    iota_scale: float  # 0 where effects are absorbed

    @property
    def rank(self) -> int:
        return len(self.between)

    @property
    def n_clusters(self) -> int:
        return len(self.labels)

    @property
    def residual_dof(self) -> int:
        return int(self.powers[0])

    @property
    def absorbs(self) -> bool:
        return self.iota_scale == 0

    @property
    def shows_cluster_effects(self) -> bool:
        """Whether the regressors leave any of a cluster effect in the residuals: G ≠ 0."""
        return bool(self.powers[1] > SATURATION * self.mass.sum())

    @cached_property
    def identifies_tau(self) -> bool:
        """Whether σ² and τ² can be told apart: Ψ is regular."""
        return self.shows_cluster_effects and is_regular(*self.powers[:3].tolist())


def is_regular(first: float, shared: float, second: float) -> bool:
    """Whether [[first, shared], [shared, second]], a Gram matrix, can be inverted."""
    return bool(shared * shared < (1 - SATURATION) * first * second)


@dataclass(frozen=True)
class Residuals:
    """Cluster sums of the residuals, and Appendix C's system for (σ⁴, σ²τ², τ⁴)."""

    squares: Array  # (C, m): e_c'e_c
    sums: Array  # (C, m): ι'e_c
    fourth_system: Array | None  # (3, 3)
    fourth_sums: Array | None  # (3, m)

    @cached_property
    def totals(self) -> Array:
        """(2, m): e'e and Σ(ι'e_c)²."""
        return np.array([self.squares.sum(axis=0), (self.sums**2).sum(axis=0)])


@dataclass(frozen=True)
class Factors:
    """Each cluster compressed to min(rows, k) rows F, with F'F = H_c and FF' = diag(λ).

    Cluster c owns rows offsets[c] to offsets[c + 1]. F'ι = z_c and F'e = Z_c'e_c.
    """

    offsets: Array  # (C + 1,)
    factor: Array  # (R, k)
    leverage: Array  # (R,): λ
    iota: Array  # (R,)
    residuals: Array  # (R, m)
    fitted_rows: Array  # (_, k): the rows of Z that have leverage 1

    @property
    def saturated(self) -> Array:
        """Directions that one cluster determines alone, so that no residual is left there."""
        return self.leverage > 1 - SATURATION

    def by_cluster(self, values: Array) -> Array:
        """Sum a value per compressed row within clusters."""
        sizes = np.diff(self.offsets)
        return np.bincount(np.repeat(np.arange(len(sizes)), sizes), values, len(sizes))


@dataclass(frozen=True)
class Panel:
    """Appendix B's sums over units, on the S = T(T + 1)/2 packed entries of Λ."""

    waves: Array  # (T,)
    pairs: Array  # (S,): units observed in both waves
    system: Array  # (S, S): D'(M ⊗ M)D
    plain_system: Array | None  # (S, S): the same, neglecting the regressors
    coupling: Array  # (S, K): Z'DZ
    expected: Array  # (S,): tr DM
    products: Array  # (S, m): e'De


@dataclass(frozen=True)
class Structure:
    """Sums for J components D_j."""

    sizes: Array  # (J,): about tr D_j²
    system: Array  # (J, J): tr D_i M D_j M
    coupling: Array  # (J, K): packed Z'D_jZ
    expected: Array  # (J,): tr D_j M
    observed: Array  # (J, m): e'D_j e


@dataclass(frozen=True)
class Moments:
    fit: Fit
    design: Design
    residuals: Residuals
    factors: Factors | None
    panel: Panel | None
