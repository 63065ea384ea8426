"""From a formula and a data frame to the arguments of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._fit.problem import Problem
from .._inference.contrasts import term_key
from .._inputs import Names
from .._inputs.arrays import check_columns
from .._inputs.block import check_length
from .._inputs.data import warn_if_reordered
from .._inputs.lookalikes import label_cautions
from .._inputs.plain import plain_label
from .._model.specification import Options
from .._typing import Array
from .._wording import list_names
from .captured import capture
from .events import event_axis
from .expressions import Expressions
from .factors import Category, Event
from .frames import Frame, simplify
from .labels import Argument, Arguments, by_name, named_columns, read_argument, read_slopes
from .lags import PanelRows
from .matrices import Matrix, build
from .recipe import Recipe
from .sample import Narrow, Sample, choose_sample
from .syntax import Parsed, parse
from .text import category_cautions, stray_text
from .variables import Variables
from .weighted import Weights


@dataclass(frozen=True)
class FormulaData:
    """A formula's columns on its sample, with the labels still as they were given."""

    X: Array
    Y: Array
    columns: dict[str, Any]  # groups, sample_weight, time and absorb
    has_intercept: bool
    rows: Array | None  # those of the frame that are fitted; None is all of them
    n_missing: int
    names: Names  # all but those of the labels
    categorical: list[int]
    recipe: Recipe

    def problem(self, options: Options) -> Problem:
        if self.has_intercept and not options.fit_intercept:
            raise ValueError(
                "fit_intercept is False, but the formula has an intercept. Write '- 1' in the "
                "formula, or set fit_intercept=True."
            )
        check_columns("The formula", self.X.shape[1], "after the |")
        data = options.read(self.X, self.Y, self.columns)
        read = data.names
        names = replace(
            self.names, groups=read.groups, absorb=read.absorb, weight_type=read.weight_type
        )
        data = data.with_rows(words=names.words)
        data = replace(data, names=names, categorical=tuple(self.categorical))
        return Problem(data, self.has_intercept, rows=self.rows, n_missing=self.n_missing)


@dataclass(frozen=True)
class Request:
    """A formula and its arguments, before any code of it has run."""

    formula: str
    frame: Frame
    available: list[str]  # the columns that a dot stands for
    parsed: Parsed
    given: dict[str, Argument]
    effects: list[list[str]]  # the columns of those that `predict` reads from a frame
    has_counts: bool = False  # whether the weights count identical rows

    def with_column(self, name: str, values: Any) -> "Request":
        """With other values in one of the frame's columns, wherever that is used."""
        old = self.frame.column(name, "The request has")
        frame = self.frame.with_column(name, values)
        new = frame.column(name, "")
        given = {
            key: {
                label: [new if p is old else p for p in parts] for label, parts in columns.items()
            }
            for key, columns in self.given.items()
        }
        return replace(self, frame=frame, given=given)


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
    expressions = Expressions(parsed, variables, panel, None, _weights(request))
    terms = parsed.outcomes + parsed.terms
    sample = choose_sample(parsed, terms, expressions, arguments, frame.n_rows, None, narrow)
    sample.check_not_empty(frame.n_rows, panel.cautions())
    _check_outcomes(parsed, sample)
    y = build(parsed, parsed.outcomes, sample.factors, sample.n_rows)
    lags = panel.recipe()
    cautions = [caution for group in expressions.cautions.values() for caution in group]
    if lags and (weights := _weights(request)) and weights.are_counts and weights.values.max() > 1:
        raise ValueError(
            'A lag needs one row for each unit and wave, but with weight_type="frequency" some '
            'count several. If the weights are numbers of people, use "precision".'
        )
    cautions += panel.cautions() + _cautions(parsed, sample)
    if lags and not panel.unit.keys() & {*given.get("groups", ()), *given.get("absorb", ())}:
        ((name, parts),) = panel.unit.items()
        cautions += label_cautions([(name, np.asarray(parts[0].dropna().unique()))])
    columns = arguments.take(sample.rows)
    captured = capture(variables.callers)
    in_batch = [
        factor
        for factor in {f.expr: f for term in parsed.terms for f in term.factors}.values()
        if factor.eval_method.value == "python"
        and expressions.depends_on_batch(factor.expr, sample.rows, sample.factors[factor.expr])
    ]
    found = []
    for side in sides:
        X = build(parsed, side.terms, sample.factors, sample.n_rows)
        order = [j for term, places in X.terms if term in side.leading for j in places]
        X = X.with_first(order)
        names = Names(
            features=X.names,
            outcomes=y.names,
            many_outcomes=len(y.names) > 1,
            groups=[],
            absorb=[],
            terms={term_key(":".join(map(parsed.name, t.factors))): js for t, js in X.terms},
            time=next(iter(given.get("time", [None]))),
            weights=next(iter(given.get("sample_weight", [None]))),
            from_formula=True,
            cautions=list(dict.fromkeys(cautions)),
            remarks=[panel.calendar.describe()] if lags else [],
        )
        recipe = Recipe(
            formula=side.formula,
            available=request.available,
            transforms=expressions.states,
            constants=[parsed.column(key) for key in variables.constants],
            effects=request.effects,
            panel=lags,
            columns=["Intercept", *X.names] if X.has_intercept else X.names,
            parts=X.parts,
            levels={name: list(map(plain_label, levels)) for name, levels in X.levels.items()},
            events=_events(parsed, X, sample),
            leading=order,
            captured=captured,
            batch_terms=[
                parsed.name(f) for f in in_batch if any(f in term.factors for term in side.terms)
            ],
        )
        categorical = [j for term, js in X.terms if _is_categorical(term, sample) for j in js]
        found.append(
            FormulaData(
                X=X.values,
                Y=y.values,
                columns=columns,
                has_intercept=X.has_intercept,
                rows=sample.rows,
                n_missing=sample.n_missing,
                names=names,
                categorical=categorical,
                recipe=recipe,
            )
        )
    return found


def _weights(request: Request) -> Weights | None:
    for (column,) in request.given.get("sample_weight", {}).values():
        values = simplify(column)
        if values.dtype.kind in "biuf":
            return Weights(values.to_numpy(float, na_value=0), request.has_counts)
    return None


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
