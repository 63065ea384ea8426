"""The result of Anderson and Rubin's test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .printing import Columns, Tabular, format_cell
from .tests import f_test_table


def describe_set(
    intervals: Any, number: Callable[[float], str] = lambda x: format_cell("", x)
) -> str:
    if not intervals:
        return "empty"
    if np.isnan(intervals).any():
        return "no answer"
    if np.isinf(intervals).all():
        return "the whole line"
    return " and ".join(
        f"{'(-inf' if np.isinf(low) else '[' + number(low)}, "
        f"{'inf)' if np.isinf(high) else number(high) + ']'}"
        for low, high in intervals
    )


@dataclass(frozen=True, repr=False, eq=False)
class AndersonRubinResult(Tabular):
    """A test of the endogenous columns' coefficients that holds however weak the instruments are.

    With many outcomes, `statistic`, `df_den`, `pvalue` and `intervals` have an entry for each.

    Attributes
    ----------
    names : tuple of str
    statistic, df_den, pvalue : float
    df_num : int
        The number of instruments.
    intervals : tuple of (low, high), or None
        The values that the test does not reject. A ray has an infinite end, the empty set has no
        interval, and both ends are NaN where there is no test. None for a vector.
    notes : tuple of str
        Why any number is missing or in doubt.
    """

    names: tuple[str, ...]
    statistic: Any
    df_num: int
    df_den: Any
    pvalue: Any
    intervals: Any
    notes: tuple[str, ...]
    _value: tuple[float, ...]
    _level: float
    _method: str
    _outcomes: list[str] | None

    def _table(self) -> tuple[Columns, Columns]:
        index, columns = f_test_table(self, self._outcomes)
        if self.intervals is not None:
            sets = [self.intervals] if self._outcomes is None else self.intervals
            columns[f"{100 * self._level:g}% set"] = [describe_set(pieces) for pieces in sets]
        return index, columns

    def _heading(self) -> list[str]:
        pairs = zip(self.names, self._value, strict=True)
        null = ", ".join(f"{name} = {value:g}" for name, value in pairs)
        return [f"Anderson and Rubin's test by {self._method} of {null}"]
