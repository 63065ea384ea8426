"""The columns of a data frame, in forms that do not depend on how they were stored."""

import decimal
import sys
import unicodedata
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._exceptions import MissingColumnError, import_optional
from .._inputs.containers import is_instance
from .._typing import Array
from .._wording import list_names


def is_data_frame(data: Any) -> bool:
    return is_instance(data, "pandas", "DataFrame") or is_instance(data, "polars", "DataFrame")


class Frame:
    """A pandas or polars frame. Only the columns that are asked for are ever looked at."""

    n_rows: int
    names: list[str]

    def __init__(self, data: Any) -> None:
        pandas = import_optional("pandas", "formula")
        if isinstance(data, Frame):
            vars(self).update(vars(data))
            return
        if is_instance(data, "polars", "LazyFrame"):
            raise TypeError("data is a polars LazyFrame. Call .collect() on it first.")
        if not is_data_frame(data):
            raise TypeError(
                f"data must be a pandas or polars DataFrame in memory; got {type(data).__name__}."
            )
        self._data = data
        self.n_rows = len(data)
        self._read = dict[str, Any]()
        self.index = getattr(data, "index", None) if isinstance(data, pandas.DataFrame) else None
        self.names = [name for name in data.columns if isinstance(name, str)]

    def __len__(self) -> int:
        return self.n_rows

    def with_column(self, name: str, values: Any) -> "Frame":
        """The same with other values in one column. Nothing is copied."""
        other = Frame(self)
        other._read = self._read | {name: as_series(values).rename(name)}
        return other

    def find(self, name: str) -> str | None:
        """The column of that name. Python has normalised the Unicode of a name in code."""
        if name in self.names:
            return name
        alike = (known for known in self.names if unicodedata.normalize("NFKC", known) == name)
        return None if name.isascii() else next(alike, None)

    def column(self, name: str, asked_by: str) -> Any:
        if name not in self._read:
            if name not in self.names:
                raise MissingColumnError(
                    f"{asked_by} {name!r}, which is not a column of the data. The columns are "
                    f"{list_names(list(self._data.columns), 50)}."
                )
            if self.names.count(name) > 1:
                raise ValueError(
                    f"The data have {self.names.count(name)} columns named {name!r}. Drop or "
                    "rename all but one."
                )
            self._read[name] = as_series(self._data[name]).rename(name)
        return self._read[name]


def as_series(values: Any) -> Any:
    """A pandas Series with a plain index, in which every kind of blank is missing."""
    pandas = sys.modules["pandas"]
    name = getattr(values, "name", None)
    if is_instance(values, "polars", "Series"):
        values = _from_polars(values)
    elif is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        values = pandas.arrays.ArrowExtensionArray(values)
    elif isinstance(values, pandas.Series | pandas.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif isinstance(values, list | tuple | range):
        values = np.fromiter(values, object, len(values))
    is_object = getattr(values, "dtype", None) == np.dtype(object)
    series = pandas.Series(values, name=name, dtype=object if is_object else None, copy=False)
    arrow = str(getattr(series.dtype, "pyarrow_dtype", ""))
    if arrow.startswith("dictionary"):
        return series.array.__arrow_array__().to_pandas().rename(name)
    if arrow.startswith(("decimal", "date")):
        return pandas.Series(series.to_numpy(object, na_value=None), name=name, dtype=object)
    if not isinstance(series.dtype, np.dtype) and series.dtype.kind == "f":  # NaN beside NA
        plain = getattr(series.dtype, "numpy_dtype", np.float64)
        return pandas.Series(series.to_numpy(plain, na_value=np.nan), name=name)
    return series


def _from_polars(column: Any) -> Any:
    """Without Arrow, and without turning integers that have nulls into floats."""
    pandas = sys.modules["pandas"]
    polars = sys.modules["polars"]
    if column.dtype == polars.Enum:
        return pandas.Categorical(
            column.to_numpy(), column.dtype.categories.to_list(), ordered=True
        )
    if column.dtype.is_decimal() or "128" in str(column.dtype):
        return np.fromiter(column.to_list(), object, len(column))
    if column.null_count() and (column.dtype.is_integer() or column.dtype == polars.Boolean):
        values = pandas.array(column.fill_null(strategy="zero").to_numpy())
        values[column.is_null().to_numpy()] = pandas.NA
        return values
    if getattr(column.dtype, "time_zone", None):
        return pandas.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone)
    if column.dtype == polars.Struct:
        return np.fromiter(column.struct.unnest().rows(), object, len(column))
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def take(values: Any, rows: Array | None) -> Any:
    """Some rows of a column, a frame or an array. None is all of them."""
    if rows is None:
        return values
    return values.iloc[rows].reset_index(drop=True) if hasattr(values, "iloc") else values[rows]


def simplify(series: Any) -> Any:
    """Numbers as NumPy's, with integers in 64 bits. A blank leaves them nullable."""
    pandas = sys.modules["pandas"]
    kind = series.dtype.kind
    if series.dtype.name == "category":
        return series.cat.remove_unused_categories()
    if series.dtype == np.dtype(object):
        return _from_objects(series)
    if kind not in "iub" or series.dtype in (np.int64, np.bool_):
        return series
    huge = kind == "u" and series.max() is not pandas.NA and series.max() >= 2**63
    if series.hasnans:
        return series.astype("boolean" if kind == "b" else "UInt64" if huge else "Int64")
    return series.astype(bool if kind == "b" else np.uint64 if huge else np.int64)


def _from_objects(series: Any) -> Any:
    known = series.dropna()
    if not len(known) or not isinstance(known.iloc[0], Real | decimal.Decimal | np.bool_):
        return series
    kinds = set(map(type, known))
    blanks = len(known) < len(series)
    if kinds <= {bool, np.bool_}:
        return series.astype("boolean" if blanks else bool)
    if not all(issubclass(kind, Real | decimal.Decimal | np.bool_) for kind in kinds):
        return series
    floats = known.astype(np.float64)
    exact = all(issubclass(kind, Integral | decimal.Decimal) for kind in kinds)
    if not (exact and np.isfinite(floats).all() and all(value == int(value) for value in known)):
        return floats.reindex(series.index)
    if floats.abs().max() >= 2.0**63:  # only as Python's own integers do these stay apart
        return series
    whole = known.map(int).astype("Int64" if blanks else np.int64)
    return whole.reindex(series.index)


def missing_rows(values: Any) -> Array | None:
    """None where no row is missing."""
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "iub":
        return None
    blank = np.asarray(sys.modules["pandas"].isna(values))
    return np.asarray(blank.reshape(len(blank), -1).any(axis=1)) if blank.any() else None
