"""Dates mean the same as timestamps, as Python's dates and as text that names a day."""

import datetime
import sys
from typing import Any

import numpy as np

from .._typing import Array


def is_date(value: Any) -> bool:
    """A date or timestamp, or a column of them."""
    if isinstance(value, datetime.date):
        return True
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "name", "") == "category":
        return is_date(dtype.categories)  # type: ignore[union-attr]
    if getattr(dtype, "kind", "") != "O" or not hasattr(value, "dropna"):
        return getattr(dtype, "kind", "") == "M"
    return isinstance(next(iter(value.dropna()), None), datetime.date)


def as_timestamps(value: Any) -> Any:
    """Dates as pandas' timestamps. Anything else stays as it is."""
    if not is_date(value) or getattr(getattr(value, "dtype", None), "kind", "") == "M":
        return value
    is_column = hasattr(value, "astype")
    return sys.modules["pandas"].to_datetime(value.astype(object) if is_column else value)


def read_like(label: Any, levels: Any) -> Any:
    """Text that names one of an index of dates or periods, as such a level."""
    pandas = sys.modules["pandas"]
    if not isinstance(label, str):
        return label
    try:
        if levels.dtype.name.startswith("period"):
            return pandas.Period(label, levels.freq)
        if is_date(levels):
            return pandas.Timestamp(label, tz=getattr(levels[0], "tzinfo", None))
    except ValueError:
        pass
    return label


def label_key(label: Any) -> Any:
    """Equal for one day in any storage."""
    is_day = isinstance(label, datetime.date | np.datetime64) and not getattr(label, "tzinfo", None)
    return str(np.datetime64(label, "us")) if is_day else label


def places_among(labels: list[Any], among: list[Any]) -> Array:
    """The place of each label, or −1."""
    known = {label_key(level): place for place, level in enumerate(among)}
    return np.array([known.get(label_key(label), -1) for label in labels], np.int64)


def show_period(period: Any) -> str:
    if isinstance(period, float | np.floating) and float(period).is_integer():
        return str(int(period))
    return str(period).removesuffix(" 00:00:00")
