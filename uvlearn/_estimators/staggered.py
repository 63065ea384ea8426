"""The model of staggered adoption, and the function that fits it."""

from collections.abc import Mapping
from typing import Any, Literal

from .._inference.contrasts import Contrasts
from .._results.tests import TTestResult, WaldTestResult
from .._staggered.averages import average_contrasts, read_window
from .._staggered.cells import CellTable
from .._staggered.specification import Staggered
from .._typing import CovType, Dof, WeightType
from .formula import FormulaOLS


class StaggeredOLS(FormulaOLS):
    """The model that `did` returns.

    Its coefficients are the cells of cohort and period, and then any controls. The names of the
    averages, such as "att" and "event::-2", work wherever a contrast does. It also has all that a
    `FormulaOLS` has, and its parameters are the arguments of `did`.
    """

    __module__ = "uvlearn"

    def __init__(
        self,
        *,
        formula: str | None = None,
        unit: Any = None,
        time: Any = None,
        treated: Any = None,
        cohort: Any = None,
        comparison: Literal["never", "not_yet"] = "never",
        subgroups: Any = None,
        anticipation: int = 0,
        groups: Any = None,
        weights: Any = None,
        absorb: Any = None,
        cov_type: CovType = "auto",
        dof: Dof = "auto",
        fit_intercept: bool = True,
        psd: bool = False,
        weight_type: WeightType = "precision",
        n_threads: int | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            formula=formula,
            groups=groups,
            time=time,
            unit=unit,
            weights=weights,
            absorb=absorb,
            cov_type=cov_type,
            dof=dof,
            fit_intercept=fit_intercept,
            psd=psd,
            weight_type=weight_type,
            n_threads=n_threads,
            context=context,
        )
        self.treated = treated
        self.cohort = cohort
        self.comparison = comparison
        self.subgroups = subgroups
        self.anticipation = anticipation

    def _specify(self) -> Staggered:
        return Staggered(comparison=self.comparison, anticipation=self.anticipation)

    def average(
        self,
        by: Literal["event", "cohort", "period", "subgroup"] | None = None,
        *,
        window: Any = None,
        simultaneous: bool = False,
        by_subgroup: bool = False,
    ) -> TTestResult:
        """Test the average effect on the treated, overall or in parts.

        Each cell weighs by its rows, or by the sum of their weights. Those shares count as fixed.

        Parameters
        ----------
        by : {"event", "cohort", "period", "subgroup"}, default=None
            None is the overall average. Only "event" includes the cells before adoption.
        window : (int, int), default=None
            The first and the last event time to keep. Adoption is at 0.
        simultaneous : bool, default=False
            Whether the p-values and intervals are to hold for all these averages at once.
        by_subgroup : bool, default=False
            Whether each subgroup is to have its own, with names such as "big::1:event::-2".

        Returns
        -------
        TTestResult
            With names such as "att", "event::-2", "cohort::2007" and "period::2008". A subgroup
            has the name of its column, as in "big::1".

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import castle
        >>> states = castle.load_pandas().data
        >>> model = uvlearn.did("l_homicide ~ 1", states, unit="sid", time="year", treated="post")
        >>> model.average("event", window=(-2, 1)).names
        ('event::-2', 'event::0', 'event::1')
        """
        return self.t_test(self._averages(by, window, by_subgroup), simultaneous=simultaneous)

    def pretrend_test(self, *, window: Any = None, by_subgroup: bool = False) -> WaldTestResult:
        """Test jointly that the average effects before adoption are zero.

        Parameters
        ----------
        window : (int, int), default=None
            The first and the last event time to keep. Early ones often rest on very few units.
        by_subgroup : bool, default=False
            Whether to test every subgroup's own leads jointly, and not their averages.

        Returns
        -------
        WaldTestResult

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import castle
        >>> states = castle.load_pandas().data
        >>> model = uvlearn.did("l_homicide ~ 1", states, unit="sid", time="year", treated="post")
        >>> model.pretrend_test(window=(-4, -2)).df_num
        3
        """
        cells = self._cells()
        if cells.comparison == "not_yet":
            raise ValueError(
                'comparison="not_yet" takes the periods before adoption as its reference, so it '
                'has no pre-trends to test. Use comparison="never".'
            )
        low, high = read_window(window)
        before = cells.event[cells.event < -cells.anticipation]
        if not ((before >= low) & (before <= high)).any():
            known = f"from {before.min()} to {before.max()}" if len(before) else "none"
            raise ValueError(
                "There is no pre-trend to test. The event times before adoption, beside the "
                f"reference {cells.references[-1]}, are {known}."
            )
        return self.wald_test(self._averages("event", (low, min(high, before.max())), by_subgroup))

    def _averages(self, by: str | None, window: Any, by_subgroup: bool) -> Contrasts:
        return average_contrasts(self._cells(), self.n_features_in_ + 1, by, window, by_subgroup)

    def _cells(self) -> CellTable:
        specification = self._tested().specification
        if not isinstance(specification, Staggered):
            raise ValueError("This model was refitted on arrays, and has no cohorts. Use did.")
        return specification.table


def did(
    formula: str,
    data: Any,
    *,
    unit: Any,
    time: Any,
    treated: Any = None,
    cohort: Any = None,
    comparison: Literal["never", "not_yet"] = "never",
    subgroups: Any = None,
    anticipation: int = 0,
    groups: Any = None,
    absorb: Any = None,
    weights: Any = None,
    weight_type: WeightType = "precision",
    cov_type: CovType = "auto",
    dof: Dof = "auto",
    psd: bool = False,
    n_threads: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> StaggeredOLS:
    """Fit a difference-in-differences in which units adopt a treatment at different times.

    The regression has effects for the units and the periods, and a dummy for each cohort in each
    period. A treated row counts only if the untreated rows identify its untreated outcome. The
    others are dropped with a warning, as are those of always-treated units. If no unit is never
    treated, the last cohort is the control, and the periods from its adoption on are dropped.

    Parameters
    ----------
    formula : str
        As in `ols`, with any controls and further effects: "y ~ 1" or "y ~ x | region^year".
    data : pandas or polars DataFrame
    unit : str, list of str or array-like
        Who adopts. Several columns stand for their combinations.
    time : str or array-like
        The period of each row: whole numbers, codes such as 202012, dates, pandas periods or an
        ordered category.
    treated : str or array-like, default=None
        A column that is positive or true from adoption on.
    cohort : str or array-like, default=None
        In place of `treated`, each unit's first treated period. For the never treated it is
        missing, infinite, after the last period, or 0 where that is no period.
    comparison : {"never", "not_yet"}, default="never"
        "never" is Sun and Abraham's estimator, which measures each cohort against the period
        before its adoption. "not_yet" is Wooldridge's, which uses all untreated rows.
    subgroups : str or array-like, default=None
        A column that is constant within units. Each of its groups gets its own cells and period
        effects, and `average("subgroup")` gives their average effects. Their difference is no
        triple difference, unless they have the same shares of the cohorts.
    anticipation : int, default=0
        How many steps before adoption may already show an effect. The reference is then that much
        earlier. The averages still start at adoption.
    groups : str, list of str or array-like, default=None
        The clusters. None is `unit`.
    absorb, weights, weight_type, cov_type, dof, psd, n_threads, context
        As in `ols`.

    Returns
    -------
    StaggeredOLS

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> states = castle.load_pandas().data
    >>> model = uvlearn.did("l_homicide ~ 1", states, unit="sid", time="year", treated="post")
    >>> model.average().estimate.round(3)
    array([0.019])
    """
    model = StaggeredOLS(
        formula=formula,
        unit=unit,
        time=time,
        treated=treated,
        cohort=cohort,
        comparison=comparison,
        subgroups=subgroups,
        anticipation=anticipation,
        groups=groups,
        weights=weights,
        absorb=absorb,
        cov_type=cov_type,
        dof=dof,
        psd=psd,
        weight_type=weight_type,
        n_threads=n_threads,
        context=context,
    )
    return model._fit_once(data)
