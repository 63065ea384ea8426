"""Missing values inside a formula's code.

What is computed from a missing value is missing, unless a function fills it or tests for it.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from .frames import as_series, missing_rows, simplify

# A caller's own function deals with missing values if it calls one of these.
FOR_MISSING = frozenset(
    [
        "fillna",
        "combine_first",
        "nan_to_num",
        "isna",
        "notna",
        "isnull",
        "notnull",
        "isnan",
        "isfinite",
        "fmax",
        "fmin",
    ]
)
# These choose between values, so only their conditions must be there.
CHOOSERS = frozenset(["where", "mask", "select"])
FILLERS = FOR_MISSING | CHOOSERS | {"replace", "transform"}
FILLING_KEYWORDS = frozenset(["na", "fill_value"])

Call = Callable[[Callable[..., Any], list[Any], dict[str, Any]], Any]


def call_filler(
    call: Call,
    name: str,
    function: Callable[..., Any],
    arguments: list[Any],
    keywords: dict[str, Any],
) -> Any:
    if name in ("where", "mask") and arguments:
        blank = _blank_rows([arguments[0]])
        result = call(function, [_without_blank_flags(arguments[0]), *arguments[1:]], keywords)
        return _with_blanks(result, blank)
    if name == "select" and arguments and isinstance(arguments[0], list):
        return _select(call, function, arguments, keywords)
    owner = getattr(function, "__self__", None)
    if name == "fillna" and _is_column(owner):
        function = _ready_for(owner, arguments[0] if arguments else keywords.get("value")).fillna
    elif isinstance(function, np.ufunc) or name == "nan_to_num":
        arguments = [
            value.astype(float) if _has_blank_flags(value) else value for value in arguments
        ]
    return call(function, arguments, keywords)


def call_passing_blanks(
    call: Call, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]
) -> Any:
    """The result is missing in the rows where a column that goes in is."""
    blank = _blank_rows([getattr(function, "__self__", None), *arguments, *keywords.values()])
    return _with_blanks(call(function, list(map(_without_blank_flags, arguments)), keywords), blank)


def _select(
    call: Call, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]
) -> Any:
    """A row is missing where a condition is, before any holds."""
    conditions = [np.asarray(_without_blank_flags(flags)) for flags in arguments[0]]
    undecided = np.ones(len(conditions[0]), bool)
    blank = ~undecided
    for given, holds in zip(arguments[0], conditions, strict=True):
        blank |= undecided & np.asarray(sys.modules["pandas"].isna(given))
        undecided &= ~holds
    return _with_blanks(call(function, [conditions, *arguments[1:]], keywords), blank)


def _ready_for(column: Any, value: Any) -> Any:
    """The column in a storage that can hold the value."""
    if column.dtype.name == "category":
        return column.astype(object) if not np.isscalar(value) else _with_category(column, value)
    if column.dtype.name == "boolean" and not isinstance(value, bool | np.bool_):
        return column.astype(float)
    return column.astype(object) if isinstance(value, str) else column


def _with_category(column: Any, value: Any) -> Any:
    return column if value in column.cat.categories else column.cat.add_categories([value])


def _is_column(value: Any) -> bool:
    return isinstance(value, sys.modules["pandas"].Series)


def _has_blank_flags(value: Any) -> bool:
    return _is_column(value) and value.dtype.name == "boolean"


def _without_blank_flags(value: Any) -> Any:
    return value.fillna(False).astype(bool) if _has_blank_flags(value) else value


def _blank_rows(values: list[Any]) -> Array | None:
    columns = [value for value in values if _is_column(value) or isinstance(value, np.ndarray)]
    flags = [
        missing_rows(column)
        for column in columns
        if column.ndim == 1 and len(column) == len(columns[0])
    ]
    found = [rows for rows in flags if rows is not None]
    return np.logical_or.reduce(found) if found else None


def _with_blanks(result: Any, blank: Array | None) -> Any:
    if blank is None or not blank.any() or getattr(result, "shape", None) != blank.shape:
        return result
    column = result if _is_column(result) else simplify(as_series(result))
    if column.dtype.kind in "bi":
        column = column.astype("boolean" if column.dtype.kind == "b" else "Int64")
    return column.mask(blank)
