"""Two-stage least squares from a formula."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._exceptions import warn
from .._fit.choice import Choice
from .._fit.plan import plan_layout
from .._formula.design import FormulaData, Request, evaluate_sides, read_request
from .._formula.model import FormulaOLS
from .._inference.contrasts import read_values
from .._inputs import Data
from .._model import storage
from .._model.fitted import Fitted
from .._moments.combinations import make_probes
from .._moments.distinct import read_distinct
from .._regression.first_read import FirstRead, first_read
from .._results.instruments import AndersonRubinResult, describe_set
from .._results.printing import format_cell
from .._results.student import check_probability
from .._results.tests import WaldTestResult
from .._typing import Array
from .._wording import errors_for_formula, span_names
from .inversion import Intervals
from .reduced_form import ReducedForm
from .reporting import describe_strength, set_cell, set_notes
from .stages import Solution, solve_stages, with_real_outcomes
from .syntax import sides, split

# A probe's scale is at least this share of its column's spread, as a first stage may be perfect.
SMALLEST_SCALE = 2.0**-10


class FormulaIV(FormulaOLS):
    """Instrumental variables, by two-stage least squares. `iv` returns one, fitted.

    It has the parameters, attributes and tests of `FormulaOLS`, and the formula of `iv`. The
    endogenous columns come first. `bootstrap_test` and `cluster_diagnostics` are refused.

    Attributes
    ----------
    first_stages_ : dict of str to FormulaOLS
        Each endogenous column's least squares on the controls and the instruments.
    effective_f_ : float
        Montiel Olea and Pflueger's. NaN with several endogenous columns.

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import social_insure
    >>> formula = "takeup_survey ~ 1 | village | pre_takeup_rate ~ default"
    >>> model = uvlearn.FormulaIV(formula=formula, groups="address")
    >>> list(model.fit(social_insure.load_pandas().data).first_stages_)
    ['pre_takeup_rate']
    """

    __module__ = "uvlearn"

    _reduced: list[ReducedForm]  # one for each outcome
    _first_recipe: dict[str, Any]

    def _request(self, data: Any, labels: dict[str, Any]) -> Request:
        parts = split(self.formula)
        return read_request(parts.formula(parts.endogenous, parts.instruments), data, labels)

    def _fit(self, *arguments: Any, **options: Any) -> Self:
        if self.formula is None:
            return super()._fit(*arguments, **options)
        self._forget()
        raise ValueError(
            "FormulaIV needs a data frame with all the formula's variables, as arrays do not say "
            "which columns are instruments."
        )

    def _fit_request(self, request: Request, namespace: Mapping[str, Any]) -> Self:
        given, first = evaluate_sides(request, namespace, sides(split(self.formula), request))
        self._check_intercept(given)
        with errors_for_formula():
            fitted, reduced = self._fit_stages(given, first)
        warn(fitted.warnings())
        self._record_columns(given.X)
        self._recipe = given.recipe | {"instrumented": self.formula}
        self._first_recipe = first.recipe
        self._reduced = reduced
        return self._keep(fitted)

    def _fit_stages(
        self, given: FormulaData, first: FormulaData
    ) -> tuple[Fitted, list[ReducedForm]]:
        """Every estimator is that of the least squares of y − (D − D̂)β on D̂ and the controls."""
        count = len(given.recipe["leading"])
        features = list(given.X.columns)
        structural, _ = self._read_design(given.X, given.y, given.columns, given.described)
        Choice(self.cov_type, self.dof).check(structural)
        X, y = structural.block.X, structural.block.Y
        D = X[:, :count]

        candidates = [j for j, name in enumerate(first.X.columns) if name not in features]
        W = first.X.to_numpy()
        exogenous = structural.described({**first.described, "features": list(first.X.columns)})
        both = exogenous.with_arrays(W, np.column_stack([y, D]))
        read = first_read(both, given.has_intercept, plan_layout(both))
        solution = solve_stages(read.fit, exogenous.names, candidates, features[:count])

        coef = read.fit.coef[-count:]
        explained = X.copy(order="F")
        explained[:, :count] = W @ coef[:, :-1].T + coef[:, -1]
        errors = y - D @ solution.slopes.T
        second = structural.with_arrays(
            explained, errors + explained[:, :count] @ solution.slopes.T
        )
        second = second.described(_second_stage_names(second, both, solution, count))
        fitted = self._fit_data(second, given.has_intercept, True, given.n_missing)
        fitted.moments = with_real_outcomes(fitted.moments, read)

        probes = make_probes(1 + count, 4 if fitted.choice.dof == "rv1" else 2)
        reduced = []
        for outcome, slopes in enumerate(solution.slopes):
            scales = np.append(fitted.moments.fit.unit[outcome], _scales(read, count))
            mixed = np.column_stack([errors[:, outcome], D]) @ (probes / scales).T
            data = exogenous.with_arrays(W, mixed)
            found = self._fit_data(data, given.has_intercept, True, given.n_missing)
            reduced.append(ReducedForm(found, solution.instruments, slopes, scales))
        return fitted, reduced

    def _instrumented(self) -> list[ReducedForm]:
        if not self._clustered().names.endogenous:
            raise AttributeError("This model has no formula, and so no instruments.")
        return self._reduced

    def _first_stages(self) -> dict[str, Fitted]:
        reduced = self._instrumented()[0]
        names = self._fitted.names.endogenous
        return {name: reduced.first_stage(column, name) for column, name in enumerate(names)}

    @property
    def first_stages_(self) -> dict[str, FormulaOLS]:
        found = {}
        for name, fitted in self._first_stages().items():
            parts = split(self._recipe["instrumented"])
            left = name if name == parts.endogenous else f"`{name}`"
            formula = parts.formula(parts.instruments, left=left)
            model = FormulaOLS(**self.get_params() | {"formula": formula})
            model._recipe = self._first_recipe | {"formula": formula}
            model.feature_names_in_ = np.array(fitted.names.features, object)
            found[name] = model._keep(fitted)
        return found

    @property
    def effective_f_(self) -> float:
        first, *others = self._first_stages().values()
        return np.nan if others else self._reduced[0].effective_f(first)

    def anderson_rubin(
        self, value: Any = 0.0, *, confidence_level: float = 0.95
    ) -> AndersonRubinResult:
        """Test the endogenous columns' coefficients, however weak the instruments are.

        It is the joint test of the instruments in the least squares of y less the endogenous
        columns times `value`, with this model's `cov_type` and `dof`.

        Parameters
        ----------
        value : float or array-like of shape (n_endogenous,), default=0.0
        confidence_level : float, default=0.95
            Of the set of values that the test does not reject.

        Returns
        -------
        AndersonRubinResult

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import social_insure
        >>> formula = "takeup_survey ~ 1 | village | pre_takeup_rate ~ default"
        >>> model = uvlearn.iv(formula, social_insure.load_pandas().data, groups="address")
        >>> len(model.anderson_rubin().intervals)
        1
        """
        check_probability("confidence_level", confidence_level)
        reduced = self._instrumented()
        names = self._fitted.names
        values = read_values(value, (1, len(names.endogenous)))[0]
        tests = [form.test(values) for form in reduced]
        warn(dict.fromkeys(note for test in tests if np.isnan(test.pvalue) for note in test.notes))
        notes = [note for test in tests for note in test._printed_notes()]
        intervals: Any = None
        if len(names.endogenous) == 1:
            sets, further = self._sets(confidence_level)
            intervals = tuple(sets) if names.many_outcomes else sets[0]
            notes += further

        def gather(name: str) -> Any:
            return self._fitted.per_outcome(np.array([getattr(test, name) for test in tests]))

        return AndersonRubinResult(
            tuple(names.endogenous),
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

    def _sets(self, confidence_level: float) -> tuple[list[Intervals], list[str]]:
        """Each outcome's set, and the notes on them."""
        fitted = self._fitted
        tests = fitted.shown_tests(confidence_level)
        parts = tests.stderr, *tests.confidence_interval(confidence_level)
        stderr, low, high = (np.atleast_2d(part)[:, 0] for part in parts)
        sets = []
        notes = []
        for outcome, reduced in enumerate(self._reduced):
            intervals, has_gaps = reduced.confidence_set(confidence_level, stderr[outcome])
            subject = f"{fitted.names.outcomes[outcome]}: " * fitted.names.many_outcomes
            sets.append(intervals)
            notes += [
                subject + n for n in set_notes(intervals, low[outcome], high[outcome], has_gaps)
            ]
        return sets, notes

    def _strengths(self) -> dict[str, WaldTestResult]:
        stages = self._first_stages().items()
        return {name: self._reduced[0].strength(fitted) for name, fitted in stages}

    def _further_summary(self, confidence_level: float) -> tuple[list[str], list[str]]:
        names = self._fitted.names
        if not names.endogenous:
            return [], []
        strengths = self._strengths()
        lines = [f"Instruments: {span_names(strengths[names.endogenous[0]].names)}"]
        lines += [describe_strength(name, test) for name, test in strengths.items()]
        notes = [
            f"First stage of {name}: {note}"
            for name, test in strengths.items()
            if np.isnan(test.statistic)
            for note in test.notes
        ]
        if len(strengths) > 1:
            notes.append(
                "With several endogenous columns, each F can be large though the instruments "
                "cannot tell them apart. anderson_rubin() tests them jointly in any case."
            )
            return lines, notes
        lines.append(f"Effective F: {format_cell('', self.effective_f_)}")
        sets, further = self._sets(confidence_level)
        for outcome, intervals in zip(names.outcomes, sets, strict=True):
            subject = f" in {outcome}" * names.many_outcomes
            level = f"{100 * confidence_level:g}%"
            lines.append(f"Anderson and Rubin's {level} set{subject}: {describe_set(intervals)}")
        return lines, notes + further

    def _further_table(self, outcome: int) -> dict[str, Any]:
        if not self._fitted.names.endogenous:
            return {}
        statistics = [f"{test.statistic:,.1f}" for test in self._strengths().values()]
        found = {"first_stage_f": "; ".join(statistics)}
        if len(statistics) == 1:
            found["effective_f"] = f"{self.effective_f_:,.1f}"
            found["anderson_rubin"] = set_cell(self._sets(0.95)[0][outcome])
        return found

    def _forget(self) -> None:
        super()._forget()
        for name in "_reduced", "_first_recipe":
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_reduced" in state:
            state["_reduced"] = [
                [storage.dump(form.probes), form.instruments, form.slopes, form.scales]
                for form in self._reduced
            ]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_reduced" in state:
            stored = state["_reduced"]
            self._reduced = [ReducedForm(storage.load(probes), *rest) for probes, *rest in stored]


def _scales(read: FirstRead, count: int) -> Array:
    """Powers of two, so that a first stage comes back from its probe without rounding."""
    spread = np.sqrt(read.fit.total_squares[-count:] / read.design.n_rows)
    return read.fit.unit[-count:] * 2 ** np.ceil(np.log2(np.maximum(SMALLEST_SCALE * spread, 1)))


def _second_stage_names(
    second: Data, exogenous: Data, solution: Solution, count: int
) -> dict[str, Any]:
    """For the scaled blend, D̂ counts as dummies where every instrument is one."""
    continuous = read_distinct(exogenous.block).continuous
    continuous[exogenous.names.categorical] = False
    names = second.names
    categorical = [j for j in names.categorical if j >= count]
    if not continuous[solution.instruments].any():
        categorical += range(count)
    return {
        "endogenous": names.features[:count],
        "categorical": categorical,
        "cautions": names.cautions + solution.cautions,
    }


def iv(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    absorb: Any = None,
    time: Any = None,
    unit: Any = None,
    weights: Any = None,
    weight_type: str = "precision",
    cov_type: str = "auto",
    dof: str = "auto",
    psd: bool = False,
    n_threads: int | None = None,
) -> FormulaIV:
    """Fit instrumental variables, by two-stage least squares.

    Parameters
    ----------
    formula : str
        "y ~ x | state + year | price ~ tax", or "y ~ x + [price ~ tax] | state + year", where tax
        is an instrument for price. Each part may have several terms, as in `ols`.
    data, groups, absorb, time, unit, weights, weight_type, cov_type, dof, psd, n_threads
        As in `ols`. All stages use the rows that are complete for all.

    Returns
    -------
    FormulaIV

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import social_insure
    >>> formula = "takeup_survey ~ 1 | village | pre_takeup_rate ~ default"
    >>> model = uvlearn.iv(formula, social_insure.load_pandas().data, groups="address")
    >>> model.t_test().names
    ('pre_takeup_rate',)
    """
    model = FormulaIV(
        formula=formula,
        groups=groups,
        time=time,
        unit=unit,
        weights=weights,
        absorb=absorb,
        cov_type=cov_type,
        dof=dof,
        psd=psd,
        weight_type=weight_type,
        n_threads=n_threads,
    )
    return model._fit_once(data)
