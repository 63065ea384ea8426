"""The scikit-learn estimator on arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ClassVar, Literal, Self, overload

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._exceptions import MissingGroupsError, check_flag, warn
from .._fit.problem import Problem
from .._formula.specification import recipe_of
from .._inputs import is_lazy
from .._inputs.arrays import check_times
from .._model.fitted import Fitted
from .._model.model import Model
from .._model.prediction import (
    describe_effects,
    kept_effects,
    make_predictor,
    standard_errors,
)
from .._model.specification import Arrays, NewRows, Options, Specification
from .._typing import Array, CovType, Dof, WeightType
from .pickling import Pickling
from .table_plugin import TablePlugin
from .testing import Testing

UNSCORED_EFFECTS = (
    "This score leaves out the fixed effects, as it was not given absorb. Pass it, which in a "
    "search needs sklearn.set_config(enable_metadata_routing=True), or use FormulaOLS."
)


_SCORING = ContextVar("scoring", default=False)


class ClusterRobustOLS(Testing, Pickling, TablePlugin, RegressorMixin, BaseEstimator):
    """Least squares with standard errors that hold up with a few unequal clusters.

    Parameters
    ----------
    cov_type : str, default="auto"
        How the standard errors are estimated. "auto" looks at the design, and may learn to choose
        better, so name a type to pin it. It is "scaled_blend" if `time` is given. Otherwise, if the
        design can tell the cluster effect from the noise, it is "blend", or "scaled_blend" with
        under two rows to a cluster; and if it cannot, "cr2". It is "cr3" for two
        clusterings, and "cr1" for very many fixed effects. The others are the unbiased "uv1",
        "uv2", "uv3" and "panel"; the sandwiches "cr0" to "cr3", of which "cr1" is Stata's; "hc0"
        to "hc3" and "classical", which use no groups; and "plugin1", "plugin2" and "plugin_panel".
    dof : {"auto", "fitted", "rv0", "rv1", "ik", "clusters", "residual", "normal"}, default="auto"
        The degrees of freedom. "auto" is the rule that usually goes with `cov_type`.
    fit_intercept : bool, default=True
        Whether to add a constant. Fixed effects take its place.
    psd : bool, default=False
        Whether to replace negative eigenvalues of the covariance by the classical variance,
        which makes the estimate err on the large side.
    weight_type : {"precision", "sampling", "frequency"}, default="precision"
        Whether a weight says how precise a row is, how many others of a population it stands for,
        or how many identical rows the data have. The last gives the results of those rows.
    n_threads : int, default=None
        Threads for the compiled passes. None uses the available cores, up to OMP_NUM_THREADS.
        It does not govern BLAS.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        With many outcomes this and the other estimates gain a leading axis. A collinear
        column is dropped, and has coefficient 0.
    intercept_ : float
        With `absorb`, the mean effect.
    cov_ : ndarray of shape (n_features, n_features)
        The covariance of `coef_`: NaN where no estimate exists, and possibly negative.
    dof_ : ndarray of shape (n_features,)
        The degrees of freedom of each coefficient's t-test.
    variance_components_ : dict
        The estimated error structure: "sigma2" and "tau2" (with "clusters", for "uv2"), or with
        `time` "wave_cov" and "waves", to which the blends add "sigma2". "scaled_blend" also has
        "clusters" and their "scale". A part that is not identified is NaN, but 0 for the blends.
        Empty for "uv3" and the sandwiches.
    fixed_effects_ : dict
        For each factor of `absorb` by name, its `labels` and `effects`. The effects of a factor
        have mean zero over the rows. One with slopes also has `slopes`, a dict by variable, and
        its `effects` are then the intercepts.
    cov_type_, dof_type_ : str
        What was used.
    n_clusters_ : int
        With two clusterings, the smaller number.
    rank_ : int
        The number of features that were kept.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Only where X has column names that are all strings.

    References
    ----------
    T. Boot, G. Niccodemi and T. Wansbeek (2023). Unbiased estimation of the OLS covariance
    matrix when the errors are clustered. Empirical Economics 64, 2511-2533.

    Examples
    --------
    >>> from uvlearn import ClusterRobustOLS, datasets
    >>> design = datasets.make_design(n_treated=3, random_state=0)
    >>> model = ClusterRobustOLS().fit(design.X, design.y, groups=design.groups)
    >>> model.t_test("x0").df.round(1)
    array([3.7])
    """

    __module__ = "uvlearn"  # pickles name the public path
    __metadata_request__fit: ClassVar = {"groups": True, "time": True, "absorb": True}
    __metadata_request__predict: ClassVar = {"absorb": True}
    __metadata_request__score: ClassVar = {"absorb": True}
    coef_: Array
    intercept_: float | Array
    rank_: int
    n_features_in_: int
    _model: Model

    def __init__(
        self,
        *,
        cov_type: CovType = "auto",
        dof: Dof = "auto",
        fit_intercept: bool = True,
        psd: bool = False,
        weight_type: WeightType = "precision",
        n_threads: int | None = None,
    ) -> None:
        self.cov_type = cov_type
        self.dof = dof
        self.fit_intercept = fit_intercept
        self.psd = psd
        self.weight_type = weight_type
        self.n_threads = n_threads

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
        absorb: Any = None,
    ) -> Self:
        """Fit the coefficients, and their standard errors and degrees of freedom.

        Rows are matched by position, and may come in any order. Any argument may be a Dask
        collection if X is one. A fit that fails leaves the model unfitted.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
        sample_weight : array-like of shape (n_samples,), default=None
            Of the kind that `weight_type` names. A zero weight deletes its row.
        groups : array-like of shape (n_samples,) or (n_samples, 2), default=None
            Each row's cluster, as a label of any hashable type, in one clustering or two.
            Without it the model predicts but does not test, except by "hc0" to "hc3".
        time : array-like of shape (n_samples,), default=None
            Each row's wave, such as its year, for the blends and the panel estimators.
        absorb : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Labels of fixed effects, nested in the clusters or not.

        Returns
        -------
        self

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> model.cov_type_
        'blend'
        """
        columns = {"groups": groups, "sample_weight": sample_weight, "time": time, "absorb": absorb}
        with self._fitting():
            self._fit_arrays(Arrays(), X, y, columns)
        return self

    def _options(self) -> Options:
        return Options(
            cov_type=self.cov_type,
            dof=self.dof,
            psd=self.psd,
            weight_type=self.weight_type,
            n_threads=self.n_threads,
            fit_intercept=self.fit_intercept,
            stands_alone=False,
        )

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """A fit that fails leaves nothing of itself, nor of an earlier one."""
        self._forget()
        try:
            yield
        except BaseException:
            self._forget()
            raise

    def _fit_arrays(
        self, specification: Specification, X: Any, y: Any, columns: dict[str, Any]
    ) -> None:
        options = self._options()
        problem = Problem(options.read(X, y, columns), self.fit_intercept)
        if not problem.data.names.features and not options.gives_tests(problem):
            raise ValueError(
                f"X has 0 feature(s) (shape={np.shape(X)}) while a minimum of 1 is required "
                "without groups."
            )
        if type(X) is not np.ndarray:
            validate_data(self, _stand_in(X), skip_check_array=True)
        self._estimate(specification, problem, options)

    def _estimate(self, specification: Specification, problem: Problem, options: Options) -> None:
        model = Model(*specification.estimate(problem, options))
        warn(model.fitted.warnings())
        self._keep(model)

    def _keep(self, model: Model) -> Self:
        fitted = model.fitted
        coef = fitted.moments.fit.coef
        self.coef_ = fitted.per_outcome(coef[:, :-1])
        self.intercept_ = fitted.per_outcome(coef[:, -1])
        self.rank_ = int(np.count_nonzero(fitted.moments.fit.kept[:-1]))
        self.n_features_in_ = coef.shape[1] - 1
        if fitted.names.from_formula and fitted.names.features:
            self.feature_names_in_ = np.array(fitted.names.features, object)
        self._model = model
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
        """Predict y. For a Dask collection the result is lazy.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        absorb : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Add these rows' fixed effects, rather than the mean effect. A level that the fit did
            not see gives NaN, and so do levels that its rows did not connect.
        return_std : bool, default=False
            Whether to give the standard error of each fitted mean too. It is refused after
            `absorb`, as the error of an absorbed effect is unknown.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outcomes)
            With `return_std`, two such arrays.

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> model.predict(data.X).shape
        (2800,)
        """
        check_is_fitted(self)
        check_flag("return_std", return_std)
        model = self._model
        predictor = make_predictor(model.fitted, self.coef_, self.intercept_, _SCORING.get())
        if is_lazy(X) and recipe_of(model.specification) is None:
            from .._inputs.partitions import predict_lazily

            if return_std:
                raise ValueError("return_std needs X in memory. Call .compute() on it first.")
            validate_data(self, _stand_in(X), reset=False, skip_check_array=True)
            return predict_lazily(X, absorb, partial(model.specification.predict_arrays, predictor))
        new = self._new_rows(X, absorb)
        predicted = new.spread(model.specification.predict(model.fitted, new, predictor))
        if not return_std:
            return predicted
        design = new.spread(new.X)
        stderr = standard_errors(self._tested().fitted, design)
        return predicted, stderr * model.specification.mean_slope(predicted)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, absorb: Any = None) -> float:
        """The R² of the predictions, with the rows' fixed effects.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.
        absorb : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            The rows' labels, which metadata routing passes by default. A level that the fit did
            not see takes the mean effect.

        Returns
        -------
        float

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> x = data.X[:, 1:]
        >>> model = uvlearn.ClusterRobustOLS().fit(x, data.y, absorb=data.groups)
        >>> round(model.score(x, data.y, absorb=data.groups), 1)
        0.1
        """
        predicted = self._scored(X, absorb)
        return self._model.specification.score(y, predicted, sample_weight)

    def _scored(self, X: Any, absorb: Any) -> Any:
        """`predict`, also that of a subclass, with the mean effect for a level that is new."""
        check_is_fitted(self)
        recipe = recipe_of(self._model.specification)
        if absorb is None and self._fitted.names.absorb and not (recipe and recipe.effects):
            warn([UNSCORED_EFFECTS])
        token = _SCORING.set(True)
        try:
            return self.predict(X) if absorb is None else self.predict(X, absorb=absorb)
        finally:
            _SCORING.reset(token)

    def _new_rows(self, X: Any, absorb: Any) -> NewRows:
        if self.n_features_in_ == 0 and np.shape(X)[1:] == (0,):
            return NewRows(np.empty(np.shape(X)), absorb)
        check_times(X, "X")
        X = validate_data(self, X, reset=False, accept_sparse=["csr", "csc", "coo"], dtype=float)
        return NewRows(X, absorb)

    @property
    def _fitted(self) -> Fitted:
        return self._model.fitted

    @property
    def cov_(self) -> Array:
        fitted = self._tested().fitted
        p = self.n_features_in_
        return fitted.per_outcome(fitted.coefficients.cov[:, :p, :p])

    @property
    def dof_(self) -> Array:
        fitted = self._tested().fitted
        return fitted.per_outcome(fitted.tested_coefficients.df[:, : self.n_features_in_])

    @property
    def variance_components_(self) -> dict[str, Any]:
        return self._tested().fitted.components()

    @property
    def fixed_effects_(self) -> dict[str, Bunch]:
        check_is_fitted(self)
        fitted = self._fitted
        effects = kept_effects(self._fitted.moments.effects)
        return {
            name: describe_effects(effects, f, fitted.per_outcome)
            for f, name in enumerate(fitted.names.absorb)
        }

    @property
    def cov_type_(self) -> str:
        return self._tested().fitted.choice.cov_type

    @property
    def dof_type_(self) -> str:
        return self._tested().fitted.inference.reference.rule

    @property
    def n_clusters_(self) -> int:
        return self._tested().fitted.n_clusters

    def _tested(self) -> Model:
        """The fitted model, if it has tests."""
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        if not self._fitted.gives_tests:
            raise MissingGroupsError(
                "This model was fitted without groups, so it has no standard errors. Call "
                'fit(X, y, groups=...), or use cov_type="hc2" if the rows are independent. '
                "GridSearchCV and cross_validate give groups to the splitter alone, unless you "
                "first call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return self._model

    def _forget(self) -> None:
        for name in _LEARNED & self.__dict__.keys():
            del self.__dict__[name]

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags


_LEARNED = {"_model", "coef_", "intercept_", "rank_", "n_features_in_", "feature_names_in_"}


def _stand_in(X: Any) -> Any:
    """Something with X's columns that scikit-learn may inspect without computing X."""
    if not is_lazy(X):
        return X
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))
