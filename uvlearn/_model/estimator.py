"""The scikit-learn estimator. It only wires the stages together."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._exceptions import MissingGroupsError, check_flag, warn
from .._inference.analyse import Choice, read_moments
from .._inputs import is_lazy, read_data
from .._moments import Need
from .._results.tests import Summary, TTestResult, WaldTestResult
from .._typing import Array
from . import storage
from .diagnostics import ClusterDiagnostics, diagnose
from .fitted import Fitted
from .table_plugin import TablePlugin


class ClusterRobustOLS(TablePlugin, RegressorMixin, BaseEstimator):
    """Least squares with standard errors that hold up with a few unequal clusters.

    Parameters
    ----------
    cov_type : str, default="auto"
        The unbiased estimators "uv1", "uv2", "uv3" and "panel"; the sandwiches "cr0", "cr1"
        (Stata's), "cr2" and "cr3"; or "plugin1", "plugin2" and "plugin_panel", which neglect
        the regressors. "auto" is "panel" if `time` is given, otherwise "uv1" where the design
        can tell the cluster effect from the noise, otherwise "cr2". It may learn to choose
        better: name a type to pin it.
    dof : {"auto", "rv0", "rv1", "ik", "clusters", "residual", "normal"}, default="auto"
        The degrees of freedom. "auto" is the rule that usually goes with `cov_type`.
    fit_intercept : bool, default=True
    psd : bool, default=False
        Whether to replace negative eigenvalues of the covariance by the classical variance,
        which makes the estimate err on the large side.
    n_threads : int, default=None
        Threads for the compiled passes. None uses the available cores, up to OMP_NUM_THREADS.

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
    variance_components_ : dict
        The estimated error structure: "sigma2" and "tau2" (with "clusters", for "uv2"), or
        "wave_cov" with "waves". Empty for "uv3" and the sandwiches.
    cov_type_, dof_type_ : str
        What was used.
    n_clusters_ : int
    rank_ : int
        The number of features that were kept.
    n_features_in_ : int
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
    >>> model.t_test("x0").df.round()
    array([12.])
    """

    __module__ = "uvlearn"  # pickles name the public path
    __metadata_request__fit: ClassVar = {"groups": True, "time": True, "absorb": True}
    _extra_needs: ClassVar = Need.NOTHING

    def __init__(
        self,
        *,
        cov_type: str = "auto",
        dof: str = "auto",
        fit_intercept: bool = True,
        psd: bool = False,
        n_threads: int | None = None,
    ) -> None:
        self.cov_type = cov_type
        self.dof = dof
        self.fit_intercept = fit_intercept
        self.psd = psd
        self.n_threads = n_threads

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        groups: Any = None,
        sample_weight: Any = None,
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
        groups : array-like of shape (n_samples,), default=None
            Each row's cluster, as a label of any hashable type. Without it the model predicts
            but does not test.
        sample_weight : array-like of shape (n_samples,), default=None
            Precision weights. A zero weight deletes its row.
        time : array-like of shape (n_samples,), default=None
            Each row's wave, for the panel estimators.
        absorb : array-like of shape (n_samples,), default=None
            Labels of fixed effects that are nested in the clusters, often `groups` itself.

        Returns
        -------
        self
        """
        self._forget()
        try:
            check_flag("fit_intercept", self.fit_intercept)
            check_flag("psd", self.psd)
            data = read_data(
                X,
                y,
                groups=groups,
                sample_weight=sample_weight,
                time=time,
                absorb=absorb,
                n_threads=self.n_threads,
            )
            if not data.names.features and not data.has_groups:
                raise ValueError(
                    f"X has 0 feature(s) (shape={np.shape(X)}) while a minimum of 1 is required "
                    "without groups."
                )
            if type(X) is not np.ndarray:  # only to record the column names
                validate_data(self, _stand_in(X), skip_check_array=True)
            moments, choice = read_moments(
                data, self.fit_intercept, Choice(self.cov_type, self.dof), self._extra_needs
            )
            fitted = Fitted(
                moments, choice, data.names, bool(self.psd), data.has_groups, self.n_threads
            )
            warn(fitted.notes())
        except BaseException:
            self._forget()
            raise
        coef = moments.fit.coef
        self.coef_ = fitted.per_outcome(coef[:, :-1])
        self.intercept_ = fitted.per_outcome(coef[:, -1])
        self.rank_, self.n_features_in_ = int(moments.fit.kept[:-1].sum()), coef.shape[1] - 1
        self._fitted = fitted
        return self

    def predict(self, X: Any) -> Any:
        """Predict y. For a Dask collection the result is lazy.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outcomes)
        """
        check_is_fitted(self)
        if is_lazy(X):
            from .._inputs.partitions import predict_lazily

            validate_data(self, _stand_in(X), reset=False, skip_check_array=True)
            return predict_lazily(X, self.coef_, self.intercept_)
        if self.n_features_in_ == 0 and np.shape(X)[1:] == (0,):
            X = np.empty(np.shape(X))
        else:
            X = validate_data(
                self, X, reset=False, accept_sparse=["csr", "csc", "coo"], dtype=float
            )
        return X @ self.coef_.T + self.intercept_

    def t_test(
        self, contrast: Any = None, value: Any = 0.0, alternative: str = "two-sided"
    ) -> TTestResult:
        """Test each contrast on its own, with its own degrees of freedom.

        Parameters
        ----------
        contrast : str, int, list, dict or array-like, default=None
            A name, a column index, a dict of name to weight, a list of names or dicts, or
            weights of shape (n_contrasts, n_features), with one more column to include the
            intercept. None is every feature and then the intercept.
        value : float or array-like of shape (n_contrasts,), default=0.0
            The value under the null hypothesis.
        alternative : {"two-sided", "less", "greater"}, default="two-sided"

        Returns
        -------
        result
            With `names`, `estimate`, `stderr`, `statistic`, `df`, `pvalue`, `cov`, `notes`,
            `confidence_interval()` and `to_frame()`.
        """
        return self._clustered().t_test(contrast, value, alternative)

    def wald_test(self, contrast: Any = None, value: Any = 0.0) -> WaldTestResult:
        """Test several contrasts jointly. Redundant ones count once.

        Parameters
        ----------
        contrast : str, int, list, dict or array-like, default=None
            As in `t_test`. None is every feature that was kept.
        value : float or array-like of shape (n_contrasts,), default=0.0

        Returns
        -------
        result
            With `statistic` (F), `df_num`, `df_den`, `pvalue`, `notes` and `to_frame()`.
        """
        return self._clustered().wald_test(contrast, value)

    def summary(self) -> Summary:
        """The table of coefficients, under a description of the data and the method."""
        return self._clustered().summary()

    def cluster_diagnostics(
        self, contrast: Any, X: Any = None, y: Any = None, *, rho: float = 0.0, **fit_params: Any
    ) -> ClusterDiagnostics:
        """Show which clusters drive one coefficient or contrast.

        Parameters
        ----------
        contrast : str, int, dict or array-like
            One contrast, as in `t_test`.
        X, y : default=None
            The data of the fit. Needed after "uv1", "plugin1" and the panel estimators, which
            keep too little, unless the model comes from `uvlearn.ols`.
        rho : float, default=0.0
            The within-cluster correlation at which to count the effective clusters.
        **fit_params
            With X and y, the fit's `groups`, `sample_weight`, `time` and `absorb`.

        Returns
        -------
        result
            With `clusters`, `size`, `leverage`, `partial_leverage`, `estimate_without`,
            `estimate`, `effective_clusters` and `to_frame()`.
        """
        fitted = self._clustered()
        data = None if X is None else read_data(X, y, n_threads=self.n_threads, **fit_params)
        return diagnose(fitted, contrast, data, rho)

    @property
    def cov_(self) -> Array:
        fitted, p = self._clustered(), self.n_features_in_
        return fitted.per_outcome(fitted.coefficients.cov[:, :p, :p])

    @property
    def dof_(self) -> Array:
        fitted = self._clustered()
        return fitted.per_outcome(fitted.coefficients.df[:, : self.n_features_in_])

    @property
    def variance_components_(self) -> dict[str, Any]:
        return self._clustered().components()

    @property
    def cov_type_(self) -> str:
        return self._clustered().choice.cov_type

    @property
    def dof_type_(self) -> str:
        return self._clustered().inference.reference.rule

    @property
    def n_clusters_(self) -> int:
        return self._clustered().moments.design.n_clusters

    def _clustered(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        if not self._fitted.has_groups:
            raise MissingGroupsError(
                "This model was fitted without groups, so it has no standard errors. Call "
                "fit(X, y, groups=...). GridSearchCV and cross_validate give groups to the "
                "splitter alone, unless you first call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return self._fitted

    def _forget(self) -> None:
        for name in _LEARNED:
            self.__dict__.pop(name, None)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "format": storage.FORMAT}
        if "_fitted" in state:
            state["_fitted"] = storage.make_plain(self._fitted)
        # set_fit_request leaves an object of a private scikit-learn class.
        if state.pop("_metadata_request", None) is not None:
            routing = self.get_metadata_routing()
            state["requests"] = {name: dict(getattr(routing, name).requests) for name in _ROUTED}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        storage.check_format(state.pop("format", None))
        if "_fitted" in state:
            state["_fitted"] = storage.load_fitted(state["_fitted"])
        requests = state.pop("requests", {})
        self.__dict__.update(state)
        with config_context(enable_metadata_routing=True):
            for name, aliases in requests.items():
                getattr(self, f"set_{name}_request")(**aliases)


_ROUTED = ("fit", "score")
_LEARNED = ("_fitted", "coef_", "intercept_", "rank_", "n_features_in_", "feature_names_in_")


def _stand_in(X: Any) -> Any:
    """Something with X's columns that scikit-learn may inspect without computing X."""
    if not is_lazy(X):
        return X
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))
