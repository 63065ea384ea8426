"""What a fit keeps of the data: n rows, C clusters, p features, rank k and m outcomes.

Residuals are in units of `Fit.unit`, and ι is √w times `Design.iota_scale`. Both scales are
powers of two, which keep fourth powers in range without any rounding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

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
    free_rows: Array  # (C,): r_c, the rows less the levels of a nested factor
    mass: Array  # (C,): n_c = ι'ι
    sums: Array  # (C, k): z_c = Z_c'ι
    between: Array  # (k,): the diagonal of T
    powers: Array  # (5,): tr M, then tr Gʲ with G = B'MB; only up to j = 2 with crossed effects
    iota_scale: float  # 0 where absorbed effects hide the clusters' own, or have no leverages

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
class Effects:
    """Absorbed fixed effects. The lists have an entry for each factor."""

    labels: list[Array]  # (L,)
    values: list[Array]  # (m, L): in the units of y, with a weighted mean of zero
    hidden: list[Array]  # (L,): a sum of effects is identified where these add up to zero
    rank: int
    counted: int  # the parameters in CR1's factor
    exact: bool  # whether there are few enough levels for their leverages
    total_squares: Array  # (m,): about the mean of y


@dataclass(frozen=True)
class Cells:
    """Each cluster as a few rows [z, ι, e] with the same sums of products as its own rows.

    Cluster c owns rows offsets[c] to offsets[c + 1]. A small cluster keeps its rows. A large one
    has a row for each cell, which is its rows that share a wave and all levels of the effects,
    and k rows with ι = 0 for what varies within cells. With sampling weights, sums of products
    times powers of the weights are kept too.
    """

    offsets: Array  # (C + 1,)
    values: Array  # (R, k + 1 + m)
    rank: int
    scale: float  # ι is √w times this, unless the rows need no ι and it is zero
    mass: Array  # (C,): ι'ι, also where effects are absorbed
    fitted_rows: Array  # (_, k): the rows of Z that have leverage 1
    waves: Array | None = None  # (R,)
    wave_labels: Array | None = None  # (T,): the first wave of each period
    n_waves_given: int = 0
    nested: Array | None = None  # (R,): levels of the nested factor, where they matter
    crossed: Array | None = None  # (f, R): places among the L levels of the crossed factors
    metric: Array | None = None  # (L, L) or (L,): the inverse Gram matrix of their swept dummies
    noise: Array | None = None  # (R,): the diagonal of D, for sampling weights
    noise_traces: Array | None = None  # (2, C): tr D² and tr D⁴, after the nested effects
    noise_squares: Array | None = None  # (C, m): e'De

    @property
    def z(self) -> Array:
        return self.values[:, : self.rank]

    @property
    def iota(self) -> Array:
        return self.values[:, self.rank]

    @property
    def residuals(self) -> Array:
        return self.values[:, self.rank + 1 :]

    @property
    def is_plain(self) -> bool:
        """Whether z is all of Z, and the noise is alike in all scaled rows."""
        return self.crossed is None and self.noise is None

    def owners(self) -> Array:
        """(R,): each row's cluster."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


@dataclass(frozen=True)
class Factors:
    """Plain cells turned into at most k rows F a cluster, with F'F = H_c and FF' = diag(λ).

    Cluster c owns rows offsets[c] to offsets[c + 1]. F'ι = z_c and F'e = Z_c'e_c.
    """

    offsets: Array  # (C + 1,)
    factor: Array  # (R, k)
    leverage: Array  # (R,): λ
    iota: Array  # (R,)
    residuals: Array  # (R, m)

    @property
    def saturated(self) -> Array:
        """Directions that one cluster determines alone, so that no residual is left there."""
        return self.leverage > 1 - SATURATION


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
class TwoWay:
    """Sums over the first clustering, the second, and their intersections."""

    counts: Array  # (3,): clusters
    scores: Array  # (3, m, k, k): Σ u_c u_c'
    dominant: Array  # (_, k, k): H_c of the clusters that might decide a contrast alone
    fitted_rows: Array  # (_, k)
    changes: Array | None  # (3, m, k, k): the squared changes from leaving out each cluster
    unseen: Array | None  # (_, k): directions that are lost with some cluster
    informative: Array  # (3,): the clusters that their own effects do not fit exactly


@dataclass(frozen=True)
class RowSums:
    """Sums for errors that are independent by row. The rows themselves serve only `rv0`."""

    squares: dict[str, Array]  # (m, k, k): Σ z z' e², stretched as "hc0", "hc2" or "hc3" does
    fitted_rows: Array  # (_, k)
    z: Array | None  # (n, k)
    iota: Array | None  # (n,), or empty without weights and effects
    levels: Array | None  # (f, n)
    metric: Array  # as in Cells, with every factor crossed
    middle: Array | None  # (K, K): Γ(C'DC)Γ, for sampling weights


@dataclass(frozen=True)
class Moments:
    """The last four are there where some estimator asked for them."""

    fit: Fit
    design: Design
    residuals: Residuals
    effects: Effects | None = None
    cells: Cells | None = None
    panel: Panel | None = None
    two_way: TwoWay | None = None
    rows: RowSums | None = None

    @property
    def n_clusters(self) -> int:
        """With two clusterings, those of the coarser."""
        return self.design.n_clusters if self.two_way is None else int(self.two_way.counts.min())

    @property
    def n_rows(self) -> int:
        return int(self.design.rows.sum())


Part = TypeVar("Part")


def asked_for(part: Part | None) -> Part:
    """An optional part of the moments, which the caller's needs included."""
    if part is None:
        raise RuntimeError("A method reads moments that it did not ask for.")
    return part
