"""What a fit keeps, and the tests that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance.table import METHODS
from .._engines.given import Given
from .._exceptions import check_option, warn
from .._fit.choice import Choice
from .._fit.plan import Plan, plan_route
from .._fit.run import infer
from .._inference.contrasts import Contrasts, read_contrasts, read_values
from .._inference.estimates import Estimates, Inference, explain
from .._inference.lost_levels import explain_lost_levels
from .._inference.wald import joint_test
from .._inputs import Names
from .._kernels.inference import Problem
from .._moments.second_read import Reading
from .._moments.sums import Moments
from .._results.student import ALTERNATIVES
from .._results.tests import TTestResult, WaldTestResult, t_test_result, wald_test_result
from .._typing import Array


class Tests:
    """Tests of any contrast, given an `inference` and the `names`."""

    names: Names

    @property
    def inference(self) -> Inference:
        raise NotImplementedError

    def contrasts(self, contrast: Any) -> Contrasts:
        return read_contrasts(contrast, self.names, self.inference.fit.has_intercept)

    @cached_property
    def coefficients(self) -> Estimates:
        """Without their degrees of freedom, unless those might be the problem."""
        estimates = self.inference.examine(self.contrasts(None))
        return (
            self.inference.with_dof(estimates) if self.inference.reference.may_fail else estimates
        )

    @cached_property
    def tested_coefficients(self) -> Estimates:
        done = self.inference.reference.may_fail
        return self.coefficients if done else self.inference.with_dof(self.coefficients)

    @cached_property
    def shown(self) -> Estimates:
        """What summaries and tables show."""
        if self.names.shown is None:
            return self.tested_coefficients
        return self.inference.with_dof(self.inference.examine(self.contrasts(self.names.shown)))

    def shown_tests(self) -> TTestResult:
        """The fit has given their warnings."""
        if self.names.shown is None:
            return self.t_test(None, 0, "two-sided")
        zeros = np.zeros(self.shown.estimate.shape)
        return t_test_result(self.inference, self.shown, zeros, "two-sided", self.names.axis)

    def t_test(self, contrast: Any, value: Any, alternative: str) -> TTestResult:
        check_option("alternative", alternative, ALTERNATIVES)
        inference = self.inference
        if contrast is None:
            estimates = self.tested_coefficients
            values = read_values(value, estimates.estimate.shape)
            # The fit has warned of all else.
            if self.names.shown is not None:
                warn(inference.warnings(estimates))
            elif estimates.problems is not self.coefficients.problems:
                new = np.where(estimates.problems == Problem.NO_DOF, Problem.NO_DOF, 0)
                warn(inference.explain(estimates.names, new))
        else:
            contrasts = self.contrasts(contrast)
            values = contrasts.null_values(value, len(self.names.outcomes))
            estimates = inference.with_dof(inference.examine(contrasts))
            warn(inference.warnings(estimates))
        return t_test_result(inference, estimates, values, alternative, self.names.axis)

    def wald_test(self, contrast: Any, value: Any) -> WaldTestResult:
        if contrast is None:
            fit = self.inference.fit
            contrast = np.eye(len(fit.kept) - 1)[fit.kept[:-1]]
        contrasts = self.contrasts(contrast)
        values = contrasts.null_values(value, len(self.names.outcomes))
        test = joint_test(self.inference, contrasts, values)
        warn(test.warnings)
        return wald_test_result(self.inference, test, contrasts.names, self.names.axis)

    def per_outcome(self, values: Array) -> Any:
        """A copy, without the axis of outcomes where y had none."""
        return values.copy() if self.names.many_outcomes else values[0].copy()


@dataclass(eq=False)
class Fitted(Tests):
    """All that a stored model holds. The covariance is rebuilt from it on first use."""

    moments: Moments
    choice: Choice
    names: Names
    psd: bool
    gives_tests: bool
    n_threads: int | None
    n_missing: int  # rows that a formula dropped
    reading: Reading | None = field(default=None, init=False)

    @property
    def plan(self) -> Plan:
        return Plan(self.choice, self.reading, plan_route(self.moments, self.choice.cov_type))

    @cached_property
    def given(self) -> Given:
        return Given(self.moments, self.names, self.n_threads)

    @cached_property
    def inference(self) -> Inference:
        return infer(self.given, [self.choice], self.psd)[0]

    @property
    def is_clustered(self) -> bool:
        return METHODS[self.choice.cov_type].clustered

    @property
    def n_clusters(self) -> int:
        return self.moments.n_clusters if self.is_clustered else self.moments.n_rows

    @property
    def effect_names(self) -> list[str]:
        """As a formula has them, with any slopes."""
        names = list(self.names.absorb)
        for basis in () if self.moments.effects is None else self.moments.effects.slopes:
            names[basis.factor] = f"{self.names.absorb[basis.factor]}[{', '.join(basis.variables)}]"
        return names

    def describe_weights(self) -> str:
        return f"{self.names.weights} ({'sampling' if self.names.sampling else 'precision'})"

    def cautions(self) -> list[str]:
        """The warnings that concern the model rather than one coefficient."""
        lost = explain_lost_levels(self.names, self.moments.fit)
        return self.names.cautions + self.choice.cautions(self.moments.design) + lost

    def warnings(self) -> list[str]:
        if self.gives_tests:
            estimates = self.coefficients if self.names.shown is None else self.shown
            return self.cautions() + self.inference.warnings(estimates)
        return self.names.cautions

    def components(self) -> dict[str, Any]:
        return {
            name: values if name in ("clusters", "waves") else self.per_outcome(values)
            for name, values in self.inference.covariance.components().items()
        }

    def r_squared(self) -> Array:
        """Within the absorbed effects; about zero where there is no intercept."""
        return self._explained(self.moments.fit.total_squares)

    def overall_r_squared(self) -> Array:
        effects = self.moments.effects
        return self.r_squared() if effects is None else self._explained(effects.total_squares)

    def _explained(self, total: Array) -> Array:
        total = np.where(total > self.moments.fit.rounding, total, np.nan)
        return np.maximum(1 - self.moments.residuals.totals[0] / total, 0)
