"""When each unit is first treated, counted in steps of time, and what is in doubt about that."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._formula.frames import simplify
from .._inputs.plain import plain_label
from .._time.calendar import Calendar
from .._time.dates import show_period
from .._typing import Array
from .._wording import list_names

# A cohort this many steps before the first period, and further than the data's span, may be a code.
FAR_STEPS = 10


@dataclass(frozen=True)
class Timeline:
    """The unit and the wave of each row of the frame."""

    units: Array  # (n,): −1 where the unit or the wave is missing
    labels: Array  # (U,)
    calendar: Calendar
    unit_name: str

    def name_units(self, units: Array) -> str:
        labels = [plain_label(label) for label in self.labels[np.unique(units)].tolist()]
        return f"{self.unit_name} {list_names(labels, 8)}"

    def least(self, rows: Array, values: Array) -> Array:
        """(U,): the smallest of each unit's values in some rows, or infinity."""
        found = np.full(len(self.labels), np.inf)
        np.minimum.at(found, self.units[rows], values[rows].astype(float))
        return found

    def of_units(self, by_row: Array, known: Array) -> tuple[Array, Array]:
        """Each unit's one value in the known rows, and the units that have several."""
        values = self.least(known, by_row)
        return values, np.flatnonzero(-self.least(known, -by_row) > values)

    def doubts(self) -> list[str]:
        """It refuses data in which no unit is followed over time."""
        known = self.units >= 0
        steps = self.calendar.row_steps()
        once = self.least(known, steps) == -self.least(known, -steps)
        if once.all() and len(self.calendar.waves) > 1:
            raise ValueError(
                f"Each {self.unit_name} is seen in one period only, as in repeated cross-sections. "
                "Pass as unit= the groups that adopt, such as the states."
            )
        found = self.calendar.doubts(self.units)
        periods = np.median(np.bincount(self.units[known])) if known.any() else 0
        if 0 < once.mean() <= 0.2 and periods >= max(3, 0.8 * len(self.calendar.waves)):
            found.append(
                f"{self.name_units(np.flatnonzero(once))} is seen in one period, though most units "
                "are seen in nearly all. It counts as a unit of its own. Check for a misspelt "
                "label."
            )
        return found


class Adoption(NamedTuple):
    starts: Array  # (U,): infinity for the never treated, and minus that for the always treated
    cautions: list[str]


def read_treatment(timeline: Timeline, column: Any, name: str) -> Adoption:
    treated = read_treated(column, name)
    calendar = timeline.calendar
    known = (timeline.units >= 0) & ~np.isnan(treated)
    steps = calendar.row_steps()
    starts = timeline.least(known & (treated > 0), steps)
    last_untreated = -timeline.least(known & (treated <= 0), -steps)
    cautions = _doubts_of_values(treated[known], name)
    (switching,) = (last_untreated >= starts).nonzero()
    if len(switching):
        raise ValueError(
            f"{name!r} switches off, or differs within a period, for "
            f"{timeline.name_units(switching)}. did needs a treatment that stays on. Drop those "
            "units, or pass their first treated period as cohort= for the effect of having adopted."
        )
    starts[np.isfinite(starts) & np.isinf(last_untreated)] = -np.inf
    before = starts - 1
    if calendar.is_uneven:
        before = calendar.steps[np.searchsorted(calendar.steps, starts) - 1]
    (unsure,) = (np.isfinite(starts) & (last_untreated < before)).nonzero()
    if len(unsure):
        cautions.append(
            f"{name!r} is not known just before it first holds for {timeline.name_units(unsure)}, "
            "so that is taken as the period of adoption. If it came earlier, pass the periods as "
            "cohort=."
        )
    return Adoption(starts, cautions)


def _doubts_of_values(treated: Array, name: str) -> list[str]:
    found = []
    if treated.min(initial=0) < 0:
        found.append(
            f"{name!r} has negative values, such as {treated.min():g}, which count as untreated. "
            f"If they are a treatment too, pass a column of {name} != 0."
        )
    doses = treated[treated > 0]
    if len(doses) and np.ptp(doses) > 1e-9 * doses.max():
        found.append(
            f"{name!r} has doses from {doses.min():g} to {doses.max():g}. Any positive value "
            "counts as treated, so the effect is not one per dose. If that is meant, pass a column "
            f"of {name} > 0. For the effect of one dose, fit its units and the never treated alone."
        )
    return found


def read_treated(column: Any, name: str) -> Array:
    column = simplify(column.astype(object) if column.dtype.name == "category" else column)
    if column.dtype.kind not in "biuf":
        raise ValueError(
            f"treated must be numbers or True and False, but {name!r} is not. Make a column such "
            f"as data[{name!r}] == 'yes'."
        )
    return column.to_numpy(float, na_value=np.nan)


class Placed(NamedTuple):
    """A column of cohorts."""

    by_row: Array  # (n,): the first treated step, or infinity
    cohorts: list[Any]  # the distinct ones
    steps: list[float]  # of each
    between: list[Any]  # those that could mean the step before


def place_cohorts(calendar: Calendar, column: Any, name: str) -> Placed:
    codes, distinct = simplify(column).factorize()
    steps = []
    between = []
    for cohort in distinct:
        try:
            never = is_never_code(cohort, calendar.waves)
            step, is_between = (np.inf, False) if never else calendar.place(cohort)
        except (TypeError, ValueError, AttributeError):
            raise ValueError(
                f"{name!r} has {plain_label(cohort)!r}, which cannot be placed among the periods "
                f"of {calendar.name!r}. Give each unit its first treated period in the same form, "
                "and leave it missing for the never treated."
            ) from None
        steps.append(step)
        if is_between and step <= calendar.steps[-1] + 1:
            between.append(cohort)
    return Placed(np.array([*steps, np.inf])[codes], list(distinct), steps, between)


def is_never_code(cohort: Any, waves: Any) -> bool:
    """Infinity, and 0 where that is no period."""
    if not isinstance(cohort, int | float | np.number):
        return False
    return bool(np.isinf(cohort)) or (cohort == 0 and 0 not in list(waves))


def read_cohorts(timeline: Timeline, column: Any, name: str) -> Adoption:
    calendar = timeline.calendar
    placed = place_cohorts(calendar, column, name)
    starts, varying = timeline.of_units(placed.by_row, timeline.units >= 0)
    if len(varying):
        raise ValueError(
            f"{name!r} varies within {timeline.name_units(varying)}, but a unit has one cohort. "
            "Give all its rows its first treated period, or pass a column that is true from then "
            "on as treated=."
        )
    last = calendar.steps[-1]
    cautions = []
    if placed.between:
        cohort = placed.between[0]
        step = calendar.place(cohort)[0]
        earlier = calendar.waves[np.searchsorted(calendar.steps, step) - 1]
        cautions.append(
            f"{name!r} has adoptions between two waves, which count from the later. So for "
            f"{show_period(cohort)}, the wave {show_period(earlier)} is untreated. If it is not, "
            f"give that wave as the cohort. Otherwise give the later one."
        )
    for cohort, step in zip(placed.cohorts, placed.steps, strict=True):
        if 0 < step < last and step not in calendar.steps and cohort not in placed.between:
            later = calendar.waves[np.searchsorted(calendar.steps, step)]
            cautions.append(
                f"{name!r} has {show_period(cohort)}, which is no wave. Event time counts from "
                f"there, so that cohort has no event time 0. To count from its first treated wave, "
                f"give {show_period(later)} as the cohort."
            )
        if not isinstance(cohort, Real):
            continue
        if cohort == -np.inf:
            cautions.append(
                f"{name!r} has -inf, which is taken as never treated, as inf is. For the always "
                "treated, give a period before the first, or drop them."
            )
        is_zero = cohort == 0 and step <= last and not (starts > last).any()
        is_far = step < -max(FAR_STEPS, last) or (step < 0 and cohort < 0 <= calendar.waves[0])
        if is_zero or is_far:
            meaning = "the period of adoption" if is_zero else "an adoption before the first period"
            cautions.append(
                f"{name!r} has {show_period(cohort)}, which is taken as {meaning}. If it is a code "
                "for the never treated, make it missing."
            )
    return Adoption(starts, cautions)
