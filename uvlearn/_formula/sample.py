"""Which rows a formula is fitted to: those in which no term, label or weight is missing."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .._wording import list_names
from .expressions import Expressions, in_row_order
from .factors import incomplete_rows, tidy
from .frames import missing_rows
from .labels import Arguments
from .syntax import Parsed

# A transform may give NaN only once others have lost their rows, but not without end.
MOST_ROUNDS = 10
# From the complete rows to those that are fitted.
Narrow = Callable[[Array], Array]


@dataclass(frozen=True)
class Sample:
    rows: Array | None  # None is all of them
    n_rows: int
    factors: dict[str, Any]
    blanks: dict[str, Array]  # by the name of a factor or label, the frame's rows that miss it

    @property
    def n_missing(self) -> int:
        return int(np.count_nonzero(_any(self.blanks.values())))

    def check_not_empty(self, n_given: int, cautions: Iterable[str] = ()) -> None:
        if self.n_rows:
            return
        counts = sorted(
            ((int(rows.sum()), name) for name, rows in self.blanks.items()), reverse=True
        )
        causes = "".join(f" {name} is missing in {count:,}." for count, name in counts[:3])
        causes += "".join(f" {caution}" for caution in cautions)
        raise ValueError(
            f"No rows are left: of {n_given:,}, {self.n_missing:,} have missing values.{causes}"
        )

    def outcome_cautions(self, outcomes: list[str]) -> list[str]:
        """Several outcomes share one sample, which can cost one of them rows."""
        incomplete = [name for name in outcomes if name in self.blanks]
        if len(outcomes) < 2 or not incomplete:
            return []
        others = _any(rows for name, rows in self.blanks.items() if name not in outcomes)
        lost = _any(self.blanks[name] for name in incomplete) & ~others
        costs = {name: int((lost & ~self.blanks.get(name, np.False_)).sum()) for name in outcomes}
        loser = max(costs, key=costs.__getitem__)
        if not costs[loser]:
            return []
        causes = [name for name in incomplete if name != loser]
        return [
            f"The outcomes share one sample, so {loser!r} lost {costs[loser]:,} rows to missing "
            f"values of {list_names(causes)}. To keep them, fit each outcome on its own."
        ]


def choose_sample(
    parsed: Parsed,
    terms: list[Any],
    expressions: Expressions,
    arguments: Arguments,
    n_rows: int,
    known: dict[str, list[Any]] | None,
    narrow: Narrow | None = None,
) -> Sample:
    """The complete rows, and each factor on them. `known` are the fit's levels, for new rows."""
    used = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    names = {key: parsed.name(factor) for key, factor in used.items()}
    for factor in used.values():
        expressions.add(factor)

    def on(rows: Array | None) -> tuple[dict[str, Any], dict[str, Array]]:
        count = n_rows if rows is None else len(rows)
        factors = {}
        for key, name in names.items():
            value = in_row_order(expressions.evaluate(key, rows, name))
            factors[key] = tidy(name, value, count, known is not None and name in known)
        return factors, _by_name(
            (name, flags)
            for key, name in names.items()
            for flags in incomplete_rows(name, factors[key], known is None)
        )

    def blank_inputs() -> dict[str, Array]:
        columns = [
            (name, column) for key, name in names.items() for column in expressions.needed(key)
        ]
        columns += arguments.named_series()
        return _by_name((name, missing_rows(column)) for name, column in columns)

    deleted = arguments.zero_weights()
    may_take_all = deleted is None and narrow is None and not expressions.has_lags
    if n_rows and may_take_all and not blank_inputs():
        factors, lost = on(None)
        if not lost:
            return Sample(None, n_rows, factors, {})
    expressions.set_ordered_aside()
    blanks = blank_inputs()
    for _ in range(MOST_ROUNDS):
        rows = np.flatnonzero(~_any([np.zeros(n_rows, bool), deleted, *blanks.values()]))
        if narrow is not None and len(rows):
            rows = narrow(rows)
        factors, lost = on(rows) if len(rows) else ({}, {})
        if not lost:
            return Sample(rows, len(rows), factors, blanks)
        for name, flags in lost.items():
            blanks.setdefault(name, np.zeros(n_rows, bool))[rows[flags]] = True
    raise ValueError(
        "The formula gives new missing values each time that incomplete rows are dropped. Compute "
        "the terms that depend on other rows as columns of the data first."
    )


def _by_name(flags: Iterable[tuple[str, Array | None]]) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for name, rows in flags:
        if rows is not None:
            found[name] = rows | found.get(name, False)
    return found


def _any(flags: Iterable[Array | None]) -> Array:
    return np.logical_or.reduce([rows for rows in flags if rows is not None] or [np.array(False)])
