"""CR0 to CR3: Σ u_c u_c', with each cluster's score u_c stretched by (I − H_c)^−s."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._engines.adjusted import adjust, adjust_for_sampling, saturated_directions
from .._engines.errors import Errors
from .._engines.forms import Forms, Ratio, in_batches
from .._engines.given import Given
from .._kernels.cells import cluster_products, cluster_squares
from .._moments.sums import Moments
from .._moments.two_way import dominant_grams
from .._progress import Progress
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
        given = self.given
        compressed = given.compressed
        doubtful = None
        if self.kind.exponent:
            scores, unseen = self.stretched_scores()
        else:
            scores = self._plain_scores()
            unseen = compressed.fitted_rows
            unseen = np.pad(unseen, [(0, 0), (0, self.rank - compressed.rank)])
            doubtful = saturated_directions(given.operators, lambda: self._tested_rows)
        dominant = None
        if self.moments.effects is not None and not self.moments.effects.exact:
            clusters = np.arange(self.moments.design.n_clusters)
            dominant = dominant_grams(compressed, clusters, has_effects=True)
        matrix = scores.swapaxes(1, 2) @ scores
        if self.kind.has_stata_factor:
            matrix *= stata_factor(self.moments)
        return Found(matrix, unseen=unseen, doubtful=doubtful, dominant=dominant)

    def _plain_scores(self) -> Array:
        compressed = self.given.compressed
        if self.rank == compressed.rank:
            return cluster_products(compressed.offsets, compressed.residuals, compressed.z)
        return self.given.operators.scores(self.given.tested(self.given.operators))

    @cached_property
    def _tested_rows(self) -> Array:
        return self.given.tested_rows(self.given.operators)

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
        shown = np.where(eigenrows.saturated, 1, 1 - eigenrows.leverage)
        return ~eigenrows.saturated * shown**-self.kind.exponent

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

    def stretched_scores(self) -> tuple[Array, Array]:
        operators = self.given.operators
        if self.kind == CR2 and operators.compressed.row_variance is not None:
            self._stretched, lost = adjust_for_sampling(operators, self._tested_rows)
        else:
            self._stretched, lost, _ = adjust(operators, self._tested_rows, self.kind.exponent)
        return operators.scores(self._stretched), lost

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        operators = self.given.operators
        errors = self.given.errors(operators)
        rows = self._stretched if self.kind.exponent else self._tested_rows
        batches = in_batches(left, right, errors.plain.stack_size, len(rows))
        out = np.empty((len(left), 5))
        with Progress(len(left), "tests' degrees of freedom") as progress:
            for places, contrasts, pairs in batches:
                traces = partial(self._traces_at, rows @ contrasts.T, pairs)
                out[places] = errors.five_traces(traces, ratio)
                progress.advance(len(places))
        return out

    def _traces_at(self, rows: Array, pairs: Array, errors: Errors) -> Array:
        """The few stretched clusters are taken one by one, against every cluster."""
        operators = self.given.operators
        offsets = operators.compressed.offsets
        stretched = cluster_squares(offsets, rows) > STRETCHED * rows.shape[1]
        light = rows * np.repeat(~stretched, np.diff(offsets))[:, None] if stretched.any() else rows
        out = errors.traces(Forms(pairs, light))
        counts = np.where(stretched, 1, 2)  # a pair of stretched clusters comes up twice
        a, b = pairs.T
        for c in np.flatnonzero(stretched):
            alone = np.zeros_like(rows)
            alone[offsets[c] : offsets[c + 1]] = rows[offsets[c] : offsets[c + 1]]
            found = cluster_products(
                offsets, operators.residual_covariance(alone, *errors.variances), rows
            )
            out[:, 0] += found[a, c, b]
            out[:, 1] += (
                (found[a, :, a] * found[b, :, b] + found[a, :, b] * found[b, :, a]) @ counts / 2
            )
        return out
