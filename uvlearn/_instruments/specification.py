"""The model of two-stage least squares."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np

from .._exceptions import warn
from .._fit.problem import Problem
from .._formula.design import Request, evaluate_sides
from .._formula.recipe import Recipe
from .._formula.specification import FormulaSpecification, LeastSquares, Prepared
from .._inference.contrasts import Contrasts, read_values
from .._model import storage
from .._model.fitted import Fitted
from .._model.model import Model
from .._model.specification import Options, Use
from .._model.statistics import Described
from .._results.instruments import AndersonRubinResult, describe_set
from .._results.printing import format_cell
from .._results.student import check_probability
from .._results.tests import WaldTestResult
from .._typing import asked_for
from .._wording import Note, plain_notes, span_names
from .inversion import Intervals
from .reduced_form import ReducedForm, fit_reduced_forms, quiet_joint_test
from .reporting import describe_test, f_cell, pvalue_cell, set_cell, set_notes, weakness
from .stages import two_stages, with_fitted_columns, with_real_outcomes
from .syntax import role_cautions, sides, split

_FIRST_STAGE_FIXED = (
    "is for least squares, and would hold the first stage fixed. After iv, use "
    "anderson_rubin(), or call it on a model in first_stages_."
)


@dataclass(frozen=True, eq=False)
class Instruments(FormulaSpecification):
    kind = "iv"
    supports = frozenset({Use.COMPARE, Use.SIZE_STUDY, Use.STRUCTURE_TEST})
    reasons: ClassVar = {
        **dict.fromkeys([Use.BOOTSTRAP, Use.DIAGNOSTICS], _FIRST_STAGE_FIXED),
        **dict.fromkeys(
            [Use.POWER_STUDY, Use.RANDOMIZATION_TEST],
            "cannot tell who would take up another offer. Study the ols of y on the instrument.",
        ),
        Use.AVERAGE_EFFECT: "is for ols, poisson and logit. Write the effect as a contrast.",
    }
    simulation_notes = (
        "The errors are drawn apart from the endogenous columns. So this shows what few clusters "
        "do to the tests, and not what weak instruments do.",
    )

    formula: Any = None
    first_recipe: Recipe | None = None
    endogenous: list[str] = field(default_factory=list)  # the first features
    reduced: list[ReducedForm] = field(default_factory=list)  # for each outcome, once fitted
    augmented: Fitted | None = None  # y on D, the controls and D̂

    def request(self, formula: Any, data: Any, labels: dict[str, Any]) -> Request:
        parts = split(formula)
        return super().request(parts.formula(parts.endogenous, parts.instruments), data, labels)

    def prepare(self, request: Request, namespace: Mapping[str, Any], options: Options) -> Prepared:
        found, first = evaluate_sides(request, namespace, sides(split(self.formula), request))
        names = found.names.with_cautions(role_cautions(split(self.formula), request))
        problem = replace(found, names=names).problem(options)
        options.choice.check(problem.data)
        exogenous = problem.data.named(features=first.names.features, terms=first.names.terms)
        exogenous = replace(exogenous.with_rows(X=first.X), categorical=tuple(first.categorical))
        endogenous = found.names.features[: len(found.recipe.leading)]
        known = replace(self, recipe=found.recipe, first_recipe=first.recipe, endogenous=endogenous)
        return Prepared(known, replace(problem, instruments=exogenous))

    def least_squares(self, problem: Problem) -> Problem:
        return two_stages(problem, len(self.endogenous)).second

    def estimate(self, problem: Problem, options: Options) -> tuple[Self, Fitted]:
        stages = two_stages(problem, len(self.endogenous))
        fitted = options.fit(stages.second)
        fitted.moments = with_real_outcomes(fitted.moments, stages.read)
        reduced = fit_reduced_forms(problem, stages, fitted, options)
        augmented = options.fit(with_fitted_columns(problem, stages))
        return replace(self, reduced=reduced, augmented=augmented), fitted

    def _first_stages(self) -> dict[str, Fitted]:
        return {
            name: self.reduced[0].first_stage(column, name)
            for column, name in enumerate(self.endogenous)
        }

    def first_stage_models(self) -> dict[str, Model]:
        parts = split(self.formula)
        found = {}
        for name, fitted in self._first_stages().items():
            left = name if name == parts.endogenous or name.endswith(")") else f"`{name}`"
            formula = parts.formula(parts.instruments, left=left)
            coding = asked_for(self.recipe).parts[self.endogenous.index(name)]
            is_coded = len(coding) > 1 or coding[0][2] is not None
            recipe = replace(asked_for(self.first_recipe), formula=formula, coded_outcome=is_coded)
            found[name] = Model(LeastSquares(recipe), fitted)
        return found

    def effective_f(self) -> float:
        first, *others = self._first_stages().values()
        return np.nan if others else self.reduced[0].effective_f(first)

    @cached_property
    def _strengths(self) -> dict[str, WaldTestResult]:
        stages = self._first_stages().items()
        return {name: self.reduced[0].strength(fitted) for name, fitted in stages}

    @cached_property
    def conditional_strengths(self) -> dict[str, WaldTestResult]:
        if len(self.endogenous) == 1:
            return self._strengths
        first = self.reduced[0]
        return {name: first.conditional_strength(j) for j, name in enumerate(self.endogenous)}

    @property
    def _is_overidentified(self) -> bool:
        return len(self.reduced[0].instruments) > len(self.endogenous)

    def overidentification(self, fitted: Fitted) -> WaldTestResult:
        if not self._is_overidentified:
            raise ValueError(
                "There is no overidentification to test: the model is exactly identified. It "
                "needs more instruments than endogenous columns."
            )
        tests = [form.overidentification for form in self.reduced]
        each = {
            name: fitted.per_outcome(np.array([getattr(test, name) for test in tests]))
            for name in ("statistic", "df_den", "pvalue")
        }
        return replace(
            tests[0],
            **each,
            names=("the agreement of the instruments",),
            notes=tuple(dict.fromkeys(note for test in tests for note in test.notes)),
            _brief=None,
            _outcomes=fitted.names.axis,
        )

    def endogeneity(self) -> WaldTestResult:
        augmented = self.augmented
        if augmented is None:
            raise ValueError("This model was saved without the sums for this test. Fit it again.")
        count = len(augmented.names.features)
        columns = np.arange(count - len(self.endogenous), count)
        kept = columns[augmented.moments.fit.kept[columns]]
        if not len(kept):
            raise ValueError(
                "The instruments explain the endogenous columns exactly, so the fit is least "
                "squares, and there is no endogeneity to test."
            )
        return quiet_joint_test(augmented, augmented.contrasts(np.eye(count)[kept]))

    def notes(self, fitted: Fitted, contrasts: Contrasts) -> list[Note]:
        used = contrasts.weights[:, : len(self.endogenous)].any(axis=0)
        found = [
            weakness(name, self.conditional_strengths[name], len(self.endogenous) > 1)
            for name in compress(self.endogenous, np.ravel(used))
        ]
        return plain_notes(filter(None, found))

    def anderson_rubin(
        self, fitted: Fitted, value: Any, confidence_level: float
    ) -> AndersonRubinResult:
        check_probability("confidence_level", confidence_level)
        reduced = self.reduced
        names = fitted.names
        values = read_values(value, (1, len(self.endogenous)))[0]
        tests = [form.test(values) for form in reduced]
        warn(dict.fromkeys(note for test in tests if np.isnan(test.pvalue) for note in test.notes))
        notes = [note for test in tests for note in test._printed_notes()]
        intervals: Any = None
        if len(self.endogenous) == 1:
            sets, further = self._sets(fitted, confidence_level)
            intervals = tuple(sets) if names.many_outcomes else sets[0]
            notes += further

        def gather(name: str) -> Any:
            return fitted.per_outcome(np.array([getattr(test, name) for test in tests]))

        return AndersonRubinResult(
            tuple(self.endogenous),
            gather("statistic"),
            tests[0].df_num,
            gather("df_den"),
            gather("pvalue"),
            intervals,
            tuple(dict.fromkeys(notes)),
            tuple(values.tolist()),
            confidence_level,
            tests[0]._method,
            names.axis,
        )

    def _sets(self, fitted: Fitted, confidence_level: float) -> tuple[list[Intervals], list[str]]:
        """Each outcome's set, and the notes on them."""
        tests = fitted.shown_tests(confidence_level)
        parts = tests.stderr, *tests.confidence_interval(confidence_level)
        stderr, low, high = (np.atleast_2d(part)[:, 0] for part in parts)
        sets = []
        notes = []
        for outcome, reduced in enumerate(self.reduced):
            intervals, has_gaps = reduced.confidence_set(confidence_level, stderr[outcome])
            subject = f"{fitted.names.outcomes[outcome]}: " * fitted.names.many_outcomes
            sets.append(intervals)
            agreement = reduced.overidentification.pvalue if self._is_overidentified else np.nan
            notes += [
                subject + n
                for n in set_notes(intervals, low[outcome], high[outcome], has_gaps, agreement)
            ]
        return sets, notes

    def describe(self, fitted: Fitted, confidence_level: float) -> Described:
        found = super().describe(fitted, confidence_level)
        names = fitted.names
        subjects = [f" in {outcome}" * names.many_outcomes for outcome in names.outcomes]
        strengths = self._strengths
        conditional = self.conditional_strengths
        instruments = span_names(strengths[self.endogenous[0]].names)
        lines = [f"Instruments: {instruments}"]
        lines += [describe_test(f"First stage of {name}", test) for name, test in strengths.items()]
        notes = [
            f"First stage of {name}: {note}"
            for name, test in strengths.items()
            if np.isnan(test.statistic) and test.df_num == 1
            for note in test.notes
        ]
        for place, (usual, optional) in enumerate(zip(found.usual, found.optional, strict=True)):
            usual["first_stage_f"] = f_cell(test.statistic for test in strengths.values())
            optional["conditional_f"] = f_cell(test.statistic for test in conditional.values())
            optional["instruments"] = instruments
            optional["endogeneity"] = partial(self._endogeneity_cell, place)
        if len(strengths) > 1:
            lines += [
                describe_test(f"Conditional, of {n}", test) for n, test in conditional.items()
            ]
        else:
            effective_f = self.effective_f()
            lines.append(f"Effective F: {format_cell('', effective_f)}")
            sets, further = self._sets(fitted, confidence_level)
            notes += further
            for place, intervals in enumerate(sets):
                title = f"Anderson and Rubin's {100 * confidence_level:g}% set{subjects[place]}"
                lines.append(f"{title}: {describe_set(intervals)}")
                found.usual[place]["anderson_rubin"] = set_cell(intervals)
                found.optional[place]["effective_f"] = f_cell([effective_f])
        for place, form in enumerate(self.reduced if self._is_overidentified else ()):
            test = form.overidentification
            lines.append(describe_test(f"Overidentification{subjects[place]}", test, True))
            found.optional[place]["overidentification"] = pvalue_cell(test.pvalue)
        return replace(found, title="Two-stage least squares", further_lines=lines, notes=notes)

    def _endogeneity_cell(self, outcome: int) -> str:
        try:
            return pvalue_cell(np.atleast_1d(self.endogeneity().pvalue)[outcome])
        except ValueError:
            return pvalue_cell(np.nan)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "formula": self.formula,
            "first_recipe": asked_for(self.first_recipe).dump(),
            "endogenous": self.endogenous,
            "augmented": self.augmented and storage.dump(self.augmented),
            "reduced": [
                [storage.dump(form.probes), form.instruments, form.slopes, form.scales]
                for form in self.reduced
            ],
        }

    @classmethod
    def load(cls, state: dict[str, Any]) -> Self:
        reduced = [ReducedForm(storage.load(probes), *rest) for probes, *rest in state["reduced"]]
        first_recipe = Recipe.load(state["first_recipe"])
        augmented = state.get("augmented") and storage.load(state["augmented"])
        own = {"first_recipe": first_recipe, "reduced": reduced, "augmented": augmented}
        return super().load(state | own)
