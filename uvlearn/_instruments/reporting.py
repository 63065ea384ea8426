"""What a summary and a table say of the instruments."""

import numpy as np

from .._results.instruments import describe_set
from .._results.printing import format_cell
from .._results.tests import WaldTestResult
from .inversion import Intervals

# The set is far from the t-interval where an end moves by this share of that interval's length.
FAR = 0.25


def describe_strength(name: str, test: WaldTestResult) -> str:
    line = f"First stage of {name}: F = {format_cell('', float(test.statistic))}"
    if np.isfinite(test.statistic):
        line += f" on {test.df_num} and {format_cell('df', float(test.df_den))} d.f."
    return line


def set_notes(intervals: Intervals, low: float, high: float, has_gaps: bool) -> list[str]:
    """`low` and `high` are the t-interval's ends."""
    if np.isnan(intervals).any():
        return []
    notes = ["The set includes values for which the test has no answer."] * has_gaps
    if not intervals:
        return [
            "Anderson and Rubin's set is empty: the instruments disagree about the effect. Report "
            "that, and fit each instrument on its own."
        ]
    if np.isinf(intervals).any():
        cause = "is unbounded, as the instruments are weak"
    elif len(intervals) > 1 or np.abs(np.subtract(intervals[0], (low, high))).max() > FAR * (
        high - low
    ):
        cause = "is far from the t-interval"
    else:
        return notes
    return [*notes, f"Anderson and Rubin's set {cause}. Report the set, and not the t-interval."]


def set_cell(intervals: Intervals) -> str:
    return describe_set(intervals, lambda end: f"{end:,.0f}" if abs(end) >= 100 else f"{end:#.3g}")
