"""The operators in closed form, for a balanced panel with an effect for each period.

Every cluster has one unweighted row in each of the r levels of the one crossed factor, and the same
J. Then that factor needs no columns: M = (I − 11'/C) ⊗ J − zz'. S is one cluster's
σ²J + JBΛB'J. The kernels see M without the 11'/C, and what that takes is added here.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._effects.nested import level_basis
from .._kernels.balanced import add_own_expectation
from .._kernels.simd import padded
from .._linalg.tolerances import SATURATION
from .._moments.sums import CompressedRows
from .._regression.fit import Design
from .._threads import Span, add_up, map_slabs
from .._typing import Array, asked_for
from .forms import Forms
from .operators import TRACE_VALUES, Operators

# Loadings have a mean square of 1, so a difference below this is rounding.
SAME_LOADINGS = 1e-12
CHUNK_VALUES = 2**16


def balanced_order(compressed: CompressedRows, design: Design) -> Array | None:
    """(C, r): each cluster's compressed row in each level, if the panel is balanced."""
    crossed = compressed.crossed
    further = compressed.further
    if crossed is None or len(crossed) > 1 or compressed.row_variance is not None:
        return None
    n_levels = len(asked_for(compressed.metric))
    if (design.rows != n_levels).any() or compressed.loadings is not None:
        return None
    if further is not None and len(further.places):
        return None
    # A large cluster has further rows for what varies within its cells, which here is nothing.
    (rows,) = compressed.iota.nonzero()
    if len(rows) != design.rows.sum() or np.ptp(compressed.iota[rows]) > 1e-14:
        return None
    order = np.full((design.n_clusters, n_levels), -1)
    order[compressed.owners()[rows], crossed[0, rows]] = rows
    if order.min() < 0:
        return None
    if (
        compressed.waves is not None
        and (compressed.waves[order] != compressed.waves[order[0]]).any()
    ):
        return None
    if (design.rows - design.free_rows).max() > 1 + (0 if further is None else len(further.slopes)):
        return None
    if further is not None and np.ptp(asked_for(compressed.nested)[order], axis=1).any():
        return None
    if further is not None and np.ptp(further.slopes[:, order], axis=1).max() > SAME_LOADINGS:
        return None
    return order


class BalancedOperators(Operators):
    """Its rows are in the order of the levels, and free of leaks. ω is the same in all clusters."""

    def __init__(
        self,
        compressed: CompressedRows,
        design: Design,
        order: Array,
        by_wave: bool,
        n_threads: int | None,
    ) -> None:
        self._count, self._length = order.shape
        k = compressed.rank
        places = order.ravel()
        values = self._by_cluster(compressed.values.take(places, axis=0))
        means = values.mean(axis=0)
        means[:, k] = 0
        values -= means
        further = compressed.further
        rows = CompressedRows(
            offsets=np.arange(self._count + 1) * self._length,
            values=_flat(values),
            rank=k,
            scale=compressed.scale,
            mass=compressed.mass,
            fitted_rows=compressed.fitted_rows,
            waves=None if compressed.waves is None else compressed.waves.take(places),
            wave_labels=compressed.wave_labels,
            nested=None
            if compressed.nested is None
            else np.arange(self._count).repeat(self._length),
            further=further and replace(further, slopes=further.slopes.take(places, axis=1)),
        )
        super().__init__(rows, design, by_wave, n_threads)
        self._stays = 1 - 1 / self._count
        self._z = values[:, :, :k]
        self._basis = _own_effects(compressed, order[0])  # (r, b): J = I − QQ'
        self._freedom = self._length - self._basis.shape[1]  # tr J
        waves = np.eye(self.n_waves)[self._waves[: self._length]] * values[0, 0, k]
        self._b = waves - self._basis @ (self._basis.T @ waves)  # (r, T): JB
        self._n = self._b.T @ self._b
        self.sweep_in_place(rows.values)
        rows.iota[:] = self.iota

    def _take_out_effects(self, rows: Array) -> Array:
        rows = rows - rows.mean(axis=0)
        rows -= self._basis @ (self._basis.T @ rows)
        return rows

    def _by_cluster(self, rows: Array) -> Array:
        return rows.reshape(self._count, self._length, -1)

    def _times(self, sigma2: float, wave_cov: Array | None, rows: Array) -> Array:
        """S·rows, for rows in the range of J."""
        if wave_cov is None:
            return sigma2 * rows
        out = (self._b @ wave_cov) @ (self._b.T @ rows)
        return out + sigma2 * rows if sigma2 else out

    @cached_property
    def _f(self) -> Array:
        """(kC, T): F' = z'B"""
        return self.by_wave(self.compressed.z).reshape(-1, self.n_waves)

    @cached_property
    def _ff(self) -> Array:
        return self._f.T @ self._f

    def half_stretched(self) -> Array:
        return self.polynomial(self.compressed.z, 1 + 1 / (2 * self._count), 0.5)

    def inverse_power(self, exponent: float) -> tuple[Array, Array]:
        """(I − H_c)^−s z_c = z_c((1 − 1/C)I − z_c'z_c)^−s, and the directions that are lost."""
        values, axes = np.linalg.eigh(self._z.swapaxes(1, 2) @ self._z)
        gaps = 1 - 1 / self._count - values
        live = gaps > SATURATION
        gain = live * np.where(live, gaps, 1) ** -exponent
        stretched = self._z @ ((axes * gain[:, None]) @ axes.swapaxes(1, 2))
        return _flat(stretched), axes.swapaxes(1, 2)[~live] * np.sqrt(values[~live, None])

    def leverages(self) -> Array:
        return super().leverages() + self._freedom / self._count

    def residuals(self, rows: Array, slopes: slice = slice(None)) -> Array:
        rows = _flat(self._take_out_effects(self._by_cluster(rows)))
        z = self.compressed.z
        rows[:, slopes] -= z @ (z.T @ rows[:, slopes])
        return rows

    def noise_trace(self, omega: Array, weighted: Array) -> float:
        return omega[0] * ((self._count - 1) * self._freedom - self.metric.size)

    def expect(
        self,
        inner: Array,
        outer: Array,
        sigma2: float,
        wave_cov: Array | None,
        gram: Array | None = None,
    ) -> Array:
        """Σ B'Ω_ccB = (C − 1)B'SB − B'Szz'B − B'zz'SB + ΣF(z'Σz)F'."""
        k = self.metric.size
        by_column = self._f.reshape(k, -1)
        mixing = sigma2 * np.eye(self.n_waves)  # B'S = mixing·B'
        if wave_cov is not None:
            mixing += self._n @ wave_cov
        if gram is None:
            gram = inner[0] * sigma2 * np.eye(k)
            if wave_cov is not None:
                gram += inner[0] * by_column @ (self._f @ wave_cov).reshape(k, -1).T
        half = inner[0] * mixing @ ((self._count - 1) / 2 * self._n - self._ff)
        half += self._f.T @ (gram @ by_column).reshape(self._f.shape) / 2
        return outer[0] * (half + half.T)

    def expect_own(
        self, rows: Array, inner: Array, sigma2: float, wave_cov: Array | None, gram: Array
    ) -> Array:
        q = rows.shape[1]
        alpha = inner + (inner.mean() - 2 * inner) / self._count
        sums = inner @ self.compressed.values.reshape(self._count, -1)
        mean = sums.reshape(self._length, -1)[:, : self.metric.size] / self._count
        parts = rows, inner, alpha, sigma2, wave_cov, mean, np.ascontiguousarray(gram)
        (half,) = self.sum(add_own_expectation, q, 3, [(q, padded(q))], *parts)
        return half[:, :q] + half[:, :q].T

    def expect_squares(self, sigma2: float, wave_cov: Array, gram: Array) -> Array:
        trace = sigma2 * self._freedom + np.vdot(wave_cov, self._n)
        return super().expect_squares(sigma2, wave_cov, gram) - trace / self._count

    def couplings(self, start: int, stop: int) -> tuple[Array, Array]:
        couplings, grams = super().couplings(start, stop)
        grams[1] -= self._n / self._count
        return couplings, grams

    def traces_at(self, tau2: float, forms: Forms) -> Array:
        """Ω = R − UWU', with R = (I − 11'/C) ⊗ S, U = [z, Sz] and W = [[−z'Sz, I], [I, 0]]."""
        if tau2 == 0 and forms.theta is None:
            return self._own_traces(forms)
        wave_cov = tau2 * np.eye(self.n_waves) if tau2 else None
        u = self._z
        w = np.eye(self.metric.size)
        if tau2:
            applied = self._times(1, wave_cov, u)
            w = np.block([[-_gram(u, applied), w], [w, 0 * w]])
            u = np.concatenate([u, applied], axis=2)
        return np.array([self._traces(forms, h, wave_cov, u, w) for h in range(len(forms))])

    def _own_traces(self, forms: Forms) -> Array:
        """For own parts alone under independent errors.

        With N = [z'a, a/√C], a_c'Mb_d is a_c'b_c where c = d, less N_aN_b' everywhere.
        """
        count = self._count
        width = self.metric.size + self._length

        def reach(rows: Array, part: slice) -> tuple[Array, Array]:
            """(q, _, r) and (q, _, k): a and z'a of some clusters."""
            a = self._by_cluster(rows)[part]
            return a.transpose(2, 0, 1).copy(), (a.swapaxes(1, 2) @ self._z[part]).swapaxes(0, 1)

        def add(span: Span) -> list[Array]:
            local = np.zeros((len(forms), 2))
            shared = np.zeros((len(forms), width, width))
            step = max(CHUNK_VALUES // (len(forms) * width), min(width, span[1] - span[0]))
            for start in range(*span, step):
                part = slice(start, min(start + step, span[1]))
                a, na = b, nb = reach(asked_for(forms.left), part)
                aa = ab = bb = _by_row(a, a)
                naa = nab = nbb = _by_row(na, na)
                left = right = np.concatenate([na, a / count**0.5], axis=2)
                if forms.right is not forms.left:
                    b, nb = reach(asked_for(forms.right), part)
                    ab, bb, nab, nbb = (
                        _by_row(*pair) for pair in ((a, b), (b, b), (na, nb), (nb, nb))
                    )
                    right = np.concatenate([nb, b / count**0.5], axis=2)
                shared += left.swapaxes(1, 2) @ right
                squares = (1 - 2 / count) * (aa * bb + ab * ab) - aa * nbb - bb * naa - 2 * ab * nab
                local += np.column_stack([ab.sum(axis=1), squares.sum(axis=1) / 2])
            return [local, shared]

        cost = 10 * len(forms) * width
        out, shared = add_up(map_slabs(add, count, cost, self.n_threads, len(forms) * width**2))
        out[:, 0] -= np.einsum("qjj->q", shared)
        out[:, 1] += np.einsum("qij,qij->q", shared, shared + shared.swapaxes(1, 2)) / 2
        return out

    @property
    def batch_size(self) -> int:
        return max(
            1, min(super().batch_size, TRACE_VALUES // (self.metric.size + self._length) ** 2)
        )

    def _traces(self, forms: Forms, h: int, wave_cov: Array | None, u: Array, w: Array) -> Array:
        """For the blocks A_c = P + (ab' + ba')/2."""
        count = self._count
        a, b = (asked_for(side)[:, h].reshape(count, -1) for side in (forms.left, forms.right))
        sa = self._times(1, wave_cov, a.T).T
        sb = self._times(1, wave_cov, b.T).T
        aa, ab, bb = (np.einsum("cr,cr->c", *pair) for pair in ((a, sa), (a, sb), (b, sb)))
        trace = ab.sum()  # Σ tr A_cS
        square = (ab @ ab + aa @ bb) / 2  # Σ tr (A_cS)²
        mean = (a.T @ sb + b.T @ sa) / (2 * count)  # of A_cS
        applied = np.stack([a, b], axis=2) @ (np.stack([b, a], axis=1) @ u / 2)  # AU

        if forms.theta is not None:
            omega = asked_for(forms.omega)[0]
            theta = omega * forms.theta[h]
            wave_theta = omega * asked_for(forms.wave_theta)[h]
            projector = np.eye(self._length) - self._basis @ self._basis.T
            pooled = self._times(1, wave_cov, self._times(theta, wave_theta, projector)).T  # PS
            trace += count * pooled.trace()
            square += count * np.vdot(pooled, pooled.T)
            square += 2 * np.vdot(sa.T, self._times(theta, wave_theta, sb.T))
            mean += pooled
            applied += self._times(theta, wave_theta, u)

        once = w @ _gram(u, applied)
        applied -= applied.mean(axis=0)
        twice = np.vdot(w, _gram(applied, self._times(1, wave_cov, applied)))
        square = (1 - 2 / count) * square + np.vdot(mean, mean.T) - 2 * twice
        return np.array([(1 - 1 / count) * trace - once.trace(), square + np.vdot(once, once.T)])


def _own_effects(compressed: CompressedRows, rows: Array) -> Array:
    """One cluster's Q."""
    if compressed.nested is None:
        return np.empty((len(rows), 0))
    further = compressed.further
    further = further and replace(further, slopes=further.slopes[:, rows])
    basis = level_basis(np.zeros(len(rows), np.int64), further, compressed.iota[rows])
    return basis[basis.any(axis=1)].T


def _flat(rows: Array) -> Array:
    return rows.reshape(-1, rows.shape[2])


def _gram(left: Array, right: Array) -> Array:
    return _flat(left).T @ _flat(right)


def _by_row(left: Array, right: Array) -> Array:
    return np.einsum("qcj,qcj->qc", left, right)
