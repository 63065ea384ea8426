"""Code that looks at other rows by their position, such as x.shift()."""

import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._time.calendar import NoOrderError
from .._typing import Array
from .lags import PanelRows

# These take the row that is so many places before.
_STEPPING = re.compile(r"lag|shift|e?diff(1d)?|pct_change|roll")
_ORDERED = re.compile(
    _STEPPING.pattern + r"|rolling|expanding|ewm|cum(sum|prod|max|min|count)|[fb]fill|interpolate"
)


def is_ordered(name: str) -> bool:
    """Whether a function of this name depends on the order of the rows."""
    return _ORDERED.fullmatch(name) is not None


def looks_back(code: str) -> bool:
    """Whether code takes rows a fixed way off, so that it is missing where they are."""
    return re.search(rf"\b({_STEPPING.pattern}|rolling)\(", code) is not None


def doubt_shift(
    panel: PanelRows, text: str, name: str, function: Callable[..., Any], arguments: list[Any]
) -> list[str]:
    """A warning if the rows that such a function takes for neighbours are none in the panel."""
    found = _series_rows(getattr(function, "__self__", None), arguments)
    if found is None or not (panel.unit or panel.time):
        return []
    rows, series = found
    order = np.argsort(series, kind="stable")
    neighbours = (np.diff(series[order]) == 0) & (series[order][1:] >= 0)
    fault = _fault(panel, rows[order][:-1][neighbours], rows[order][1:][neighbours], name)
    if fault is None:
        return []
    needs = "" if panel.time else ", once you pass time="
    return [
        f"{text} goes by the position of the rows, and {fault}. Write l(x) for a lag, f(x) for a "
        f"lead and d(x) for a difference: l() follows the unit and the time{needs}."
        + ("" if _STEPPING.fullmatch(name) else " Otherwise sort by time, and use groupby.")
    ]


def _series_rows(owner: Any, arguments: list[Any]) -> tuple[Array, Array] | None:
    """The frame's rows in the order in which the function sees them, and the series of each."""
    pandas = sys.modules["pandas"]
    series = None
    if isinstance(owner, pandas.api.typing.SeriesGroupBy | pandas.api.typing.DataFrameGroupBy):
        owner = series = owner.ngroup().fillna(-1)
    elif not isinstance(owner, pandas.Series | pandas.DataFrame):
        owner = arguments[0] if arguments else None
    if not isinstance(owner, pandas.Series | pandas.DataFrame) or owner.index.dtype.kind != "i":
        return None
    return owner.index.to_numpy(), np.zeros(len(owner)) if series is None else series.to_numpy()


def _fault(panel: PanelRows, first: Array, second: Array, name: str) -> str | None:
    try:
        if len(panel.unit) == 1:
            units = panel.unit_codes
            known = np.minimum(units[first], units[second]) >= 0
            if (known & (units[first] != units[second])).any():
                return f"reaches from one {next(iter(panel.unit))!r} into another"
        if not panel.time:
            return None
        steps = panel.calendar.row_steps()
    except (NoOrderError, IndexError):  # there is no order to hold it against
        return None
    elapsed = (steps[second] - steps[first])[np.minimum(steps[first], steps[second]) >= 0]
    if (elapsed <= 0).any():
        return f"they are not in the order of {next(iter(panel.time))!r}"
    if _STEPPING.fullmatch(name) and (elapsed > 1).any():
        return f"reaches across gaps in {next(iter(panel.time))!r}"
    return None
