"""Columns of labels, of any type, as consecutive integer codes."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._exceptions import bad_rows
from .._kernels.labels import flag_missing, hash_objects, hash_rows, mark_present
from .._typing import Array
from .containers import aligned, is_instance


@dataclass(frozen=True)
class Labels:
    """Row i has the label values[codes[i]]. A deleted row has code −1.

    Every value is in use. They are sorted, where their type allows it.
    """

    codes: Array
    values: Array
    order: Array | None = None  # the user's own, of these labels and perhaps others

    def delete(self, rows: Array) -> "Labels":
        """Mark the flagged rows as deleted, and forget labels that only they had."""
        used = np.zeros(len(self.values), bool)
        used[self.codes[~rows]] = True
        codes = (np.cumsum(used) - 1)[self.codes]
        codes[rows] = -1
        return Labels(codes, self.values[used], self.order)

    def take(self, rows: Array) -> "Labels":
        """The labels of some rows, none of them deleted."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Labels(codes, self.values[used], self.order)

    def codes_in(self, values: Array) -> Array:
        """The rows' codes against a larger set of labels."""
        if values is self.values:
            return self.codes
        return np.append(locate(self.values, values), -1)[self.codes]


def encode(column: Any, name: str) -> Labels:
    """Validate one column of labels. `name` is the argument that it came from."""
    if isinstance(column, Labels):
        return column
    if type(column) is np.ndarray and column.ndim == 1:
        return _from_array(column, name)
    column = _single_column(column, name)
    order = _own_order(column)
    if is_instance(column, "pandas", "Series"):
        column = _from_pandas(column)
    elif is_instance(column, "polars", "Series"):
        column = _from_polars(column, name)
    elif is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        column = _from_arrow(column)
    if isinstance(column, tuple):
        labels = _tidy(column[0], column[1], name)
        return Labels(labels.codes, labels.values, order)
    if np.ma.is_masked(column):
        raise _missing(name, np.ma.count_masked(column))
    return _from_array(np.asarray(column), name)


def _from_array(column: Array, name: str) -> Labels:
    return _small_integers(column) or _tidy(*_distinct(column, name), name)


def unite(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The union of two sets of labels, and the place of each set's members in it."""
    if not len(first) or not len(second):
        return (first if len(first) else second), np.arange(len(first)), np.arange(len(second))
    kinds = first.dtype.kind, second.dtype.kind
    if kinds[0] != kinds[1]:  # a common numeric type could merge distinct labels
        first = _objects(list(first))
        second = _objects(list(second))
    both = encode(np.concatenate([first, second]), "labels")
    return both.values, both.codes[: len(first)], both.codes[len(first) :]


def look_up(labels: Array, among: Array) -> Array:
    """The place of each label in a set, or −1."""
    union, known, wanted = unite(among, labels)
    place = np.full(len(union), -1)
    place[known] = np.arange(len(among))
    return place[wanted]


def locate(labels: Array, among: Array) -> Array:
    """The place of each label in a set that holds them all."""
    places = np.arange(len(labels)) if labels is among else look_up(labels, among)
    if places.min(initial=0) < 0:
        raise ValueError(
            "The labels changed between two reads of the data. "
            "Make the data deterministic, or persist them first."
        )
    return places


def _missing(name: str, count: Any) -> ValueError:
    return bad_rows(
        f"{name} is missing (None, NaN, NaT or NA) in {{rows}}. "
        "Drop those rows from every argument, or give them a label.",
        int(count),
    )


def _objects(values: Any) -> Array:
    return np.fromiter(values, object, len(values))


def _single_column(column: Any, name: str) -> Any:
    if isinstance(column, str | bytes | set | dict) or not (
        hasattr(column, "__len__") or hasattr(column, "__array__")
    ):
        raise ValueError(
            f"{name} must hold one label per row; got {column!r:.60}. "
            "Pass the column itself, not its name."
        )
    if isinstance(column, range) and max(abs(column.start), abs(column.stop)) < 2**52:
        column = np.arange(column.start, column.stop, column.step)
    elif isinstance(column, list | tuple | range):
        nested = len(column) > 0 and isinstance(column[0], list | np.ndarray)
        column = np.array(column, object) if nested else _objects(column)
    elif is_instance(column, "pandas", "MultiIndex"):
        column = column.to_numpy()
    elif is_instance(column, "pandas", "Index") or is_instance(
        column, "pandas.api.extensions", "ExtensionArray"
    ):
        column = sys.modules["pandas"].Series(column, copy=False)
    elif is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        return column
    elif not hasattr(column, "shape"):
        column = np.asarray(column)
    shape = tuple(column.shape)
    if len(shape) == 1:
        return column
    if shape[1:] != (1,):
        raise ValueError(
            f"{name} must have one label for each row; got shape {shape}. For the combinations "
            "of several columns, pass one tuple per row."
        )
    if is_instance(column, "pandas", "DataFrame"):
        return column.iloc[:, 0]
    if is_instance(column, "polars", "DataFrame"):
        return column.to_series()
    if is_instance(column, "pyarrow", "Table", "RecordBatch"):
        return column.column(0)
    return np.ma.ravel(column) if np.ma.isMaskedArray(column) else np.asarray(column)[:, 0]


def _own_order(column: Any) -> Array | None:
    """The categories of an ordered categorical."""
    if is_instance(column, "pandas", "Series") and getattr(column.dtype, "ordered", False):
        return column.dtype.categories.to_numpy()
    if is_instance(column, "polars", "Series") and column.dtype == sys.modules["polars"].Enum:
        return _objects(column.dtype.categories.to_list())
    if is_instance(column, "pyarrow", "ChunkedArray"):
        column = column.combine_chunks()
    if is_instance(column, "pyarrow", "DictionaryArray") and column.type.ordered:
        return column.dictionary.to_numpy(zero_copy_only=False)
    return None


def _from_pandas(series: Any) -> Array | tuple[Array, Array]:
    dtype = series.dtype
    if dtype.name == "category":
        return series.array.codes, series.array.categories.to_numpy()
    # pandas would hash Python strings as C strings, which end at a NUL.
    if isinstance(dtype, np.dtype) or getattr(dtype, "storage", None) == "python":
        return np.asarray(series)
    codes, values = series.factorize()
    return codes, values.to_numpy()


def _from_polars(series: Any, name: str) -> Array | tuple[Array, Array]:
    polars = sys.modules["polars"]
    if series.null_count():
        nans = series.is_nan().sum() if series.dtype.is_float() else 0
        raise _missing(name, series.null_count() + nans)
    if series.dtype == polars.String:
        # A sample usually has every label, which saves hashing all rows twice.
        sample = series.gather_every(len(series) // 20_000 + 1)
        coded = series.cast(polars.Enum(sample.unique().sort()), strict=False)
        series = series.cast(polars.Enum(series.unique().sort())) if coded.null_count() else coded
    if series.dtype == polars.Enum:
        return series.to_physical().to_numpy(), _objects(series.dtype.categories.to_list())
    if series.dtype == polars.Categorical:  # its categories are shared with other columns
        codes, first = hash_rows(np.asarray(series.to_physical(), np.uint32)[:, None])
        return codes, _objects(series.gather(first).to_list())
    if series.dtype == polars.Struct:
        return _objects(series.struct.unnest().rows())
    if getattr(series.dtype, "time_zone", None):  # NumPy has no zones
        codes, first = hash_rows(series.to_physical().to_numpy().view(np.uint64)[:, None])
        return codes, _objects(series.gather(first).to_list())
    wide = "128" in str(series.dtype)
    return _objects(series.to_list()) if wide else series.to_numpy()


def _from_arrow(column: Any) -> tuple[Array, Array]:
    if hasattr(column, "combine_chunks"):
        column = column.combine_chunks()
    column = column.dictionary_encode()
    values = column.dictionary
    plain = values.to_numpy(zero_copy_only=False)
    if values.null_count:  # NumPy would turn integers with nulls into floats
        plain = _objects(values.to_pylist())
    return column.indices.cast("int64").fill_null(-1).to_numpy(), plain


def _small_integers(column: Array) -> Labels | None:
    """The usual case needs only a table, and labels 0..C−1 not even a copy."""
    if column.dtype.kind not in "iub":
        return None
    keys = aligned(np.ascontiguousarray(column, np.int64))
    present = np.zeros(len(keys) + 4096, bool)
    if not mark_present(keys, present.view(np.uint8)):
        return None
    (used,) = present.nonzero()
    if len(used) and used[-1] >= len(used):
        keys = (np.cumsum(present[: used[-1] + 1]) - 1).take(keys)
    return Labels(keys, used.astype(column.dtype))


def _distinct(column: Array, name: str) -> tuple[Array, Array]:
    """Codes and values by hashing. Equal values with different bits may still be apart."""
    dtype = column.dtype
    if dtype.kind in "iufMmSU" and dtype.itemsize and len(column):
        word = next(size for size in (8, 4, 1) if dtype.itemsize % size == 0)
        keys = np.ascontiguousarray(column).view(f"u{word}").reshape(len(column), -1)
        codes, first = hash_rows(aligned(keys))
        return codes, column[first]
    labels = column.tolist()
    try:
        codes, first = hash_objects(labels)
    except TypeError as error:
        raise ValueError(f"{name} must hold hashable labels: {error}.") from error
    return codes, _objects([labels[row] for row in first])


def _tidy(codes: Array, values: Array, name: str) -> Labels:
    """Refuse missing labels (code −1 included), drop unused ones, and sort the rest."""
    codes = aligned(np.ascontiguousarray(codes, np.int64))
    used = np.zeros(len(values), bool)
    complete = mark_present(codes, used.view(np.uint8))
    missing = flag_missing(values.tolist()) if values.dtype == object else values != values
    if not complete or missing[used].any():
        raise _missing(name, np.append(missing, True)[codes].sum())
    try:
        distinct, rank = np.unique(values[used], return_inverse=True)
    except TypeError:  # types that have no order among them
        distinct = values[used]
        rank = np.arange(used.sum())
    if used.all() and np.array_equal(rank, np.arange(len(values))):
        return Labels(codes, distinct)
    recode = np.zeros(len(values), np.int64)
    recode[used] = rank
    return Labels(recode.take(codes), distinct)
