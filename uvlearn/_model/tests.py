"""Tests of any contrast, from an inference and the names of its coefficients."""

from functools import cached_property
from typing import Any

import numpy as np

from .._exceptions import check_flag, check_option, warn
from .._inference.contrasts import Contrasts, FunctionContrastError, read_contrasts, read_values
from .._inference.estimates import Estimates, Inference
from .._inference.wald import joint_test
from .._inputs import Names
from .._results import student
from .._results.family import Family, make_family, root_of, root_of_scores, shrink_between
from .._results.tests import (
    TTestResult,
    WaldTestResult,
    t_test_result,
    wald_test_result,
    with_notes,
)
from .._typing import Array, asked_for
from .._wording import list_names, plain_notes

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
        contrasts = self.every_coefficient
        return self.inference_for(contrasts.weights), contrasts

    @cached_property
    def every_coefficient(self) -> Contrasts:
        return self.contrasts(None)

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

    def shown_tests(self, confidence_level: float = 0.95) -> TTestResult:
        """The fit has given their warnings."""
        shown = self.shown
        if self.names.shown is None:
            self._warn_of_dof()
        return self.against_zero(shown, confidence_level)

    def against_zero(self, estimates: Estimates, confidence_level: float = 0.95) -> TTestResult:
        variances = self.inference.borrowed_variances(estimates)
        zeros = np.zeros(estimates.estimate.shape)
        return t_test_result(
            self.inference, estimates, zeros, "two-sided", variances, None, confidence_level
        )

    def _warn_of_dof(self) -> None:
        """Of what the coefficients' degrees of freedom show, which the fit did not need."""
        problems = self.tested_coefficients.problems
        if np.count_nonzero(problems):
            new = np.where(problems > self.coefficients.problems, problems, 0)
            warn(self.inference.explain(self.coefficients.names, new))

    def t_test(
        self, tangents: list[Contrasts] | None, value: Any, alternative: str, simultaneous: bool
    ) -> TTestResult:
        """None is every coefficient."""
        check_option("alternative", alternative, student.ALTERNATIVES)
        check_flag("simultaneous", simultaneous)
        notes = []
        if tangents is None:
            inference = self._of_coefficients[0]
            found = [self.tested_coefficients]
            values = read_values(value, found[0].estimate.shape)
        else:
            values = tangents[0].null_values(value, len(self.names.outcomes))
            inference = self.inference_for(np.vstack([part.weights for part in tangents]))
            found = [inference.with_dof(inference.examine(contrasts)) for contrasts in tangents]
            notes = self._denominator_notes(tangents)
        estimates = _by_outcome(found)
        if tangents is None and self.names.shown is None:
            self._warn_of_dof()
        else:
            warn(inference.warnings(estimates))

        family = None
        if simultaneous:
            answered = np.isfinite(estimates.stderr) & (estimates.df > 0)
            family = _family(inference, found, answered, alternative == "two-sided")
            if len(answered) > 1 and not inference.has_scores:
                notes.append(
                    "This fit keeps no scores by cluster, so the adjustment takes the outcomes as "
                    "independent. That errs on the safe side where they are correlated."
                )
            if missing := np.count_nonzero(~answered):
                notes.append(f"The adjustment leaves out the tests without an answer: {missing:,}.")
        variances = _each_outcome([inference.borrowed_variances(part) for part in found])
        result = t_test_result(inference, estimates, values, alternative, variances, family)
        if tangents is not None and tangents[0].reach is not None and alternative == "two-sided":
            notes += _reach_notes(result, tangents[0].reach)
        return with_notes(result, plain_notes(notes))

    def joint_tangents(self, contrast: Any) -> list[Contrasts]:
        """None is every feature that was kept."""
        if contrast is None:
            fit = self.inference.fit
            contrast = np.eye(len(fit.kept) - 1)[fit.kept[:-1]]
        return self.tangents(contrast)

    def wald_test(self, tangents: list[Contrasts], value: Any) -> WaldTestResult:
        values = tangents[0].null_values(value, len(self.names.outcomes))
        inference = self.inference_for(np.vstack([part.weights for part in tangents]))
        test, *others = (joint_test(inference, contrasts, values) for contrasts in tangents)
        for outcome, other in enumerate(others, 1):
            test.statistic[outcome] = other.statistic[outcome]
            test.df_den[outcome] = other.df_den[outcome]
            test.warnings.extend([text for text in other.warnings if text not in test.warnings])
        test.remarks.extend(plain_notes(self._denominator_notes(tangents)))
        warn(test.warnings)
        return wald_test_result(self.inference, test, tangents[0].names, self.names.axis)

    def tangents(self, contrast: Any) -> list[Contrasts]:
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


def _reach_notes(result: TTestResult, reach: Array) -> list[str]:
    if np.isinf(reach).all():
        return []
    low, high = result.confidence_interval()
    leaves = np.atleast_2d((low < reach[:, 0]) | (high > reach[:, 1])).any(axis=0)
    if not leaves.any():
        return []
    return [
        f"The interval of {list_names([result.names[j] for j in np.flatnonzero(leaves)])} has "
        "values that it cannot take, so the delta method's tangent is poor here. Test the "
        "coefficient itself and map its interval, as t_test(...).exp() does for a ratio."
    ]


def _each_outcome(parts: list[Array]) -> Array:
    """One part for all outcomes, or from each outcome's own part its row."""
    return parts[0] if len(parts) == 1 else np.array([part[j] for j, part in enumerate(parts)])


def _by_outcome(found: list[Estimates]) -> Estimates:
    """Each outcome from its own tangents. What concerns the design is the first one's."""
    if len(found) == 1:
        return found[0]
    rows: dict[str, Any] = {
        name: _each_outcome([getattr(estimates, name) for estimates in found])
        for name in ("estimate", "cov", "stderr", "df", "problems")
    }
    return found[0]._replace(**rows)


def _family(
    inference: Inference, found: list[Estimates], answered: Array, two_sided: bool
) -> Family | None:
    """Several outcomes are joined by their clusters' scores, or else taken as independent."""
    if not answered.any():
        return None
    estimates = _by_outcome(found)
    if len(answered) > 1 and (first := inference.scores(found[0])) is not None:
        scores = _each_outcome([first, *(asked_for(inference.scores(part)) for part in found[1:])])
        root = root_of_scores(scores[answered], estimates.stderr[answered])
        root = shrink_between(root, answered.nonzero()[0], estimates.df[answered])
        return make_family([root], two_sided)
    roots = [
        root_of(cov[kept][:, kept], stderr[kept])
        for cov, stderr, kept in zip(estimates.cov, estimates.stderr, answered, strict=True)
        if kept.any()
    ]
    return make_family(roots, two_sided)
