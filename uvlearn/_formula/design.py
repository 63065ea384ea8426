"""From a formula and a data frame to the arguments of a fit, and to the columns of new rows."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.contrasts import term_key
from .._inputs.data import warn_if_reordered
from .._inputs.plain import plain_label
from .._typing import Array
from .._wording import list_names
from .expressions import Expressions, in_row_order
from .factors import Category, Event, event_axis, incomplete_rows, tidy
from .frames import Frame, missing_rows, stray_text
from .labels import Arguments, by_name, named_columns, read_argument
from .matrices import Matrix, build
from .syntax import Parsed, parse
from .variables import Variables

# A transform may give NaN only once others have lost their rows, but not without end.
MOST_ROUNDS = 10


@dataclass(frozen=True)
class FormulaData:
    X: Any
    y: Any
    columns: dict[str, Any]  # groups, sample_weight, time and absorb
    has_intercept: bool
    n_missing: int
    terms: dict[str, list[int]]
    recipe: dict[str, Any]  # plain values from which `design_for` codes new rows


@dataclass(frozen=True)
class _Sample:
    rows: Array | None  # None is all of them
    n_rows: int
    n_missing: int
    factors: dict[str, Any]


def evaluate(
    formula: str, data: Any, columns: dict[str, Any], namespace: Mapping[str, Any]
) -> FormulaData:
    frame = Frame(data)
    named = {key: named_columns(frame, value) for key, value in columns.items()}
    taken = {name for names in named.values() for own in names or () for name in own}
    available = [name for name in dict.fromkeys(frame.names) if name not in taken]
    parsed = parse(formula, available)
    given = {key: read_argument(frame, key, v) for key, v in columns.items() if v is not None}
    effects = parsed.effects
    if effects:
        if "absorb" in given and named["absorb"] is None:
            raise ValueError(
                "Fixed effects are given after | and as labels in absorb. Use one way."
            )
        effects = effects + [own for own in named.get("absorb") or () if own not in effects]
        given["absorb"] = by_name(frame, effects, "After | the formula has")
    arguments = Arguments({key: value for key, value in given.items() if value})
    warn_if_reordered(data, columns)

    variables = Variables(frame, namespace, [])
    expressions = Expressions(parsed, variables, None)
    sample = _sample(
        parsed, parsed.outcomes + parsed.terms, expressions, arguments, frame.n_rows, None
    )
    if not sample.n_rows:
        raise ValueError(
            f"No rows are left: of {frame.n_rows}, {sample.n_missing} have missing values."
        )
    _check_outcomes(parsed, sample)
    y, X = (
        build(parsed, side, sample.factors, sample.n_rows)
        for side in (parsed.outcomes, parsed.terms)
    )
    recipe = {
        "formula": formula,
        "available": available,
        "columns": ["Intercept", *X.names] if X.has_intercept else X.names,
        "parts": X.parts,
        "transforms": expressions.states,
        "levels": {name: [plain_label(level) for level in own] for name, own in X.levels.items()},
        "constants": [parsed.column(key) for key in variables.constants],
        "effects": effects,
        "events": _events(parsed, X, sample),
    }
    pandas = sys.modules["pandas"]
    outcomes = pandas.DataFrame(y.values, columns=y.names, copy=False)
    return FormulaData(
        pandas.DataFrame(X.values, columns=X.names, copy=False),
        outcomes.iloc[:, 0] if len(y.names) == 1 else outcomes,
        arguments.take(sample.rows),
        X.has_intercept,
        sample.n_missing,
        {term_key(":".join(map(parsed.name, term.factors))): own for term, own in X.terms},
        recipe,
    )


def design_for(
    recipe: dict[str, Any], data: Any, absorb: Any, namespace: Mapping[str, Any]
) -> tuple[Array, Any, Array | None]:
    """The complete rows' columns, the labels of their effects, and which rows they are."""
    frame = Frame(data)
    parsed = parse(recipe["formula"], recipe["available"], checked=False)
    if absorb is not None:
        effects = read_argument(frame, "absorb", absorb)
    else:
        effects = by_name(frame, recipe["effects"], "The model has fixed effects for")
    arguments = Arguments({"absorb": effects} if effects else {})
    expressions = Expressions(
        parsed, Variables(frame, namespace, recipe["constants"]), recipe["transforms"]
    )
    sample = _sample(parsed, parsed.terms, expressions, arguments, frame.n_rows, recipe["levels"])
    expected = recipe["columns"][any(str(term) == "1" for term in parsed.terms) :]
    if not sample.n_rows:
        return np.empty((0, len(expected))), None, np.empty(0, np.int64)
    X = build(parsed, parsed.terms, sample.factors, sample.n_rows, recipe["levels"])
    if len(X.names) != len(expected):
        raise ValueError(
            f"These data give the columns {list_names(X.names)}, but the fit had "
            f"{list_names(expected)}. Check the types of the variables."
        )
    return X.values, arguments.take(sample.rows)["absorb"], sample.rows


def _sample(
    parsed: Parsed,
    terms: list[Any],
    expressions: Expressions,
    arguments: Arguments,
    n_rows: int,
    known: dict[str, list[Any]] | None,
) -> _Sample:
    """The complete rows, and each factor on them. `known` are the fit's levels, for new rows."""
    used = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    for factor in used.values():
        expressions.add(factor)

    def on(rows: Array | None) -> tuple[dict[str, Any], Array | None]:
        count = n_rows if rows is None else len(rows)
        factors = {}
        blanks = []
        for key, factor in used.items():
            name = parsed.name(factor)
            value = in_row_order(expressions.evaluate(key, rows, name))
            factors[key] = tidy(name, value, count, known is not None and name in known)
            blanks += incomplete_rows(name, factors[key], known is None)
        return factors, _any(blanks)

    def blank_inputs() -> Array | None:
        return _any(missing_rows(values) for values in (*expressions.used(), *arguments.series()))

    deleted = arguments.zero_weights()
    if n_rows and deleted is None and blank_inputs() is None:
        factors, lost = on(None)
        if lost is None:
            return _Sample(None, n_rows, 0, factors)
    expressions.set_ordered_aside()
    found = blank_inputs()
    missing = np.zeros(n_rows, bool) if found is None else found.copy()
    for _ in range(MOST_ROUNDS):
        rows = np.flatnonzero(~missing if deleted is None else ~(missing | deleted))
        factors, lost = on(rows) if len(rows) else ({}, None)
        if lost is None:
            return _Sample(rows, len(rows), int(missing.sum()), factors)
        missing[rows[lost]] = True
    raise ValueError(
        "The formula gives new missing values each time that incomplete rows are dropped. Compute "
        "the terms that depend on other rows as columns of the data first."
    )


def _any(flags: Iterable[Array | None]) -> Array | None:
    found = [own for own in flags if own is not None]
    return np.logical_or.reduce(found) if found else None


def _check_outcomes(parsed: Parsed, sample: _Sample) -> None:
    for factor in (factor for term in parsed.outcomes for factor in term.factors):
        value = sample.factors.get(factor.expr)
        if isinstance(value, Category | Event):
            strays = stray_text(value.values)
            raise ValueError(
                f"The left side of the formula must be numeric, but {parsed.name(factor)} is text "
                "or a category."
                + (f" All its values are numbers except {list_names(strays)}." if strays else "")
            )


def _events(parsed: Parsed, X: Matrix, sample: _Sample) -> dict[str, dict[str, Any]]:
    """What a plot needs of each term that has one column for each period of an i()."""
    found = {}
    for term, columns in X.terms:
        for factor in term.factors:
            event = sample.factors.get(factor.expr)
            if isinstance(event, Event) and len(X.levels[parsed.name(factor)]) == len(columns):
                found[":".join(map(parsed.name, term.factors))] = {
                    "variable": event.name,
                    "columns": columns,
                    **event_axis(event, X.levels[parsed.name(factor)]),
                }
    return found
