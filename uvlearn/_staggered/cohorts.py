"""Which units are compared with which, and the rows that this leaves."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .adoption import Timeline


@dataclass(frozen=True)
class Subgroups:
    name: str
    of_units: Array  # (U,)
    labels: list[str]


class Cohorts:
    """`narrow` settles the sample. The other methods describe the last one that it settled.

    A unit's *onset* is its first step that may show an effect: its adoption, less `anticipation`.
    """

    def __init__(
        self, timeline: Timeline, starts: Array, subgroups: Subgroups | None, anticipation: int
    ) -> None:
        self.timeline = timeline
        self.subgroups = subgroups
        self.anticipation = anticipation
        self.groups = np.zeros(len(starts), np.int64) if subgroups is None else subgroups.of_units
        self.steps = timeline.calendar.row_steps()
        self._given = starts - anticipation
        self._excluded = np.zeros(len(self.steps), bool)
        self._reasons: list[tuple[str, str]] = []

    def exclude(self, rows: Array, reason: str, remedy: str, kind: str) -> None:
        """Leave out rows whose untreated outcome is not identified."""
        self._excluded[rows] = True
        self._reasons.append((f"{count(len(rows), kind)}, {reason}", remedy))

    def narrow(self, rows: Array) -> Array:
        """The complete rows, without those that have no untreated rows to be compared with."""
        units = self.timeline.units[rows]
        steps = self.steps[rows]
        self.onsets = np.where(self._given > steps.max(), np.inf, self._given)
        untreated = np.bincount(units, steps < self.onsets[units], len(self.onsets))
        always = untreated[units] == 0
        self._dropped = []
        if always.any():
            gone = np.unique(units[always])
            kind = "unit" if self.anticipation else "always-treated unit"
            early = " with no row before the anticipation" * bool(self.anticipation)
            self._dropped.append(
                (
                    f"{count(len(gone), kind)}{early}, with {count(always.sum(), 'row')}",
                    f"No untreated row shows the level of {self.timeline.name_units(gone)}.",
                )
            )
        if len(np.unique(self.onsets[units[~always]])) < 2:
            raise ValueError(self._explain_too_few(self.onsets[units[~always]], units[always]))

        kept = ~always
        self.controls: dict[int, float] = {}
        for group in np.unique(self.groups[units[~always]]):
            members = self.groups == group
            inside = members[units] & ~always
            self.controls[group] = last = self.onsets[units[inside]].max()
            self.onsets[members & (self.onsets == last)] = np.inf
            late = inside & (steps >= last)
            kept &= ~late
            if late.any():
                self._dropped.append(
                    (
                        f"{count(late.sum(), 'row')}{self._within(group)} from "
                        f"{self.timeline.calendar.name_step(last)} on, when no unit is left "
                        "untreated",
                        "The last cohort is the control until then.",
                    )
                )
        self.rows = rows[kept & ~self._excluded[rows]]
        return self.rows

    def _within(self, group: int) -> str:
        return "" if self.subgroups is None else f" of {self.name_subgroup(group)}"

    def name_subgroup(self, group: int) -> str:
        return (
            ""
            if self.subgroups is None
            else f"{self.subgroups.name}::{self.subgroups.labels[group]}"
        )

    def name_cohort(self, onset: float) -> str:
        return self.timeline.calendar.name_step(onset + self.anticipation)

    def _explain_too_few(self, onsets: Array, always: Array) -> str:
        if len(onsets) and np.isfinite(onsets[0]):
            return (
                f"All units that adopt do so in {self.name_cohort(onsets[0])}, and none is "
                "never treated, so there is nothing to compare them with. Add untreated units."
            )
        treated = f" {len(np.unique(always)):,} are treated from their first period on."
        return (
            f"No unit adopts within the periods of the data.{treated * bool(len(always))} "
            "Check the column in treated= or cohort=, whose periods must be those of time=."
        )

    def cautions(self) -> list[str]:
        found = [f"did dropped {what}. {why}" for what, why in self._dropped + self._reasons]
        if self.subgroups is not None and len(self._active()):
            found += [
                f"No unit of {self.name_subgroup(group)} is treated and has controls, so that "
                "subgroup has no part in any estimate, and this is no triple difference. "
                + triple_difference(self.subgroups.name)
                for group in self.controls
                if group not in self._active()
            ]
        return found

    def _active(self) -> Array:
        """The subgroups that have a cohort."""
        units = self.timeline.units[self.rows]
        return np.unique(self.groups[units[np.isfinite(self.onsets[units])]])

    def describe(self, comparison: str) -> list[str]:
        """Lines for the summary."""
        units = np.flatnonzero(np.bincount(self.timeline.units[self.rows]))
        onsets, sizes = np.unique(self.onsets[units], return_counts=True)
        listed = [
            f"{self.name_cohort(g)} ({n:,})" for g, n in zip(onsets[:-1], sizes, strict=False)
        ]
        controls = []
        for group in self.controls if self.subgroups is None else self._active():
            last = self.controls[group]
            size = np.count_nonzero(np.isinf(self.onsets[units]) & (self.groups[units] == group))
            kind = "never treated"
            if np.isfinite(last):
                kind = f"last cohort, {self.name_cohort(last)}"
            controls.append(f"the {kind}{self._within(group)} ({count(size, 'unit')})")
        others = "" if comparison == "never" else ", and the not yet treated"
        lines = [
            self.timeline.calendar.describe(),
            f"Cohorts (units): {', '.join(listed)}",
            f"Compared with: {', '.join(controls)}{others}",
        ]
        if self.anticipation:
            lines.append(f"Anticipation: {count(self.anticipation, 'step')}")
        return lines + [f"Dropped: {what}" for what, _ in self._dropped + self._reasons]


def count(number: int | np.integer, thing: str) -> str:
    return f"{number:,} {thing}{'s' * int(number != 1)}"


def triple_difference(subgroups: str) -> str:
    return (
        f"For one, leave subgroups= out, treat only the eligible, and fit 'y ~ 1 | state^year + "
        f"{subgroups}^year', where state names those who adopt."
    )
