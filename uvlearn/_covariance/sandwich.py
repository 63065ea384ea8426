"""CR0 to CR3: Σ u_c u_c', with each cluster's score u_c stretched by (I − H_c)^−s."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._engines.adjusted import adjust, adjust_for_sampling, saturated_directions
from .._engines.balanced import BalancedOperators
from .._engines.forms import Forms, Ratio
from .._engines.given import Given
from .._engines.operators import Operators
from .._kernels.cells import cluster_products, cluster_squares
from .._moments.sums import Moments
from .._moments.two_way import dominant_grams
from .._routes import Route
from .._typing import Array
from .base import SINGLE_ROW, AddClusters, Covariance, Found

# Where a cluster's weights have squares beyond this, its terms would cancel in the traces.
STRETCHED = 100
ONE_CLUSTER = "a single cluster determines it, so no residual shows that cluster's error. {remedy}"


def stata_factor(moments: Moments) -> float:
    n = moments.n_rows
    clusters = moments.n_clusters
    k = int(moments.fit.kept.sum()) + (0 if moments.effects is None else moments.effects.counted)
    # Redundant levels count in k, so it can reach n while residuals are left.
    return clusters / (clusters - 1) * (n - 1) / (n - k if n > k else moments.design.residual_dof)


@dataclass(frozen=True)
class Kind:
    exponent: float
    has_stata_factor: bool = False


CR0 = Kind(0)
CR1 = Kind(0, has_stata_factor=True)
CR2 = Kind(0.5)
CR3 = Kind(1)


class Sandwich(Covariance):
    """The traces are without Stata's factor, which no degrees of freedom depend on."""

    def __init__(self, given: Given, route: Route, kind: Kind) -> None:
        self.kind = kind
        self.why_not = ONE_CLUSTER if kind.exponent else SINGLE_ROW
        super().__init__(given, route)

    def estimate(self) -> Found:
        compressed = self.given.compressed
        doubtful = None
        if self.kind.exponent:
            scores, unseen = self.stretched_scores()
        else:
            scores = cluster_products(compressed.offsets, compressed.residuals, compressed.z)
            unseen = compressed.fitted_rows
            doubtful = saturated_directions(self.given.operators)
        dominant = None
        if self.moments.effects is not None and not self.moments.effects.exact:
            clusters = np.arange(self.moments.design.n_clusters)
            dominant = dominant_grams(compressed, clusters, has_effects=True)
        matrix = scores.swapaxes(1, 2) @ scores
        if self.kind.has_stata_factor:
            matrix *= stata_factor(self.moments)
        return Found(matrix, unseen=unseen, doubtful=doubtful, dominant=dominant)

    def stretched_scores(self) -> tuple[Array, Array]:
        """(m, C, k): the scores; and the directions that one cluster determines."""
        raise NotImplementedError


class EigenrowSandwich(Sandwich):
    """Where z is all of Z, in the eigenvectors of each H_c."""

    def stretched_scores(self) -> tuple[Array, Array]:
        eigenrows = self.given.eigenrows
        stretched = self._stretch()[:, None] * eigenrows.residuals
        scores = cluster_products(eigenrows.offsets, stretched, eigenrows.factor)
        return scores, eigenrows.factor[eigenrows.saturated]

    def _stretch(self) -> Array:
        eigenrows = self.given.eigenrows
        left = np.where(eigenrows.saturated, 1, 1 - eigenrows.leverage)
        return ~eigenrows.saturated * left**-self.kind.exponent

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        stretch = self._stretch()
        left = np.ascontiguousarray(left)
        right = np.ascontiguousarray(right)

        def adder(batch: slice) -> AddClusters:
            return lambda traces, start, stop: traces.add_sandwich(
                start, stop, stretch, left[batch], right[batch]
            )

        return self.cluster_traces(self.given.eigenrows, len(left), adder)


class OperatorSandwich(Sandwich):
    """With crossed effects or sampling weights."""

    @cached_property
    def _operators(self) -> Operators:
        if self.route.balanced is None:
            return self.given.operators
        return self.given.for_route(self.route, by_wave=False)

    def stretched_scores(self) -> tuple[Array, Array]:
        compressed = self.given.compressed
        if isinstance(self._operators, BalancedOperators):
            self._stretched, lost = self._operators.inverse_power(self.kind.exponent)
        elif self.kind == CR2 and compressed.row_variance is not None:
            self._stretched, lost = adjust_for_sampling(self.given.operators)
        else:
            self._stretched, lost, _ = adjust(
                self.given.operators, compressed.z, self.kind.exponent
            )
        return self._operators.scores(self._stretched), lost

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        operators = self._operators
        rows = self._stretched if self.kind.exponent else operators.compressed.z
        parts = []
        for start in range(0, len(left), operators.batch_size):
            part = slice(start, start + operators.batch_size)
            a = rows @ left[part].T
            b = a if left is right else rows @ right[part].T
            parts.append(operators.five_traces(partial(self._traces_at, a, b), ratio))
        return np.vstack(parts)

    def _traces_at(self, a: Array, b: Array, tau2: float) -> Array:
        """The few stretched clusters are taken one by one, against every cluster."""
        operators = self._operators
        offsets = operators.compressed.offsets
        q = a.shape[1]
        sizes = np.maximum(cluster_squares(offsets, a), cluster_squares(offsets, b))
        stretched = sizes > STRETCHED * q
        if not stretched.any():
            return operators.traces_at(tau2, Forms(a, b))
        light = np.repeat(~stretched, np.diff(offsets))[:, None]
        out = operators.traces_at(tau2, Forms(a * light, b * light))
        both = np.hstack([a, b])
        counts = np.where(stretched, 1, 2)  # a pair of stretched clusters comes up twice
        for c in np.flatnonzero(stretched):
            alone = np.zeros_like(both)
            alone[offsets[c] : offsets[c + 1]] = both[offsets[c] : offsets[c + 1]]
            spread = operators.residual_covariance(alone, tau2)
            same = np.add.reduceat(both * spread, offsets[:-1])
            crossed = np.add.reduceat(np.hstack([b, a]) * spread, offsets[:-1])
            out[:, 0] += crossed[c, :q]
            out[:, 1] += counts @ (same[:, :q] * same[:, q:] + crossed[:, :q] * crossed[:, q:]) / 2
        return out
