"""The results of t-tests and joint tests, and a model's summary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import special

from .._inference.borrowing import breakdown_notes
from .._inference.estimates import Estimates, Inference
from .._inference.wald import JointTest
from .._typing import Array
from .._wording import Note, span_names
from . import student
from .family import Family, make_family, root_of
from .printing import Columns, Tabular, WithIntervals, grid

Result = TypeVar("Result", "TTestResult", "WaldTestResult", "Summary")


@dataclass(frozen=True, repr=False, eq=False)
class TTestResult(WithIntervals):
    """t-tests of several contrasts. With many outcomes, the arrays gain a leading axis.

    Attributes
    ----------
    names : tuple of str
    estimate, stderr, statistic, df, pvalue : ndarray of shape (n_contrasts,)
    cov : ndarray of shape (n_contrasts, n_contrasts)
    borrowed : ndarray of shape (n_contrasts,)
        The share of each variance that would rest on the clusters being alike if the errors were
        independent. It depends on the design alone, and so has no axis of outcomes.
    notes : tuple of str
        Why any number is missing or in doubt. The printed result has them in brief.
    """

    _added_later: ClassVar = {"borrowed": np.nan}

    names: tuple[str, ...]
    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    cov: Array
    borrowed: Array
    notes: tuple[str, ...]
    _method: str
    _value: Array
    _alternative: str
    _outcomes: list[str] | None
    _brief: tuple[str, ...] | None = None
    _borrowed_variance: Array | None = None
    _family: Family | None = None  # where the tests are simultaneous
    _logs: "TTestResult | None" = None  # where these are ratios

    def exp(self) -> "TTestResult":
        """The estimates and the intervals' ends through exp, with the same p-values.

        After `poisson` they are rate ratios, and after `logit` odds ratios. The standard errors
        are the delta method's, and the intervals are not symmetric.
        """
        if self._logs is not None:
            raise ValueError("These are ratios already. Call exp() once.")
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = np.exp(self.estimate)
            return replace(
                self,
                estimate=ratio,
                stderr=ratio * self.stderr,
                cov=self.cov * ratio[..., None] * ratio[..., None, :],
                _value=np.exp(self._value),
                _logs=self,
            )

    def confidence_interval(self, confidence_level: float = 0.95) -> student.ConfidenceInterval:
        """The interval as `low` and `high`. A one-sided test gives a one-sided interval."""
        if self._logs is not None:
            with np.errstate(over="ignore"):
                ends = np.exp(self._logs.confidence_interval(confidence_level))
            return student.ConfidenceInterval(*ends)
        level = _level_alone(self._family, confidence_level)
        return student.interval(self.estimate, self.stderr, self.df, level, self._alternative)

    def breakdown(self, confidence_level: float = 0.95) -> Array:
        """How far each significant result rests on the clusters being alike.

        It is the factor by which the standard deviation of the borrowed errors would have to exceed
        what the test assumes, for the test just to stop rejecting. It is NaN where the test does
        not reject, and infinite where nothing is borrowed.
        """
        if self._logs is not None:
            return self._logs.breakdown(confidence_level)
        if self._borrowed_variance is None:
            raise ValueError("This result was saved without its borrowed part. Run the test again.")
        level = _level_alone(self._family, confidence_level)
        critical = student.critical_value(self.df, level, self._alternative)
        gap = {"less": -self.statistic, "greater": self.statistic}.get(self._alternative)
        gap = np.abs(self.statistic) if gap is None else gap
        with np.errstate(divide="ignore", invalid="ignore"):
            spare = self.stderr**2 * ((gap / critical.clip(0)) ** 2 - 1)
            return np.where(gap > critical, np.sqrt(1 + spare / self._borrowed_variance), np.nan)

    def _of_outcome(self, place: int) -> "TTestResult":
        if self._outcomes is None:
            return self
        fields = ["estimate", "stderr", "statistic", "df", "pvalue", "cov", "_value"]
        fields += ["_borrowed_variance"] * (self._borrowed_variance is not None)
        own = {name: getattr(self, name)[place] for name in fields}
        logs = self._logs and self._logs._of_outcome(place)
        return replace(self, **own, _outcomes=None, _logs=logs)

    def _adjusted(self, count: int | None = None) -> "TTestResult":
        """One outcome's tests, made simultaneous for the first so many."""
        if self._logs is not None:
            return self._logs._adjusted(count).exp()
        answered = np.flatnonzero(np.isfinite(self.stderr + np.sign(self.df))[:count])
        if not len(answered):
            return self
        root = root_of(self.cov[answered[:, None], answered], self.stderr[answered])
        family = make_family([root], self._alternative == "two-sided")
        alone = student.pvalue(self.statistic, self.df, self._alternative)
        return replace(self, pvalue=family.adjust(alone), _family=family)

    def _readings(self) -> list[str]:
        """What a table or a plot must say, where these are not the usual tests against zero."""
        found = []
        if self._logs is not None:
            found.append("The estimates are ratios, and were tested on the scale of their logs.")
        if (self._logs or self)._value.any():
            values = ", ".join(dict.fromkeys(f"{value:g}" for value in self._value.ravel()))
            found.append(f"The values under the null hypothesis are {values}.")
        if self._alternative != "two-sided":
            found.append(f"The tests are one-sided, with the alternative {self._alternative}.")
        if self._family is not None:
            found.append(
                f"The p-values and intervals are adjusted for {self._family.size:,} tests."
            )
        return found

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        low, high = self.confidence_interval(confidence_level)
        columns = {
            "estimate": self.estimate,
            **({"value": self._value} if (self._logs or self)._value.any() else {}),
            "stderr": self.stderr,
            "statistic": self.statistic,
            "df": self.df,
            "pvalue": self.pvalue,
            "ci_low": low,
            "ci_high": high,
        }
        index = grid(outcome=self._outcomes, term=self.names)
        return index, {name: values.ravel() for name, values in columns.items()}

    def _heading(self) -> list[str]:
        lines = [f"t-tests by {self._method}, alternative {self._alternative}, 95% intervals"]
        if self._logs is not None:
            lines.append("Ratios: the estimates and intervals are those of the tests, through exp")
        if self._family is not None:
            tests = f"{self._family.size:,} test{'s' * (self._family.size != 1)}"
            lines.append(f"Simultaneous: the p-values and intervals are adjusted for {tests}")
        return lines


def _level_alone(family: Family | None, confidence_level: float) -> float:
    student.check_probability("confidence_level", confidence_level)
    return confidence_level if family is None else family.level_alone(confidence_level)


def with_notes(result: Result, notes: Sequence[Note]) -> Result:
    """The same with further notes."""
    if not notes:
        return result
    brief = (*result._printed_notes(), *[note.brief for note in notes])
    return replace(result, notes=(*result.notes, *[note.detail for note in notes]), _brief=brief)


def t_test_result(
    inference: Inference,
    estimates: Estimates,
    values: Array,
    alternative: str,
    borrowed_variance: Array,
    family: Family | None = None,
    confidence_level: float = 0.95,
) -> TTestResult:
    """`confidence_level` is the one at which the notes call a result significant."""
    outcomes = inference.covariance.given.names.axis
    statistic = (estimates.estimate - values) / estimates.stderr
    pvalue = student.pvalue(statistic, estimates.df, alternative)
    remarks = inference.remarks(estimates)
    warnings = inference.warnings(estimates)
    pick = 0 if outcomes is None else slice(None)
    result = TTestResult(
        tuple(estimates.names),
        estimates.estimate[pick],
        estimates.stderr[pick],
        statistic[pick],
        estimates.df[pick],
        (pvalue if family is None else family.adjust(pvalue))[pick],
        estimates.cov[pick],
        estimates.borrowed,
        (*warnings, *[note.detail for note in remarks]),
        inference.method,
        values[pick].copy(),
        alternative,
        outcomes,
        (*warnings, *[note.brief for note in remarks]),
        borrowed_variance[pick],
        family,
    )
    if not (remarks and inference.covariance.blends):
        return result
    breakdowns = np.atleast_2d(result.breakdown(confidence_level))
    parts = estimates.names, estimates.borrowed, estimates.directions, breakdowns
    return with_notes(result, breakdown_notes(inference.covariance, *parts))


@dataclass(frozen=True, repr=False, eq=False)
class WaldTestResult(Tabular):
    """A joint F-test. With many outcomes, `statistic`, `df_den` and `pvalue` are arrays.

    Attributes
    ----------
    names : tuple of str
    statistic, df_den, pvalue : float
    df_num : int
        The number of independent restrictions.
    notes : tuple of str
        Why any number is missing or in doubt.
    """

    names: tuple[str, ...]
    statistic: Any
    df_num: int
    df_den: Any
    pvalue: Any
    notes: tuple[str, ...]
    _method: str
    _outcomes: list[str] | None
    _brief: tuple[str, ...] | None = None

    def _table(self) -> tuple[Columns, Columns]:
        return f_test_table(self, self._outcomes)

    def _heading(self) -> list[str]:
        return [f"Joint F-test by {self._method} of {span_names(self.names)}"]


def f_test_table(result: Any, outcomes: list[str] | None) -> tuple[Columns, Columns]:
    """A row for each outcome."""
    columns: Columns = {
        name: np.broadcast_to(getattr(result, name), np.size(result.statistic))
        for name in ("statistic", "df_num", "df_den", "pvalue")
    }
    return {} if outcomes is None else {"outcome": outcomes}, columns


def wald_test_result(
    inference: Inference, test: JointTest, names: list[str], outcomes: list[str] | None
) -> WaldTestResult:
    pvalue = np.where(
        np.isinf(test.df_den),
        special.chdtrc(test.df_num, test.df_num * test.statistic),
        special.fdtrc(test.df_num, np.minimum(test.df_den, student.NORMAL_DF), test.statistic),
    )
    pick = 0 if outcomes is None else slice(None)
    result = WaldTestResult(
        tuple(names),
        test.statistic[pick],
        test.df_num,
        test.df_den[pick],
        pvalue[pick],
        tuple(test.warnings),
        inference.method,
        outcomes,
    )
    return with_notes(result, test.remarks)


@dataclass(frozen=True, repr=False, eq=False)
class Summary(WithIntervals):
    """The table of coefficients, under a description of the data and the method.

    Attributes
    ----------
    n_samples, n_clusters : int
    r_squared : float
        Within the absorbed effects, if there are any.
    overall_r_squared : float
        With what those effects explain.
    """

    _added_later: ClassVar = {"overall_r_squared": np.nan}

    n_samples: int
    n_clusters: int
    r_squared: Any
    overall_r_squared: Any
    notes: tuple[str, ...]
    _lines: list[str]
    _tests: TTestResult
    _level: float = 0.95
    _brief: tuple[str, ...] | None = None

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        return self._tests._table_at(confidence_level)

    def _heading(self) -> list[str]:
        return self._lines
