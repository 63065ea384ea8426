"""Lags, leads and differences that follow the unit and the time."""

import sys
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._inputs.plain import plain_label
from .._time.calendar import Calendar, NoOrderError, read_calendar
from .._typing import Array
from . import arithmetic
from .factors import Category
from .frames import as_series, simplify
from .labels import Argument


class LagFunction:
    """l, f or d of a formula. It takes its values on all rows of the frame."""

    def __init__(self, direction: int, subtracts: bool = False) -> None:
        self._direction = direction
        self._subtracts = subtracts

    def __call__(self, panel: "PanelRows", x: Any, k: Any = 1) -> Any:
        if not isinstance(k, Integral) or isinstance(k, bool):
            raise ValueError("give one whole number of steps to a term, as in l(x) + l(x, 2)")
        if isinstance(x, Category):
            raise ValueError(f"write the lag of a category as C(l({x.variable}))")
        source = panel.earlier_rows(self._direction * int(k))
        if np.ndim(x) != 1 or len(x) != len(source):
            raise ValueError("a lag takes one column")
        column = simplify(as_series(x))
        if column.dtype.kind in "bi":
            column = column.astype("boolean" if column.dtype.kind == "b" else "Int64")
        earlier = simplify(column.take(source).reset_index(drop=True).mask(source < 0))
        return arithmetic.operate("sub", simplify(column), earlier) if self._subtracts else earlier


LAG_FUNCTIONS = {"l": LagFunction(1), "f": LagFunction(-1), "d": LagFunction(1, subtracts=True)}


class PanelRows:
    """The unit and the wave of each row of a frame. Nothing is read until it is needed."""

    def __init__(
        self, unit: Argument, time: Argument, fitted: dict[str, Any] | None = None
    ) -> None:
        self.unit = {
            name: column for name, column in unit.items() if len(unit) == 1 or name not in time
        }
        self.time = time
        self._fitted = fitted

    @cached_property
    def unit_codes(self) -> Array:
        """(n,), with −1 for a row without a unit."""
        if len(self.unit) != 1:
            raise ValueError("it needs unit=, the one column that says whose rows form a series")
        pandas = sys.modules["pandas"]
        (parts,) = self.unit.values()
        codes = parts[0].factorize()[0]
        for part in parts[1:]:
            other, labels = part.factorize()
            both = pandas.factorize(codes * len(labels) + other)[0]
            codes = np.where((codes < 0) | (other < 0), -1, both)
        return codes

    @cached_property
    def calendar(self) -> Calendar:
        if not self.time:
            raise ValueError("it needs time=, the wave of each row")
        ((name, parts),) = self.time.items()
        if len(parts) > 1:
            raise NoOrderError(f"it needs time as one column, and not {name!r}")
        return read_time(parts[0], name, self._fitted)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """The rows that have a unit and a wave, sorted by a key for the two; and those keys."""
        waves = self.calendar.codes
        rows = np.flatnonzero((self.unit_codes >= 0) & (waves >= 0))
        keys = self.unit_codes[rows] * len(self.calendar.steps) + waves[rows]
        order = np.argsort(keys, kind="stable")
        (repeats,) = (np.diff(keys[order]) == 0).nonzero()
        if len(repeats):
            row = rows[order[repeats[0]]]
            raise ValueError(
                f"{_describe(self.unit, row)} has several rows in {_describe(self.time, row)}. "
                "Pass unit=, the column that says whose rows form a series, or drop the repeats"
            )
        return rows[order], keys[order]

    def earlier_rows(self, k: int) -> Array:
        """(n,): the row of the same unit k steps before, or −1."""
        rows, keys = self._sorted
        steps = self.calendar.steps
        waves = self.calendar.codes[rows]
        earlier = _find(steps - k, steps)[waves]
        places = np.where(earlier < 0, -1, _find(keys - waves + earlier, keys))
        source = np.full(len(self.unit_codes), -1)
        source[rows] = np.append(rows, -1)[places]
        return source

    def recipe(self) -> dict[str, Any] | None:
        """What `predict` needs, if a lag was taken."""
        if "_sorted" not in vars(self):
            return None
        return {
            "unit": [str(part.name) for parts in self.unit.values() for part in parts],
            "time": [str(part.name) for parts in self.time.values() for part in parts],
            **self.calendar.stored(),
        }

    def cautions(self) -> list[str]:
        """On what a step is, if a lag was taken."""
        if "_sorted" not in vars(self):
            return []
        calendar = self.calendar
        found = calendar.doubts(self.unit_codes)
        if calendar.is_uneven and not found:
            found.append(
                f"The waves of {calendar.name!r} are unevenly spaced. A lag goes back one step "
                f"({calendar.pace}), and is missing where no wave is there. For the wave before, "
                "make it an ordered category."
            )
        return found


def read_time(column: Any, name: str, fitted: dict[str, Any] | None = None) -> Calendar:
    if not getattr(column.dtype, "ordered", False):
        column = simplify(column.astype(object) if column.dtype.name == "category" else column)
    return read_calendar(column, name, fitted)


def _find(wanted: Array, among: Array) -> Array:
    """The place of each number in a sorted array, or −1."""
    places = np.minimum(np.searchsorted(among, wanted), len(among) - 1)
    return np.where(among[places] == wanted, places, -1)


def _describe(argument: Argument, row: int) -> str:
    ((name, parts),) = argument.items()
    return f"{name} {', '.join(str(plain_label(part.iloc[row])) for part in parts)}"
