"""Arguments that may hold several columns of labels: `groups` and `absorb`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Array
from .containers import is_instance, is_lazy


class Columns(dict[str, Any]):
    """Columns by name, without the copy that a data frame would make."""

    slopes: Mapping[str, dict[str, Array]] = {}  # for some factors, variables by name


def split_columns(value: Any, n_rows: int) -> list[Any]:
    """The columns of a frame or a 2-D array. Anything else, such as a list of tuples, is one."""
    if isinstance(value, Columns):
        return list(value.values())
    if isinstance(value, list) and value:
        if all(_is_column(item, n_rows) for item in value) and len(value) != n_rows:
            return value
        if isinstance(value[0], list | np.ndarray):
            value = np.array(value, object)
    shape = tuple(getattr(value, "shape", ()))
    if len(shape) != 2 or shape[1] < 2:
        return [value]
    if is_instance(value, "pandas", "DataFrame"):
        return [value.iloc[:, place] for place in range(shape[1])]
    if is_instance(value, "polars", "DataFrame"):
        return value.get_columns()
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return value.columns
    return list(np.asanyarray(value).T) if not isinstance(value, np.matrix) else list(value.A.T)


def name_columns(value: Any, n_rows: int, argument: str, default: str) -> list[str]:
    """A distinct name for each column, found without reading a Dask collection."""
    if value is None:
        return []
    if type(value) is np.ndarray and value.ndim == 1:
        return [default]
    if isinstance(value, Columns):
        return list(value)
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        names = value.column_names
    elif len(getattr(value, "shape", ())) == 2:
        names = list(value.columns) if hasattr(value, "columns") else [None] * value.shape[1]
    else:
        names = [name_of(column, "") for column in split_columns(value, n_rows)]
    if all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names):
        return names or [default]
    return [default] if len(names) == 1 else [f"{argument}{place}" for place in range(len(names))]


def name_of(column: Any, default: str) -> str:
    name = getattr(column, "name", None)
    hashed = is_lazy(column) and not hasattr(column, "index")  # a Dask array's name is a token
    return name if isinstance(name, str) and name and not hashed else default


def _is_column(item: Any, n_rows: int) -> bool:
    return not is_lazy(item) and getattr(item, "shape", None) == (n_rows,)
