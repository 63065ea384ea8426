"""What a summary and a table say of the instruments."""

from collections.abc import Iterable

import numpy as np

from .._results.instruments import describe_set
from .._results.printing import format_cell
from .._results.tests import WaldTestResult
from .inversion import Intervals

# The set is far from the t-interval where an end moves by this share of that interval's length.
FAR = 0.25


# Below this first-stage F, or where its p-value is above that, an instrument is weak.
WEAK_F = 10
WEAK_PVALUE = 0.05
# A set is short where it has less than this share of the t-interval's length.
SHORT = 0.75


def describe_test(title: str, test: WaldTestResult, with_pvalue: bool = False) -> str:
    if np.isnan(test.statistic):
        return f"{title}: no test"
    line = f"{title}: F = {format_cell('', float(test.statistic))}"
    if np.isfinite(test.statistic):
        line += f" on {test.df_num} and {format_cell('df', float(test.df_den))} d.f."
    return line + f", p-value {format_cell('pvalue', float(test.pvalue))}" * with_pvalue


def f_cell(statistics: Iterable[float]) -> str:
    return "; ".join("no test" if np.isnan(value) else f"{value:,.1f}" for value in statistics)


def pvalue_cell(pvalue: float) -> str:
    return "no test" if np.isnan(pvalue) else "<0.001" if pvalue < 0.0005 else f"{pvalue:.3f}"


def weakness(name: str, test: WaldTestResult, is_conditional: bool) -> str | None:
    """What the strength of its instruments says of a coefficient's t-test."""
    if np.isnan(test.statistic):
        if test.df_num == 1:
            return None
        return (
            f"The strength of the {test.df_num} instruments of {name!r} cannot be tested with "
            "these clusters, and many weak ones bias it towards least squares. Use fewer "
            "instruments, or join them into one."
        )
    if test.statistic >= WEAK_F and test.pvalue <= WEAK_PVALUE:
        return None
    if is_conditional:
        return (
            f"The instruments hardly tell {name!r} from the other endogenous columns: its "
            f"conditional F is {test.statistic:.1f}. So its t-test and interval are unreliable. "
            "anderson_rubin() tests them jointly in any case."
        )
    return (
        f"The instruments of {name!r} are weak, with a first-stage F of {test.statistic:.1f}. So "
        "its t-test and interval are unreliable. Report the set of anderson_rubin()."
    )


def set_notes(
    intervals: Intervals, low: float, high: float, has_gaps: bool, agreement: float
) -> list[str]:
    """`low` and `high` are the t-interval's ends, and `agreement` the overidentification test's
    p-value, or NaN without one.
    """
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
    elif agreement < WEAK_PVALUE or (
        agreement >= 0 and np.diff(intervals).sum() < SHORT * (high - low)
    ):
        return [
            *notes,
            f"The instruments disagree about the effect (overidentification p-value "
            f"{pvalue_cell(agreement)}). That shortens Anderson and Rubin's set, so its length is "
            "no sign of precision. Report that, and fit each instrument on its own.",
        ]
    elif len(intervals) > 1 or np.abs(np.subtract(intervals[0], (low, high))).max() > FAR * (
        high - low
    ):
        cause = "is far from the t-interval"
    else:
        return notes
    return [*notes, f"Anderson and Rubin's set {cause}. Report the set, and not the t-interval."]


def set_cell(intervals: Intervals) -> str:
    return describe_set(intervals, lambda end: f"{end:,.0f}" if abs(end) >= 100 else f"{end:#.3g}")
