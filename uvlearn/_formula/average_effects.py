"""What a variable does to the predicted mean, on average over some rows.

The variable is set in every row, and the design is rebuilt with the fit's own codings. An absorbed
effect moves with β: it falls by what the effects explain of the features. So a mean's gradient is
the average of v(x − that), where v is the mean's derivative by the linear predictor.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inference.contrasts import Contrasts
from .._linalg.tolerances import LOADING_ROUNDING
from .._model.model import Model
from .._model.prediction import make_predictor
from .._model.specification import NewRows
from .._results.tests import TTestResult, with_notes
from .._time.dates import show_period
from .._typing import Array, asked_for
from .._wording import list_names, plain_notes
from .dependence import variables_of
from .frames import Frame, as_series, missing_rows, simplify
from .new_rows import design_for
from .recipe import Recipe
from .specification import recipe_of
from .syntax import parse

# A slope is a central difference over this share of the variable's spread.
STEP = 1e-5


class _Means(NamedTuple):
    """Of each row of the frame, with NaN where there is no prediction."""

    values: Array  # (n, m)
    slopes: Array  # (n, m): v
    design: Array  # (n, p + 1): what v multiplies in the gradient


class _Quantity(NamedTuple):
    value: Array  # (m,)
    gradient: Array  # (m, p + 1)


def average_effect(
    model: Model, variable: str, data: Any, over: Any, namespace: Mapping[str, Any]
) -> TTestResult:
    recipe = asked_for(recipe_of(model.specification))
    frame = Frame(data)
    _check_variable(model, recipe, variable)
    column = simplify(frame.column(variable, "variable is"))
    settings, labels, steps = _settings(recipe, variable, column)
    means = [_predict(model, recipe, frame.with_column(variable, v), namespace) for v in settings]
    wanted = _read_over(frame, over)
    weights = _sample_weights(model, recipe, frame, variable) * wanted
    for found in means:
        weights = weights * np.isfinite(found.values).all(axis=1)
    if not weights.any():
        raise ValueError("There is no complete row to average over.")
    rows = weights > 0
    shares = weights[rows] / weights.sum()

    def average(found: _Means, factors: Array) -> _Quantity:
        gradient = (found.slopes[rows].T * factors) @ found.design[rows]
        return _Quantity(factors @ found.values[rows], gradient)

    if steps is None:
        arms = [average(found, shares) for found in means]
        quantities = _compare_arms(arms, labels, with_means=not model.fitted.names.absorb)
    else:
        low, high = (average(found, shares / steps[rows]) for found in means)
        quantities = {"slope": _Quantity(high.value - low.value, high.gradient - low.gradient)}
    sizes = np.abs(means[0].design[rows]).max(axis=0) + np.abs(means[-1].design[rows]).max(axis=0)
    tangents = _tangents(model, quantities, sizes, variable)
    result = model.fitted.t_test(tangents, 0.0, "two-sided", simultaneous=False)
    left_out = np.count_nonzero(wanted & ~rows)
    note = f"The average leaves out {left_out:,} rows that are incomplete or were not fitted."
    return with_notes(model.noted(result, tangents[0]), plain_notes([note] * bool(left_out)))


def _check_variable(model: Model, recipe: Recipe, variable: str) -> None:
    parsed = parse(recipe.formula, recipe.available, checked=False)
    absorbed = {name for names in (*recipe.effects, *parsed.slopes.values()) for name in names}
    if variable in absorbed or variable in model.fitted.names.absorb:
        raise ValueError(
            f"{variable!r} is among the fixed effects, which have no standard errors. Make it a "
            "term of the formula."
        )
    used = variables_of(parsed, parsed.terms)
    if variable not in used:
        known = sorted(name for name in used if not name.startswith("np"))
        raise ValueError(f"The formula's terms have no {variable!r}. They use {list_names(known)}.")
    for term in recipe.batch_terms:
        if variable in variables_of(found := parse(f"y ~ {term}", [], checked=False), found.terms):
            raise ValueError(
                f"The formula's {term} depends on the other rows, so it would undo what is set. "
                "Write center(x) or scale(x), which keep the fit's mean."
            )


def _settings(recipe: Recipe, variable: str, column: Any) -> tuple[list[Any], list[str], Any]:
    """The columns to predict at. Arms have labels, and a slope has each row's step."""
    parts = [part for parts in recipe.parts for part in parts]
    coded = [(text, level) for text, name, level in parts if name == variable and level is not None]
    names = [name for name in recipe.levels if any(text.startswith(name) for text, _ in coded)]
    levels: list[Any] = recipe.levels[names[0]] if names else []
    if coded and not levels:  # i() keeps only the levels that have a column
        levels = sorted(column.dropna().unique())
    if not levels and column.dtype.kind in "biuf" and column.dropna().isin([0, 1]).all():
        levels = [False, True] if column.dtype.kind == "b" else [0, 1]
    if not levels and column.dtype.kind not in "biuf":
        levels = sorted(column.dropna().unique())
    if levels:
        shown = {level for _, level in coded}
        levels = sorted(
            levels, key=lambda level: show_period(level) in shown or str(level) in shown
        )
        return [[level] * len(column) for level in levels], list(map(show_period, levels)), None
    x = column.to_numpy(float, na_value=np.nan)
    spread = np.nanstd(x) or np.nanmax(np.abs(x))
    step = STEP * (np.minimum(x, spread) if np.nanmin(x) > 0 else spread)
    low, high = x - step, x + step
    if np.nanmin(x) < np.nanmax(x):  # a spline ends where the data do
        low, high = np.clip([low, high], np.nanmin(x), np.nanmax(x))
    return [low, high], [], high - low


def _predict(model: Model, recipe: Recipe, frame: Frame, namespace: Mapping[str, Any]) -> _Means:
    fitted = model.fitted
    fit = fitted.moments.fit
    absorb = fitted.names.absorb if fitted.names.absorb and not recipe.effects else None
    X, labels, rows = design_for(recipe, frame, absorb, namespace)
    new = NewRows(X, labels, frame, rows)
    predictor = make_predictor(fitted, fit.coef[:, :-1], fit.coef[:, -1], False)
    # A test says where it rests on a dropped column.
    predictor = replace(predictor, redundancies=None)
    values = model.specification.predict(fitted, new, predictor)
    if labels is not None:
        X = X - predictor.explained(labels, len(X))
    design = np.column_stack([X, np.full(len(X), float(fit.has_intercept))])
    return _Means(*map(new.spread, (values, model.specification.mean_slope(values), design)))


def _read_over(frame: Frame, over: Any) -> Array:
    if over is None:
        return np.ones(frame.n_rows, bool)
    column = frame.column(over, "over is") if isinstance(over, str) else as_series(over)
    flags = simplify(column)
    if len(flags) != frame.n_rows or not flags.dropna().isin([0, 1]).all():
        raise ValueError(
            f"over must be true or false for each of the {frame.n_rows:,} rows, or name such a "
            "column, as in over=data['age'] > 65."
        )
    return np.asarray(flags.to_numpy(float, na_value=0) > 0)


def _sample_weights(model: Model, recipe: Recipe, frame: Frame, variable: str) -> Array:
    """The user's weights, and 0 in a row that the fit would drop for a missing value."""
    names = model.fitted.names
    weights = np.ones(frame.n_rows)
    if names.weights is not None:
        column = frame.column(names.weights, "An average needs the model's weights,")
        weights = simplify(column).to_numpy(float, na_value=0)
    parsed = parse(recipe.formula, recipe.available, checked=False)
    labels = [part for name in (*names.groups, names.time or "") for part in name.split("^")]
    for name in {variable, *labels, *variables_of(parsed, parsed.outcomes)} & {*frame.names}:
        blank = missing_rows(frame.column(name, ""))
        if blank is not None and not blank.all():
            weights = weights * ~blank
    return weights


def _compare_arms(
    arms: list[_Quantity], labels: list[str], with_means: bool
) -> dict[str, _Quantity]:
    """Each arm against the first."""
    base, *others = arms
    found = {}
    for label, arm in zip(labels[1:], others, strict=True):
        suffix = f"::{label}" * (len(others) > 1)
        ratio = arm.value / base.value
        gradient = (arm.gradient - ratio[:, None] * base.gradient) / base.value[:, None]
        found[f"difference{suffix}"] = _Quantity(
            arm.value - base.value, arm.gradient - base.gradient
        )
        found[f"lift{suffix}"] = _Quantity(ratio - 1, gradient)
    if with_means:
        found |= {f"mean::{label}": arm for label, arm in zip(labels, arms, strict=True)}
    return found


def _tangents(
    model: Model, quantities: dict[str, _Quantity], sizes: Array, variable: str
) -> list[Contrasts]:
    """For each outcome. `sizes` are those of the design's columns, for what is only rounding."""
    fit = model.fitted.moments.fit
    values = np.array([quantity.value for quantity in quantities.values()])
    gradients = np.array([quantity.gradient for quantity in quantities.values()])
    if not gradients[0].any():
        raise ValueError(
            f"{variable!r} has no slope, as the formula uses it only in steps. Make a column of "
            "those, and take its average effect."
        )
    relative = np.abs(gradients) / np.where(sizes > 0, sizes, np.inf)
    is_rounding = relative <= LOADING_ROUNDING * relative.max(axis=2, keepdims=True)
    gradients[is_rounding & ~fit.kept] = 0
    tangents = []
    for outcome, coef in enumerate(fit.coef):
        weights = gradients[:, outcome]
        offsets = values[:, outcome] - weights @ coef
        # A lift divides by the first arm's mean.
        base = [j for j, name in enumerate(quantities) if name.startswith("mean::")][:1]
        divisor = Contrasts([[*quantities][j] for j in base], weights[base], 0, offsets[base])
        tangents.append(Contrasts([*quantities], weights, 0, offsets, divisor if base else None))
    return tangents
