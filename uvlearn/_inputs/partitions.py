"""Dask collections as a source of rows. Each partition is a block, and sums merge in a tree."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from typing import Any

import dask
import numpy as np

from .._exceptions import bad_rows, warn
from .._typing import Array
from .arrays import as_matrix, check_columns, check_values
from .block import Block, Sums, check_length, make_block
from .containers import REORDERED, aligned, is_instance, is_lazy

FAN_IN = 8


@dataclass
class _Pieces:
    """One argument, cut by rows."""

    parts: list[Any]
    lengths: list[int] | None

    @classmethod
    def of(cls, values: Any) -> "_Pieces":
        if not is_lazy(values):
            return cls([values], [len(values)])
        # Optimising each argument alone would repeat a shared read, and may regroup partitions.
        if not hasattr(values, "chunks"):
            return cls(values.to_delayed(optimize_graph=False), None)
        values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
        lengths = None if np.isnan(values.shape[0]) else list(values.chunks[0])
        return cls(list(values.to_delayed(optimize_graph=False).ravel()), lengths)

    def cut(self, lengths: list[int]) -> list[Any]:
        assert self.lengths is not None
        if self.lengths == lengths and is_lazy(self.parts[0]):
            return self.parts
        starts = np.array([0, *accumulate(self.lengths)])
        out = []
        for start, stop in pairwise([0, *accumulate(lengths)]):
            first = min(int(np.searchsorted(starts, start, "right")), len(self.parts)) - 1
            last = max(int(np.searchsorted(starts, stop)), first + 1)
            spans = [slice(max(start - starts[i], 0), stop - starts[i]) for i in range(first, last)]
            if is_lazy(self.parts[0]):
                out.append(dask.delayed(_join)(self.parts[first:last], spans))
            else:
                out.append(dask.delayed(_join(self.parts, spans), traverse=False))
        return out


class Partitions:
    def __init__(
        self, X: Any, others: dict[str, Any], n_threads: int | None, are_counts: bool
    ) -> None:
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions; got {X.ndim}.")
        self.n_features = _trailing_shape(X)[0]
        self.outcome_shape = _trailing_shape(others["y"])
        check_columns("X", self.n_features)
        given = {"X": X, **{name: value for name, value in others.items() if value is not None}}
        for name, value in given.items():
            if isinstance(value, list) and value and is_lazy(value[0]):
                raise ValueError(f"{name} is a list of Dask columns. Pass them as one frame.")
            if isinstance(value, str):
                raise ValueError(f"{name} is {value!r}. Pass the column itself, not its name.")
        constants = {name: given.pop(name) for name in list(given) if np.isscalar(given[name])}
        self._make = partial(
            make_block, **constants, n_threads=n_threads or 1, are_counts=are_counts
        )
        self._given = given
        self._has_warned = False

    @cached_property
    def _columns(self) -> dict[str, list[Any]]:
        """Aligned only when needed, as that may read the data."""
        return _align({name: _Pieces.of(value) for name, value in self._given.items()})

    def reduce(self, task: Callable[[Block], Sums]) -> Sums:
        # As one node of the graph, the task and its tables travel to each worker once.
        shared = dask.delayed(partial(_read, self._make, task), traverse=False)
        level = [
            dask.delayed(_run)(shared, dict(zip(self._columns, parts, strict=True)))
            for parts in zip(*self._columns.values(), strict=True)
        ]
        while len(level) > 1:
            level = [
                dask.delayed(_merge)(level[start : start + FAN_IN])
                for start in range(0, len(level), FAN_IN)
            ]
        found = level[0].compute()
        if isinstance(found, _Failure):
            raise bad_rows(found.template, found.count)
        if not self._has_warned:
            self._has_warned = True
            warn(
                REORDERED.format(name=name, called="X")
                + " If they should match by index, join them into one Dask frame first."
                for name, gap in found.index_gaps.items()
                if gap % 2**64 == 0
            )
        return _aligned(found.sums)


@dataclass(frozen=True)
class _Read:
    """`index_gaps` has the columns whose index differs from X's in some partition.

    Each has the sum of its index's hashes less X's. Over all rows, that is zero for a reordering.
    """

    sums: Any
    index_gaps: dict[str, int]

    def merge(self, other: "_Read") -> "_Read":
        gaps = dict(self.index_gaps)
        for name, gap in other.index_gaps.items():
            gaps[name] = gaps.get(name, 0) + gap
        return _Read(self.sums.merge(other.sums), gaps)


def _index_gaps(parts: dict[str, Any]) -> dict[str, int]:
    if not is_instance(parts["X"], "pandas", "DataFrame"):
        return {}
    from pandas.util import hash_pandas_object

    def total(index: Any) -> int:
        return int(hash_pandas_object(index).to_numpy().sum())

    index = parts["X"].index
    return {
        name: total(part.index) - total(index)
        for name, part in parts.items()
        if is_instance(part, "pandas", "Series", "DataFrame") and not part.index.equals(index)
    }


@dataclass(frozen=True)
class _Failure:
    """Bad rows, passed up the tree so that the message can count them all."""

    template: str
    count: int


def _aligned(value: Any) -> Any:
    """The same, with every array that came over the network fit for the kernels."""
    if isinstance(value, np.ndarray):
        return aligned(value)
    if isinstance(value, tuple):
        return tuple(map(_aligned, value))
    if isinstance(value, partial):
        keywords = {name: _aligned(item) for name, item in value.keywords.items()}
        return partial(value.func, *_aligned(value.args), **keywords)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(_aligned(getattr(value, field.name)) for field in fields(value)))
    return value


def _trailing_shape(values: Any) -> tuple[int, ...]:
    if hasattr(values, "columns"):  # a Dask series has them too
        return (len(values.columns),) * (len(values.shape) - 1)
    return tuple(values.shape[1:] if is_lazy(values) else np.shape(values)[1:])


def _align(columns: dict[str, _Pieces]) -> dict[str, list[Any]]:
    """Cut every argument as X is cut. Only unlike partitions cost a pass to count rows."""
    known = {tuple(column.lengths) for column in columns.values() if column.lengths is not None}
    counts = {len(column.parts) for column in columns.values()}
    if len(known) <= 1 and len(counts) == 1 and all(is_lazy(c.parts[0]) for c in columns.values()):
        return {name: column.parts for name, column in columns.items()}
    unknown = [column for column in columns.values() if column.lengths is None]
    counted = dask.compute(*[[dask.delayed(_count)(part) for part in c.parts] for c in unknown])
    for column, found in zip(unknown, counted, strict=True):
        column.lengths = found
    lengths = columns["X"].lengths or []
    for name, column in columns.items():
        check_length(name, sum(column.lengths or []), sum(lengths))
    return {name: column.cut(lengths) for name, column in columns.items()}


def _count(part: Any) -> int:
    return part.shape[0]


def _join(parts: list[Any], spans: list[slice]) -> Any:
    slices = [getattr(part, "iloc", part)[span] for part, span in zip(parts, spans, strict=True)]
    if len(slices) == 1:
        return slices[0]
    if is_instance(slices[0], "pandas", "Series", "DataFrame"):
        import pandas

        return pandas.concat(slices)
    return np.concatenate(slices)


def _run(read: Callable[[dict[str, Any]], Any], parts: dict[str, Any]) -> Any:
    return read(parts)


def _read(make: Callable[..., Block], task: Callable[[Block], Any], parts: dict[str, Any]) -> Any:
    n_rows = _count(parts["X"])
    for name, part in parts.items():
        length = part.shape[0] if hasattr(part, "shape") else len(part)
        if length != n_rows:
            raise ValueError(
                f"In one partition X has {n_rows} rows but {name} has {length}. Rows are matched "
                "by position, so take every argument from the same Dask frame."
            )
    try:
        return _Read(_aligned(task)(make(**parts)), _index_gaps(parts))
    except ValueError as error:
        if "template" not in vars(error):
            raise
        return _Failure(vars(error)["template"], vars(error)["count"])


def _merge(parts: list[Any]) -> Any:
    errors = [part for part in parts if isinstance(part, _Failure)]
    if not errors:
        return reduce(lambda total, part: total.merge(part), parts)
    template = min(error.template for error in errors)
    return _Failure(template, sum(e.count for e in errors if e.template == template))


def _predict(part: Any, labels: Any = None, *, predict: Callable[[Array, Any], Array]) -> Any:
    X = as_matrix(part)
    check_values(X, "X")
    values = predict(X, labels)
    if not is_instance(part, "pandas", "DataFrame"):
        return values
    import pandas

    return (pandas.Series if values.ndim == 1 else pandas.DataFrame)(values, index=part.index)


def predict_lazily(X: Any, absorb: Any, predict: Callable[[Array, Any], Array]) -> Any:
    """A Dask array for an array; for a frame, a series or frame with the same index."""
    run = partial(_predict, predict=predict)
    is_array = hasattr(X, "chunks")
    labels = [] if absorb is None else [absorb]
    if labels and not (is_lazy(absorb) and hasattr(absorb, "chunks") == is_array):
        raise ValueError("absorb must be a Dask collection of the same kind as X, with its rows.")
    if not is_array:
        return X.map_partitions(run, *labels, meta=run(X._meta))
    X, empty = X.rechunk({1: -1}), predict(np.empty((0, X.shape[1])), None)
    labels = [(part[:, None] if part.ndim == 1 else part) for part in labels]
    labels = [part.rechunk({0: X.chunks[0], 1: -1}) for part in labels]
    shape = {"drop_axis": 1} if empty.ndim == 1 else {"chunks": (X.chunks[0], empty.shape[1])}
    return X.map_blocks(run, *labels, meta=np.empty((0,) * empty.ndim), **shape)
