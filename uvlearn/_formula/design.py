"""From a formula and a data frame to the arguments of a fit, and to the columns of new rows."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.contrasts import term_key
from .._inputs.data import warn_if_reordered
from .._inputs.lookalikes import label_cautions
from .._inputs.plain import plain_label
from .._typing import Array
from .._wording import list_names
from .events import event_axis
from .expressions import Expressions
from .factors import Category, Event
from .frames import Frame
from .labels import Arguments, by_name, named_columns, read_argument
from .lags import PanelRows
from .matrices import Matrix, build
from .sample import Sample, choose_sample
from .syntax import Parsed, parse
from .text import category_cautions, stray_text
from .variables import Variables


@dataclass(frozen=True)
class FormulaData:
    X: Any
    y: Any
    columns: dict[str, Any]  # groups, sample_weight, time and absorb
    has_intercept: bool
    n_missing: int
    described: dict[str, Any]  # the fields of `Names` that the formula knows
    recipe: dict[str, Any]  # plain values from which `design_for` codes new rows


def evaluate(
    formula: str, data: Any, columns: dict[str, Any], namespace: Mapping[str, Any]
) -> FormulaData:
    """`columns` has groups, sample_weight, time, absorb and unit."""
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
    panel = PanelRows(given.get("unit") or given.get("groups", {}), given.get("time", {}))
    arguments = Arguments({key: value for key, value in given.items() if value})
    warn_if_reordered(data, columns)

    variables = Variables(frame, namespace, [])
    expressions = Expressions(parsed, variables, panel, None)
    terms = parsed.outcomes + parsed.terms
    sample = choose_sample(parsed, terms, expressions, arguments, frame.n_rows, None)
    sample.check_not_empty(frame.n_rows)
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
        "panel": panel.recipe(),
    }
    cautions = [caution for own in expressions.cautions.values() for caution in own]
    cautions += _cautions(parsed, sample)
    if "unit" in given or recipe["panel"]:
        units = [(name, np.asarray(own[0].dropna().unique())) for name, own in panel.unit.items()]
        cautions += label_cautions(unit for unit in units if unit[0] not in given.get("groups", {}))
    described = {
        "terms": {term_key(":".join(map(parsed.name, t.factors))): own for t, own in X.terms},
        "from_formula": True,
        "cautions": list(dict.fromkeys(cautions)),
        "time": next(iter(given.get("time", [None]))),
        "weights": next(iter(given.get("sample_weight", [None]))),
    }
    pandas = sys.modules["pandas"]
    outcomes = pandas.DataFrame(y.values, columns=y.names, copy=False)
    return FormulaData(
        pandas.DataFrame(X.values, columns=X.names, copy=False),
        outcomes.iloc[:, 0] if len(y.names) == 1 else outcomes,
        arguments.take(sample.rows),
        X.has_intercept,
        sample.n_missing,
        described,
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
    variables = Variables(frame, namespace, recipe["constants"])
    expressions = Expressions(parsed, variables, _new_panel(frame, recipe), recipe["transforms"])
    sample = choose_sample(
        parsed, parsed.terms, expressions, arguments, frame.n_rows, recipe["levels"]
    )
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


def _new_panel(frame: Frame, recipe: dict[str, Any]) -> PanelRows:
    fitted = recipe["panel"]
    if fitted is None:
        return PanelRows({}, {})
    unit, time = (
        by_name(frame, [fitted[key]], "The model's lags follow") for key in ("unit", "time")
    )
    return PanelRows(unit, time, fitted)


def _cautions(parsed: Parsed, sample: Sample) -> list[str]:
    outcomes = [parsed.name(factor) for term in parsed.outcomes for factor in term.factors]
    cautions = sample.outcome_cautions(outcomes)
    for factor in (factor for term in parsed.terms for factor in term.factors):
        value = sample.factors.get(factor.expr)
        if isinstance(value, Category | Event):
            cautions += category_cautions(parsed.name(factor), value)
    return cautions


def _check_outcomes(parsed: Parsed, sample: Sample) -> None:
    for factor in (factor for term in parsed.outcomes for factor in term.factors):
        value = sample.factors.get(factor.expr)
        if isinstance(value, Category | Event):
            strays = stray_text(value.values)
            raise ValueError(
                f"The left side of the formula must be numeric, but {parsed.name(factor)} is text "
                "or a category."
                + (f" All its values are numbers except {list_names(strays)}." if strays else "")
            )


def _events(parsed: Parsed, X: Matrix, sample: Sample) -> dict[str, dict[str, Any]]:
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
