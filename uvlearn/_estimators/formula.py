"""Fitting from a formula and a data frame."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self, overload

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._exceptions import MissingColumnError, warn
from .._formula.average_effects import average_effect
from .._formula.design import Request, absent_outcomes
from .._formula.frames import Frame, is_data_frame
from .._formula.labels import named_columns
from .._formula.new_rows import design_for, outcomes_for
from .._formula.recipe import Recipe
from .._formula.specification import FormulaSpecification, LeastSquares, recipe_of
from .._formula.variables import read_context, with_context
from .._model.migrations import NOT_KEPT
from .._model.specification import Arrays, NewRows, Options, Specification, Use
from .._results.tests import TTestResult
from .._typing import Array, CovType, Dof, WeightType, asked_for
from .arrays import ClusterRobustOLS
from .mismatches import (
    are_bare_regressors,
    differs,
    other_outcome,
    replaced_labels,
    set_aside,
    skipped_rows,
    unclustered_panel,
    unweighted_score,
)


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
    context : dict, default=None
        As in `ols`.

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> model = uvlearn.FormulaOLS(formula="l_homicide ~ post | sid + year", groups="sid")
    >>> model.fit(castle.load_pandas().data).n_clusters_
    50
    """

    __module__ = "uvlearn"

    def __init__(
        self,
        *,
        formula: str | None = None,
        groups: Any = None,
        time: Any = None,
        unit: Any = None,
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
        self.context = context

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
            With the formula's variables and the labels. An array is taken as the regressors
            themselves, as in `ClusterRobustOLS.fit`, with a warning.
        y : array-like, default=None
            Only for scorers, unless the frame lacks the outcome. If they differ, the frame's is
            fitted, with a warning.
        sample_weight, groups, time, absorb : array-like, default=None
            Values to use in place of the columns that the parameters name, with a warning if they
            differ.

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
        passed = {"groups": groups, "sample_weight": sample_weight, "time": time, "absorb": absorb}
        with self._fitting():
            cause = f"X is {type(X).__name__}, and no pandas or polars frame"
            if self.formula is not None and (y is None or is_data_frame(X)):
                try:
                    return self._fit_frame(X, y, passed)
                except MissingColumnError as error:
                    if y is None or not self._takes_as_regressors(X, passed):
                        raise
                    cause = str(error).partition(". ")[0]
            elif self.formula is not None and not self._takes_as_regressors(X, passed, True):
                raise TypeError(
                    f"X has columns that the model names, but a formula needs a pandas or polars "
                    f"frame in memory; got {type(X).__module__}.{type(X).__name__}. Call "
                    ".compute() or .to_pandas() on it, or pass the regressors to ClusterRobustOLS."
                )
            self._fit_arrays(self._for_arrays(), X, y, passed)
            unused = {n: v for n, v in self._labels().items() if passed.get(n) is None}
            unused["weights"] = unused.pop("sample_weight", None)
            warn(set_aside(cause, self.formula, unused))
        return self

    def _takes_as_regressors(self, X: Any, passed: dict[str, Any], is_array: bool = False) -> bool:
        """Whether the formula may be set aside, as it is for a clone of `ols` on other columns."""
        is_proven = is_array or self.formula == vars(self).get("_proven_formula")
        has_other_groups = self.groups is not None and passed["groups"] is not None
        formula = str(self.formula)
        return are_bare_regressors(X, formula, self._labels(), is_proven, has_other_groups)

    def __sklearn_clone__(self) -> Self:
        other = super().__sklearn_clone__()
        if "_proven_formula" in vars(self):
            other._proven_formula = self._proven_formula
        return other

    def _labels(self) -> dict[str, Any]:
        """The parameters that name columns, under the names that `fit` has for them."""
        labels = {name: getattr(self, name) for name in self._specify().labels}
        labels["sample_weight"] = labels.pop("weights")
        return labels

    def _specify(self) -> FormulaSpecification:
        """The kind of model that the parameters describe."""
        return LeastSquares()

    def _for_arrays(self) -> Specification:
        """The kind of model without a formula."""
        return Arrays()

    def _options(self) -> Options:
        return replace(super()._options(), stands_alone=True)

    def _request(self, data: Any, passed: dict[str, Any]) -> Request:
        """`passed` has values to use in place of the columns that the parameters name."""
        labels = self._labels() | {name: v for name, v in passed.items() if v is not None}
        for key, value in labels.items():
            if _is_unknown(value):
                name = "weights" if key == "sample_weight" else key
                raise MissingColumnError(
                    f"This formula model does not know which column its {name} came from. Name "
                    f"one with set_params({name}=...), or set it to None."
                )
        request = self._specify().request(self.formula, data, labels)
        return replace(request, has_counts=self.weight_type == "frequency")

    def _namespace(self, frame: Frame | None = None, more: Any = None) -> Mapping[str, Any]:
        """`more` is a further context, and `frame` the data of a fit."""
        return with_context(read_context(self.context, frame) | read_context(more, frame))

    def _fit_frame(self, data: Any, y: Any, passed: dict[str, Any]) -> Self:
        options = self._options()
        request = self._request(data, passed)
        absent = absent_outcomes(request, y)
        namespace = ChainMap(absent, self._namespace(request.frame))  # type: ignore[arg-type]
        specification, problem = self._specify().prepare(request, namespace, options)
        replaced = {name: v for name, v in self._labels().items() if passed.get(name) is not None}
        doubts = replaced_labels(request, replaced, problem.rows)
        if y is not None and differs(y, problem.data.block.Y, len(data), problem.rows):
            doubts.append(other_outcome(request.formula))
        if options.cov_type == "auto" and not problem.data.has_groups:
            doubts += unclustered_panel(request.given)
        names = problem.data.names.with_cautions(doubts)
        problem = replace(problem, data=replace(problem.data, names=names))
        self._estimate(specification, problem, options)
        return self

    def _fit_once(self, data: Any) -> Self:
        """For the functions that return a fitted model, which keeps names but no rows."""
        self._fit_frame(data, None, {})
        specification = self._specify()
        for name in specification.labels:
            value = getattr(self, name)
            if value is not None and named_columns(Frame(data), value) is None:
                setattr(self, name, NOT_KEPT)
        self._proven_formula = self.formula
        recipe = asked_for(recipe_of(self._model.specification))
        self.fit_intercept = specification.kind == "did" or recipe.columns[:1] == ["Intercept"]
        return self

    @overload
    def predict(
        self, X: Any, *, absorb: Any = None, return_std: Literal[False] = False
    ) -> Array: ...

    @overload
    def predict(
        self, X: Any, *, absorb: Any = None, return_std: Literal[True]
    ) -> tuple[Array, Array]: ...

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
        return super().predict(X, absorb=absorb, return_std=return_std)  # type: ignore[call-overload]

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
        check_is_fitted(self)
        recipe = recipe_of(self._model.specification)
        if recipe is None:
            return super().score(X, y, sample_weight, absorb=absorb)
        needs_absorb = absorb is None and self._fitted.names.absorb and not recipe.effects
        if needs_absorb and not _is_unknown(self.absorb) and named_columns(Frame(X), self.absorb):
            absorb = self.absorb
        predicted = self._scored(X, absorb).reshape(len(X), -1)
        observed = self._observed(recipe, X, y)
        complete = np.isfinite(predicted + observed).all(axis=1)
        weights = None if sample_weight is None else np.asarray(sample_weight)[complete]
        doubts = unweighted_score(self.weights, Frame(X)) if weights is None else []
        skipped = np.count_nonzero(np.isfinite(observed).all(axis=1) & ~complete)
        # Lags always cost their first rows, which matters where a search compares formulas.
        if skipped and (y is not None or recipe.panel is None):
            doubts.append(skipped_rows(int(skipped), len(X)))
        warn(doubts)
        return self._model.specification.score(observed[complete], predicted[complete], weights)

    def average_effect(self, variable: str, data: Any, *, over: Any = None) -> TTestResult:
        """Test what a variable does to the predicted mean, on average over the rows.

        The variable is set in every row, so its products, transforms and lags follow. The rows
        weigh as in the fit, and count as fixed. It is for `ols`, `poisson` and `logit`.

        Parameters
        ----------
        variable : str
            A column that the formula's terms use.
        data : pandas or polars DataFrame
        over : str or array-like of bool, default=None
            The rows to average over, or the name of such a column. None is all complete rows.

        Returns
        -------
        TTestResult
            For a variable of 0 and 1, the "difference" of the two means, and the "lift", which is
            their ratio less one. Without absorbed effects, also "mean::0" and "mean::1". Three or
            more categories have "difference::b" and so on, against the reference. Any other number
            has its "slope".

        Examples
        --------
        >>> import uvlearn
        >>> from causaldata import castle
        >>> states = castle.load_pandas().data
        >>> model = uvlearn.ols("homicide ~ post | sid + year", states, groups="sid", time="year")
        >>> model.average_effect("post", states).names
        ('difference', 'lift')
        """
        model = self._tested()
        model.specification.require(Use.AVERAGE_EFFECT)
        if recipe_of(model.specification) is None:
            raise ValueError("average_effect needs a formula, and this model was fitted on arrays.")
        return average_effect(model, variable, data, over, self._namespace())

    def _observed(self, recipe: Recipe, data: Any, y: Any) -> Array:
        """(n, m): y, or else the formula's left side. A warning says where the two differ."""
        if y is None:
            if recipe.coded_outcome:
                raise ValueError(
                    f"This first stage's outcome, {self._fitted.names.outcomes[0]!r}, is a coded "
                    "column, and not one of the frame. Pass its values as y."
                )
            return outcomes_for(recipe, data, self._namespace())
        observed = np.asarray(y, float).reshape(len(data), -1)
        try:
            modelled = outcomes_for(recipe, data, read_context(self.context, None))
        except ValueError:  # the frame does not have the outcome, so there is nothing to compare
            return observed
        if differs(observed, modelled, len(data)):
            left = recipe.formula.partition("~")[0].strip()
            warn([f"The score compares predictions of {left} with a y that is not {left}."])
        return observed

    def _new_rows(self, X: Any, absorb: Any) -> NewRows:
        recipe = recipe_of(self._model.specification)
        if recipe is None:
            return super()._new_rows(X, absorb)
        design, labels, rows = design_for(recipe, X, absorb, self._namespace())
        return NewRows(design, labels, X, rows)


def _is_unknown(label: Any) -> bool:
    return isinstance(label, str) and label == NOT_KEPT


def ols(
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
    context : dict, default=None
        Names for the formula, such as {"cutoff": 50}. Unlike the caller's own variables, they
        reach clones and parallel workers.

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
        context=context,
    )
    return model._fit_once(data)
