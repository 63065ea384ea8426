"""The result of a wild cluster bootstrap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inference.bootstrap import Bootstrap
from .._typing import Array
from . import student
from .printing import Columns, WithIntervals, grid


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(WithIntervals):
    """Two-sided bootstrap tests. With many outcomes, the arrays gain a leading axis.

    Attributes
    ----------
    names : tuple of str
    estimate, statistic, pvalue : ndarray of shape (n_contrasts,)
    n_draws : int
        Those used: 2^C where the draws were enumerated.
    notes : tuple of str
        Why any number is missing or in doubt.
    """

    names: tuple[str, ...]
    estimate: Array
    statistic: Array
    pvalue: Array
    n_draws: int
    _bootstrap: Bootstrap
    _outcomes: list[str] | None

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._bootstrap.warnings, *self._bootstrap.remarks())

    def _resolution(self) -> Array:
        return np.full(self.pvalue.size, 1 / self.n_draws)

    def confidence_interval(self, confidence_level: float = 0.95) -> student.ConfidenceInterval:
        """`low` and `high`: the outermost values that the same draws do not reject."""
        student.check_probability("confidence_level", confidence_level)
        ends = self._bootstrap.interval(confidence_level)
        return student.ConfidenceInterval(*ends.reshape(2, *self.estimate.shape))

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        low, high = self.confidence_interval(confidence_level)
        columns = {name: getattr(self, name) for name in ("estimate", "statistic", "pvalue")}
        columns.update(ci_low=low, ci_high=high)
        index = grid(outcome=self._outcomes, term=self.names)
        return index, {name: values.ravel() for name, values in columns.items()}

    def _heading(self) -> list[str]:
        scheme = self._bootstrap.scheme
        kinds = " and ".join(map(str.upper, dict.fromkeys(self._bootstrap.kinds)))
        which = "all " if scheme.seed is None else ""
        return [
            f"Wild cluster bootstrap {kinds}, {which}{self.n_draws:,} "
            f"{scheme.multipliers.capitalize()} draws, 95% intervals"
        ]


def bootstrap_result(
    found: Bootstrap, values: Array, outcomes: list[str] | None
) -> BootstrapResult:
    pick = 0 if outcomes is None else slice(None)
    return BootstrapResult(
        tuple(found.names),
        found.estimate[pick],
        ((found.estimate - values) / found.stderr)[pick],
        found.pvalue[pick],
        found.scheme.n_draws,
        found,
        outcomes,
    )
