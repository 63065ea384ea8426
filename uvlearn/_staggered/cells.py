"""Which rows a staggered design keeps, and the cell of cohort and period that each is in."""

from dataclasses import dataclass

import numpy as np

from .._fit.dummies import Dummies
from .._inputs.labels import encode, look_up
from .._typing import Array
from .adoption import Timeline


@dataclass(frozen=True)
class Cells:
    """The cells in the order of their columns. Cohorts and periods are steps of time."""

    cohorts: Array  # (p,)
    periods: Array  # (p,)
    of_rows: Array  # (n,): each fitted row's cell, or −1


class Cohorts:
    """`narrow` settles the sample. The other methods describe the last one that it settled."""

    def __init__(self, timeline: Timeline, starts: Array) -> None:
        self.timeline = timeline
        self._given = starts
        self._steps = timeline.clock.row_steps()

    def narrow(self, rows: Array) -> Array:
        """The complete rows, without those that have no untreated rows to be compared with."""
        units = self.timeline.units[rows]
        steps = self._steps[rows]
        self.starts = np.where(self._given > steps.max(), np.inf, self._given)
        always = self.starts[units] <= steps.min()
        self._always = np.unique(units[always])
        self._n_always = int(always.sum())
        cohorts = np.unique(self.starts[units[~always]])
        if len(cohorts) < 2:
            raise ValueError(self._explain_too_few(cohorts))

        self._control = cohorts[-1]
        late = ~always & (steps >= self._control)
        self._n_late = int(late.sum())
        self.starts[self.starts == self._control] = np.inf
        self.rows = rows[~(always | late)]
        return self.rows

    def _explain_too_few(self, cohorts: Array) -> str:
        if len(cohorts) and np.isfinite(cohorts[0]):
            return (
                f"All units that adopt do so in {self.timeline.name_step(cohorts[0])}, and none is "
                "never treated, so there is nothing to compare them with. Add untreated units."
            )
        always = f" {len(self._always):,} are treated from the first period on."
        return (
            f"No unit adopts within the periods of the data.{always * bool(len(self._always))} "
            "Check the column in treated= or cohort=, whose periods must be those of time=."
        )

    def cells(self, comparison: str) -> Cells:
        units = self.timeline.units[self.rows]
        steps = self._steps[self.rows]
        starts = self.starts[units]
        adopts = np.isfinite(starts)
        is_reference = steps == starts - 1 if comparison == "never" else steps < starts
        lacking = adopts & ~np.isin(starts, starts[is_reference])
        if lacking.any():
            raise ValueError(self._explain_no_reference(units, steps, starts, lacking))
        if not (steps >= starts).any():
            raise ValueError("No treated row is left. Check the outcome for missing values.")
        in_cell = adopts & ~is_reference
        width = int(steps.max()) + 1
        keys = starts[in_cell].astype(np.int64) * width + steps[in_cell]
        distinct, codes = np.unique(keys, return_inverse=True)
        of_rows = np.full(len(steps), -1)
        of_rows[in_cell] = codes
        return Cells(distinct // width, distinct % width, of_rows)

    def _explain_no_reference(
        self, units: Array, steps: Array, starts: Array, lacking: Array
    ) -> str:
        names = ", ".join(map(self.timeline.name_step, np.unique(starts[lacking])))
        has_earlier = np.isin(starts[lacking], starts[steps < starts]).all()
        return (
            f"The cohort of {names} has no reference period: there is no complete row just before "
            f"adoption for {self.timeline.name_units(units[lacking])}. Drop those units"
            + (
                ', or use comparison="not_yet", which takes any earlier row.'
                if has_earlier
                else "."
            )
        )

    def describe(self, comparison: str) -> list[str]:
        """Lines for the summary."""
        name_step = self.timeline.name_step
        starts = self.starts[np.unique(self.timeline.units[self.rows])]
        cohorts, sizes = np.unique(starts, return_counts=True)
        listed = [f"{name_step(g)} ({n:,})" for g, n in zip(cohorts[:-1], sizes, strict=False)]
        controls = f"never treated ({_count(sizes[-1], 'unit')})"
        if np.isfinite(self._control):
            controls = f"last cohort, {name_step(self._control)} ({_count(sizes[-1], 'unit')})"
        others = "" if comparison == "never" else ", and the not yet treated"
        lines = [f"Cohorts (units): {', '.join(listed)}", f"Compared with: the {controls}{others}"]
        if len(self._always):
            lines.append(
                f"Dropped: {_count(len(self._always), 'always-treated unit')}, with "
                f"{_count(self._n_always, 'row')}"
            )
        if self._n_late:
            lines.append(
                f"Dropped: {_count(self._n_late, 'row')} from {name_step(self._control)} on, when "
                "no unit is left untreated"
            )
        return lines


def as_levels(cells: Cells, cohorts: Cohorts, comparison: str) -> Dummies:
    """The cells as one factor, with a level for each period of the rows that are in none.

    A cell's effect is its level's less that period's. Against the never treated, each cohort's
    reference period has a level too, which leaves the cohorts' levels in separate blocks.
    """
    steps = cohorts.timeline.clock.row_steps()[cohorts.rows]
    starts = cohorts.starts[cohorts.timeline.units[cohorts.rows]]
    width = int(steps.max()) + 1
    apart = np.isfinite(starts) if comparison == "never" else cells.of_rows >= 0
    levels = encode(np.where(apart, starts + 1, 0).astype(np.int64) * width + steps, "time")
    own = (cells.cohorts + 1) * width
    keys = [own + cells.periods, cells.periods]
    if comparison == "never":
        keys += [own + cells.cohorts - 1, cells.cohorts - 1]
    places = look_up(np.concatenate(keys), levels.values).reshape(len(keys), -1).T
    return Dummies(cells.of_rows, levels, places, np.array([1.0, -1, -1, 1])[: len(keys)])


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * int(number != 1)}"
