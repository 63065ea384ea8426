"""Tests of any contrast, from an inference and the names of its coefficients."""

from functools import cached_property
from typing import Any

import numpy as np

from .._exceptions import check_option, warn
from .._inference.contrasts import Contrasts, FunctionContrastError, read_contrasts, read_values
from .._inference.estimates import Estimates, Inference
from .._inference.wald import joint_test
from .._inputs import Names
from .._results import student
from .._results.tests import TTestResult, WaldTestResult, t_test_result, wald_test_result
from .._typing import Array
from .._wording import list_names

# A denominator is clearly away from zero where its own test has a p-value below this.
CLEAR = 0.01


class Tests:
    """Tests of any contrast, given an `inference` and the `names`."""

    names: Names

    @property
    def inference(self) -> Inference:
        raise NotImplementedError

    def inference_for(self, weights: Array) -> Inference:
        """One that can test these contrasts."""
        return self.inference

    @cached_property
    def _of_coefficients(self) -> tuple[Inference, Contrasts]:
        contrasts = self.contrasts(None)
        return self.inference_for(contrasts.weights), contrasts

    def contrasts(self, contrast: Any) -> Contrasts:
        return read_contrasts(contrast, self.names, self.inference.fit.has_intercept)

    @cached_property
    def coefficients(self) -> Estimates:
        """Without their degrees of freedom, unless those might be the problem."""
        inference, contrasts = self._of_coefficients
        estimates = inference.examine(contrasts)
        return inference.with_dof(estimates) if inference.reference.may_fail else estimates

    @cached_property
    def tested_coefficients(self) -> Estimates:
        inference = self._of_coefficients[0]
        done = inference.reference.may_fail
        return self.coefficients if done else inference.with_dof(self.coefficients)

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
        check_option("alternative", alternative, student.ALTERNATIVES)
        if contrast is None:
            inference = self._of_coefficients[0]
            estimates = self.tested_coefficients
            values = read_values(value, estimates.estimate.shape)
            # The fit has warned of all else.
            if self.names.shown is not None:
                warn(inference.warnings(estimates))
            elif not inference.reference.may_fail and np.count_nonzero(estimates.problems):
                new = np.where(
                    estimates.problems > self.coefficients.problems, estimates.problems, 0
                )
                warn(inference.explain(estimates.names, new))
            return t_test_result(inference, estimates, values, alternative, self.names.axis)

        tangents = self._tangents(contrast)
        values = tangents[0].null_values(value, len(self.names.outcomes))
        inference = self.inference_for(np.vstack([part.weights for part in tangents]))
        found = [inference.with_dof(inference.examine(contrasts)) for contrasts in tangents]
        estimates = found[0] if len(found) == 1 else _each_its_own(found)
        warn(inference.warnings(estimates))
        notes = self._denominator_notes(tangents)
        return t_test_result(inference, estimates, values, alternative, self.names.axis, notes)

    def wald_test(self, contrast: Any, value: Any) -> WaldTestResult:
        if contrast is None:
            fit = self.inference.fit
            contrast = np.eye(len(fit.kept) - 1)[fit.kept[:-1]]
        tangents = self._tangents(contrast)
        values = tangents[0].null_values(value, len(self.names.outcomes))
        inference = self.inference_for(np.vstack([part.weights for part in tangents]))
        test, *others = (joint_test(inference, contrasts, values) for contrasts in tangents)
        for outcome, other in enumerate(others, 1):
            test.statistic[outcome] = other.statistic[outcome]
            test.df_den[outcome] = other.df_den[outcome]
            test.warnings.extend([text for text in other.warnings if text not in test.warnings])
        test.remarks.extend(self._denominator_notes(tangents))
        warn(test.warnings)
        return wald_test_result(self.inference, test, tangents[0].names, self.names.axis)

    def weights(self, contrast: Any) -> Array:
        """For a function, those of the first outcome's tangent."""
        return self._tangents(contrast)[0].weights

    def _tangents(self, contrast: Any) -> list[Contrasts]:
        """One set of contrasts for all outcomes, or for a function one for each."""
        try:
            return [self.contrasts(contrast)]
        except FunctionContrastError:
            fit = self.inference.fit
            return [read_contrasts(contrast, self.names, fit.has_intercept, at) for at in fit.coef]

    def _denominator_notes(self, tangents: list[Contrasts]) -> list[str]:
        unclear: dict[str, None] = {}
        for outcome, contrasts in enumerate(tangents):
            if contrasts.denominators is not None:
                inference = self.inference_for(contrasts.denominators.weights)
                found = inference.with_dof(inference.examine(contrasts.denominators))
                pvalue = student.pvalue(found.estimate / found.stderr, found.df)[outcome]
                unclear |= {found.names[j]: None for j in np.flatnonzero(~(pvalue < CLEAR))}
        if not unclear:
            return []
        return [
            f"The denominator {list_names(list(unclear))} is not clearly away from zero, so the "
            "ratio's interval can be far too short. Test a / b = 2 as a = 2*b, which needs no "
            "division."
        ]

    def per_outcome(self, values: Array) -> Any:
        """A copy, without the axis of outcomes where y had none."""
        return values.copy() if self.names.many_outcomes else values[0].copy()


def _each_its_own(found: list[Estimates]) -> Estimates:
    """Each outcome from its own tangents. What concerns the design is the first one's."""
    rows: dict[str, Any] = {
        name: np.array([getattr(estimates, name)[j] for j, estimates in enumerate(found)])
        for name in ("estimate", "cov", "stderr", "df", "problems")
    }
    return found[0]._replace(**rows)
