"""UV3: any covariance within each cluster (the paper's section 3.3).

In the eigenvectors of H_c the paper's S_c is diagonal, with an entry 1 − λ_i − λ_j for each
pair of directions. A pair whose entry is small or negative goes into the border.
"""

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


def border_pairs(eigenrows: Eigenrows) -> Array:
    """(_, 2): the pairs of compressed rows that the kernels leave out, in cluster order."""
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


class UV3(Covariance):
    packs = True
    why_not = (
        "it rests on only one or two clusters, whose own covariances cannot be estimated. {remedy}"
    )

    def estimate(self) -> Found:
        eigenrows = self.given.eigenrows
        self._pairs = border_pairs(eigenrows)
        i, j = self._pairs.T
        self._scale = np.where(i == j, 1, np.sqrt(2))[:, None]
        self._system = BorderedSystem(
            self._operator(eigenrows),
            self._scale * pack_outer(eigenrows.factor[i], eigenrows.factor[j]),
            1 - (eigenrows.leverage[i] + eigenrows.leverage[j]),
            self.rank,
        )
        observed = self._scale * eigenrows.residuals[i] * eigenrows.residuals[j]
        packed, _ = self._system.estimate(self._scores(eigenrows), observed)
        unseen = eigenrows.factor[eigenrows.saturated]
        return Found(unpack(packed.T, self.rank), self._system.null_forms, unseen)

    def _operator(self, eigenrows: Eigenrows) -> Array:
        """I + Σ S_c⁻¹(H_c ⊗ H_c), packed."""
        size = packed_size(self.rank)
        count = len(eigenrows.offsets) - 1

        def add(span: Span) -> tuple[Array]:
            outer = np.zeros((size, size))
            left, right = np.empty((2, min(len(eigenrows.leverage), 1024) + self.rank, size))
            done, stop = span
            while done < stop:
                done, used = operator_rows(
                    done, stop, eigenrows.offsets, eigenrows.factor, eigenrows.leverage, *LIMITS,
                    left, right,
                )  # fmt: skip
                add_products(outer, left[:used], right[:used])
            return (outer,)

        if size <= SMALL_ALGEBRA:
            (outer,) = add_up(map_slabs(add, count, 500 + size**2 / 4, self.n_threads, size**2))
        else:
            (outer,) = add((0, count))
        operator = kron_operator(outer, self.rank, self.n_threads)
        operator[np.diag_indices(size)] += 1
        return operator

    def _scores(self, eigenrows: Eigenrows) -> Array:
        """(K, m): Σ S_c⁻¹(u_c u_c'), packed."""
        k = self.rank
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

        (total,) = add_up(map_slabs(add, count, cost, self.n_threads, 4 * outcomes * k * k))
        return pack(total[:, :, :k]).T

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        eigenrows = self.given.eigenrows
        k = self.rank
        solution, border = self._system.weights(pack_outer(left, right).T)
        border_start = np.searchsorted(self._pairs[:, 0], eigenrows.offsets)

        def adder(batch: slice) -> AddClusters:
            matrices = aligned_zeros(batch.stop - batch.start, k, padded(k))
            matrices[:, :, :k] = unpack(solution.T[batch], k)
            entries = border[:, batch] / self._scale
            return lambda traces, start, stop: traces.add_unrestricted(
                start, stop, matrices, *LIMITS, border_start, self._pairs, entries
            )

        return self.cluster_traces(eigenrows, len(left), adder)
