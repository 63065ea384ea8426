"""Numeric input as float64 arrays, copied only where it is something else."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._exceptions import bad_rows
from .._typing import Array
from .containers import aligned, is_instance

MAX_COLUMNS = 5_000
MAX_SPARSE_CELLS = 2**29
# Within this range, the squares and sums of a fit stay inside that of float64.
SMALLEST = 1e-100
LARGEST = 1e100


def _as_floats(values: Any, name: str, ensure_2d: bool) -> Array:
    if (is_instance(values, "pandas", "Series") and values.dtype == np.float64) or (
        is_instance(values, "pandas", "DataFrame") and set(values.dtypes) == {np.dtype(float)}
    ):
        values = values.to_numpy()
    # scikit-learn's checks would take a fifth of a small fit's time.
    plain = type(values) is np.ndarray and values.dtype == np.float64
    if not (plain and 1 + ensure_2d <= values.ndim <= 2):
        values = _convert(values, name, ensure_2d)
    return aligned(values)


def _convert(values: Any, name: str, ensure_2d: bool) -> Array:
    if is_instance(values, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a polars LazyFrame. Call .collect() on it first.")
    check_times(values, name)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    is_sparse_frame = is_instance(values, "pandas", "DataFrame") and any(
        kind.name.startswith("Sparse") for kind in values.dtypes
    )
    if is_sparse_frame or sparse.issparse(values):
        cells = int(np.prod(values.shape, dtype=object))
        if cells > MAX_SPARSE_CELLS:
            raise ValueError(
                f"{name} is sparse with shape {values.shape}, which would take "
                f"{cells / 2**27:,.1f} GiB as the dense array that a fit needs; the limit is "
                f"{MAX_SPARSE_CELLS // 2**27} GiB. Pass fixed effects as labels in absorb= rather "
                "than as dummies, or pass a Dask array."
            )
        values = values.astype(np.float64)
        values = values.to_numpy(np.float64) if is_sparse_frame else values.toarray()
    if len(getattr(values, "shape", ())) == 2 and values.shape[1] == 0:
        return np.empty(values.shape)
    try:
        return check_array(
            values,
            dtype=np.float64,
            ensure_all_finite=False,
            ensure_2d=ensure_2d,
            ensure_min_samples=0,
            input_name=name,
        )
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        cause = _non_numeric_columns(values) or error
        raise kind(f"{name} is not a usable array of numbers: {cause}") from error


def check_times(values: Any, name: str) -> None:
    """As a number, a missing date or duration would be the smallest integer, and not NaN."""
    if is_instance(values, "pandas", "DataFrame"):
        columns = [values.iloc[:, j] for j, kind in enumerate(values.dtypes) if kind.kind in "Mm"]
    elif is_instance(values, "polars", "DataFrame", "Series"):
        columns = [values] if len(values.shape) == 1 else values.get_columns()
        columns = [column.to_numpy() for column in columns if column.dtype.is_temporal()]
    elif is_instance(values, "pyarrow", "Table", "RecordBatch"):
        timed = [c for c in values.columns if str(c.type).startswith(("date", "time", "duration"))]
        columns = [np.asarray(column) for column in timed]
    else:
        values = values if hasattr(values, "dtype") or sparse.issparse(values) else _peek(values)
        columns = (
            [values] if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m") else []
        )
    for column in columns:
        missing = np.asarray(column.isna() if hasattr(column, "isna") else column != column)
        if missing.any():
            raise bad_rows(
                f"{name} has a missing date or duration (NaT) in {{rows}}. Drop those rows from "
                "every argument, or fill them in.",
                int(missing.reshape(len(missing), -1).any(axis=1).sum()),
            )


def _peek(values: Any) -> Any:
    """A list as an array, where it makes one."""
    try:
        return np.asarray(values)
    except (TypeError, ValueError):
        return None


def _non_numeric_columns(values: Any) -> str:
    found = []
    if is_instance(values, "pandas", "DataFrame"):
        found = [(name, dtype) for name, dtype in values.dtypes.items() if dtype.kind not in "biuf"]
    elif is_instance(values, "polars", "DataFrame"):
        found = [
            (n, t) for n, t in values.schema.items() if not t.is_numeric() and str(t) != "Boolean"
        ]
    listed = ", ".join(f"column {name!r} has type {dtype}" for name, dtype in found[:5])
    return listed and f"{listed}. Code it as numbers or dummies, or use uvlearn.ols."


def check_columns(name: str, count: int, how: str = "as labels in absorb=") -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"{name} has {count:,} columns; the limit is {MAX_COLUMNS:,}. "
            f"Pass fixed effects {how} rather than as dummies."
        )


def as_matrix(X: Any, name: str = "X") -> Array:
    """A two-dimensional array. Its values are not yet known to be finite."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2:
        check_columns(name, shape[1])
    matrix = _as_floats(X, name, ensure_2d=True)
    check_columns(name, matrix.shape[1])
    return matrix


def as_outcomes(y: Any) -> Array:
    """y with shape (n,) or (n, m)."""
    y = _as_floats(y, "y", ensure_2d=False)
    if y.ndim == 0 or 0 in y.shape[1:]:
        raise ValueError(f"y must have one or more columns; got shape {y.shape}.")
    return y


def as_weights(sample_weight: Any, n_rows: int, name: str = "sample_weight") -> Array:
    """Finite, non-negative weights. A single number stands for every row."""
    if isinstance(sample_weight, int | float | np.number):
        sample_weight = np.full(n_rows, sample_weight)
    weights = _as_floats(sample_weight, name, ensure_2d=False)
    if weights.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must be one column; got shape {weights.shape}.")
    weights = np.ascontiguousarray(weights.reshape(-1))
    if not (weights.min(initial=0) >= 0 and SMALLEST < weights.max(initial=0) < LARGEST):
        check_values(weights[:, None], name)
        if (weights < 0).any():
            raise bad_rows(
                f"{name} is negative in {{rows}}. A weight is zero or more.",
                int((weights < 0).sum()),
            )
    return weights


def as_counts(weights: Array) -> Array:
    if count := np.count_nonzero((weights != np.floor(weights)) | (weights > 2.0**53)):
        raise bad_rows(
            'With weight_type="frequency", a weight counts identical rows, but it is no whole '
            'number in {rows}. For a mean of several rows use "precision", and for a survey\'s '
            'weights "sampling".',
            int(count),
        )
    return weights


def check_values(values: Array, name: str) -> None:
    """Raise if the matrix holds NaN or infinity, or a column is of unworkable size."""
    finite = np.isfinite(values)
    if not finite.all():
        raise bad_rows(
            f"{name} contains NaN or infinity in {{rows}}. Drop those rows from every argument, "
            "or fill them in; uvlearn.ols drops incomplete rows for you.",
            int((~finite.all(axis=1)).sum()),
        )
    sizes = np.abs(values).max(axis=0, initial=0)
    extreme = np.flatnonzero((sizes >= LARGEST) | ((sizes > 0) & (sizes <= SMALLEST)))
    if len(extreme):
        raise ValueError(
            f"Column {extreme[0]} of {name} has values of size {sizes[extreme[0]]:.1e}. "
            f"Rescale it to lie between {SMALLEST:.0e} and {LARGEST:.0e}."
        )


def column_names(values: Any, count: int, prefix: str) -> list[str]:
    """A frame's column names where all are strings, as in scikit-learn; otherwise x0, x1, ..."""
    arrow = is_instance(values, "pyarrow", "Table", "RecordBatch")
    columns = list(values.column_names if arrow else getattr(values, "columns", ()))
    if len(columns) == count and all(isinstance(name, str) for name in columns):
        return [str(name) for name in columns]
    return [f"{prefix}{column}" for column in range(count)]
