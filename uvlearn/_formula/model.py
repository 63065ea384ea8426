"""Fitting from a formula and a data frame."""

import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.metrics import r2_score

from .._exceptions import MissingColumnError, check_flag, warn
from .._model.estimator import ClusterRobustOLS
from .._model.migrations import NOT_KEPT
from .._model.prediction import Predictor
from .._moments.second_read import Need
from .._typing import Array
from .._wording import errors_for_formula
from .design import (
    FormulaData,
    Request,
    absent_outcomes,
    design_for,
    evaluate,
    outcomes_for,
    read_request,
)
from .frames import Frame, is_data_frame
from .labels import named_columns
from .variables import caller_namespace


class FormulaOLS(ClusterRobustOLS):
    """A `ClusterRobustOLS` whose formula and labels are parameters. `ols` returns one, fitted.

    It reads all that it needs from a data frame, so it survives `clone` and can be searched over
    with any scorer, and without metadata routing. It has that class's attributes and tests.

    Parameters
    ----------
    formula : str, default=None
        As in `ols`. Without one, or on arrays, the model is a `ClusterRobustOLS`.
    groups, time, unit, weights, absorb : str or list of str, default=None
        Names of the frame's columns, as in `ols`.
    cov_type, dof, psd, weight_type, n_threads
        As in `ClusterRobustOLS`.
    fit_intercept : bool, default=True
        For arrays. A formula has an intercept unless it says "- 1".

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> model = uvlearn.FormulaOLS(formula="l_homicide ~ post | sid + year", groups="sid")
    >>> model.fit(castle.load_pandas().data).n_clusters_
    50
    """

    __module__ = "uvlearn"
    # The user has no X to pass again, so keep what the diagnostics and the bootstrap need.
    _extra_needs: ClassVar = Need.COMPRESSED
    _tests_by_row: ClassVar = True
    # The parameters that name columns.
    _labels: ClassVar[tuple[str, ...]] = ("groups", "weights", "time", "absorb", "unit")

    _recipe: dict[str, Any]

    def __init__(
        self,
        *,
        formula: str | None = None,
        groups: Any = None,
        time: Any = None,
        unit: Any = None,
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
            cov_type=cov_type,
            dof=dof,
            fit_intercept=fit_intercept,
            psd=psd,
            weight_type=weight_type,
            n_threads=n_threads,
        )
        self.formula = formula
        self.groups = groups
        self.time = time
        self.unit = unit
        self.weights = weights
        self.absorb = absorb

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
        absorb: Any = None,
    ) -> Self:
        """Fit the formula to a data frame.

        Parameters
        ----------
        X : pandas or polars DataFrame
            With the formula's variables and the labels. Anything else is taken as the regressors
            themselves, as in `ClusterRobustOLS.fit`.
        y : array-like, default=None
            Only for scorers, unless the frame lacks the outcome.
        sample_weight, groups, time, absorb : array-like, default=None
            Values to use in place of the columns that the parameters name.

        Returns
        -------
        self

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import castle
        >>> states = castle.load_pandas().data
        >>> model = uvlearn.FormulaOLS(formula="l_homicide ~ post | sid + year", groups="sid")
        >>> model.fit(states).coef_.round(3)
        array([0.069])
        """
        passed = {"groups": groups, "weights": sample_weight, "time": time, "absorb": absorb}
        if self.formula is not None and (y is None or is_data_frame(X)):
            try:
                return self._fit_frame(X, y, passed)
            except MissingColumnError as error:
                if y is None or _holds_outcome(self.formula, X):
                    raise
                cause = str(error).partition(". ")[0]
                warn([f"{cause}. So the formula is set aside, and y is regressed on all of X."])
        return super().fit(X, y, sample_weight, groups=groups, time=time, absorb=absorb)

    def _fit_frame(self, data: Any, y: Any, passed: dict[str, Any]) -> Self:
        self._forget()
        check_flag("fit_intercept", self.fit_intercept)
        labels = {name: getattr(self, name) for name in self._labels}
        labels |= {name: value for name, value in passed.items() if value is not None}
        for name, value in labels.items():
            if _is_unknown(value):
                raise MissingColumnError(
                    f"This formula model does not know which column its {name} came from. Name "
                    f"one with set_params({name}=...), or set it to None."
                )
        labels["sample_weight"] = labels.pop("weights")
        request = self._request(data, labels)
        namespace = ChainMap(absent_outcomes(request, y), caller_namespace())  # type: ignore[arg-type]
        return self._fit_request(request, namespace)

    def _request(self, data: Any, labels: dict[str, Any]) -> Request:
        return read_request(self.formula, data, labels)

    def _fit_request(self, request: Request, namespace: Mapping[str, Any]) -> Self:
        return self._fit_formula(evaluate(request, namespace))

    def _check_intercept(self, given: FormulaData) -> None:
        if given.has_intercept and not self.fit_intercept:
            raise ValueError(
                "fit_intercept is False, but the formula has an intercept. Write '- 1' in the "
                "formula, or set fit_intercept=True."
            )

    def _fit_formula(self, given: FormulaData) -> Self:
        self._check_intercept(given)
        with errors_for_formula():
            self._fit(
                given.X,
                given.y,
                given.columns,
                given.has_intercept,
                given.described,
                given.n_missing,
                given.dummies,
            )
        self._recipe = given.recipe
        return self

    def _fit_once(self, data: Any) -> Self:
        """For the functions that return a fitted model, which keeps names but no rows."""
        self._fit_frame(data, None, {})
        for name in self._labels:
            value = getattr(self, name)
            if value is not None and named_columns(Frame(data), value) is None:
                setattr(self, name, NOT_KEPT)
        self.fit_intercept = "cells" in self._recipe or self._recipe["columns"][:1] == ["Intercept"]
        return self

    def predict(self, X: Any, *, absorb: Any = None, return_std: bool = False) -> Any:
        """Predict y from a data frame with the formula's variables. Incomplete rows give NaN.

        Fixed effects that were named after the bar are read from the frame. For those that were
        given in `absorb`, pass their names or labels here, or the mean effect stands in.
        `return_std` is as in `ClusterRobustOLS.predict`.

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
        return super().predict(X, absorb=absorb, return_std=return_std)

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, absorb: Any = None
    ) -> float:
        """The R² of the predictions for a frame's complete rows, with their fixed effects.

        Without `y`, the outcome is read from the frame. A level that the fit did not see takes the
        mean effect. The rows weigh the same, unless `sample_weight` is given.

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import castle
        >>> states = castle.load_pandas().data
        >>> model = uvlearn.ols("l_homicide ~ post | sid + year", states, groups="sid")
        >>> round(model.score(states), 2)
        0.91
        """
        if "_recipe" not in vars(self):
            return super().score(X, y, sample_weight, absorb=absorb)
        if absorb is None and self._needs_absorb and not _is_unknown(self.absorb):
            absorb = self.absorb if named_columns(Frame(X), self.absorb) else None
        predicted = self._scored_predictions(X, absorb).reshape(len(X), -1)
        observed = self._observed(X, y)
        complete = np.isfinite(predicted + observed).all(axis=1)
        weights = None if sample_weight is None else np.asarray(sample_weight)[complete]
        return float(r2_score(observed[complete], predicted[complete], sample_weight=weights))

    def _observed(self, data: Any, y: Any) -> Array:
        """(n, m): y, or else the formula's left side. A warning says where the two differ."""
        if y is None:
            return outcomes_for(self._recipe, data, caller_namespace())
        observed = np.asarray(y, float).reshape(len(data), -1)
        if _holds_outcome(self._recipe["formula"], data):
            modelled = outcomes_for(self._recipe, data, caller_namespace())
            if (np.abs(modelled - observed) > 1e-6 * np.abs(observed)).any():
                left = self._recipe["formula"].partition("~")[0].strip()
                warn([f"The score compares predictions of {left} with a y that is not {left}."])
        return observed

    @property
    def _needs_absorb(self) -> bool:
        return super()._needs_absorb and not vars(self).get("_recipe", {}).get("effects")

    def _predict(self, X: Any, absorb: Any, predictor: Predictor) -> Any:
        if "_recipe" not in vars(self):
            return super()._predict(X, absorb, predictor)
        design, labels, rows = design_for(self._recipe, X, absorb, caller_namespace())
        out = np.full((len(X), *self.coef_.shape[:-1]), np.nan)
        if len(rows):
            out[rows] = self._predict_rows(X, rows, design, labels, predictor)
        return out

    def _predict_rows(
        self, data: Any, rows: Array, design: Array, labels: Any, predictor: Predictor
    ) -> Array:
        return predictor(design, labels)

    def _design(self, X: Any) -> Any:
        if "_recipe" not in vars(self):
            return super()._design(X)
        design, _, rows = design_for(self._recipe, X, None, caller_namespace())
        out = np.full((len(X), design.shape[1]), np.nan)
        out[rows] = design
        return out

    def _forget(self) -> None:
        super()._forget()
        self.__dict__.pop("_recipe", None)


def _is_unknown(label: Any) -> bool:
    return isinstance(label, str) and label == NOT_KEPT


def _holds_outcome(formula: str, data: Any) -> bool:
    """Whether a column of the frame is named on the formula's left side."""
    left = formula.partition("~")[0]
    return any(
        re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", left) for name in Frame(data).names
    )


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
    model = FormulaOLS(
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
    )
    return model._fit_once(data)
