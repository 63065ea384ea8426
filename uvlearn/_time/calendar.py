"""Where each row lies in time, counted in steps. Lags, `did` and `predict` all ask here."""

import contextlib
import sys
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._inputs.plain import plain_label
from .._typing import Array
from .codes import YEARS, Coding, as_days, read_codes
from .dates import as_timestamps, is_date, places_among, read_like, show_period
from .rhythm import PERIODS, Rhythm, name_rhythm, rhythm_of_dates, stepped_over


class NoOrderError(ValueError):
    """A column cannot be read as time."""


@dataclass(frozen=True)
class Calendar:
    """The distinct waves in the order of time. In this base class, a step is the next wave."""

    name: str
    codes: Array  # (n,): each row's place among the waves, or −1 if it has none
    waves: Any  # a pandas Index
    steps: Array  # (T,): from the first wave to each
    order: list[Any]  # what a stored model needs to count the same steps, as plain values

    def row_steps(self) -> Array:
        """(n,), with −1 for a row without a wave."""
        return np.append(self.steps, -1)[self.codes]

    def stored(self) -> dict[str, Any]:
        """What `read_calendar` needs to read new rows in the same way."""
        return {"step": None, "known": self.order}

    def describe(self) -> str:
        first, last = (self._show(wave) for wave in self.waves[[0, -1]])
        return f"Time: {self.pace}, {first} to {last}"

    @property
    def pace(self) -> str:
        """What a step is, in words."""
        return f"in the order of {self.name}"

    def _show(self, wave: Any) -> str:
        return show_period(wave)

    def name_step(self, step: float) -> str:
        """As the data write it, also where it has no rows."""
        (places,) = (self.steps == step).nonzero()
        return show_period(self.waves[places[0]] if len(places) else self._wave_at(int(step)))

    def _wave_at(self, step: int) -> Any:
        return f"{show_period(self.waves[-1])}+{step - self.steps[-1]}"

    def place(self, moment: Any) -> tuple[float, bool]:
        """The first step at or after a moment, and whether the step before could be meant.

        It raises TypeError or ValueError for a moment of another kind than the waves.
        """
        raise TypeError

    @property
    def is_uneven(self) -> bool:
        """Whether waves that are further apart than a step are the rule, and not a gap."""
        longer = np.diff(self.steps) > 1
        return bool(longer.sum() > 1 and longer.mean() >= 0.25)

    def doubts(self, units: Array) -> list[str]:
        """Where a step may not be what the user takes it for. `units` has −1 for a row without."""
        known = (units >= 0) & (self.codes >= 0)
        passed = stepped_over(units[known], self.codes[known], len(self.waves))
        if not len(passed):
            return self._doubts_of_waves()
        return [
            f"Most units step over {len(passed):,} of the {len(self.waves):,} waves of "
            f"{self.name!r}, such as {show_period(self.waves[passed[0]])}, which others have. "
            f"Those count as steps too ({self.pace}), so one step may be less than the time "
            "between a unit's rows. Give all units the same waves, as with the year alone."
        ]

    def _doubts_of_waves(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Categories(Calendar):
    """An ordered category."""

    categories: Any  # also those without rows

    def place(self, moment: Any) -> tuple[float, bool]:
        if moment not in self.categories and plain_label(moment) in self.categories:
            moment = plain_label(moment)
        if moment in self.categories:
            known = self.categories.get_indexer(self.waves)
            place = int(np.searchsorted(known, self.categories.get_loc(moment)))
        elif self.waves.is_monotonic_increasing and not isinstance(self.waves[0], str):
            moment = read_like(moment, self.waves)
            place = int(np.count_nonzero(as_timestamps(self.waves) < as_timestamps(moment)))
        else:
            raise TypeError
        if place == len(self.waves):
            return np.inf, False
        return self.steps[place], place > 0 and self.waves[place] != moment


@dataclass(frozen=True)
class Dates(Calendar):
    """A step is the next date, so that trading days are consecutive."""

    moments: Any  # the waves as a DatetimeIndex
    rhythm: Rhythm
    counted: str | None = None  # the period that is a step, where one without a wave counts too

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"counted": self.counted}

    def _wave_at(self, step: int) -> Any:
        if self.counted is None:
            return super()._wave_at(step)
        return int((self.moments[0].to_period(self.counted) + step).strftime("%Y%m%d"))

    @property
    def pace(self) -> str:
        return self.rhythm.name

    def describe(self) -> str:
        ends = self.moments[[0, -1]].tz_localize(None)
        if self.rhythm.period in ("M", "Q", "Y"):
            ends = ends.to_period(self.rhythm.period)
        return f"Time: {self.pace}, {show_period(ends[0])} to {show_period(ends[1])}"

    def _moment(self, moment: Any) -> Any:
        pandas = sys.modules["pandas"]
        if isinstance(moment, Real):
            days = as_days(np.array([moment])) if self.waves.dtype.kind in "if" else None
            if days is None:
                raise TypeError
            moment = days[0]
        moment = pandas.Timestamp(getattr(moment, "start_time", moment))
        zone = self.moments.tz
        return moment.tz_convert(zone) if moment.tzinfo and zone else moment.tz_localize(zone)

    def place(self, moment: Any) -> tuple[float, bool]:
        if (
            isinstance(moment, Real)
            and self.waves.dtype.kind in "if"
            and as_days(np.array([moment])) is None
        ):
            if self.waves[0] < moment < self.waves[-1]:
                raise ValueError
            return (np.inf if moment > self.waves[0] else -np.inf), False
        moment = self._moment(moment)
        place = np.count_nonzero(self.moments < moment)
        if place == 0:
            return self.steps[0], False
        earlier, moment = (stamp.tz_localize(None) for stamp in (self.moments[place - 1], moment))
        period = self.rhythm.period
        apart = 1
        if period is not None:
            apart = (moment.to_period(period) - earlier.to_period(period)).n
        if place == len(self.waves):
            return self.steps[-1] + max(apart, 1) if period else np.inf, apart == 0
        is_exact = self.moments[place].tz_localize(None) == moment
        return self.steps[place], not is_exact and (period in (None, "W") or apart == 0)

    def _doubts_of_waves(self) -> list[str]:
        gap = self.rhythm.odd_gap
        if gap is None:
            return []
        first, second = map(show_period, self.waves[gap : gap + 2])
        if self.counted is not None:
            return []
        start = (
            f"{self.name!r} goes from {first} to {second} in one step, as a step is the next date"
        )
        if self.rhythm.period is None:
            return [
                f"{start}, though the dates are unevenly spaced. For steps of one length, convert "
                'it with .dt.to_period, as to "Y". An ordered category keeps this reading.'
            ]
        return [
            f"{start}, and that skips a {PERIODS[self.rhythm.period]}. To leave a gap there, "
            f'convert it with .dt.to_period("{self.rhythm.period}"). An ordered category keeps '
            "this reading."
        ]


@dataclass(frozen=True)
class Periods(Calendar):
    """pandas' periods. A step is one period."""

    def stored(self) -> dict[str, Any]:
        return {"step": None, "known": None}

    @property
    def pace(self) -> str:
        return name_rhythm(
            PERIODS.get(self.waves.freqstr[0], self.waves.freqstr), self.waves.freq.n
        )

    def _wave_at(self, step: int) -> Any:
        return self.waves[0] + step

    def place(self, moment: Any) -> tuple[float, bool]:
        first = self.waves[0]
        if isinstance(moment, Real):
            raise TypeError
        if hasattr(moment, "asfreq"):
            period = moment.asfreq(first.freq, "start")
        else:
            period = sys.modules["pandas"].Period(moment, first.freq)
        return float((period.ordinal - first.ordinal) // first.freq.n), False


@dataclass(frozen=True)
class Numbers(Calendar):
    """Whole numbers, perhaps in a coding. A step is the greatest common divisor of their gaps."""

    step: int
    coding: Coding | None

    def stored(self) -> dict[str, Any]:
        return {"step": self.step, "known": None, "coding": self.coding and tuple(self.coding)}

    @property
    def pace(self) -> str:
        if self.coding is not None:
            return name_rhythm(self.coding.period, self.step)
        if YEARS[0] <= self.waves[0] and self.waves[-1] <= YEARS[1]:
            return name_rhythm("year", self.step)
        return f"in steps of {self.step}"

    def _show(self, wave: Any) -> str:
        return show_period(wave) if self.coding is None else self.coding.show(int(wave))

    def _count(self, number: Any) -> Any:
        """A number far outside the coding is some other code, such as 0 or 9999."""
        if self.coding is None:
            return number
        if self.coding.is_valid(np.array(number)):
            return self.coding.elapsed(np.array(number)).item()
        if self.waves[0] < number < self.waves[-1]:
            raise ValueError
        return np.inf if number > self.waves[0] else -np.inf

    def _wave_at(self, step: int) -> Any:
        count = self._count(int(self.waves[0])) + step * self.step
        return count if self.coding is None else self.coding.code(count)

    def place(self, moment: Any) -> tuple[float, bool]:
        if not isinstance(moment, Real | np.bool_):
            raise TypeError
        elapsed = self._count(moment) - self._count(int(self.waves[0]))
        if np.isinf(elapsed):
            return elapsed, False
        return float(-(-elapsed // self.step)), bool(elapsed % self.step and elapsed > 0)


def read_calendar(
    column: Any, name: str, fitted: dict[str, Any] | None = None, keeps_gaps: bool = True
) -> Calendar:
    """`column` is a pandas Series. `fitted` is the stored calendar of a fit, for new rows."""
    pandas = sys.modules["pandas"]
    known = (fitted or {}).get("known")
    if getattr(column.dtype, "ordered", False):
        used = column.cat.remove_unused_categories().cat
        waves = pandas.Index(list(used.categories))
        steps, order = _by_rank(waves, name, known, is_sorted=False)
        codes = used.codes.to_numpy(np.int64)
        return Categories(name, codes, waves, steps, order, column.cat.categories)
    try:
        codes, waves = as_timestamps(column).factorize(sort=True)
    except TypeError:
        raise _no_order(name, "has labels of several types") from None
    waves = pandas.Index(list(waves)) if waves.dtype == object else waves
    if not len(waves) or waves.dtype.kind == "m":
        return Categories(name, codes, waves, *_by_rank(waves, name, known, True), waves)
    if waves.dtype.name.startswith("period"):
        return Periods(name, codes, waves, (waves.asi8 - waves.asi8[0]) // waves.freq.n, [])
    moments = waves if is_date(waves) else None
    if moments is None:
        if not all(isinstance(wave, Real | np.bool_) for wave in waves):
            raise _no_order(name, "is text, which has no order")
        if not all(abs(wave) < 2**62 and wave == int(wave) for wave in waves):
            raise _no_order(name, "has numbers that are not whole, so it has no clear step")
        moments = as_days(waves) if fitted is None or known is not None else None
    if moments is None:
        return _read_numbers(name, codes, waves, fitted)
    moments = pandas.DatetimeIndex(moments)
    steps, order = _by_rank(waves, name, known, is_sorted=True)
    rhythm = rhythm_of_dates(moments)
    counted = None if fitted is None else fitted.get("counted")
    # As other whole numbers do, those like 20201231 leave a gap where they skip a period.
    skips = rhythm.odd_gap is not None and rhythm.name != name_rhythm("trading day", 1)
    if fitted is None and keeps_gaps and skips and not is_date(waves):
        counted = rhythm.period
    if counted is not None:
        periods = moments.to_period(counted).asi8
        if np.diff(periods).all():
            return Dates(name, codes, waves, periods - periods[0], order, moments, rhythm, counted)
    return Dates(name, codes, waves, steps, order, moments, rhythm)


def _read_numbers(name: str, codes: Array, waves: Any, fitted: dict[str, Any] | None) -> Numbers:
    counts = np.array([int(wave) for wave in waves])
    coding = read_codes(counts)
    if fitted is not None:
        stored = fitted.get("coding")
        if stored is None or coding is None or stored[0] != coding.period:
            coding = stored and Coding(*stored)
        if coding is not None and not coding.is_valid(counts).all():
            raise ValueError(f"{name!r} had codes of {coding.period}s in the fit, but not here.")
    counts = counts if coding is None else coding.elapsed(counts)
    elapsed = counts - counts[0]
    step = (fitted or {}).get("step") or int(np.gcd.reduce(elapsed)) or 1
    if (elapsed % step).any():
        raise ValueError(f"{name!r} had steps of {step} in the fit, but has other gaps here.")
    return Numbers(name, codes, waves, elapsed // step, [], step, coding)


def _by_rank(
    waves: Any, name: str, known: list[Any] | None, is_sorted: bool
) -> tuple[Array, list[Any]]:
    """The steps, and all waves. Those of the fit count as steps, also where new rows skip them."""
    given = [plain_label(wave) for wave in waves]
    every = given
    if known is not None:
        new = [
            wave for wave, place in zip(given, places_among(given, known), strict=True) if place < 0
        ]
        every = sorted(known + new) if is_sorted else known + new
    steps = places_among(given, every)
    if (np.diff(steps) < 0).any():
        raise ValueError(f"The waves of {name!r} are not in the order that they had in the fit.")
    return steps, every


def _no_order(name: str, cause: str) -> NoOrderError:
    return NoOrderError(
        f"{name!r} {cause}. Make it whole numbers, dates, or an ordered category, as with "
        "pandas.Categorical(column, categories=[...], ordered=True)."
    )


def remember(calendar: Calendar) -> dict[str, Any]:
    """The waves as plain values, from which `recall` makes the same calendar without rows."""
    categories = getattr(calendar, "categories", [])
    is_category = isinstance(calendar, Categories) and calendar.waves.dtype.kind != "m"
    return {
        "name": calendar.name,
        "keeps_gaps": True,
        "waves": [plain_label(wave) for wave in calendar.waves],
        "frequency": calendar.waves.freqstr if isinstance(calendar, Periods) else None,
        "zone": str(calendar.waves.tz) if getattr(calendar.waves, "tz", None) else None,
        "categories": [plain_label(label) for label in categories] if is_category else None,
    }


def recall(remembered: dict[str, Any]) -> Calendar:
    pandas = sys.modules["pandas"]
    waves = remembered["waves"]
    if remembered["frequency"]:
        waves = [pandas.Period(wave.partition("/")[0], remembered["frequency"]) for wave in waves]
    if remembered["categories"]:
        waves = pandas.Categorical(waves, remembered["categories"], ordered=True)
    elif remembered["zone"]:
        with contextlib.suppress(KeyError, ValueError):  # a zone without a name stays UTC
            waves = pandas.DatetimeIndex(waves).tz_convert(remembered["zone"])
    return read_calendar(
        pandas.Series(waves), remembered["name"], keeps_gaps=remembered.get("keeps_gaps", False)
    )
