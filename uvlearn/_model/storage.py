"""A fitted model as plain arrays and values.

The keys are the field names of the dataclasses below. To rename or add a field, raise FORMAT
and migrate the older dictionaries in `load_fitted`.
"""

import datetime
import decimal
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .._inference.analyse import Choice
from .._inputs import Names
from .._moments import Design, Factors, Fit, Moments, Panel, Residuals
from .fitted import Fitted

FORMAT = 1

_PARTS = {
    "moments": Moments,
    "choice": Choice,
    "names": Names,
    "fit": Fit,
    "design": Design,
    "residuals": Residuals,
    "factors": Factors,
    "panel": Panel,
}
_PLAIN = (
    *(str, bytes, int, float, complex, bool, type(None), decimal.Decimal),
    *(datetime.date, datetime.time, datetime.datetime, datetime.timedelta),
)


def check_format(number: Any) -> None:
    if number != FORMAT:
        raise ValueError(
            f"This model was saved in format {number}, but this uvlearn reads formats up to "
            f"{FORMAT}. Upgrade uvlearn to open it."
        )


def make_plain(value: Any) -> Any:
    """A label of a library's own class, which may not outlast that library, becomes text."""
    if is_dataclass(value):
        return {field.name: make_plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return value
        return np.fromiter(map(_plain_label, value), object, len(value))
    if isinstance(value, dict):
        return {key: make_plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [make_plain(item) for item in value]
    return _plain_label(value)


def _plain_label(label: Any) -> Any:
    if type(label) in _PLAIN or isinstance(label, np.generic):
        return label
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if hasattr(label, "to_pydatetime") and not label.nanosecond:
        moment = label.to_pydatetime()
        return moment.astimezone(datetime.UTC) if moment.tzinfo else moment
    return str(label)


def load_fitted(state: dict[str, Any]) -> Fitted:
    def load(kind: type, values: dict[str, Any]) -> Any:
        return kind(
            **{
                name: load(_PARTS[name], value) if isinstance(value, dict) else value
                for name, value in values.items()
            }
        )

    return load(Fitted, state)
