"""Labels as values that outlast any library: one of a library's own class becomes text."""

import datetime
import decimal
from typing import Any

import numpy as np

from .._typing import Array

_PLAIN = (
    *(str, bytes, int, float, complex, bool, type(None), decimal.Decimal),
    *(datetime.date, datetime.time, datetime.datetime, datetime.timedelta),
)


def plain_labels(labels: Array) -> Array:
    if labels.dtype != object:
        return labels
    return np.fromiter(map(plain_label, labels), object, len(labels))


def plain_label(label: Any) -> Any:
    if type(label) in _PLAIN or isinstance(label, np.generic):
        return label
    if isinstance(label, tuple):
        return tuple(map(plain_label, label))
    if hasattr(label, "to_pydatetime") and not label.nanosecond:
        moment = label.to_pydatetime()
        return moment.astimezone(datetime.UTC) if moment.tzinfo else moment
    return str(label)
