"""How far apart the waves are, and where the rows do not keep to that."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

# By pandas' letter for them.
PERIODS = {"D": "day", "B": "trading day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}
_DAYS = {"D": (0.9, 1.1), "W": (6, 8), "M": (27, 35), "Q": (84, 98), "Y": (357, 372)}
_ADVERBS = {"day": "daily", "trading day": "by trading day"}
_MULTIPLES = {("month", 3): "quarter", ("month", 12): "year", ("quarter", 4): "year"}
# A gap is odd beyond this factor from the usual one. Markets close for up to so many days.
ODD = 1.5
LONGEST_HOLIDAY = 11


class Rhythm(NamedTuple):
    name: str
    period: str | None  # pandas' letter, if the dates are one to a period
    odd_gap: int | None  # the first gap that is not one period, or not the usual one


def name_rhythm(period: str, count: int) -> str:
    if (period, count) in _MULTIPLES:
        return name_rhythm(_MULTIPLES[period, count], 1)
    if period not in PERIODS.values():
        return f"in periods of {period}"
    return _ADVERBS.get(period, f"{period}ly") if count == 1 else f"every {count} {period}s"


def rhythm_of_dates(moments: Any) -> Rhythm:
    """Of a sorted DatetimeIndex."""
    gaps = np.diff(moments.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
    usual = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) else 0
    period = next((key for key, (low, high) in _DAYS.items() if low <= usual <= high), None)
    odd = (gaps > ODD * usual) | (ODD * gaps < usual)
    on_five_days = moments.day_of_week.value_counts().nlargest(5).sum()
    if period == "D" and on_five_days >= 0.98 * len(moments):
        odd = gaps > LONGEST_HOLIDAY
        return Rhythm(name_rhythm("trading day", 1), period, _first(odd))
    if period is None or (ODD * gaps < usual).any():
        return Rhythm("by date", None, _first(odd))
    return Rhythm(name_rhythm(PERIODS[period], 1), period, _first(odd))


def _first(flags: Array) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def stepped_over(units: Array, waves: Array, n_waves: int) -> Array:
    """The waves that most units pass without a row, though a few have one there.

    The arguments are each row's unit and wave, for the rows that have both.
    """
    cells = np.sort(units * n_waves + waves)
    cells = cells[np.diff(cells, prepend=-1) > 0]
    units, waves = np.divmod(cells, n_waves)
    (before,) = (units[1:] == units[:-1]).nonzero()
    present = np.bincount(waves, minlength=n_waves)
    entering = np.bincount(waves[before] + 1, minlength=n_waves + 1)
    passing = np.cumsum(entering - np.bincount(waves[before + 1], minlength=n_waves + 1))[:-1]
    # Two groups that take turns leave hardly any unit with neighbouring waves.
    take_turns = 10 * np.count_nonzero(waves[before + 1] == waves[before] + 1) < len(before)
    few = 3 * present < present.max(initial=0)
    return np.flatnonzero(((passing > present) & few) | (take_turns & (passing > 0)))
