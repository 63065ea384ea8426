"""Fitting from a formula and a data frame."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._model.estimator import ClusterRobustOLS
from .._moments.second_read import Need
from .._typing import Array
from .._wording import errors_for_formula
from .design import FormulaData, design_for, evaluate, read_request
from .variables import caller_namespace


class FormulaOLS(ClusterRobustOLS):
    """The model that `ols` returns: a `ClusterRobustOLS` that predicts from a data frame.

    It has that class's parameters, attributes and tests.
    """

    __module__ = "uvlearn"
    # The user has no X to pass again, so keep what the diagnostics and the bootstrap need.
    _extra_needs: ClassVar = Need.COMPRESSED
    _tests_by_row: ClassVar = True
    _recipe: dict[str, Any]

    def _fit_formula(self, given: FormulaData) -> Self:
        with errors_for_formula():
            self._fit(given.X, given.y, given.columns, given.described, given.n_missing)
        self._recipe = given.recipe
        return self

    def predict(self, X: Any, *, absorb: Any = None) -> Any:
        """Predict y from a data frame with the formula's variables. Incomplete rows give NaN.

        Fixed effects that were named after the bar are read from the frame. For those that were
        given in `absorb`, pass their names or labels here, or the mean effect stands in.

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import castle
        >>> states = castle.load_pandas().data
        >>> formula = "l_homicide ~ post | sid + year"
        >>> model = uvlearn.ols(formula, states, groups="sid", time="year")
        >>> model.predict(states).shape
        (550,)
        """
        if "_recipe" not in vars(self):
            return super().predict(X, absorb=absorb)
        check_is_fitted(self)
        design, labels, rows = design_for(self._recipe, X, absorb, caller_namespace())
        out = np.full((len(X), *self.coef_.shape[:-1]), np.nan)
        rows = np.arange(len(X)) if rows is None else rows
        if len(rows):
            out[rows] = self._predict_rows(X, rows, design, labels)
        return out

    def _predict_rows(self, data: Any, rows: Array, design: Array, labels: Any) -> Array:
        return self._predictor()(design, labels)

    def _forget(self) -> None:
        super()._forget()
        self.__dict__.pop("_recipe", None)


def ols(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    absorb: Any = None,
    time: Any = None,
    unit: Any = None,
    weights: Any = None,
    weight_type: str = "precision",
    cov_type: str = "auto",
    dof: str = "auto",
    psd: bool = False,
    n_threads: int | None = None,
) -> FormulaOLS:
    """Fit a `ClusterRobustOLS` from a formula.

    Rows in which a term, a label or a weight is missing are dropped before categories are
    coded. The summary counts them.

    Parameters
    ----------
    formula : str
        In formulaic's syntax, such as "y ~ treated + C(region) | state + year". Fixed effects
        follow the bar, where state[year] adds a slope for each state. i(period, treated, ref=-1)
        makes the dummies of an event study.
    data : pandas or polars DataFrame
    groups, absorb, time, weights : str, list of str or array-like, default=None
        Names of columns, or their values; see `ClusterRobustOLS.fit`. Without `groups` the rows
        are taken as independent, and the default is "hc2".
    unit : str or array-like, default=None
        Whose rows form a series, for the lags l(x), f(x) and d(x). None is `groups`.
    weight_type, cov_type, dof, psd, n_threads
        As in `ClusterRobustOLS`.

    Returns
    -------
    FormulaOLS

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> states = castle.load_pandas().data
    >>> formula = "l_homicide ~ post | sid + year"
    >>> model = uvlearn.ols(formula, states, groups="sid", time="year")
    >>> model.t_test("post").stderr.round(3)
    array([0.056])
    """
    columns = {"groups": groups, "sample_weight": weights, "time": time, "absorb": absorb}
    given = evaluate(read_request(formula, data, columns | {"unit": unit}), caller_namespace())
    model = FormulaOLS(
        cov_type=cov_type,
        dof=dof,
        fit_intercept=given.has_intercept,
        psd=psd,
        weight_type=weight_type,
        n_threads=n_threads,
    )
    return model._fit_formula(given)
