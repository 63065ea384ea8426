"""The cell of subgroup, cohort and period that each fitted row is in."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._fit.dummies import Dummies
from .._inputs.labels import encode, look_up
from .._typing import Array
from .cohorts import Cohorts


@dataclass(frozen=True)
class CellTable:
    """What a model keeps of its cells, in the order of their coefficients. Times are steps.

    It is stored as a dict of its fields. Those with a default are not in every stored model.
    """

    event: Array  # (p,)
    cohort: Array  # (p,)
    period: Array  # (p,)
    mass: Array  # (p,): the rows, or the sum of their weights
    names: dict[str, list[str]]  # for each kind of average, the label of each cell
    comparison: str
    kind: str  # "treated" or "cohort"
    column: str  # the name of that column
    units: Array  # (U,): their labels
    starts: Array  # (U,): their cohorts, or infinity
    waves: Array  # (T,)
    steps: Array  # (T,)
    subgroup: Array | None = None  # (p,)
    subgroup_name: str = ""
    subgroup_of_units: Array | None = None  # (U,)
    anticipation: int = 0
    references: list[int] = field(default_factory=lambda: [-1])  # event times, under "never"
    lone_units: dict[str, list[int]] = field(default_factory=dict)  # cohorts of one, with cells
    time: dict[str, Any] | None = None  # how to read it again
    # Each cluster's part of `mass`, as the values, columns and starts of sparse rows.
    cluster_mass: tuple[Array, Array, Array] | None = None


class Cells:
    """Of the rows that `cohorts` last settled on."""

    def __init__(self, cohorts: Cohorts, comparison: str) -> None:
        self._cohorts = cohorts
        self._comparison = comparison
        self.units = units = cohorts.timeline.units[cohorts.rows]
        self.steps = steps = cohorts.steps[cohorts.rows]
        onsets = cohorts.onsets[units]
        self.adopts = np.isfinite(onsets)
        self.treated = steps >= onsets

        # A *group* is a subgroup's cohort, or its controls, which come first.
        self._width = width = int(steps.max()) + 2
        if (int(cohorts.groups.max()) + 1) * width**2 >= 2**53:
            raise ValueError(
                f"The waves of {cohorts.timeline.calendar.name!r} span {width - 2:,} steps, which "
                "is too many to number the cells. Make it dates or an ordered category."
            )
        self._waves = encode(steps, "time").values
        self._groups = cohorts.groups[units] * width
        self._groups += np.where(self.adopts, onsets + 1, 0).astype(np.int64)
        self.in_cell = self.treated
        if comparison == "never":
            self.in_cell = self.adopts & (steps != self._reference(onsets))
        keys = encode((self._groups * width + steps)[self.in_cell], "time")
        self.of_rows = np.full(len(steps), -1)
        self.of_rows[self.in_cell] = keys.codes
        self.groups, self.periods = np.divmod(keys.values, width)
        self.subgroups = self.groups // width
        self.onsets = self.groups % width - 1

    def _reference(self, onsets: Array) -> Array:
        """The wave before."""
        return self._waves[np.searchsorted(self._waves, onsets) - 1]

    def check_references(self) -> None:
        groups = encode(self._groups, "time").codes
        lacking = np.bincount(groups, ~self.in_cell)[groups] == 0
        if lacking.any():
            onsets = self._cohorts.onsets[self.units[lacking]]
            names = ", ".join(map(self._cohorts.name_cohort, np.unique(onsets)))
            units = self._cohorts.timeline.name_units(self.units[lacking])
            raise ValueError(
                f"The cohort of {names} has no reference period: there is no complete row just "
                f'before adoption for {units}. Drop those units, or use comparison="not_yet", '
                "which takes any earlier row."
            )

    def with_idle_references(self, lost: Array) -> Array:
        """Some rows in cells, and the reference rows of any cohort that has no other cell."""
        is_left = self.in_cell.copy()
        is_left[lost] = False
        is_idle = np.isin(self._groups, np.setdiff1d(self._groups[lost], self._groups[is_left]))
        return np.union1d(lost, np.flatnonzero(is_idle))

    def references(self) -> list[int]:
        """Their event times."""
        if self._comparison != "never":
            return []
        events = self._reference(self.onsets) - self.onsets - self._cohorts.anticipation
        return np.unique(events).tolist()

    def lone_units(self) -> dict[str, list[int]]:
        """The cohorts of one unit by its name, with their cells."""
        timeline = self._cohorts.timeline
        of_units = np.zeros(len(timeline.labels), np.int64)
        of_units[self.units[self.adopts]] = self._groups[self.adopts]
        groups, units, sizes = np.unique(of_units, return_index=True, return_counts=True)
        return {
            timeline.name_units(unit): np.flatnonzero(self.groups == group).tolist()
            for group, unit in zip(groups[sizes == 1], units[sizes == 1], strict=True)
            if group
        }

    def as_levels(self) -> Dummies:
        """The cells as one factor, with a level for each period of the rows that are in none.

        A cell's effect is its level's less that period's. Against the never treated, each cohort's
        reference has a level too, which leaves the cohorts' levels in separate blocks.
        """
        width = self._width
        apart = self.adopts if self._comparison == "never" else self.in_cell
        groups = np.where(apart, self._groups, self._groups // width * width)
        levels = encode(groups * width + self.steps, "time")
        both = np.array([self.groups, self.subgroups * width]) * width
        keys = both + self.periods
        if self._comparison == "never":
            keys = np.vstack([keys, both + self._reference(self.onsets)])
        places = look_up(keys.ravel(), levels.values).reshape(keys.shape).T
        return Dummies(self.of_rows, levels, places, np.array([1.0, -1, -1, 1])[: len(keys)])
