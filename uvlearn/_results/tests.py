"""The results of t-tests and joint tests, and a model's summary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._inference.estimates import Estimates, Inference
from .._inference.wald import JointTest
from .._typing import Array
from . import student
from .printing import Columns, Tabular, WithIntervals, grid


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
        Why any number is missing or in doubt.
    """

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

    def confidence_interval(self, confidence_level: float = 0.95) -> student.ConfidenceInterval:
        """The interval as `low` and `high`. A one-sided test gives a one-sided interval."""
        return student.interval(
            self.estimate, self.stderr, self.df, confidence_level, self._alternative
        )

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        low, high = self.confidence_interval(confidence_level)
        columns = {
            "estimate": self.estimate,
            **({"value": self._value} if self._value.any() else {}),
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
        return [f"t-tests by {self._method}, alternative {self._alternative}, 95% intervals"]


def t_test_result(
    inference: Inference,
    estimates: Estimates,
    values: Array,
    alternative: str,
    outcomes: list[str] | None,
    notes: Sequence[str] = (),
) -> TTestResult:
    statistic = (estimates.estimate - values) / estimates.stderr
    pvalue = student.pvalue(statistic, estimates.df, alternative)
    pick = 0 if outcomes is None else slice(None)
    return TTestResult(
        tuple(estimates.names),
        estimates.estimate[pick],
        estimates.stderr[pick],
        statistic[pick],
        estimates.df[pick],
        pvalue[pick],
        estimates.cov[pick],
        estimates.borrowed,
        (*inference.warnings(estimates), *inference.remarks(estimates), *notes),
        inference.method,
        values[pick].copy(),
        alternative,
        outcomes,
    )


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

    def _table(self) -> tuple[Columns, Columns]:
        columns = {
            name: np.broadcast_to(getattr(self, name), np.size(self.statistic))
            for name in ("statistic", "df_num", "df_den", "pvalue")
        }
        return {} if self._outcomes is None else {"outcome": self._outcomes}, {**columns}

    def _heading(self) -> list[str]:
        return [f"Joint F-test by {self._method} of {', '.join(self.names)}"]


def wald_test_result(
    inference: Inference, test: JointTest, names: list[str], outcomes: list[str] | None
) -> WaldTestResult:
    pvalue = np.where(
        np.isinf(test.df_den),
        special.chdtrc(test.df_num, test.df_num * test.statistic),
        special.fdtrc(test.df_num, np.minimum(test.df_den, student.NORMAL_DF), test.statistic),
    )
    pick = 0 if outcomes is None else slice(None)
    return WaldTestResult(
        tuple(names),
        test.statistic[pick],
        test.df_num,
        test.df_den[pick],
        pvalue[pick],
        (*test.warnings, *test.remarks),
        inference.method,
        outcomes,
    )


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

    n_samples: int
    n_clusters: int
    r_squared: Any
    overall_r_squared: Any
    notes: tuple[str, ...]
    _lines: list[str]
    _tests: TTestResult
    _level: float = 0.95

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        return self._tests._table_at(confidence_level)

    def _heading(self) -> list[str]:
        return self._lines
