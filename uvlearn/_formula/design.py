"""From a formula and a data frame to the arguments of a fit, and to the columns of new rows."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._fit.dummies import Dummies
from .._inference.contrasts import term_key
from .._inputs.block import check_length
from .._inputs.data import warn_if_reordered
from .._inputs.lookalikes import label_cautions
from .._inputs.plain import plain_label
from .._typing import Array
from .._wording import list_names
from .events import event_axis
from .expressions import Expressions
from .factors import Category, Event
from .frames import Frame
from .labels import Argument, Arguments, by_name, named_columns, read_argument, read_slopes
from .lags import PanelRows
from .matrices import Matrix, build
from .sample import Narrow, Sample, choose_sample
from .syntax import Parsed, parse
from .text import category_cautions, stray_text
from .variables import Variables


@dataclass(frozen=True)
class FormulaData:
    X: Any
    y: Any
    columns: dict[str, Any]  # groups, sample_weight, time and absorb
    has_intercept: bool
    rows: Array | None  # those of the frame that are fitted; None is all of them
    n_missing: int
    described: dict[str, Any]  # the fields of `Names` that the formula knows
    recipe: dict[str, Any]  # plain values from which `design_for` codes new rows
    dummies: Dummies | None = None  # features before X's that are not given as columns


@dataclass(frozen=True)
class Request:
    """A formula and its arguments, before any code of it has run."""

    formula: str
    frame: Frame
    available: list[str]  # the columns that a dot stands for
    parsed: Parsed
    given: dict[str, Argument]
    effects: list[list[str]]  # the columns of those that `predict` reads from a frame


def read_request(formula: Any, data: Any, columns: dict[str, Any]) -> Request:
    """`columns` has groups, sample_weight, time, absorb and unit, and perhaps more."""
    frame = Frame(data)
    named = {key: named_columns(frame, value) for key, value in columns.items()}
    taken = {name for names in named.values() for parts in names or () for name in parts}
    available = [name for name in dict.fromkeys(frame.names) if name not in taken]
    parsed = parse(formula, available)
    given = {key: read_argument(frame, key, v) for key, v in columns.items() if v is not None}
    effects = parsed.effects
    if effects:
        if "absorb" in given and named["absorb"] is None:
            raise ValueError(
                "Fixed effects are given after | and as labels in absorb. Use one way."
            )
        effects = effects + [
            factor for factor in named.get("absorb") or () if factor not in effects
        ]
        given["absorb"] = by_name(frame, effects, "After | the formula has")
    typed = {
        "weights" if key == "sample_weight" else key: column for key, column in columns.items()
    }
    warn_if_reordered(data, typed, "data")
    return Request(formula, frame, available, parsed, given, effects)


class Side(NamedTuple):
    """Some of a request's terms, as the right side of a formula of their own."""

    formula: str
    terms: list[Any]
    leading: Sequence[Any] = ()  # the terms whose columns come first


def evaluate(
    request: Request, namespace: Mapping[str, Any], narrow: Narrow | None = None
) -> FormulaData:
    """`narrow` chooses among the complete rows."""
    whole = Side(request.formula, request.parsed.terms)
    return evaluate_sides(request, namespace, [whole], narrow)[0]


def evaluate_sides(
    request: Request, namespace: Mapping[str, Any], sides: list[Side], narrow: Narrow | None = None
) -> list[FormulaData]:
    """All on the rows that are complete for the whole request."""
    frame = request.frame
    parsed = request.parsed
    given = {key: value for key, value in request.given.items() if value}
    panel = PanelRows(given.get("unit") or given.get("groups", {}), given.get("time", {}))
    arguments = Arguments(given, read_slopes(frame, parsed.slopes))
    variables = Variables(frame, namespace, [])
    expressions = Expressions(parsed, variables, panel, None)
    terms = parsed.outcomes + parsed.terms
    sample = choose_sample(parsed, terms, expressions, arguments, frame.n_rows, None, narrow)
    sample.check_not_empty(frame.n_rows, panel.cautions())
    _check_outcomes(parsed, sample)
    y = build(parsed, parsed.outcomes, sample.factors, sample.n_rows)
    recipe = {
        "available": request.available,
        "transforms": expressions.states,
        "constants": [parsed.column(key) for key in variables.constants],
        "effects": request.effects,
        "panel": panel.recipe(),
    }
    cautions = [caution for group in expressions.cautions.values() for caution in group]
    cautions += panel.cautions() + _cautions(parsed, sample)
    if recipe["panel"] and not panel.unit.keys() & {
        *given.get("groups", ()),
        *given.get("absorb", ()),
    }:
        ((name, parts),) = panel.unit.items()
        cautions += label_cautions([(name, np.asarray(parts[0].dropna().unique()))])
    described = {
        "remarks": [panel.calendar.describe()] if recipe["panel"] else [],
        "from_formula": True,
        "cautions": list(dict.fromkeys(cautions)),
        "time": next(iter(given.get("time", [None]))),
        "weights": next(iter(given.get("sample_weight", [None]))),
    }
    pandas = sys.modules["pandas"]
    outcomes = pandas.DataFrame(y.values, columns=y.names, copy=False)
    columns = arguments.take(sample.rows)
    found = []
    for side in sides:
        X = build(parsed, side.terms, sample.factors, sample.n_rows)
        order = [j for term, places in X.terms if term in side.leading for j in places]
        X = X.with_first(order)
        own_recipe = {"formula": side.formula, "leading": order, **_coding(parsed, X, sample)}
        found.append(
            FormulaData(
                pandas.DataFrame(X.values, columns=X.names, copy=False),
                outcomes.iloc[:, 0] if len(y.names) == 1 else outcomes,
                columns,
                X.has_intercept,
                sample.rows,
                sample.n_missing,
                described | _describe_terms(parsed, X, sample),
                recipe | own_recipe,
            )
        )
    return found


def _coding(parsed: Parsed, X: Matrix, sample: Sample) -> dict[str, Any]:
    return {
        "columns": ["Intercept", *X.names] if X.has_intercept else X.names,
        "parts": X.parts,
        "levels": {
            name: [plain_label(level) for level in levels] for name, levels in X.levels.items()
        },
        "events": _events(parsed, X, sample),
    }


def _describe_terms(parsed: Parsed, X: Matrix, sample: Sample) -> dict[str, Any]:
    return {
        "terms": {term_key(":".join(map(parsed.name, t.factors))): places for t, places in X.terms},
        "categorical": [
            j for term, columns in X.terms if _is_categorical(term, sample) for j in columns
        ],
    }


def design_for(
    recipe: dict[str, Any], data: Any, absorb: Any, namespace: Mapping[str, Any]
) -> tuple[Array, Any, Array]:
    """The complete rows' columns, the labels of their effects, and which rows they are."""
    frame = Frame(data)
    parsed = parse(recipe["formula"], recipe["available"], checked=False)
    if absorb is not None:
        effects = read_argument(frame, "absorb", absorb)
    else:
        effects = by_name(frame, recipe["effects"], "The model has fixed effects for")
    slopes = read_slopes(frame, parsed.slopes)
    arguments = Arguments({"absorb": effects} if effects else {}, slopes)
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
    X = X.with_first(recipe.get("leading", []))
    rows = np.arange(frame.n_rows) if sample.rows is None else sample.rows
    return X.values, arguments.take(sample.rows)["absorb"], rows


def outcomes_for(recipe: dict[str, Any], data: Any, namespace: Mapping[str, Any]) -> Array:
    """(n, m): the formula's left side, with NaN in the incomplete rows."""
    frame = Frame(data)
    parsed = parse(recipe["formula"], recipe["available"], checked=False)
    variables = Variables(frame, namespace, recipe["constants"])
    expressions = Expressions(parsed, variables, _new_panel(frame, recipe), recipe["transforms"])
    no_arguments = Arguments({}, {})
    sample = choose_sample(parsed, parsed.outcomes, expressions, no_arguments, frame.n_rows, {})
    sample.check_not_empty(frame.n_rows)
    values = build(parsed, parsed.outcomes, sample.factors, sample.n_rows).values
    out = np.full((frame.n_rows, values.shape[1]), np.nan)
    out[slice(None) if sample.rows is None else sample.rows] = values
    return out


def absent_outcomes(request: Request, y: Any) -> dict[str, Array]:
    """The columns of y by name, if the left side is names that the frame does not have."""
    names = [request.parsed.column(str(term)) for term in request.parsed.outcomes]
    factors = [factor for term in request.parsed.outcomes for factor in term.factors]
    are_names = all(factor.eval_method.value == "lookup" for factor in factors)
    if y is None or not are_names or any(map(request.frame.find, names)):
        return {}
    columns = np.asarray(y).reshape(len(y), -1).T
    check_length("y", len(y), request.frame.n_rows)
    return dict(zip(names, columns, strict=True)) if len(columns) == len(names) else {}


def _new_panel(frame: Frame, recipe: dict[str, Any]) -> PanelRows:
    fitted = recipe["panel"]
    if fitted is None:
        return PanelRows({}, {})
    unit, time = (
        by_name(frame, [fitted[key]], "The model's lags follow") for key in ("unit", "time")
    )
    return PanelRows(unit, time, fitted)


def _is_categorical(term: Any, sample: Sample) -> bool:
    """Whether a term has a category, and otherwise only dummies of 0 and 1."""

    def is_dummy(value: Any) -> bool:
        if isinstance(value, Event):
            return value.treated is None or is_dummy(value.treated)
        is_array = type(value) is np.ndarray
        return isinstance(value, Category) or (
            is_array and bool(((value == 0) | (value == 1)).all())
        )

    values = [sample.factors.get(factor.expr) for factor in term.factors]
    return any(isinstance(value, Category) for value in values) and all(map(is_dummy, values))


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
    """What a plot needs of each i() term. With a category, it has a curve for each level."""
    found = {}
    for term, columns in X.terms:
        events = [f for f in term.factors if isinstance(sample.factors.get(f.expr), Event)]
        if not events or not columns:
            continue
        event = sample.factors[events[0].expr]
        periods = X.levels[parsed.name(events[0])]
        curves: dict[str, list[int]] = {}
        for column in columns:
            others = [
                text
                for text, name, _ in X.parts[column]
                if not text.startswith(f"{event.name}::") and name != event.treatment
            ]
            curves.setdefault(":".join(others), []).append(column)
        text = ":".join(map(parsed.name, term.factors))
        for label, members in curves.items():
            if len(members) == len(periods):
                found[f"{text} {label}" if len(curves) > 1 else text] = {
                    "term": text,
                    "label": label if len(curves) > 1 else "",
                    "variable": event.name,
                    "columns": members,
                    **event_axis(event, periods),
                }
    return found
