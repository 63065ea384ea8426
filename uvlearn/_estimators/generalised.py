"""Counts and yes-or-no outcomes."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from sklearn.utils import Tags, column_or_1d

from .._generalised.specification import Generalised
from .._inputs import is_lazy
from .._model.specification import Specification
from .._typing import CovType, Dof, WeightType
from .formula import FormulaOLS


class FormulaGLM(FormulaOLS):
    """Poisson or logit, with the tests of `FormulaOLS`. `poisson` and `logit` return one, fitted.

    `predict` gives the mean, and `score` the share of the deviance that it explains. The
    coefficients are on the scale of the log or the log odds, and `t_test().exp()` gives ratios.
    `bootstrap_test` and `cluster_diagnostics` are refused.

    Parameters
    ----------
    family : {"poisson", "logit"}, default="poisson"
    exposure : str, default=None
        As in `poisson`.
    formula, groups, time, unit, weights, absorb, context
        As in `FormulaOLS`.
    cov_type, dof, fit_intercept, psd, weight_type, n_threads
        As in `FormulaOLS`. They are those of the fit's last least squares.
    """

    __module__ = "uvlearn"

    def __init__(
        self,
        *,
        formula: str | None = None,
        family: Literal["poisson", "logit"] = "poisson",
        exposure: Any = None,
        fit_intercept: bool = True,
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
            psd=psd,
            weight_type=weight_type,
            n_threads=n_threads,
            context=context,
            fit_intercept=fit_intercept,
        )
        self.family = family
        self.exposure = exposure

    def _specify(self) -> Generalised:
        return Generalised(family_name=self.family)

    def _for_arrays(self) -> Generalised:
        return self._specify()

    def _fit_arrays(
        self, specification: Specification, X: Any, y: Any, columns: dict[str, Any]
    ) -> None:
        is_column = y is not None and not is_lazy(y) and np.asarray(y).shape[1:] == (1,)
        super()._fit_arrays(
            specification, X, column_or_1d(y, warn=True) if is_column else y, columns
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        tags.target_tags.positive_only = True
        return tags


def poisson(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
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
) -> FormulaGLM:
    """Fit the log of an outcome's mean, for counts and for any other outcome from zero up.

    Rows that the model could fit exactly, as in a unit without any event, are dropped with a
    warning. The tests do not assume that the variance equals the mean.

    Parameters
    ----------
    formula, data, groups, absorb, time, unit, weights, weight_type, cov_type, dof, psd, n_threads
        As in `ols`, with one outcome.
    context : dict, default=None
        As in `ols`.
    exposure : str or array-like, default=None
        What each row's mean is in proportion to, such as its population. It is not a log.

    Returns
    -------
    FormulaGLM

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> states = castle.load_pandas().data
    >>> model = uvlearn.poisson("homicide ~ post | sid + year", states, groups="sid", time="year")
    >>> model.t_test("post").exp().estimate.round(2)
    array([1.04])
    """
    model = FormulaGLM(
        family="poisson",
        exposure=exposure,
        formula=formula,
        groups=groups,
        time=time,
        unit=unit,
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


def logit(
    formula: str,
    data: Any,
    *,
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
) -> FormulaGLM:
    """Fit the log odds of a yes-or-no outcome, or of a share with its trials as `weights`.

    Rows that the model could fit exactly, as in a stratum where all say yes, are dropped with a
    warning. `average_effect` gives the difference in risk.

    Parameters
    ----------
    formula, data, groups, absorb, time, unit, weights, weight_type, cov_type, dof, psd, n_threads
        As in `ols`, with one outcome.
    context : dict, default=None
        As in `ols`.

    Returns
    -------
    FormulaGLM

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import social_insure
    >>> farms = social_insure.load_pandas().data
    >>> uvlearn.logit("takeup_survey ~ default", farms, groups="address").n_clusters_
    166
    """
    model = FormulaGLM(
        family="logit",
        formula=formula,
        groups=groups,
        time=time,
        unit=unit,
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
