"""Least squares of any mixture of y and D on the instruments, from one fit's sums."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fit.problem import Problem
from .._inference.contrasts import Contrasts
from .._inference.wald import joint_test
from .._model.fitted import Fitted
from .._model.specification import Options
from .._moments.combinations import combine, make_probes
from .._regression.first_read import FirstRead
from .._results.tests import WaldTestResult, wald_test_result
from .._typing import Array, asked_for
from .inversion import Intervals, invert
from .stages import Stages, whitening

# So many residuals are mixed at a time.
CHUNK_VALUES = 2**23
# Values of b about each centre, evenly spread in their angle.
ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 23)[1:-1]
# A probe's scale is at least this share of its column's spread, as a first stage may be perfect.
SMALLEST_SCALE = 2.0**-10


@dataclass(eq=False)
class ReducedForm:
    """For one outcome. The probes mix y − Dβ and the columns of D, each over its scale."""

    probes: Fitted
    instruments: list[int]
    slopes: Array  # (q,): β
    scales: Array  # (1 + q,)
    _stages: dict[str, Fitted] = field(default_factory=dict, init=False)
    _traces: dict[object, Any] = field(default_factory=dict, init=False)
    _sets: dict[float, tuple[Intervals, bool]] = field(default_factory=dict, init=False)

    def _mixed(self, weights: Array, outcomes: list[str], many: bool) -> Fitted:
        names = replace(self.probes.names, outcomes=outcomes, many_outcomes=many)
        moments, mixture = combine(self.probes.moments, weights)
        mixed = replace(self.probes, moments=moments, names=names)
        mixed.given.share_design(self.probes.given, mixture)
        mixed.given.traces = self._traces
        return mixed

    def first_stage(self, column: int, name: str) -> Fitted:
        if name not in self._stages:
            weights = np.diag(self.scales)[[1 + column]]
            self._stages[name] = self._mixed(weights, [name], many=False)
        return self._stages[name]

    def _test(self, mixed: Fitted, combinations: Array | None = None) -> WaldTestResult:
        """Of all the instruments, or of some combinations of their coefficients."""
        contrasts = mixed.contrasts(np.eye(len(mixed.names.features))[self.instruments])
        weights = contrasts.weights if combinations is None else combinations @ contrasts.weights
        return quiet_joint_test(mixed, Contrasts(contrasts.names, weights))

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """W, and W times the instruments' coefficients for each column of D over its scale."""
        fit = self.probes.moments.fit
        white = whitening(fit, self.instruments)
        return white, white @ fit.coef[1 : 1 + len(self.slopes)][:, self.instruments].T

    def _leftover_test(self, weights: Array, explaining: Array) -> WaldTestResult:
        """Whether the instruments explain more of a mixture than some fitted columns of D do."""
        white, _ = self._whitened
        others = np.linalg.qr(explaining, mode="complete")[0][:, explaining.shape[1] :]
        mixed = self._mixed(weights[None], ["y - Db"], many=False)
        return self._test(mixed, others.T @ white)

    @cached_property
    def overidentification(self) -> WaldTestResult:
        """With the other instruments, D̂ spans them all, so the regression is that of the probes."""
        return self._leftover_test(np.eye(len(self.scales))[0] * self.scales, self._whitened[1])

    def conditional_strength(self, column: int) -> WaldTestResult:
        """The same test for the instrumental regression of one column of D on the others."""
        fitted = self._whitened[1]
        others = np.delete(fitted, column, axis=1)
        slopes = np.linalg.lstsq(others, fitted[:, column], rcond=None)[0]
        return self._leftover_test(np.append(0, np.insert(-slopes, column, 1)), others)

    def strength(self, first_stage: Fitted) -> WaldTestResult:
        test = self._test(first_stage)
        if first_stage.inference.perfect[0]:
            return replace(test, statistic=np.inf, pvalue=0.0, notes=(), _brief=None)
        return test

    def effective_f(self, first_stage: Fitted) -> float:
        """Montiel Olea and Pflueger's π'Qπ / tr VQ."""
        if first_stage.inference.perfect[0]:
            return np.inf
        fit = first_stage.moments.fit
        white = whitening(fit, self.instruments)
        cov = first_stage.coefficients.cov[0][np.ix_(self.instruments, self.instruments)]
        noise = np.trace(white @ cov @ white.T)
        inference = first_stage.inference
        along = white @ fit.basis[self.instruments] * fit.unit[0]
        for rival in inference.covariance.found.rivals:  # a test takes the largest
            noise = np.fmax(noise, np.trace(along @ rival[0] @ along.T))
        signal = np.sum((white @ fit.coef[0, self.instruments]) ** 2)
        return float(signal / noise) if noise > 0 else np.nan

    def test(self, value: Array) -> WaldTestResult:
        """Of y − Db."""
        weights = np.append(1, self.slopes - value) * self.scales
        return self._test(self._mixed(weights[None], ["y - Db"], many=False))

    def _pvalues(self, angles: Array) -> Array:
        """At b = β + tan(angle) times the ratio of the scales."""
        weights = np.column_stack([np.cos(angles), -np.sin(angles)])
        rows = self.probes.moments.compressed
        size = 0 if rows is None else len(rows.values)
        found = []
        for part in np.array_split(
            weights, min(len(weights), 1 + len(weights) * size // CHUNK_VALUES)
        ):
            mixed = self._mixed(part, ["y - Db"] * len(part), many=True)
            # A perfect fit leaves no doubt, unless the instruments have no part in it.
            is_sure = mixed.inference.perfect & (part[:, 1] != 0)
            found.append(np.where(is_sure, 0, self._test(mixed).pvalue))
        return np.concatenate(found)

    def confidence_set(self, confidence_level: float, stderr: float) -> tuple[Intervals, bool]:
        """Also whether some values had no test. `stderr` is that of β, as a guide to the scan."""
        if confidence_level not in self._sets:
            ratio = self.scales[0] / self.scales[1]
            grid = self._grid(stderr / ratio)
            angles, has_gaps = invert(self._pvalues, grid, 1 - confidence_level)
            ends = np.reshape(angles, (-1, 2))
            values = self.slopes[0] + ratio * np.tan(ends)
            values = np.where(np.abs(ends) == np.pi / 2, np.copysign(np.inf, ends), values)
            self._sets[confidence_level] = tuple(map(tuple, values.tolist())), has_gaps
        return self._sets[confidence_level]

    def _grid(self, stderr: float) -> Array:
        """Angles over the whole line, and closer where the estimate or its variance is least."""
        moments = self.probes.moments
        of_outcome, other, joined = moments.residuals.total_squares[:3] * moments.fit.unit[:3] ** 2
        centres = [(0.0, 1.0), (0.0, 3 * stderr)]
        if other > 1e-12 * of_outcome:
            slope = (joined - of_outcome - other) / (2 * other)
            centres.append((slope, np.sqrt(max(of_outcome / other - slope**2, 0))))
        tangents = np.concatenate([centre + width * np.tan(ANGLES) for centre, width in centres])
        inner = np.arctan(tangents[np.isfinite(tangents)]).round(12)
        return np.unique([-np.pi / 2, *inner, np.pi / 2])


def quiet_joint_test(fitted: Fitted, contrasts: Contrasts) -> WaldTestResult:
    """That the contrasts are zero. Its notes are not warned of."""
    zeros = np.zeros((len(fitted.names.outcomes), len(contrasts.weights)))
    names = contrasts.names
    test = joint_test(fitted.inference, contrasts._replace(names=names[: zeros.shape[1]]), zeros)
    return wald_test_result(fitted.inference, test, names, fitted.names.axis)


def fit_reduced_forms(
    problem: Problem, stages: Stages, second: Fitted, options: Options
) -> list[ReducedForm]:
    """One for each outcome."""
    solution = stages.solution
    count = solution.slopes.shape[1]
    D = problem.data.block.X[:, :count]
    exogenous = replace(problem, data=asked_for(problem.instruments), instruments=None)
    probes = make_probes(1 + count, 4 if second.choice.dof == "rv1" else 2)
    reduced = []
    for outcome, slopes in enumerate(solution.slopes):
        scales = np.append(second.moments.fit.unit[outcome], _scales(stages.read, count))
        mixed = np.column_stack([stages.errors[:, outcome], D]) @ (probes / scales).T
        fitted = options.fit(exogenous.with_outcomes(mixed))
        reduced.append(ReducedForm(fitted, solution.instruments, slopes, scales))
    return reduced


def _scales(read: FirstRead, count: int) -> Array:
    """Powers of two, so that a first stage comes back from its probe without rounding."""
    spread = np.sqrt(read.fit.total_squares[-count:] / read.design.n_rows)
    return read.fit.unit[-count:] * 2 ** np.ceil(np.log2(np.maximum(SMALLEST_SCALE * spread, 1)))
