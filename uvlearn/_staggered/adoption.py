"""When each unit is first treated, counted in steps of time."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._formula.dates import as_timestamps, is_date, read_like
from .._formula.events import show_period
from .._formula.frames import simplify
from .._formula.waves import Clock
from .._inputs.plain import plain_label
from .._typing import Array
from .._wording import list_names


@dataclass(frozen=True)
class Timeline:
    """The unit and the wave of each row of the frame."""

    units: Array  # (n,): −1 where the unit or the wave is missing
    labels: Array  # (U,)
    clock: Clock
    unit_name: str
    time_name: str

    def name_units(self, units: Array) -> str:
        labels = [plain_label(label) for label in self.labels[np.unique(units)].tolist()]
        return f"{self.unit_name} {list_names(labels, 8)}"

    def name_step(self, step: float) -> str:
        """Of any step, also one without rows."""
        clock = self.clock
        (places,) = (clock.steps == step).nonzero()
        if len(places):
            return show_period(clock.waves[places[0]])
        return show_period(clock.waves[0] + int(step) * (clock.step or 1))

    def least(self, rows: Array, values: Array) -> Array:
        """(U,): the smallest of each unit's values in some rows, or infinity."""
        found = np.full(len(self.labels), np.inf)
        np.minimum.at(found, self.units[rows], values[rows].astype(float))
        return found


def starts_from_treated(timeline: Timeline, column: Any, name: str) -> tuple[Array, list[str]]:
    """(U,): infinity for the never treated, and minus that for the always treated; and cautions."""
    treated = read_treated(column, name)
    known = (timeline.units >= 0) & ~np.isnan(treated)
    steps = timeline.clock.row_steps()
    starts = timeline.least(known & (treated > 0), steps)
    last_untreated = -timeline.least(known & (treated <= 0), -steps)
    (switching,) = (last_untreated >= starts).nonzero()
    if len(switching):
        raise ValueError(
            f"{name!r} switches off, or differs within a period, for "
            f"{timeline.name_units(switching)}. did needs a treatment that stays on. Drop those "
            "units, or pass their first treated period as cohort= for the effect of having adopted."
        )
    starts[np.isfinite(starts) & np.isinf(last_untreated)] = -np.inf
    (unsure,) = (np.isfinite(starts) & (last_untreated < starts - 1)).nonzero()
    if not len(unsure):
        return starts, []
    return starts, [
        f"{name!r} is not known just before it first holds for {timeline.name_units(unsure)}, so "
        "that is taken as the period of adoption. If it came earlier, pass the periods as cohort=."
    ]


def read_treated(column: Any, name: str) -> Array:
    column = simplify(column.astype(object) if column.dtype.name == "category" else column)
    if column.dtype.kind not in "biuf":
        raise ValueError(
            f"treated must be numbers or True and False, but {name!r} is not. Make a column such "
            f"as data[{name!r}] == 'yes'."
        )
    return column.to_numpy(float, na_value=np.nan)


def starts_from_cohort(timeline: Timeline, column: Any, name: str, time: Any) -> Array:
    """(U,): as for `starts_from_treated`. `time` is the column behind the clock."""
    codes, cohorts = simplify(column).factorize()
    steps = [_first_step(cohort, timeline, time, name) for cohort in cohorts]
    by_row = np.array([*steps, np.inf])[codes]
    known = timeline.units >= 0
    starts = timeline.least(known, by_row)
    (varying,) = (-timeline.least(known, -by_row) > starts).nonzero()
    if len(varying):
        raise ValueError(
            f"{name!r} varies within {timeline.name_units(varying)}, but a unit has one cohort. "
            "Give all its rows its first treated period, or pass a column that is true from then "
            "on as treated=."
        )
    return starts


def _first_step(cohort: Any, timeline: Timeline, time: Any, name: str) -> float:
    """The first step at or after a cohort's date."""
    clock = timeline.clock
    waves = clock.waves
    if is_never_code(cohort, waves):
        return np.inf
    try:
        if getattr(time.dtype, "ordered", False) and cohort in time.dtype.categories:
            order = time.dtype.categories
            place = np.searchsorted(order.get_indexer(waves), order.get_loc(cohort))
        elif not waves.is_monotonic_increasing or isinstance(waves[0], str):
            raise TypeError
        elif clock.step is not None or waves.dtype.name.startswith("period"):
            step = _steps_from_first(cohort, clock)
            return np.inf if step > clock.steps[-1] else step
        else:
            date = read_like(cohort, waves) if is_date(waves) else cohort
            place = np.count_nonzero(as_timestamps(waves) < as_timestamps(date))
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"{name!r} has {plain_label(cohort)!r}, which cannot be placed among the periods of "
            f"{timeline.time_name!r}. Give each unit its first treated period in the same form, "
            "and leave it missing for the never treated."
        ) from None
    return clock.steps[place] if place < len(waves) else np.inf


def is_never_code(cohort: Any, waves: Any) -> bool:
    """Infinity, and 0 where that is no period."""
    if not isinstance(cohort, int | float | np.number):
        return False
    return bool(np.isinf(cohort)) or (cohort == 0 and 0 not in list(waves))


def _steps_from_first(cohort: Any, clock: Clock) -> float:
    first = clock.waves[0]
    if clock.step is not None:
        return float(-((first - cohort) // clock.step))
    if isinstance(cohort, int | float | np.number):
        raise TypeError
    if hasattr(cohort, "asfreq"):
        period = cohort.asfreq(first.freq, "start")
    else:
        period = sys.modules["pandas"].Period(cohort, first.freq)
    return float((period.ordinal - first.ordinal) // first.freq.n)
