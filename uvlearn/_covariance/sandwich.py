"""CR0 to CR3: Σ u_c u_c', with each cluster's score u_c stretched by (I − H_c)^−s."""

import numpy as np

from .._kernels.systems import cluster_scores
from .._typing import Array
from .base import ONE_CLUSTER_REMEDY, AddClusters, Covariance


class LiangZeger(Covariance):
    exponent = 0.0
    why_not = (
        "it rests on a single row, whose residual is zero by construction. "
        'Drop that row and its dummy, or use cov_type="uv1"'
    )

    def correction(self) -> float:
        return 1

    def estimate(self) -> Array:
        factors = self.moments.factors
        assert factors is not None
        saturated = factors.saturated
        if self.exponent:
            self.unseen = factors.factor[saturated]
        else:
            self.unseen, self.doubtful = factors.fitted_rows, factors.factor[saturated]
        stretch = np.where(saturated, 1, 1 - factors.leverage) ** -self.exponent
        self._adjustment = ~saturated * stretch * np.sqrt(self.correction())
        scores = cluster_scores(
            factors.offsets, factors.factor, self._adjustment, factors.residuals
        )
        return scores.transpose(0, 2, 1) @ scores

    def traces(self, left: Array, right: Array) -> Array:
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)

        def adder(batch: slice) -> AddClusters:
            return lambda traces, start, stop: traces.add_sandwich(
                start, stop, self._adjustment, left[batch], right[batch]
            )

        return self.factor_traces(len(left), adder)


class Stata(LiangZeger):
    def correction(self) -> float:
        # Absorbed effects count as one parameter, as in fixest and reghdfe.
        design = self.moments.design
        n, k, clusters = int(design.rows.sum()), design.rank + design.absorbs, design.n_clusters
        return clusters / (clusters - 1) * (n - 1) / (n - k)


class BellMcCaffrey(LiangZeger):
    exponent = 0.5
    why_not = (
        "a single cluster determines it, so no residual shows that cluster's error. "
        + ONE_CLUSTER_REMEDY
    )


class Jackknife(BellMcCaffrey):
    exponent = 1.0
