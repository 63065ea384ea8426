"""Whole numbers that spell a period, as 202012 does a month, 20204 a quarter, or 202052 a week."""

import datetime
from typing import NamedTuple

import numpy as np

from .._typing import Array

YEARS = 1800, 2200


class Coding(NamedTuple):
    """A year, and then the place of a period in it."""

    period: str  # "quarter", "month" or "week"
    base: int  # what the year is multiplied by
    per_year: int
    long_years: tuple[int, ...] = ()  # those with a week 53

    def elapsed(self, codes: Array) -> Array:
        """Periods since the year 0."""
        years, places = np.divmod(codes, self.base)
        return years * self.per_year + np.searchsorted(self.long_years, years) + places - 1

    def is_valid(self, codes: Array) -> Array:
        years, places = np.divmod(codes, self.base)
        most = self.per_year + (self.period == "week")
        return (years >= YEARS[0]) & (years <= YEARS[1]) & (places >= 1) & (places <= most)

    def code(self, count: int) -> int:
        """The reverse of `elapsed`."""
        year = count // self.per_year
        while (place := count - int(self.elapsed(np.array(year * self.base + 1)))) < 0:
            year -= 1
        return year * self.base + place + 1

    def show(self, code: int) -> str:
        year, place = divmod(code, self.base)
        return {"quarter": "{}Q{}", "month": "{}-{:02}", "week": "{}-W{:02}"}[self.period].format(
            year, place
        )


def read_codes(values: Array) -> Coding | None:
    """The coding that all of some distinct numbers are in, if any."""
    if not len(values) or not (np.abs(values) < 1e7).all() or (values % 1).any():
        return None
    codes = values.astype(np.int64)
    long_years = tuple(np.unique(codes[codes % 100 == 53] // 100).tolist())
    codings = (
        Coding("quarter", 10, 4),
        Coding("month", 100, 12),
        Coding("week", 100, 52, long_years),
    )
    return next((coding for coding in codings if coding.is_valid(codes).all()), None)


def as_days(values: Array) -> Array | None:
    """Numbers such as 20201231 as dates, if all of them are."""
    if not all(YEARS[0] <= value // 10_000 <= YEARS[1] for value in values):
        return None
    try:
        days = [datetime.date(v // 10_000, v // 100 % 100, v % 100) for v in map(int, values)]
    except ValueError:
        return None
    return np.array(days, "datetime64[D]")
