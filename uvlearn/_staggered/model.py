"""The model of staggered adoption, and the function that fits it."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from .._exceptions import check_option
from .._formula.design import Request
from .._formula.frames import Frame
from .._formula.model import FormulaOLS
from .._inference.contrasts import Contrasts
from .._model.fitted import Fitted
from .._model.prediction import Predictor
from .._results.tests import TTestResult, WaldTestResult
from .._typing import Array
from .._wording import list_names
from .averages import OVERALL, average_contrasts, read_window
from .cells import CellTable
from .design import FEWER_EFFECTS, TRENDS, evaluate_staggered
from .prediction import NO_CELL, UNKNOWN, find_cells

# A test rests on a cohort that has this share of its weights.
LEADING = 0.2
# Beyond this root mean square of their t-statistics, a unit's leads are not as the test assumes.
NOISY_LEADS = 2


class StaggeredOLS(FormulaOLS):
    """The model that `did` returns.

    Its coefficients are the cells of cohort and period, and then any controls. The names of the
    averages, such as "att" and "event::-2", work wherever a contrast does. It also has all that a
    `FormulaOLS` has, and its parameters are the arguments of `did`.
    """

    __module__ = "uvlearn"
    _labels: ClassVar = (*FormulaOLS._labels, "treated", "cohort", "subgroups")

    def __init__(
        self,
        *,
        formula: str | None = None,
        unit: Any = None,
        time: Any = None,
        treated: Any = None,
        cohort: Any = None,
        comparison: str = "never",
        subgroups: Any = None,
        anticipation: int = 0,
        groups: Any = None,
        weights: Any = None,
        absorb: Any = None,
        cov_type: str = "auto",
        dof: str = "auto",
        fit_intercept: bool = True,
        psd: bool = False,
        weight_type: str = "precision",
        n_threads: int | None = None,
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
        )
        self.treated = treated
        self.cohort = cohort
        self.comparison = comparison
        self.subgroups = subgroups
        self.anticipation = anticipation

    def _request(self, data: Any, labels: dict[str, Any]) -> Request:
        check_option("comparison", self.comparison, ["never", "not_yet"])
        steps = self.anticipation
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 0:
            raise ValueError(
                f"anticipation must be a whole number of steps, from 0; got {steps!r}."
            )
        if (self.treated is None) == (self.cohort is None):
            raise ValueError(
                "Pass one of treated=, a column that is true from adoption on, and cohort=, each "
                "unit's first treated period."
            )
        if labels["unit"] is None or labels["time"] is None:
            raise ValueError("did needs unit= and time=, the columns that say who and when.")
        return super()._request(data, labels)

    def _fit_request(self, request: Request, namespace: Mapping[str, Any]) -> Self:
        return self._fit_formula(
            evaluate_staggered(request, self.comparison, int(self.anticipation), namespace)
        )

    def average(
        self, by: str | None = None, *, window: Any = None, simultaneous: bool = False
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
        return self.t_test(self._averages(by, window), simultaneous=simultaneous)

    def pretrend_test(self, *, window: Any = None) -> WaldTestResult:
        """Test jointly that the average effects before adoption are zero.

        Parameters
        ----------
        window : (int, int), default=None
            The first and the last event time to keep. Early ones often rest on very few units.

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
        return self.wald_test(self._averages("event", (low, min(high, before.max()))))

    def _averages(self, by: str | None, window: Any) -> Contrasts:
        return average_contrasts(self._cells(), self.n_features_in_ + 1, by, window)

    def _cells(self) -> CellTable:
        self._clustered()
        if "_recipe" not in vars(self):
            raise ValueError("This model was refitted on arrays, and has no cohorts. Use did.")
        return CellTable(**self._recipe["cells"])

    def _further_table(self, outcome: int) -> dict[str, Any]:
        if "_recipe" not in vars(self):
            return {}
        is_never = self._cells().comparison == "never"
        return {"comparison": "never treated" if is_never else "not yet treated"}

    def _check_fit(self, fitted: Fitted) -> None:
        """A dropped cell would silently become the reference of the others."""
        names = fitted.names
        if OVERALL not in names.aliases or names.shown is None:
            return
        n_cells = len(names.features) - len(names.shown) + 1
        lost = [names.features[j] for j in np.flatnonzero(~fitted.moments.fit.kept[:n_cells])]
        if not lost:
            return
        effects = fitted.moments.effects
        has_trends = effects is not None and any(basis.factor == 0 for basis in effects.slopes)
        remedy = TRENDS if has_trends else FEWER_EFFECTS
        raise ValueError(f"The data do not identify {list_names(lost, 6)}. {remedy}")

    def _predict_rows(
        self, data: Any, rows: Array, design: Array, labels: Any, predictor: Predictor
    ) -> Array:
        names = self._fitted.names.absorb[:2]
        if not set(names) <= labels.keys():
            raise ValueError(
                f"A prediction needs the columns {list_names(names)} among its effects."
            )
        table = self._cells()
        frame = Frame(data)
        time = labels[names[1]]
        if table.time is not None and table.subgroup is not None:
            time = frame.column(table.time["name"], "The model's time is").iloc[rows]
        cells = find_cells(table, frame, rows, labels[names[0]], time)
        count = len(table.event)
        effects = predictor.coef.T[cells.clip(0)]
        effects[cells == NO_CELL] = 0
        effects[cells == UNKNOWN] = np.nan
        return replace(predictor, coef=predictor.coef[..., count:])(design, labels) + effects

    def _further_notes(self, contrast: Any) -> list[str]:
        """A cohort of one unit is taken to be as noisy as the rest, which its leads may belie."""
        fitted = self._clustered()
        if "_recipe" not in vars(self) or not fitted.inference.covariance.blends:
            return []
        table = self._cells()
        if not table.lone_units:
            return []
        weights = np.abs(fitted.weights(contrast)[:, : len(table.event)])
        notes = []
        for unit, cells in table.lone_units.items():
            leads = [cell for cell in cells if table.event[cell] < -table.anticipation]
            if (
                not leads
                or not (weights[:, cells].sum(axis=1) > LEADING * weights.sum(axis=1)).any()
            ):
                continue
            contrasts = Contrasts([], np.eye(self.n_features_in_ + 1)[leads])
            found = fitted.inference_for(contrasts.weights).examine(contrasts)
            size = np.sqrt(((found.estimate / found.stderr) ** 2).mean(axis=1)).max()
            if size > NOISY_LEADS:
                notes.append(
                    f"The leads of {unit} have t-statistics with a root mean square of {size:.1f}, "
                    'so it is noisier than assumed. comparison="not_yet" uses them for its scale.'
                )
        return notes


def did(
    formula: str,
    data: Any,
    *,
    unit: Any,
    time: Any,
    treated: Any = None,
    cohort: Any = None,
    comparison: str = "never",
    subgroups: Any = None,
    anticipation: int = 0,
    groups: Any = None,
    absorb: Any = None,
    weights: Any = None,
    weight_type: str = "precision",
    cov_type: str = "auto",
    dof: str = "auto",
    psd: bool = False,
    n_threads: int | None = None,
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
        effects, and `average("subgroup")` gives their average effects.
    anticipation : int, default=0
        How many steps before adoption may already show an effect. The reference is then that much
        earlier. The averages still start at adoption.
    groups : str, list of str or array-like, default=None
        The clusters. None is `unit`.
    absorb, weights, weight_type, cov_type, dof, psd, n_threads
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
    )
    return model._fit_once(data)
