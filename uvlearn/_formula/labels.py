"""The arguments beside a formula that name columns: groups, absorb, time and weights."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs import Labels, encode
from .._inputs.arrays import as_weights
from .._inputs.columns import Columns, name_columns, split_columns
from .._typing import Array
from .frames import Frame, as_series, simplify, take

# An argument's columns by name. Each is the combination of one or more series.
Argument = dict[str, list[Any]]


@dataclass(frozen=True)
class Arguments:
    given: dict[str, Argument]
    slopes: dict[str, Argument]  # the variables of some factors of absorb

    def named_series(self) -> list[tuple[str, Any]]:
        """Each series once, with the name of a column that it is part of."""
        arguments = *self.given.values(), *self.slopes.values()
        columns = (column for argument in arguments for column in argument.items())
        return list({id(part): (name, part) for name, parts in columns for part in parts}.values())

    def zero_weights(self) -> Array | None:
        for (weights,) in self.given.get("sample_weight", {}).values():
            zero = (weights == 0).to_numpy(bool, na_value=False)
            return zero if zero.any() else None
        return None

    def take(self, rows: Array | None) -> dict[str, Any]:
        """The arguments of a fit. A column that serves twice is the same object both times."""
        taken = {id(part): take(part, rows) for _, part in self.named_series()}
        found: dict[str, Any] = dict.fromkeys(["groups", "sample_weight", "time", "absorb"])
        for argument, columns in self.given.items():
            if argument not in found:
                continue
            loadings = Columns(
                (name, combine([taken[id(part)] for part in parts], argument))
                for name, parts in columns.items()
            )
            found[argument] = (
                loadings if argument in ("groups", "absorb") else next(iter(loadings.values()))
            )
        if self.slopes:
            found["absorb"].slopes = {
                factor: {name: _slope(taken[id(part)], factor) for name, (part,) in names.items()}
                for factor, names in self.slopes.items()
            }
        if found["sample_weight"] is not None:
            weights = simplify(found["sample_weight"])
            found["sample_weight"] = as_weights(weights, len(weights), "weights")
        return found


def named_columns(frame: Frame, value: Any) -> list[list[str]] | None:
    """The names in an argument, or None if it holds the labels themselves."""
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list | tuple) and all(isinstance(item, str) for item in items)):
        return None
    is_one_a_row = not isinstance(value, str) and len(items) == frame.n_rows
    if is_one_a_row and (len(items) > 2 or not set(items) <= {*frame.names}):
        return None
    return [
        [item] if item in frame.names else [p.strip() for p in item.split("^")] for item in items
    ]


def read_argument(frame: Frame, argument: str, value: Any) -> Argument:
    argument = "weights" if argument == "sample_weight" else argument
    names = named_columns(frame, value)
    if names is not None:
        columns = by_name(frame, names, f"{argument} is")
    else:
        default = "Fixed effects" if argument == "absorb" else argument
        parts = split_columns(value, frame.n_rows)
        labels = name_columns(value, frame.n_rows, argument, default)
        columns = {
            name: [_series(frame, argument, part).rename(name)]
            for name, part in zip(labels, parts, strict=True)
        }
    if len(columns) > 1 and argument == "unit":
        return {"^".join(columns): [part for parts in columns.values() for part in parts]}
    if len(columns) > 1 and argument not in ("groups", "absorb"):
        raise ValueError(f"{argument} must be one column; got {len(columns)}.")
    return columns


def by_name(frame: Frame, names: list[list[str]], asked_by: str) -> Argument:
    return {"^".join(parts): [frame.column(name, asked_by) for name in parts] for parts in names}


def read_slopes(frame: Frame, slopes: dict[str, list[str]]) -> dict[str, Argument]:
    return {
        factor: by_name(frame, [[name] for name in names], "After | the formula has")
        for factor, names in slopes.items()
    }


def _slope(column: Any, factor: str) -> Array:
    column = simplify(column.astype(object) if column.dtype.name == "category" else column)
    if column.dtype.kind not in "biuf" or np.isinf(column).any():
        raise ValueError(
            f"The slope in {factor}[{column.name}] needs finite numbers. Make a column of those, "
            f"such as days since a date. For an effect of each value, write {factor}^{column.name}."
        )
    return column.to_numpy(np.float64)


def _series(frame: Frame, argument: str, value: Any) -> Any:
    if np.isscalar(value) or len(value) != frame.n_rows:
        raise ValueError(
            f"{argument} must name columns, or have a value for each of the data's "
            f"{frame.n_rows} rows; got {value!r:.60}."
        )
    if isinstance(value, sys.modules["pandas"].DataFrame):
        value = value.iloc[:, 0]
    elif hasattr(value, "to_series") and len(value.shape) == 2:
        value = value.to_series()
    elif isinstance(value, list) and value and isinstance(value[0], list):
        value = [row[0] for row in value]
    elif len(getattr(value, "shape", ())) == 2:
        value = np.asarray(value)[:, 0]
    return as_series(value)


def combine(parts: list[Any], argument: str) -> Any:
    """Labels for the combinations that occur, as tuples."""
    if len(parts) == 1:
        return parts[0]
    each = [encode(part, argument) for part in parts]
    both = each[0]
    for labels in each[1:]:
        both = encode(both.codes * len(labels.values) + labels.codes, argument)
    rows = np.empty(len(both.values), np.int64)
    rows[both.codes] = np.arange(len(both.codes))
    members = [_plain_list(labels.values[labels.codes[rows]]) for labels in each]
    return Labels(both.codes, np.fromiter(zip(*members, strict=True), object, len(rows)))


def _plain_list(values: Array) -> list[Any]:
    return (values.astype("datetime64[us]") if values.dtype.kind == "M" else values).tolist()
