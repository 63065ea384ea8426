"""The columns of new rows, coded as those of the fit were."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._exceptions import warn
from .._typing import Array
from .._wording import list_names
from .expressions import Expressions
from .frames import Frame
from .labels import Arguments, by_name, read_argument, read_slopes
from .lags import PanelRows
from .matrices import build
from .recipe import Recipe
from .sample import choose_sample
from .syntax import parse
from .variables import Variables


def design_for(
    recipe: Recipe, data: Any, absorb: Any, namespace: Mapping[str, Any]
) -> tuple[Array, Any, Array]:
    """The complete rows' columns, the labels of their effects, and which rows they are."""
    frame = Frame(data)
    parsed = parse(recipe.formula, recipe.available, checked=False)
    if absorb is not None:
        effects = read_argument(frame, "absorb", absorb)
    else:
        effects = by_name(frame, recipe.effects, "The model has fixed effects for")
    slopes = read_slopes(frame, parsed.slopes)
    arguments = Arguments({"absorb": effects} if effects else {}, slopes)
    variables = Variables(frame, recipe.captured.over(namespace), recipe.constants)
    expressions = Expressions(parsed, variables, _new_panel(frame, recipe), recipe.transforms)
    sample = choose_sample(
        parsed, parsed.terms, expressions, arguments, frame.n_rows, recipe.levels
    )
    warn(
        f"The formula's {term} depends on the other rows of the frame, so a row's prediction "
        "changes with the rows beside it. Write center(x) or scale(x), which keep the fit's mean, "
        "or l(x) for a lag, or make it a column of the data."
        for term in recipe.batch_terms
    )
    expected = recipe.columns[any(str(term) == "1" for term in parsed.terms) :]
    if not sample.n_rows:
        return np.empty((0, len(expected))), None, np.empty(0, np.int64)
    X = build(parsed, parsed.terms, sample.factors, sample.n_rows, recipe.levels)
    if len(X.names) != len(expected):
        raise ValueError(
            f"These data give the columns {list_names(X.names)}, but the fit had "
            f"{list_names(expected)}. Check the types of the variables."
        )
    X = X.with_first(recipe.leading)
    rows = np.arange(frame.n_rows) if sample.rows is None else sample.rows
    return X.values, arguments.take(sample.rows)["absorb"], rows


def outcomes_for(recipe: Recipe, data: Any, namespace: Mapping[str, Any]) -> Array:
    """(n, m): the formula's left side, with NaN in the incomplete rows."""
    frame = Frame(data)
    parsed = parse(recipe.formula, recipe.available, checked=False)
    variables = Variables(frame, recipe.captured.over(namespace), recipe.constants)
    expressions = Expressions(parsed, variables, _new_panel(frame, recipe), recipe.transforms)
    no_arguments = Arguments({}, {})
    sample = choose_sample(parsed, parsed.outcomes, expressions, no_arguments, frame.n_rows, {})
    sample.check_not_empty(frame.n_rows)
    values = build(parsed, parsed.outcomes, sample.factors, sample.n_rows).values
    out = np.full((frame.n_rows, values.shape[1]), np.nan)
    out[slice(None) if sample.rows is None else sample.rows] = values
    return out


def _new_panel(frame: Frame, recipe: Recipe) -> PanelRows:
    fitted = recipe.panel
    if fitted is None:
        return PanelRows({}, {})
    unit, time = (
        by_name(frame, [fitted[key]], "The model's lags follow") for key in ("unit", "time")
    )
    return PanelRows(unit, time, fitted)
