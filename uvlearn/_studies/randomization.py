"""The randomisation test: the real t-statistic among those of other assignments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._exceptions import check_option, warn
from .._fit.draws import over_draws
from .._model.specification import Use
from .._results import student
from .._results.printing import Columns, Tabular
from .._typing import Alternative, Array, CovType, Dof, WeightType
from .arguments import read_experiment
from .refits import Refits

# Statistics this close count as equal.
TIE = 1e-7
# The first effects that an interval tries, in standard errors from the estimate.
FIRST_TRIED = np.array([0.0, 1, 1.5, 2, 2.5, 3, 4, 6, 12, 50, 1e4])
# Then it cuts the gap about each end into so many parts, so many times.
PARTS = 8
ROUNDS = 7
EXACT = (
    "The test is exact for no effect in any row, but only if the treatment was assigned at random "
    "in this way."
)


class _Inversion:
    """The constant effects that the test does not reject. It holds the data, and is not stored."""

    def __init__(self, refits: Refits, n_draws: int, alternative: str, progress: bool) -> None:
        self._refits = refits
        self._n_draws = n_draws
        self._alternative = alternative
        self._progress = progress

    def _reach(self, draws: Array, effects: Array) -> Array:
        """(draws, effects): whether each draw's statistic is at least the real one's."""
        refits = self._refits

        def statistics(assignment: Array | None) -> Array:
            found = refits.test(assignment, with_dof=False, shifts=effects)
            return (found.estimate / found.stderr).T

        def refit(span: range) -> list[Array]:
            return [statistics(refits.assignment(int(draws[span.start])))]

        if not len(draws):
            return np.empty((0, len(effects)), bool)
        (found,) = over_draws(refit, len(draws), 1, self._progress)
        return _at_least(found, statistics(None), self._alternative)

    def interval(self, confidence_level: float) -> tuple[float, float]:
        real = self._refits.test(None, with_dof=False)
        tried = np.append(-FIRST_TRIED[:0:-1], FIRST_TRIED)
        effects = real.estimate.item() + real.stderr.item() * tried
        if np.isnan(effects).any():
            return np.nan, np.nan
        reach = self._reach(np.arange(self._n_draws), effects)
        extra = not self._refits.takes_every  # the real assignment
        most_rejected = (1 - confidence_level) * (self._n_draws + extra) * (1 + 1e-12) - extra
        (accepted,) = (reach.sum(axis=0) > most_rejected).nonzero()
        if not len(accepted):
            return np.nan, np.nan
        low, high = -np.inf, np.inf
        if (first := accepted[0]) > 0:
            low = self._end(
                effects[[first, first - 1]], reach[:, [first, first - 1]], most_rejected
            )
        if (last := accepted[-1]) < len(effects) - 1:
            high = self._end(effects[[last, last + 1]], reach[:, [last, last + 1]], most_rejected)
        return low, high

    def _end(self, effects: Array, reach: Array, most_rejected: float) -> float:
        """Between an accepted effect and a rejected one. It refits the draws that differ there."""
        for _ in range(ROUNDS):
            (open_draws,) = (reach[:, 0] != reach[:, 1]).nonzero()
            effects = np.linspace(effects[0], effects[1], PARTS + 1)
            reach = reach[:, [0] * PARTS + [1]]
            reach[open_draws, 1:-1] = self._reach(open_draws, effects[1:-1])
            last = np.flatnonzero(reach.sum(axis=0) > most_rejected)[-1]
            effects = effects[last : last + 2]
            reach = reach[:, last : last + 2]
        return float(effects[0])


@dataclass(frozen=True, repr=False, eq=False)
class RandomizationTest(Tabular):
    """The result of `randomization_test`.

    Attributes
    ----------
    name : str
        The contrast.
    estimate, statistic, pvalue : float
    estimates, statistics : ndarray of shape (n_draws,)
        Under each assignment that was drawn, with NaN where it has no answer.
    n_draws : int
    n_assignments : int or float
        How many distinct ones there are. If that is `n_draws`, all were taken.
    smallest_pvalue : float
        The least that these draws could give.
    notes : tuple of str
    """

    name: str
    estimate: float
    statistic: float
    pvalue: float
    estimates: Array
    statistics: Array
    n_draws: int
    n_assignments: float
    smallest_pvalue: float
    notes: tuple[str, ...]
    _method: str
    _alternative: str
    _intervals: dict[float, tuple[float, float]]
    _inversion: _Inversion | str  # or why there is none

    def confidence_interval(self, confidence_level: float = 0.95) -> student.ConfidenceInterval:
        """`low` and `high`: the outermost constant effects that the same draws do not reject.

        It refits every draw. A result that is pickled keeps the 95% interval and any other that was
        asked for, but not the data.
        """
        student.check_probability("confidence_level", confidence_level)
        if confidence_level not in self._intervals:
            if isinstance(self._inversion, str):
                raise ValueError(self._inversion)
            self._intervals[confidence_level] = self._inversion.interval(confidence_level)
        return student.ConfidenceInterval(*np.array(self._intervals[confidence_level]))

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._inversion, str):
            return vars(self)
        self.confidence_interval()
        reason = "This result was saved without its data. For another level, run the test again."
        return vars(self) | {"_inversion": reason}

    def _table(self) -> tuple[Columns, Columns]:
        names = "estimate", "statistic", "pvalue"
        return {"term": [self.name]}, {name: [getattr(self, name)] for name in names}

    def _heading(self) -> list[str]:
        draws = describe_draws(self.n_draws, self.n_assignments, self.n_draws == self.n_assignments)
        return [
            f"Randomisation test of the t-statistic by {self._method}, alternative "
            f"{self._alternative}",
            f"{draws}. The smallest p-value that they allow is {self.smallest_pvalue:.3g}.",
        ]


def describe_draws(n_draws: int, n_assignments: float, takes_every: bool) -> str:
    if takes_every:
        return f"All {n_draws:,} assignments"
    total = f"{n_assignments:,}" if n_assignments < 1e12 else "over a million million"
    return f"{n_draws:,} draws from {total} assignments"


def _at_least(statistics: Array, real: Any, alternative: str) -> Array:
    """A draw without an answer counts as at least as large."""
    sign = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    return np.asarray(~(sign(statistics) < sign(real) - TIE * (1 + np.abs(real))))


def randomization_test(
    model: Any,
    data: Any,
    *,
    treatment: str,
    strata: Any = None,
    contrast: Any = None,
    alternative: Alternative = "two-sided",
    n_draws: int = 999,
    random_state: Any = 0,
    progress: bool = True,
    groups: Any = None,
    absorb: Any = None,
    time: Any = None,
    unit: Any = None,
    weights: Any = None,
    weight_type: WeightType = "precision",
    cov_type: CovType = "auto",
    dof: Dof = "auto",
    psd: bool = False,
    n_threads: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> RandomizationTest:
    """Test for no effect by assigning the treatment in other ways, and fitting each.

    The clusters' treatments are permuted within strata, or without `groups` those of the rows. With
    `time` a cluster's treatment is its whole path. With one treated cluster this is the placebo in
    space.

    Parameters
    ----------
    model : str or estimator
        A formula, as in `ols`; or a model of `ols`, `did`, `poisson` or `logit`, fitted or not.
    data : pandas or polars DataFrame
    treatment : str
        The column that was assigned. All that the formula makes of it is rebuilt.
    strata : str, list of str or array-like, default=None
        The sets of clusters within which it was assigned, such as matched pairs.
    contrast : default=None
        One contrast, as in `t_test`. None is the treatment's coefficient, or "att" after `did`.
    alternative : {"two-sided", "less", "greater"}, default="two-sided"
    n_draws : int, default=999
        If there are no more distinct assignments than this, all are taken.
    random_state : int, numpy.random.Generator or None, default=0
        A seed gives one answer, whatever the order of the rows and the labels.
    progress : bool, default=True
        Whether a run of more than a few seconds reports to standard error.
    groups, absorb, time, unit, weights, weight_type, cov_type, dof, psd, n_threads, context
        As in `ols`. With an estimator, those that are given replace its own.

    Returns
    -------
    RandomizationTest

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import organ_donations
    >>> states = organ_donations.load_pandas().data
    >>> states["law"] = (states["State"] == "California") & (states["Quarter_Num"] > 3)
    >>> design = {"treatment": "law", "groups": "State", "time": "Quarter_Num"}
    >>> uvlearn.randomization_test("Rate ~ law | State + Quarter", states, **design).n_assignments
    27
    """
    check_option("alternative", alternative, student.ALTERNATIVES)
    labels = {"groups": groups, "absorb": absorb, "time": time, "unit": unit, "weights": weights}
    options = {"weight_type": weight_type, "cov_type": cov_type, "dof": dof, "psd": psd}
    source = read_experiment(
        Use.RANDOMIZATION_TEST,
        model,
        data,
        labels,
        context,
        draws_noise=False,
        n_threads=n_threads,
        **options,
    )
    refits = Refits(Use.RANDOMIZATION_TEST, source, treatment, strata, contrast)
    count = refits.plan(n_draws, random_state, keeps_outcome=True)
    real = refits.test(None, with_dof=False)
    warn(real.notes)

    def refit(draws: range) -> tuple[Array, Array]:
        found = refits.test(refits.assignment(draws.start), with_dof=False)
        return found.estimate[0], found.stderr[0]

    estimates, stderrs = over_draws(refit, count, 1, progress)
    statistics = estimates / stderrs
    statistic = (real.estimate / real.stderr).item()

    def pvalue(observed: float) -> float:
        extra = not refits.takes_every  # the real assignment
        return float((_at_least(statistics, observed, alternative).sum() + extra) / (count + extra))

    answered = statistics[np.isfinite(statistics)]
    smallest = 1 / (count + 1)
    if refits.takes_every:  # ties, as of an assignment and its mirror, raise it
        smallest = min(map(pvalue, [answered.min(), answered.max()])) if len(answered) else 1
    notes = [*refits.real.notes, *real.notes, EXACT]
    if missing := count - len(answered):
        notes.append(f"{missing:,} draws have no answer, and count as at least as large.")
    if smallest > 0.05:
        notes.append("No outcome could be significant at 5% with so few assignments.")
    inversion: _Inversion | str = _Inversion(refits, count, alternative, progress)
    if not refits.real.specification.is_linear or np.isnan(refits.effect).any():
        inversion = "The interval is for least squares, with a treatment that is a number."
    elif abs(_response(refits) - 1) > 1e-6:
        inversion = (
            f"The interval is for a constant effect of {treatment!r}, and this contrast is none. "
            "Test the treatment's own coefficient."
        )
    return RandomizationTest(
        name=refits.contrasts.names[0],
        estimate=(real.estimate + refits.contrasts.constants).item(),
        statistic=statistic,
        pvalue=np.nan if np.isnan(statistic) else pvalue(statistic),
        estimates=estimates + refits.contrasts.constants,
        statistics=statistics,
        n_draws=count,
        n_assignments=refits.assignments.count,
        smallest_pvalue=smallest,
        notes=tuple(notes),
        _method=refits.methods[0],
        _alternative=alternative,
        _intervals={},
        _inversion=inversion,
    )


def _response(refits: Refits) -> float:
    """By how much a constant effect of 1 moves the contrast."""
    size = np.abs(refits.real.problem.data.block.Y).max() / np.abs(refits.effect).max() or 1
    plain, lowered = refits.test(None, with_dof=False, shifts=np.array([0, size])).estimate[:, 0]
    return float((plain - lowered) / size)
