"""Sums over all pairs of a few clusters, where the rows are equally noisy.

With E = B'MB formed whole, the cost of a test no longer grows with the rows or the columns. The
errors have covariance Ω₀ + τ²Ω₁, with Ω₀ = M and Ω₁ = MBB'M. A form is A = O + θωI + ωBΘB', with
the own part O = ⊕(ab' + ba')/2. Its traces are tr AΩ_i and tr AΩ_iAΩ_j.
"""

from functools import cached_property, partial

import numpy as np

from .._linalg.packed import pack
from .._linalg.tables import dense
from .._typing import Array, asked_for
from .forms import T0, T1, T2, Forms
from .operators import Operators

# The i and j of each trace of a square.
SQUARES = {T0: (0, 0), T1: (0, 1), T2: (1, 1)}


class ClusterPairs:
    """Matrices over clusters and waves have shape (CT, CT). Each is made when it is needed."""

    def __init__(self, operators: Operators, omega: Array) -> None:
        self.operators = operators
        self.omega = omega
        self.n_waves = operators.n_waves
        self._squares: dict[int, Array] = {}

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
        """E = B'Ω₀B, which is what the regressors leave of the waves."""
        reach, local = self._couplings
        left = -reach @ self.fitted
        self._blocks(left)[:] += local
        return left

    @cached_property
    def _left_squared(self) -> Array:
        """B'Ω₁B"""
        return self.left.T @ self.left

    def by_waves(self, i: int) -> Array:
        return self._left_squared if i else self.left

    def _blocks(self, matrix: Array) -> Array:
        """(C, T, T): a view of those on the diagonal."""
        return np.einsum("csct->cst", matrix.reshape((len(self.omega), self.n_waves) * 2))

    def pool(self, matrix: Array) -> Array:
        return np.tensordot(self.omega, self._blocks(matrix), 1)

    def _kron_sum(self, first: Array, second: Array, weights: Array) -> Array:
        """The packed matrix of Λ ↦ Σ weights_cd·first_cd Λ second_cd'."""
        n_waves = self.n_waves
        shape = (len(self.omega), n_waves) * 2
        root = np.sqrt(weights)[:, :, None, None]

        def by_pairs(matrix: Array) -> Array:
            return (matrix.reshape(shape).swapaxes(1, 2) * root).reshape(-1, n_waves**2)

        rows = by_pairs(first)
        outer = rows.T @ (rows if second is first else by_pairs(second))
        half = pack(outer.reshape((n_waves,) * 4).swapaxes(1, 2))
        return pack(half.transpose(2, 0, 1)).T

    def system(self) -> Array:
        """The wave system: Σ ω_c E_cd Λ E_cd'."""
        return self._kron_sum(self.left, self.left, np.outer(self.omega, self.operators.ones))

    def square(self, column: int) -> Array:
        """The trace of that column for a form ωBΘB', as a packed quadratic form in Θ."""
        if column not in self._squares:
            first, second = map(self.by_waves, SQUARES[column])
            self._squares[column] = self._kron_sum(first, second, np.outer(self.omega, self.omega))
        return self._squares[column]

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

    @cached_property
    def noise_and_waves(self) -> dict[int, Array]:
        """(T, T) for each square: tr ωBΘB'Ω_iωΩ_j is its inner product with Θ."""
        once = self.weighted @ self.left
        return {T0: self.pool(self.weighted), T1: self.pool(once), T2: self.pool(self.left @ once)}

    @cached_property
    def noise_traces(self) -> Array:
        """(5,): those of the form ωI."""
        zeros = np.zeros((1, self.n_waves, self.n_waves))
        forms = Forms(omega=self.omega, theta=np.ones(1), wave_theta=zeros)
        return self.operators.five_traces(partial(self.operators.traces_at, forms=forms), True)[0]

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

    def _own(self, i: int, s: int, t: int) -> Array:
        """(C, C): a_c'Ω_i b_d"""
        if i:
            return self._left[s] @ self._left[t].T
        return np.diag(self._local(s, t)) - self._fitted[s] @ self._reach[t].T

    def traces(self, pairs: Array, pooled: Forms, with_tau: bool) -> Array:
        """(_, 5), for forms that have these pairs' own parts and the `pooled` ones."""
        clusters = self._pairs
        orders = range(1 + with_tau)
        squares = {column: own for column, own in SQUARES.items() if own[1] in orders}
        wave_theta = asked_for(pooled.wave_theta)
        packed = pack(wave_theta)
        out = np.zeros((len(pairs), 5))
        for i in orders:
            out[:, i] = packed @ pack(clusters.pool(clusters.by_waves(i)))
        for column in squares:
            out[:, column] = ((packed @ clusters.square(column)) * packed).sum(axis=1)

        # √ω_d a_c'Ω_iB_d, with a row for each pair of clusters
        root = np.sqrt(clusters.omega).repeat(clusters.n_waves)
        sides = [self._left, self._left @ clusters.left] if with_tau else [self._left]
        sides = [(side * root).reshape(len(side), -1, clusters.n_waves) for side in sides]
        alone = [[self._own(i, s, s) for s in range(len(self._left))] for i in orders]
        for row, (s, t), waves in zip(out, pairs, wave_theta, strict=True):
            own = [self._own(i, s, t) for i in orders]
            mixed = [side[s] @ waves for side in sides]
            row[: len(own)] += [part.trace() for part in own]
            for column, (i, j) in squares.items():
                # tr OΩ_iOΩ_j, and then the terms between O and ωBΘB'
                apart = np.vdot(alone[i][s], alone[j][t]) + np.vdot(alone[i][t], alone[j][s])
                row[column] += apart / 4 + np.vdot(own[i], own[j].T) / 2
                row[column] += np.vdot(mixed[i], sides[j][t]) + np.vdot(mixed[j], sides[i][t])
        theta = asked_for(pooled.theta)
        if theta.any():
            self._add_noise(out, pairs, theta, wave_theta)
        return out

    def _add_noise(self, out: Array, pairs: Array, theta: Array, wave_theta: Array) -> None:
        """The terms with θωI."""
        clusters = self._pairs
        omega = clusters.omega
        weighted = omega[:, None] * self._left + self._reach @ clusters.reweighting  # a'MωMB
        around = self._left @ clusters.weighted
        spread = self._reach @ clusters.middle - 2 * omega[:, None] * self._fitted
        # tr (O + ωBΘB')Ω_iωΩ_j
        mixed = np.zeros(out.shape)
        for h, (s, t) in enumerate(pairs):
            row = mixed[h]
            row[T0] = omega @ self._local(s, t) + np.vdot(spread[s], self._reach[t])
            row[T1] = (
                np.vdot(weighted[s], self._left[t]) + np.vdot(weighted[t], self._left[s])
            ) / 2
            row[T2] = np.vdot(around[s], self._left[t])
        for column, weights in clusters.noise_and_waves.items():
            mixed[:, column] += np.einsum("qst,st->q", wave_theta, weights)
        out[:, :T0] += np.outer(theta, clusters.noise_traces[:T0])
        out[:, T0:] += np.outer(theta**2, clusters.noise_traces[T0:])
        out += 2 * theta[:, None] * mixed
