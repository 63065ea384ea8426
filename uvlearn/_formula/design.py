"""From a formula and a data frame to the arguments of a fit, through formulaic."""

import ast
import re
import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._exceptions import import_optional
from .._inference.contrasts import list_names
from .._inputs.containers import is_instance
from .._inputs.data import warn_if_reordered
from .._typing import Array


@dataclass(frozen=True)
class FormulaData:
    X: Any
    y: Any
    columns: dict[str, Any]  # groups, sample_weight, time and absorb
    has_intercept: bool
    n_missing: int
    recipe: dict[str, Any]  # plain values from which `design_for` codes new rows


def caller_namespace() -> Mapping[str, Any]:
    """The names in the code that called this function's caller, which a formula may use."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def evaluate(
    formula: str, data: Any, columns: dict[str, Any], namespace: Mapping[str, Any]
) -> FormulaData:
    formulaic = import_optional("formulaic", "formula")
    frame = _as_pandas(data)
    named = [value for value in columns.values() if isinstance(value, str)]
    available = [name for name in frame.columns if isinstance(name, str) and name not in named]
    parsed = _parse(formula, available)
    given = {name: _column(frame, name, v) for name, v in columns.items() if v is not None}

    warn_if_reordered(data, columns)
    variables = _variables(parsed)
    used = [name for name in frame.columns if name in variables]
    missing = frame[used].isna().to_numpy(bool).any(axis=1)
    for column in given.values():
        missing = missing | column.isna().to_numpy()
    deleted = np.zeros(len(frame), bool)
    if "sample_weight" in given:
        deleted = (given["sample_weight"] == 0).to_numpy(bool, na_value=False)
    while True:
        rows = np.flatnonzero(~(missing | deleted))
        if not len(rows):
            raise ValueError(
                f"No rows are left: of {len(frame)}, {missing.sum()} have missing values."
            )
        matrices = formulaic.ModelSpec.from_spec(parsed).get_model_matrix(
            _take(frame, rows), context=namespace
        )
        if len(matrices.lhs) == len(rows):
            break
        # A transform gave NaN. Code the categories again without those rows.
        missing[np.delete(rows, matrices.lhs.index)] = True

    spec, outcome = matrices.rhs.model_spec, matrices.lhs.model_spec
    if any(kind.value == "categorical" for kind, _ in outcome.encoder_state.values()):
        raise ValueError(f"The left side of {formula!r} must be numeric, not categorical.")
    X, y = _unwrap(matrices.rhs), _unwrap(matrices.lhs)
    recipe = {
        "formula": formula,
        "available": available,
        "columns": [str(name) for name in X.columns],
        "transforms": dict(spec.transform_state),
        "encoders": {
            name: (kind.value, {key: value for key, value in state.items() if key != "contrasts"})
            for name, (kind, state) in spec.encoder_state.items()
        },
    }
    has_intercept = any(str(term) == "1" for term in spec.formula)
    return FormulaData(
        X.iloc[:, int(has_intercept) :],
        y.iloc[:, 0] if y.shape[1] == 1 else y,
        {name: column.iloc[rows].set_axis(X.index) for name, column in given.items()},
        has_intercept,
        int(missing.sum()),
        recipe,
    )


def design_for(
    recipe: dict[str, Any], data: Any, namespace: Mapping[str, Any]
) -> tuple[Any, Array]:
    """The fit's columns, with any intercept first, for the complete rows; and which those are."""
    formulaic = import_optional("formulaic", "formula")
    kinds = formulaic.parser.types.Factor.Kind
    spec = formulaic.ModelSpec(
        _parse(recipe["formula"], recipe["available"]).rhs,
        transform_state=dict(recipe["transforms"]),
        encoder_state={
            name: (kinds(kind), dict(state)) for name, (kind, state) in recipe["encoders"].items()
        },
    )
    frame = _as_pandas(data)
    dropped: set[int] = set()
    with warnings.catch_warnings():
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            X = _unwrap(spec.get_model_matrix(frame, context=namespace, drop_rows=dropped))
        except formulaic.errors.DataMismatchWarning as mismatch:
            levels = str(mismatch).partition("): ")[2].partition(". They")[0]
            raise ValueError(
                f"The data have categories that the fit did not see: {levels}. Drop those rows."
            ) from None
    if list(X.columns) != recipe["columns"]:
        raise ValueError(
            f"These data give the columns {list_names(list(X.columns))}, but the fit had "
            f"{list_names(recipe['columns'])}. Check the types of the variables."
        )
    return X, ~np.isin(np.arange(len(frame)), list(dropped))


def _parse(formula: str, available: list[str]) -> Any:
    formulaic = import_optional("formulaic", "formula")
    parsed = formulaic.Formula.from_spec(
        formula, context={"__formulaic_variables_available__": available}
    )
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise ValueError(
            f"The formula must have the form 'y ~ x1 + x2'; got {formula!r}. "
            "Give fixed effects in absorb=, not after '|'."
        )
    return parsed


def _variables(parsed: Any) -> set[str]:
    """formulaic's own list omits the arguments of transforms with a state, such as center(x)."""
    found = set()
    for term in *parsed.lhs, *parsed.rhs:
        for factor in term.factors:
            if factor.eval_method.value != "python":
                found.add(factor.expr)
                continue
            code = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", factor.expr)
            nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
            calls = {node.func: node.args for node in nodes if isinstance(node, ast.Call)}
            found |= {node.id for node in nodes if isinstance(node, ast.Name) and node not in calls}
            for function, arguments in calls.items():
                if isinstance(function, ast.Name) and function.id == "Q":
                    found |= {arg.value for arg in arguments if isinstance(arg, ast.Constant)}
    return found


def _unwrap(matrix: Any) -> Any:
    return sys.modules["pandas"].DataFrame(matrix.__wrapped__)


def _as_pandas(data: Any) -> Any:
    pandas = import_optional("pandas", "formula")
    if is_instance(data, "polars", "DataFrame"):
        return pandas.DataFrame({column.name: _from_polars(column) for column in data})
    if not isinstance(data, pandas.DataFrame):
        raise TypeError(
            f"data must be a pandas or polars DataFrame in memory; got {type(data).__name__}."
        )
    return data.reset_index(drop=True)


def _from_polars(column: Any) -> Any:
    """Without Arrow, and without turning integers that have nulls into floats."""
    pandas, polars = sys.modules["pandas"], sys.modules["polars"]
    if column.dtype == polars.Enum:
        return pandas.Categorical(column.to_numpy(), column.dtype.categories.to_list())
    if column.null_count() and (column.dtype.is_integer() or column.dtype == polars.Boolean):
        values = pandas.array(column.fill_null(strategy="zero").to_numpy())
        values[column.is_null().to_numpy()] = pandas.NA
        return values
    if column.dtype.is_decimal():
        return column.cast(polars.Float64).to_numpy()
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def _column(frame: Any, argument: str, value: Any) -> Any:
    if isinstance(value, str):
        if value not in frame.columns:
            raise ValueError(
                f"{argument} is {value!r}, which is not a column of the data. "
                f"The columns are {list_names(list(frame.columns), 50)}."
            )
        return frame[value]
    if np.isscalar(value) or len(value) != len(frame):
        raise ValueError(
            f"{argument} must be the name of one column, or have a value for each of the data's "
            f"{len(frame)} rows; got {value!r:.60}."
        )
    if is_instance(value, "polars", "Series"):
        value = _from_polars(value)
    series = sys.modules["pandas"].Series(value, dtype=object if isinstance(value, list) else None)
    return series.reset_index(drop=True)


def _take(frame: Any, rows: Array) -> Any:
    part = frame.iloc[rows].reset_index(drop=True)
    for name in part.select_dtypes("category"):
        part[name] = part[name].cat.remove_unused_categories()
    return part
