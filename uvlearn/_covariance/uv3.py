"""UV3: any covariance within each cluster (the paper's section 3.3).

With Z'Z = I, H_c = Z_c'Z_c and the scores u_c = Z_c'e_c, its equation is

    vec V̂ = (I + Σ S_c⁻¹(H_c ⊗ H_c))⁻¹ Σ S_c⁻¹(u_c ⊗ u_c),    S_c = I − I ⊗ H_c − H_c ⊗ I.

In the eigenvectors of H_c, S_c is diagonal, with an entry 1 − λ_i − λ_j for each pair of them. A
pair whose entry is too small to divide by stays an unknown, in the *border* of that system.
"""

from typing import NamedTuple

import numpy as np

from .._engines.eigenrows import Eigenrows
from .._engines.forms import Ratio
from .._kernels.simd import aligned_zeros, padded
from .._kernels.systems import add_corrected_scores, operator_rows
from .._linalg.packed import add_products, kron_operator, pack, pack_outer, packed_size, unpack
from .._linalg.solvers import MARGIN, BorderedSystem
from .._linalg.tolerances import SATURATION
from .._threads import SMALL_ALGEBRA, Span, add_up, map_slabs, pieces
from .._typing import Array
from .base import AddClusters, Covariance, Found

MAX_FEATURES = 200
LIMITS = MARGIN, 1 - SATURATION


def check_features(n_features: int) -> None:
    if n_features > MAX_FEATURES:
        raise ValueError(
            f'cov_type="uv3" takes at most {MAX_FEATURES} columns, as its system grows with their '
            f'fourth power; there are {n_features:,}. Use cov_type="cr2", or turn dummies '
            "into fixed effects."
        )


class UV3(Covariance):
    packs = True
    why_not = (
        "it rests on only one or two clusters, whose own covariances cannot be estimated. {remedy}"
    )

    def estimate(self) -> Found:
        eigenrows = self.given.eigenrows
        # I + Σ S_c⁻¹(H_c ⊗ H_c) and Σ S_c⁻¹(u_c ⊗ u_c)
        operator = _sum_operator(eigenrows, self.n_threads)
        scores = _sum_scores(eigenrows, self.n_threads)
        # vec V̂ = operator⁻¹ scores, with the border
        self._border = border = _find_border(eigenrows)
        self._system = BorderedSystem(operator, border.rows, border.diagonal, self.rank)
        packed, _ = self._system.estimate(scores, border.observed)
        # A direction that one cluster determines leaves no residual.
        unseen = eigenrows.factor[eigenrows.saturated]
        return Found(unpack(packed.T, self.rank), self._system.null_forms, unseen)

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        eigenrows = self.given.eigenrows
        k = self.rank
        solution, border = self._system.weights(pack_outer(left, right).T)
        pairs = self._border.pairs
        border_start = np.searchsorted(pairs[:, 0], eigenrows.offsets)

        def adder(batch: slice) -> AddClusters:
            matrices = aligned_zeros(batch.stop - batch.start, k, padded(k))
            matrices[:, :, :k] = unpack(solution.T[batch], k)
            entries = border[:, batch] / self._border.scale
            return lambda traces, start, stop: traces.add_unrestricted(
                start, stop, matrices, *LIMITS, border_start, pairs, entries
            )

        return self.cluster_traces(eigenrows, len(left), adder)


def _sum_operator(eigenrows: Eigenrows, n_threads: int | None) -> Array:
    """I + Σ S_c⁻¹(H_c ⊗ H_c), packed."""
    k = eigenrows.factor.shape[1]
    size = packed_size(k)
    count = len(eigenrows.offsets) - 1

    def add(span: Span) -> tuple[Array]:
        outer = np.zeros((size, size))
        left, right = np.empty((2, min(len(eigenrows.leverage), 1024) + k, size))
        done, stop = span
        while done < stop:
            done, used = operator_rows(
                done, stop, eigenrows.offsets, eigenrows.factor, eigenrows.leverage, *LIMITS,
                left, right,
            )  # fmt: skip
            add_products(outer, left[:used], right[:used])
        return (outer,)

    if size <= SMALL_ALGEBRA:
        (outer,) = add_up(map_slabs(add, count, 500 + size**2 / 4, n_threads, size**2))
    else:
        (outer,) = add((0, count))
    operator = kron_operator(outer, k, n_threads)
    operator[np.diag_indices(size)] += 1
    return operator


def _sum_scores(eigenrows: Eigenrows, n_threads: int | None) -> Array:
    """(K, m): Σ S_c⁻¹(u_c ⊗ u_c), packed."""
    k = eigenrows.factor.shape[1]
    outcomes = eigenrows.residuals.shape[1]
    count = len(eigenrows.offsets) - 1
    cost = outcomes * (100 + k * k * len(eigenrows.leverage) / count / 4)

    def add(span: Span) -> tuple[Array]:
        out = aligned_zeros(outcomes, k, padded(k))
        for start, stop in pieces(span, cost):
            add_corrected_scores(
                start, stop, eigenrows.offsets, eigenrows.factor, eigenrows.leverage,
                eigenrows.residuals, *LIMITS, out,
            )  # fmt: skip
        return (out,)

    (total,) = add_up(map_slabs(add, count, cost, n_threads, 4 * outcomes * k * k))
    return pack(total[:, :, :k]).T


class Border(NamedTuple):
    """The pairs of eigenvectors that those sums leave out, as further equations."""

    pairs: Array  # (b, 2): their eigenrows
    scale: Array  # (b, 1): that of a packed entry
    rows: Array  # (b, K): each pair's part of H_c ⊗ H_c is the outer product of its row
    diagonal: Array  # (b,): its entry of S_c
    observed: Array  # (b, m): its product of residuals


def _find_border(eigenrows: Eigenrows) -> Border:
    pairs = _border_pairs(eigenrows)
    i, j = pairs.T
    scale = np.where(i == j, 1, np.sqrt(2))[:, None]
    rows = scale * pack_outer(eigenrows.factor[i], eigenrows.factor[j])
    diagonal = 1 - (eigenrows.leverage[i] + eigenrows.leverage[j])
    observed = scale * eigenrows.residuals[i] * eigenrows.residuals[j]
    return Border(pairs, scale, rows, diagonal, observed)


def _border_pairs(eigenrows: Eigenrows) -> Array:
    """(_, 2): those with 1 − λ_i − λ_j up to the margin, in cluster order."""
    leverage = eigenrows.leverage
    live = ~eigenrows.saturated
    high = np.flatnonzero(live & (1 - 2 * leverage <= MARGIN))
    cluster = np.searchsorted(eigenrows.offsets, high, side="right") - 1
    others = eigenrows.offsets[cluster, None] + np.arange(eigenrows.factor.shape[1])
    inside = others < eigenrows.offsets[cluster + 1, None]
    i = np.broadcast_to(high[:, None], others.shape)[inside]
    j = others[inside]
    close = live[j] & (1 - (leverage[i] + leverage[j]) <= MARGIN)
    return np.unique(np.sort(np.column_stack([i, j])[close], axis=1), axis=0)
