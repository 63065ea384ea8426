"""Sums over all pairs of a few clusters, where the rows are equally noisy.

With E = B'MB formed whole, the cost of a test no longer grows with the rows or the columns. The
residuals have covariance Ω = M + τ²MBB'M. A form is A = O + θωI + ωBΘB', with the own part
O = ⊕(ab' + ba')/2. Its traces are tr AΩ and tr (AΩ)².
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg.packed import pack, triangle
from .._linalg.tables import dense
from .._typing import Array, asked_for
from .forms import Forms
from .operators import Operators


class Shared(NamedTuple):
    """What all forms have in common at one τ². Matrices over the waves are packed."""

    trace: Array  # tr ωBΘB'Ω is its inner product with Θ
    square: Array  # tr (ωBΘB'Ω)² is this quadratic form in Θ


class Noise(NamedTuple):
    """The same for the terms with ωI."""

    traces: Array  # (2,): those of ωI itself
    with_waves: Array  # (T, T): tr ωBΘB'ΩωΩ is its inner product with Θ


class ClusterPairs:
    """Matrices over clusters and waves have shape (CT, CT). Each is made when it is needed."""

    def __init__(self, operators: Operators, omega: Array) -> None:
        self.operators = operators
        self.omega = omega
        self.n_waves = operators.n_waves
        self._shared: dict[float, Shared] = {}
        self._noise: dict[float, Noise] = {}

    @cached_property
    def _couplings(self) -> tuple[Array, Array]:
        """(CT, K): F = B'C; and (C, T, T): B'JB."""
        couplings, grams = self.operators.couplings(0, len(self.omega))
        return couplings.reshape(-1, couplings.shape[2]), grams[0]

    @cached_property
    def fitted(self) -> Array:
        """(K, CT): ΓF'"""
        return self.operators.metric @ self._couplings[0].T

    @cached_property
    def left(self) -> Array:
        """E = B'MB, which is what the regressors leave of the waves."""
        reach, local = self._couplings
        left = -reach @ self.fitted
        self._blocks(left)[:] += local
        return left

    def _blocks(self, matrix: Array) -> Array:
        """(C, T, T): a view of those on the diagonal."""
        return np.einsum("csct->cst", matrix.reshape((len(self.omega), self.n_waves) * 2))

    def pool(self, matrix: Array) -> Array:
        return np.tensordot(self.omega, self._blocks(matrix), 1)

    def _kron_sum(self, matrix: Array, weights: Array) -> Array:
        """Λ ↦ Σ weights_cd·matrix_cd Λ matrix_cd', packed, for a symmetric `matrix`."""
        n_waves = self.n_waves
        blocks = matrix.reshape((len(self.omega), n_waves) * 2).swapaxes(1, 2)
        # Where the weights are symmetric too, the pair (d, c) gives the transpose of (c, d).
        halved = np.array_equal(weights, weights.T)
        if halved:
            weights = np.triu(weights) - np.diag(weights.diagonal()) / 2
        rows = blocks[weights > 0].reshape(-1, n_waves**2)
        rows *= np.sqrt(weights[weights > 0, None])
        outer = (rows.T @ rows).reshape((n_waves,) * 4)
        first, second, scale = triangle(n_waves)
        by_pair = outer[first, :, second]
        packed = pack(by_pair) * scale[:, None]
        return packed + packed.T if halved else packed

    @cached_property
    def system(self) -> Array:
        """The wave system: Σ ω_c E_cd Λ E_cd'."""
        return self._kron_sum(self.left, np.outer(self.omega, self.operators.ones))

    def shared(self, tau2: float) -> Shared:
        if tau2 not in self._shared:
            omega = self.omega
            by_waves = self.left + tau2 * (self.left.T @ self.left) if tau2 else self.left  # B'ΩB
            if tau2 or np.ptp(omega):
                square = self._kron_sum(by_waves, np.outer(omega, omega))
            else:
                square = omega[0] * self.system
            self._shared[tau2] = Shared(pack(self.pool(by_waves)), square)
        return self._shared[tau2]

    @cached_property
    def middle(self) -> Array:
        """S = Γ(C'ωC)Γ"""
        return self.operators.metric.around(self.operators.project(self.omega, 1, None))

    @cached_property
    def reweighting(self) -> Array:
        """(K, CT): for x in one cluster, x'MωMB is ωx'MB plus x'C times this."""
        return self.middle @ self._couplings[0].T - self.fitted * self.omega.repeat(self.n_waves)

    @cached_property
    def weighted(self) -> Array:
        """H = B'MωMB"""
        omega = self.omega.repeat(self.n_waves)[:, None]
        return omega * self.left + self._couplings[0] @ self.reweighting

    def noise(self, tau2: float) -> Noise:
        if tau2 not in self._noise:
            zeros = np.zeros((1, self.n_waves, self.n_waves))
            form = Forms(omega=self.omega, theta=np.ones(1), wave_theta=zeros)
            # B'ΩωΩB = (I + τ²E)H(I + τ²E), of which only the blocks on the diagonal count
            mixing = np.eye(len(self.left)) + tau2 * self.left
            once = mixing @ self.weighted if tau2 else self.weighted
            by_cluster = len(self.omega), self.n_waves, -1
            blocks = once.reshape(by_cluster) @ mixing.reshape(by_cluster).swapaxes(1, 2)
            with_waves = np.tensordot(self.omega, blocks, 1)
            self._noise[tau2] = Noise(self.operators.traces_at(tau2, form)[0], with_waves)
        return self._noise[tau2]

    def contrast_sums(self, contrasts: Array, own: Array) -> "ContrastSums":
        return ContrastSums(self, contrasts, own)


class ContrastSums:
    """For each of q contrasts, the a_c of each cluster against all clusters and waves."""

    def __init__(self, pairs: ClusterPairs, contrasts: Array, own: Array) -> None:
        operators = pairs.operators
        self._pairs = pairs
        self._weights = contrasts @ own.T  # (q, R): a
        self._whole = operators.by_wave(operators.compressed.z @ contrasts.T)  # (q, C, T): B'g
        self._reach = np.array([dense(operators.by_cluster(a)) for a in self._weights])  # a'C
        self._fitted = self._reach @ operators.whole_metric
        count, n_clusters, n_waves = self._whole.shape
        self._left = -self._reach @ pairs.fitted  # (q, C, CT): a'MB
        blocks = self._left.reshape(count, n_clusters, n_clusters, n_waves)
        np.einsum("qcct->qct", blocks)[:] += operators.by_wave(self._weights.T)

    def missed_waves(self, pairs: Array) -> tuple[Array, Array]:
        """For pairs of the contrasts: the weights of Λ in what is missed, and in the variance."""
        left = self._left.reshape(len(self._left), -1, self._pairs.n_waves)
        whole = np.array([self._whole[s].T @ self._whole[t] for s, t in pairs])
        missed = whole - [left[s].T @ left[t] for s, t in pairs]
        return (missed + missed.swapaxes(1, 2)) / 2, (whole + whole.swapaxes(1, 2)) / 2

    def _local(self, s: int, t: int) -> Array:
        """(C,): a_c'b_c"""
        starts = self._pairs.operators.compressed.offsets[:-1]
        return np.add.reduceat(self._weights[s] * self._weights[t], starts)

    def _own(self, tau2: float, s: int, t: int) -> Array:
        """(C, C): a_c'Ωb_d"""
        own = np.diag(self._local(s, t)) - self._fitted[s] @ self._reach[t].T
        return own + tau2 * self._left[s] @ self._left[t].T if tau2 else own

    def _times(self, matrix: Array) -> Array:
        """(q, C, CT): a'MB·matrix"""
        return (self._left.reshape(-1, len(matrix)) @ matrix).reshape(self._left.shape)

    @cached_property
    def _further(self) -> Array:
        """a'MBE"""
        return self._times(self._pairs.left)

    @cached_property
    def _around(self) -> Array:
        """a'MBH"""
        return self._times(self._pairs.weighted)

    def traces_at(self, tau2: float, pairs: Array, pooled: Forms) -> Array:
        """(_, 2), for forms that have these pairs' own parts and the `pooled` ones."""
        clusters = self._pairs
        shared = clusters.shared(tau2)
        wave_theta = asked_for(pooled.wave_theta)
        packed = pack(wave_theta)
        squares = ((packed @ shared.square) * packed).sum(axis=1)
        out = np.column_stack([packed @ shared.trace, squares])

        # √ω_d a_c'ΩB_d, with a row for each pair of clusters
        sides = self._left + tau2 * self._further if tau2 else self._left
        sides = sides * np.sqrt(clusters.omega).repeat(clusters.n_waves)
        sides = sides.reshape(len(sides), -1, clusters.n_waves)
        alone = [self._own(tau2, s, s) for s in range(len(sides))]
        for row, (s, t), waves in zip(out, pairs, wave_theta, strict=True):
            own = alone[s] if s == t else self._own(tau2, s, t)
            row[0] += own.trace()
            # tr (OΩ)², and then the terms between O and ωBΘB'
            row[1] += (np.vdot(alone[s], alone[t]) + np.vdot(own, own.T)) / 2
            row[1] += 2 * np.vdot(sides[s].T @ sides[t], waves)

        theta = asked_for(pooled.theta)
        if theta.any():
            noise = clusters.noise(tau2)
            mixed = self._with_noise(tau2, pairs)
            mixed += np.einsum("qst,st->q", wave_theta, noise.with_waves)
            out[:, 0] += theta * noise.traces[0]
            out[:, 1] += theta * (2 * mixed + theta * noise.traces[1])
        return out

    def _with_noise(self, tau2: float, pairs: Array) -> Array:
        """tr OΩωΩ for each pair."""
        clusters = self._pairs
        omega = clusters.omega
        spread = self._reach @ clusters.middle - 2 * omega[:, None] * self._fitted
        out = np.array(
            [omega @ self._local(s, t) + np.vdot(spread[s], self._reach[t]) for s, t in pairs]
        )
        if tau2:
            # a'MωMB + τ²a'MBH/2, which is to meet B'Mb, and the same with a and b swapped
            half = omega[:, None] * self._left + self._reach @ clusters.reweighting
            half += tau2 / 2 * self._around
            products = half.reshape(len(half), -1) @ self._left.reshape(len(half), -1).T
            out += tau2 * (products + products.T)[*pairs.T]
        return out
