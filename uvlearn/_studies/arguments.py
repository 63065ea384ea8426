"""The data of a tool that takes either arrays, or a formula and a frame."""

from typing import Any, NamedTuple

from .._formula.design import evaluate, read_request
from .._formula.variables import caller_namespace
from .._inputs import Data, read_data
from .._wording import errors_for_formula


class ToolData(NamedTuple):
    data: Data
    allows_intercept: bool
    notes: list[str]


def read_arguments(
    X: Any, y: Any, columns: dict[str, Any], weights: Any, unit: Any, **options: Any
) -> ToolData:
    """`columns` are those of a fit. `weights` is what `ols` calls its `sample_weight`."""
    if weights is not None:
        if columns["sample_weight"] is not None:
            raise ValueError("weights and sample_weight are the same argument. Pass one of them.")
        columns = {**columns, "sample_weight": weights}
    if not isinstance(X, str):
        if unit is not None:
            raise ValueError("unit is for the lags of a formula, and X is no formula.")
        return ToolData(read_data(X, y, **columns, **options), True, [])
    model = evaluate(read_request(X, y, {**columns, "unit": unit}), caller_namespace())
    with errors_for_formula():
        data = read_data(model.X, model.y, **model.columns, **options).described(model.described)
    notes = [f"Rows dropped for missing values: {model.n_missing:,}."] if model.n_missing else []
    return ToolData(data, model.has_intercept, notes)
