"""CR0 to CR3: Σ u_c u_c', with each cluster's score u_c stretched by (I − H_c)^−s."""

from functools import partial

import numpy as np

from .._engines.adjusted import adjust, adjust_for_sampling
from .._kernels.cells import cluster_products, cluster_squares
from .._moments.sums import Moments
from .._moments.two_way import dominant_grams
from .._typing import Array
from .base import SINGLE_ROW, AddClusters, Covariance

# Where a cluster's weights have squares beyond this, its terms would cancel in the traces.
STRETCHED = 100


def stata_factor(moments: Moments) -> float:
    n, clusters = moments.n_rows, moments.n_clusters
    k = int(moments.fit.kept.sum()) + (0 if moments.effects is None else moments.effects.counted)
    # Redundant levels count in k, so it can reach n while residuals are left.
    return clusters / (clusters - 1) * (n - 1) / (n - k if n > k else moments.design.residual_dof)


class LiangZeger(Covariance):
    exponent = 0.0
    why_not = SINGLE_ROW

    def correction(self) -> float:
        return 1

    def estimate(self) -> Array:
        compressed, effects = self.given.compressed, self.moments.effects
        if self.exponent and compressed.z_is_all:
            eigenrows = self.given.eigenrows
            self.unseen = eigenrows.factor[eigenrows.saturated]
            stretched = self._stretch()[:, None] * eigenrows.residuals
            scores = cluster_products(eigenrows.offsets, stretched, eigenrows.factor)
        else:
            if self.exponent == 0.5 and compressed.row_variance is not None:
                self._rows, lost = adjust_for_sampling(self.given.operators)
            else:
                self._rows, lost, _ = adjust(self.given.operators, compressed.z, self.exponent)
            scores = cluster_products(compressed.offsets, compressed.residuals, self._rows)
            if self.exponent:
                self.unseen = lost
            else:
                self.unseen, self.doubtful = compressed.fitted_rows, lost
        if effects is not None and not effects.exact:
            self.dominant = dominant_grams(compressed, np.arange(self.moments.design.n_clusters))
        return self.correction() * (scores.swapaxes(1, 2) @ scores)

    def _stretch(self) -> Array:
        eigenrows = self.given.eigenrows
        return (
            ~eigenrows.saturated
            * np.where(eigenrows.saturated, 1, 1 - eigenrows.leverage) ** -self.exponent
        )

    def traces(self, left: Array, right: Array, with_tau: bool) -> Array:
        """Without the correction, which no degrees of freedom depend on."""
        if self.given.compressed.z_is_all:
            return self._plain_traces(np.ascontiguousarray(left), np.ascontiguousarray(right))
        operators, parts = self.given.operators, []
        for start in range(0, len(left), operators.batch_size):
            part = slice(start, start + operators.batch_size)
            a = self._rows @ left[part].T
            b = a if left is right else self._rows @ right[part].T
            parts.append(operators.five_traces(partial(self._traces_at, a, b), with_tau))
        return np.vstack(parts)

    def _plain_traces(self, left: Array, right: Array) -> Array:
        stretch = self._stretch()

        def adder(batch: slice) -> AddClusters:
            return lambda traces, start, stop: traces.add_sandwich(
                start, stop, stretch, left[batch], right[batch]
            )

        return self.cluster_traces(self.given.eigenrows, len(left), adder)

    def _traces_at(self, a: Array, b: Array, effects: float) -> Array:
        """The few stretched clusters are taken one by one, against every cluster."""
        operators, offsets = self.given.operators, self.given.compressed.offsets
        sizes = np.maximum(cluster_squares(offsets, a), cluster_squares(offsets, b))
        stretched = sizes > STRETCHED * a.shape[1]
        if not stretched.any():
            return operators.traces_at(effects, (a, b), None)
        light = np.repeat(~stretched, np.diff(offsets))[:, None]
        out, q = operators.traces_at(effects, (a * light, b * light), None), a.shape[1]
        both, counts = np.hstack([a, b]), np.where(stretched, 1, 2)
        for c in np.flatnonzero(stretched):
            own = np.zeros_like(both)
            own[offsets[c] : offsets[c + 1]] = both[offsets[c] : offsets[c + 1]]
            spread = operators.residual_covariance(own, effects)
            same = np.add.reduceat(both * spread, offsets[:-1])
            crossed = np.add.reduceat(np.hstack([b, a]) * spread, offsets[:-1])
            out[:, 0] += crossed[c, :q]
            out[:, 1] += counts @ (same[:, :q] * same[:, q:] + crossed[:, :q] * crossed[:, q:]) / 2
        return out


class Stata(LiangZeger):
    def correction(self) -> float:
        return stata_factor(self.moments)


class BellMcCaffrey(LiangZeger):
    exponent = 0.5
    why_not = "a single cluster determines it, so no residual shows that cluster's error. {remedy}"


class Jackknife(BellMcCaffrey):
    exponent = 1.0
