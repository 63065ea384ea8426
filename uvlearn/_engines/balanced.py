"""The operators in closed form, for a balanced panel with an effect for each period.

Every cluster has one unweighted row in each of the r levels of the one crossed factor, and the same
J. Then that factor needs no columns: M = (I − 11'/C) ⊗ J − zz'. S is one cluster's
σ²J + JBΛB'J. Arrays of rows have shape (C, r, _).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._effects.nested import level_basis
from .._linalg.tolerances import SATURATION
from .._moments.sums import CompressedRows
from .._regression.fit import Design
from .._typing import Array, asked_for
from .forms import Forms
from .operators import Operators

# Loadings have a mean square of 1, so a difference below this is rounding.
SAME_LOADINGS = 1e-12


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
    if compressed.nested is not None and np.ptp(compressed.nested[order], axis=1).any():
        return None
    if further is not None and np.ptp(further.slopes[:, order], axis=1).max() > SAME_LOADINGS:
        return None
    return order


class BalancedOperators(Operators):
    """Its rows are in the order of the levels, and free of leaks. ω is the same in all clusters."""

    def __init__(
        self, compressed: CompressedRows, design: Design, order: Array, by_wave: bool
    ) -> None:
        self._count, self._length = order.shape
        k = compressed.rank
        self._basis = _own_effects(compressed, order[0])  # (r, b): J = I − QQ'
        values = self._take_out_effects(compressed.values[order])
        values[:, :, k] = compressed.iota[order[0, 0]]
        rows = CompressedRows(
            offsets=np.arange(self._count + 1) * self._length,
            values=values.reshape(-1, values.shape[2]),
            rank=k,
            scale=compressed.scale,
            mass=compressed.mass,
            fitted_rows=compressed.fitted_rows,
            waves=None if compressed.waves is None else compressed.waves[order.ravel()],
            wave_labels=compressed.wave_labels,
        )
        super().__init__(rows, design, by_wave, None)
        self._z = np.ascontiguousarray(values[:, :, :k])
        waves = np.eye(self.n_waves)[self._waves[: self._length]] * values[0, 0, k]
        self._b = waves - self._basis @ (self._basis.T @ waves)  # (r, T): JB
        self._n = self._b.T @ self._b
        self._freedom = self._length - self._basis.shape[1]  # tr J

    @property
    def wave_counts(self) -> Array:
        return np.full(self._count, self.n_waves)

    @property
    def iota(self) -> Array:
        return self.compressed.iota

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
        """(T, Ck): F = B'z of each cluster, side by side."""
        return (self._b.T @ self._z).swapaxes(0, 1).reshape(self.n_waves, -1)

    @cached_property
    def _ff(self) -> Array:
        return self._f @ self._f.T

    def stretch(self, space: Array) -> Array:
        inside = self._z @ space
        stretched = self._z + inside @ (inside.swapaxes(1, 2) @ self._z) / 2
        return _flat(stretched)

    def half_stretched(self) -> Array:
        return self.stretch(np.eye(self.metric.size)) + _flat(self._z) / (2 * self._count)

    def inverse_power(self, exponent: float) -> tuple[Array, Array]:
        """(I − H_c)^−s z_c = z_c((1 − 1/C)I − z_c'z_c)^−s, and the directions that are lost."""
        values, axes = np.linalg.eigh(self._z.swapaxes(1, 2) @ self._z)
        gaps = 1 - 1 / self._count - values
        live = gaps > SATURATION
        gain = live * np.where(live, gaps, 1) ** -exponent
        stretched = self._z @ ((axes * gain[:, None]) @ axes.swapaxes(1, 2))
        return _flat(stretched), axes.swapaxes(1, 2)[~live] * np.sqrt(values[~live, None])

    def leverages(self) -> Array:
        return np.einsum("crk,crk->c", self._z, self._z) + self._freedom / self._count

    def residuals(self, rows: Array, slopes: slice = slice(None)) -> Array:
        rows = _flat(self._take_out_effects(self._by_cluster(rows)))
        z = _flat(self._z)
        rows[:, slopes] -= z @ (z.T @ rows[:, slopes])
        return rows

    def project(
        self, omega: Array, sigma2: float, wave_cov: Array | None, *, power: int = 1
    ) -> Array:
        return _gram(self._z * omega[:, None, None], self._times(sigma2, wave_cov, self._z))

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
        by_column = self._f.reshape(-1, k)
        mixing = sigma2 * np.eye(self.n_waves)  # B'S = mixing·B'
        if wave_cov is not None:
            mixing += self._n @ wave_cov
        if gram is None:
            gram = inner[0] * sigma2 * np.eye(k)
            if wave_cov is not None:
                gram += inner[0] * by_column.T @ (wave_cov @ self._f).reshape(-1, k)
        half = inner[0] * mixing @ ((self._count - 1) / 2 * self._n - self._ff)
        half += (by_column @ gram).reshape(self._f.shape) @ self._f.T / 2
        return outer[0] * (half + half.T)

    def expect_own(
        self, rows: Array, inner: Array, sigma2: float, wave_cov: Array | None, gram: Array
    ) -> Array:
        """Ω_cc = α_cS − z_cu_c'S − Su_cz_c' + z_c(z'Σz)z_c', where u is κz less its mean."""
        a = self._by_cluster(rows)
        applied = self._times(sigma2, wave_cov, a)
        alpha = inner + (inner.mean() - 2 * inner) / self._count
        u = self._z * inner[:, None, None]
        u -= u.mean(axis=0)
        reach = self._z.swapaxes(1, 2) @ a
        half = _gram(a * alpha[:, None, None], applied) / 2
        half += _gram(reach, gram @ reach / 2 - u.swapaxes(1, 2) @ applied)
        return half + half.T

    def expect_squares(self, sigma2: float, wave_cov: Array, gram: Array) -> Array:
        trace = sigma2 * self._freedom + np.vdot(wave_cov, self._n)
        change = self._z @ gram - 2 * self._times(sigma2, wave_cov, self._z)
        return (1 - 1 / self._count) * trace + np.einsum("crk,crk->c", self._z, change)

    def wave_weights(self, left: Array, right: Array, own: Array | None) -> tuple[Array, Array]:
        """M spreads a_c over the clusters d as (δ_cd − 1/C)a_c − z_d n_c."""
        k = self.metric.size
        by_waves = np.zeros((len(left), 2, self.n_waves, self.n_waves))
        by_columns = np.zeros((len(left), k, k))
        f = self._f.reshape(self.n_waves, -1, k)

        def sums(contrast: Array) -> tuple[Array, Array, Array, Array]:
            a = (asked_for(own) @ contrast).reshape(self._count, -1)
            reach = np.einsum("crk,cr->ck", self._z, a)
            waves = a @ self._b
            fitted = np.einsum("tck,ck->ct", f, reach) - (1 - 1 / self._count) / 2 * waves
            return (f @ contrast).T, waves, fitted, reach

        for h, contrast in enumerate(left):
            whole, waves, fitted, reach = first = sums(contrast)
            whole2, waves2, fitted2, reach2 = first if left is right else sums(right[h])
            by_waves[h, 0] = whole.T @ whole2
            by_waves[h, 1] = fitted.T @ waves2 + waves.T @ fitted2
            by_columns[h] = reach.T @ reach2
        return by_waves, by_columns

    def couplings(self, start: int, stop: int) -> tuple[Array, Array]:
        """N is the same in all clusters, so each may have the mean of N − 2FF'."""
        couplings = self._b.T @ self._z[start:stop]
        mean = ((self._count - 1) * self._n - 2 * self._ff) / self._count
        shape = 2, stop - start, self.n_waves, self.n_waves
        return couplings, np.broadcast_to(np.array([self._n, mean])[:, None], shape)

    def traces_at(self, tau2: float, forms: Forms) -> Array:
        """Ω = R − UWU', with R = (I − 11'/C) ⊗ S, U = [z, Sz] and W = [[−z'Sz, I], [I, 0]]."""
        wave_cov = tau2 * np.eye(self.n_waves) if tau2 else None
        u = self._z
        w = np.eye(self.metric.size)
        if tau2:
            applied = self._times(1, wave_cov, u)
            w = np.block([[-_gram(u, applied), w], [w, 0 * w]])
            u = np.concatenate([u, applied], axis=2)
        return np.array([self._traces(forms, h, wave_cov, u, w) for h in range(len(forms))])

    def _traces(self, forms: Forms, h: int, wave_cov: Array | None, u: Array, w: Array) -> Array:
        """For the blocks A_c = P + (ab' + ba')/2."""
        count = self._count
        left = asked_for(forms.left)
        a = left[:, h].reshape(count, -1)
        b = a if forms.right is left else asked_for(forms.right)[:, h].reshape(count, -1)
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
