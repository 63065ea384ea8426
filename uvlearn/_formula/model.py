"""Fitting from a formula and a data frame."""

from typing import Any, ClassVar

import numpy as np

from .._model.estimator import ClusterRobustOLS
from .._moments import Need
from .design import caller_namespace, design_for, evaluate


class FormulaOLS(ClusterRobustOLS):
    """The model that `ols` returns: a `ClusterRobustOLS` that predicts from a data frame."""

    __module__ = "uvlearn"
    # The user has no X to pass again, so keep what the diagnostics need.
    _extra_needs: ClassVar = Need.FACTORS
    _recipe: dict[str, Any]

    def predict(self, X: Any) -> Any:
        """Predict y from a data frame with the formula's variables. Incomplete rows give NaN."""
        if "_recipe" not in vars(self):
            return super().predict(X)
        design, complete = design_for(self._recipe, X, caller_namespace())
        values = design.to_numpy(np.float64)[:, design.shape[1] - self.n_features_in_ :]
        out = np.full((len(complete), *self.coef_.shape[:-1]), np.nan)
        out[complete] = values @ self.coef_.T + self.intercept_
        return out

    def _forget(self) -> None:
        super()._forget()
        self.__dict__.pop("_recipe", None)


def ols(
    formula: str,
    data: Any,
    *,
    groups: Any,
    absorb: Any = None,
    time: Any = None,
    weights: Any = None,
    cov_type: str = "auto",
    dof: str = "auto",
    psd: bool = False,
    n_threads: int | None = None,
) -> FormulaOLS:
    """Fit a `ClusterRobustOLS` from a formula.

    Rows that miss any variable in use, labels and weights included, are dropped before
    categories are coded. The summary counts them.

    Parameters
    ----------
    formula : str
        In formulaic's syntax, such as "y ~ treated + C(year)".
    data : pandas or polars DataFrame
    groups, absorb, time, weights : str or array-like of shape (n_samples,)
        Names of columns, or their values; see `ClusterRobustOLS.fit`.
    cov_type, dof, psd, n_threads
        As in `ClusterRobustOLS`.

    Returns
    -------
    FormulaOLS
    """
    columns = {"groups": groups, "sample_weight": weights, "time": time, "absorb": absorb}
    given = evaluate(formula, data, columns, caller_namespace())
    model = FormulaOLS(
        cov_type=cov_type, dof=dof, fit_intercept=given.has_intercept, psd=psd, n_threads=n_threads
    )
    model.fit(given.X, given.y, **given.columns)
    model._recipe, model._fitted.n_missing = given.recipe, given.n_missing
    return model
