"""Operators and calls in a formula's code, such that integers never wrap around.

Integers stay integers where that is exact, so that labels made from them keep their identity.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._time.dates import as_timestamps

_GROWING = ("add", "sub", "mul", "pow", "neg")
_ARITHMETIC_METHODS = {"add", "sub", "mul", "multiply", "pow", "prod", "cumprod", "cumsum", "dot"}
_LABEL_METHODS = ("astype", "isin", "map", "replace", "groupby", "eq", "ne")
EXACT = 2.0**53


def _kind(value: Any) -> str:
    if isinstance(value, bool | int):
        return "b" if isinstance(value, bool) else "i"
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "O" and np.ndim(value) == 1 and len(value) and type(next(iter(value))) is int:
        return "i" if value.dtype == np.dtype(object) else kind
    return kind


def as_float(value: Any) -> Any:
    if is_frame(value):
        return value.astype(
            {n: np.float64 for n, dtype in value.dtypes.items() if dtype.kind in "iuf"}
        )
    if _kind(value) not in ("b", "i", "u", "f"):
        return value
    if not hasattr(value, "astype"):
        return float(value)
    return value if value.dtype == np.float64 else value.astype(np.float64)


def is_frame(value: Any) -> bool:
    return isinstance(value, sys.modules["pandas"].DataFrame)


def _widen(value: Any) -> Any:
    """Floats in 64 bits, and integers too where they fit."""
    kind = _kind(value)
    if not hasattr(value, "astype") or kind not in ("i", "u", "f"):
        return value
    if kind == "f" or getattr(value, "hasnans", False):
        return as_float(value)
    fits = value.dtype != np.dtype(object) and not (kind == "u" and _largest(value) >= 2.0**63)
    return value.astype(np.int64) if fits and value.dtype != np.int64 else value


def _largest(value: Any) -> float:
    return float(np.nanmax(np.abs(np.asarray(as_float(value))), initial=0))


def operate(name: str, *operands: Any) -> Any:
    function = getattr(operator, name)
    operands = tuple(map(as_timestamps, operands))
    kinds = [_kind(value) for value in operands]
    if name == "xor" and kinds != ["b", "b"]:
        raise ValueError("in Python ^ is not a power. Write ** for one, as in I(x**2)")
    if name in ("and_", "or_", "xor") or (name == "mul" and kinds == ["b", "b"]):
        return function(*operands)
    if any(is_frame(value) for value in operands):
        return function(*map(as_float, operands))
    if not all(kind in ("b", "i", "u") for kind in kinds):
        return function(*(as_float(v) if hasattr(v, "astype") else v for v in operands))
    whole = [
        _widen(value * 1 if kind == "b" else value)
        for value, kind in zip(operands, kinds, strict=True)
    ]
    if name not in _GROWING or not any(hasattr(v, "astype") for v in whole):
        return function(*whole)
    floats = function(*map(as_float, whole))
    negative_power = name == "pow" and np.min(whole[1]) < 0
    fits = all(_kind(v) == "i" and _largest(v) < 2.0**63 for v in whole) and _largest(floats) < 9e18
    return function(*whole) if fits and not negative_power else floats


def compare(name: str, left: Any, right: Any) -> Any:
    """A comparison with a missing value is missing."""
    pandas = sys.modules["pandas"]
    result = getattr(operator, name)(as_timestamps(left), as_timestamps(right))
    if getattr(result, "ndim", 0) != 1:
        return result
    blank = np.asarray(pandas.isna(left)) | np.asarray(pandas.isna(right))
    return pandas.Series(result).astype("boolean").mask(blank) if blank.any() else result


def call(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Any function might multiply its integers, or need them as labels. So it gets them both ways,
    and the floats' result stands where the two are numbers that differ.
    """
    owner = getattr(function, "__self__", None)
    name = getattr(function, "__name__", "")
    is_method = _is_column(owner)
    if is_method and name in _LABEL_METHODS:
        return function(*arguments, **keywords)
    given = [_widen(value) for value in ([owner, *arguments] if is_method else arguments)]

    def run(values: list[Any]) -> Any:
        if is_method:
            return getattr(values[0], name)(*values[1:], **keywords)
        return function(*values, **keywords)

    is_arithmetic = isinstance(function, np.ufunc) or name in _ARITHMETIC_METHODS
    swap = [_may_overflow(value, is_arithmetic) for value in given]
    if not any(swap):
        return run(given)
    try:
        with np.errstate(all="ignore"):
            floats = run(
                [as_float(v) if wanted else v for v, wanted in zip(given, swap, strict=True)]
            )
    except Exception:  # it needs the integers themselves
        return run(given)
    try:
        whole = run(given)
    except (TypeError, ValueError, OverflowError):
        return floats
    return floats if _differ(whole, floats) else whole


def _is_column(value: Any) -> bool:
    return is_frame(value) or (hasattr(value, "dtype") and np.ndim(value) > 0)


def _may_overflow(value: Any, is_arithmetic: bool) -> bool:
    """Integers that floats cannot tell apart are labels, unless they plainly go into arithmetic."""
    if is_frame(value):
        return True
    whole = _is_column(value) and _kind(value) in ("i", "u")
    return whole and (is_arithmetic or _largest(value) <= EXACT)


def _differ(whole: Any, floats: Any) -> bool:
    if not hasattr(whole, "shape") or getattr(floats, "shape", None) != whole.shape:
        return False
    first = np.asarray(as_float(whole))
    second = np.asarray(as_float(floats))
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return False
    return not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
