"""What a fit keeps of the data: C clusters, rank k and m outcomes, in the units of `Fit`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._effects.fitted import Effects
from .._effects.nested import FurtherTerms, level_basis, nested_basis, places_in_clusters
from .._linalg.sparse_rows import Metric, SparseRows
from .._linalg.tables import Table, sparse_columns
from .._regression.fit import Design, Fit
from .._typing import Array, asked_for


@dataclass(frozen=True)
class Residuals:
    """Cluster sums of the residuals, and Appendix C's system for (σ⁴, σ²τ², τ⁴)."""

    squares: Array  # (C, m): e_c'e_c
    sums: Array  # (C, m): ι'e_c
    fourth_system: Array | None  # (3, 3)
    fourth_sums: Array | None  # (3, m)

    @property
    def total_squares(self) -> Array:
        return self.squares.sum(axis=0)

    @cached_property
    def totals(self) -> Array:
        """(2, m): e'e and Σ(ι'e_c)²."""
        return np.array([self.total_squares, (self.sums**2).sum(axis=0)])


@dataclass(frozen=True)
class CompressedRows:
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
    row_variance: Array | None = None  # (R,): the diagonal of D, for sampling weights
    variance_traces: Array | None = None  # (2, C): tr D² and tr D⁴, after the nested effects
    weighted_squares: Array | None = None  # (C, m): e'De
    further: FurtherTerms | None = None  # any other terms within the clusters
    loadings: Array | None = None  # (f, R): of the crossed terms, unless all are 1

    @property
    def n_waves(self) -> int:
        return 1 if self.wave_labels is None else len(self.wave_labels)

    @property
    def n_columns(self) -> int:
        """K: the slopes, and the levels of the crossed terms."""
        return self.rank + (0 if self.metric is None else len(self.metric))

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
    def z_is_all(self) -> bool:
        """Whether z is all of Z, and the noise is alike in all scaled rows."""
        return self.crossed is None and self.row_variance is None

    @cached_property
    def level_entries(self) -> Array:
        return level_basis(asked_for(self.nested), self.further, self.iota)

    @cached_property
    def nested_columns(self) -> tuple[Table, Array, Array]:
        """Q; the place of each of its columns among those of its cluster; and their counts."""
        if self.nested is None:
            none = np.zeros(len(self.mass), np.int64)
            return sparse.csr_array((len(self.values), 0)), none[:0], none
        basis = nested_basis(self.nested, self.further, self.iota, self.level_entries)
        return basis, *places_in_clusters(basis, self.owners())

    def free_variance(self) -> Array:
        """(C,): with sampling weights, the noise that the nested effects leave, tr JD."""
        basis = self.nested_columns[0]
        leverage = np.asarray(basis.multiply(basis).sum(axis=1)).ravel()
        return self.mass - np.bincount(self.owners(), leverage * self.row_variance)

    def cell_ratio(self) -> float:
        """The largest weight of a row or cell, over the smallest."""
        iota = self.iota
        return float(iota.max() / iota.min(where=iota > 0, initial=np.inf)) ** 2

    def owners(self) -> Array:
        """(R,): each row's cluster."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


@dataclass(frozen=True)
class LevelCoefficients:
    """The first features of a fit, where they were absorbed as levels and not read as columns.

    Each one's coefficient is a signed sum of a few levels' effects. `Fit.basis` has only its part
    that goes through the slopes.
    """

    places: Array  # (n_features, _): among the crossed levels
    signs: Array  # (_,)

    def span(self, weights: Array, compressed: CompressedRows) -> tuple[Array, Array]:
        """Orthonormal combinations of the levels, which span what these contrasts need.

        Returns their (L, q) coefficients on the levels' columns, and each term's (p + 1, q)
        coordinates in them.
        """
        count = len(self.places)
        metric = Metric(0, asked_for(compressed.metric))
        signs = np.broadcast_to(self.signs[:, None], self.places.T.shape)
        sums = sparse_columns(self.places.T, signs * compressed.scale, metric.size)
        wanted = weights[:, :count]
        wanted = wanted[wanted.any(axis=1)]
        sizes = np.abs(wanted).max(axis=1, keepdims=True, initial=0)
        axes, values, _ = np.linalg.svd((wanted / sizes).T, full_matrices=False)
        sides = sums.T @ axes[:, values > 1e-13 * values.max(initial=0)]
        directions = metric @ sides
        root = np.linalg.cholesky(sides.T @ directions)
        directions = np.linalg.solve(root, directions.T).T
        basis = np.zeros((weights.shape[1], directions.shape[1]))
        basis[:count] = sums @ directions
        return directions, basis


@dataclass(frozen=True)
class Panel:
    """Appendix B's sums over units, on the S = T(T + 1)/2 packed entries of Λ."""

    waves: Array  # (T,)
    pairs: Array  # (S,): units observed in both waves
    system: Array  # (S, S): D'(M ⊗ M)D
    plug_in_system: Array | None  # (S, S): the same, neglecting the regressors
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
    metric: Array  # as in CompressedRows, with every factor crossed
    middle: Array | None  # (K, K): Γ(C'DC)Γ, for sampling weights
    loadings: Array | None = None  # (f, n), unless all are 1
    counts: Array | None = None  # (n,): the identical rows that each stands for, unless all are 1


@dataclass(frozen=True)
class Moments:
    """The optional parts are there where the model or some estimator needs them."""

    fit: Fit
    design: Design
    residuals: Residuals
    effects: Effects | None = None
    compressed: CompressedRows | None = None
    panel: Panel | None = None
    two_way: TwoWay | None = None
    rows: RowSums | None = None
    continuous: Array | None = None  # (p,): the columns of X that take more than two values
    level_coefficients: LevelCoefficients | None = None

    @property
    def n_clusters(self) -> int:
        """With two clusterings, those of the coarser."""
        return self.design.n_clusters if self.two_way is None else int(self.two_way.counts.min())

    @property
    def n_rows(self) -> int:
        return self.design.n_rows


def sparse_rows(compressed: CompressedRows) -> tuple[SparseRows, Metric]:
    """The compressed rows, before the nested effects are swept out of the dummies."""
    effects = np.empty(0) if compressed.metric is None else compressed.metric
    levels = compressed.crossed
    if levels is None:
        levels = np.empty((0, len(compressed.values)), np.int64)
    rows = SparseRows(compressed.z, compressed.iota, levels, len(effects), compressed.loadings)
    return rows, Metric(compressed.rank, effects)
