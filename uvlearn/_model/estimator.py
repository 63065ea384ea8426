"""The scikit-learn estimator. It only wires the stages together."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._covariance.table import METHODS
from .._exceptions import MissingGroupsError, check_flag, warn
from .._fit.choice import Choice
from .._fit.run import read_moments
from .._inference.bootstrap import bootstrap, check_bootstrap, make_scheme
from .._inputs import Data, is_lazy, read_data
from .._inputs.arrays import check_times
from .._moments.second_read import Need
from .._results.bootstrap import BootstrapResult, bootstrap_result
from .._results.diagnostics import ClusterDiagnostics
from .._results.tests import Summary, TTestResult, WaldTestResult
from .._typing import Array
from .diagnostics import diagnose
from .fitted import Fitted
from .pickling import Pickling
from .prediction import Predictor, describe_effects, kept_effects
from .rereading import with_compressed_rows
from .summary import summarise
from .table_plugin import TablePlugin


class ClusterRobustOLS(Pickling, TablePlugin, RegressorMixin, BaseEstimator):
    """Least squares with standard errors that hold up with a few unequal clusters.

    Parameters
    ----------
    cov_type : str, default="auto"
        "blend"; the paper's unbiased "uv1", "uv2", "uv3" and "panel"; the sandwiches "cr0",
        "cr1" (Stata's), "cr2" and "cr3"; "hc0" to "hc3", which use no groups; or "plugin1",
        "plugin2" and "plugin_panel", which neglect the regressors. "auto" is "blend" if `time` is
        given or the design can tell the cluster effect from the noise, otherwise "cr2"; "cr3"
        for two clusterings; and "cr1" for very many fixed effects. It may learn to choose
        better: name a type to pin it.
    dof : {"auto", "fitted", "rv0", "rv1", "ik", "clusters", "residual", "normal"}, default="auto"
        The degrees of freedom. "auto" is the rule that usually goes with `cov_type`.
    fit_intercept : bool, default=True
    psd : bool, default=False
        Whether to replace negative eigenvalues of the covariance by the classical variance,
        which makes the estimate err on the large side.
    weight_type : {"precision", "sampling"}, default="precision"
        Whether a weight says how precise a row is, or how many others it stands for.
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
        The estimated error structure: "sigma2" and "tau2" (with "clusters", for "uv2"), or with
        `time` "wave_cov" and "waves". Empty for "uv3" and the sandwiches.
    fixed_effects_ : dict
        For each factor of `absorb` by name, its `labels` and `effects`. The effects of a factor
        have mean zero over the rows.
    cov_type_, dof_type_ : str
        What was used.
    n_clusters_ : int
        With two clusterings, the smaller number.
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
    >>> model.t_test("x0").df.round(1)
    array([3.7])
    """

    __module__ = "uvlearn"  # pickles name the public path
    __metadata_request__fit: ClassVar = {"groups": True, "time": True, "absorb": True}
    __metadata_request__predict: ClassVar = {"absorb": True}
    # What a fit by cluster keeps beyond its estimator's needs.
    _extra_needs: ClassVar = Need.NOTHING
    # Whether "auto" without groups gives tests by row.
    _tests_by_row: ClassVar = False

    def __init__(
        self,
        *,
        cov_type: str = "auto",
        dof: str = "auto",
        fit_intercept: bool = True,
        psd: bool = False,
        weight_type: str = "precision",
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
        groups : array-like of shape (n_samples,) or (n_samples, 2), default=None
            Each row's cluster, as a label of any hashable type, in one clustering or two.
            Without it the model predicts but does not test, except by "hc0" to "hc3".
        sample_weight : array-like of shape (n_samples,), default=None
            Of the kind that `weight_type` names. A zero weight deletes its row.
        time : array-like of shape (n_samples,), default=None
            Each row's wave, for "blend" and the panel estimators.
        absorb : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Labels of fixed effects, nested in the clusters or not.

        Returns
        -------
        self
        """
        columns = {"groups": groups, "sample_weight": sample_weight, "time": time, "absorb": absorb}
        return self._fit(X, y, columns, described={})

    def _fit(
        self, X: Any, y: Any, columns: dict[str, Any], described: dict[str, Any], n_missing: int = 0
    ) -> Self:
        """`described` has the fields of `Names` that a formula knows better than its arrays."""
        self._forget()
        try:
            check_flag("fit_intercept", self.fit_intercept)
            check_flag("psd", self.psd)
            choice = Choice(self.cov_type, self.dof)
            named = METHODS.get(str(self.cov_type))
            by_row = (
                not named.clustered if named else self._tests_by_row and columns["groups"] is None
            )
            data = self._read(X, y, {**columns, "groups": None} if by_row else columns)
            data = data.described(described)
            tests = by_row or data.has_groups
            if not data.names.features and not tests:
                raise ValueError(
                    f"X has 0 feature(s) (shape={np.shape(X)}) while a minimum of 1 is required "
                    "without groups."
                )
            if type(X) is not np.ndarray:  # only to record the column names
                validate_data(self, _stand_in(X), skip_check_array=True)
            extra = self._extra_needs if len(data.names.groups) == 1 else Need.NOTHING
            read = read_moments(data, self.fit_intercept, choice, tests, extra)
            fitted = Fitted(
                moments=read.moments,
                choice=read.choice,
                names=data.names.with_cautions(read.cautions),
                psd=bool(self.psd),
                gives_tests=tests,
                n_threads=self.n_threads,
                n_missing=n_missing,
            )
            fitted.reading = read.reading
            self._check_fit(fitted)
            warn(fitted.warnings())
        except BaseException:
            self._forget()
            raise
        coef = fitted.moments.fit.coef
        self.coef_ = fitted.per_outcome(coef[:, :-1])
        self.intercept_ = fitted.per_outcome(coef[:, -1])
        self.rank_ = int(np.count_nonzero(fitted.moments.fit.kept[:-1]))
        self.n_features_in_ = coef.shape[1] - 1
        self._fitted = fitted
        return self

    def _check_fit(self, fitted: Fitted) -> None:
        """Where a subclass refuses a fit, before any warning."""

    def _read(self, X: Any, y: Any, columns: dict[str, Any]) -> Data:
        return read_data(X, y, **columns, weight_type=self.weight_type, n_threads=self.n_threads)

    def predict(self, X: Any, *, absorb: Any = None) -> Any:
        """Predict y. For a Dask collection the result is lazy.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        absorb : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Add these rows' fixed effects, rather than the mean effect. A level that the fit did
            not see gives NaN, and so do levels that its rows did not connect.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outcomes)
        """
        check_is_fitted(self)
        if is_lazy(X):
            from .._inputs.partitions import predict_lazily

            validate_data(self, _stand_in(X), reset=False, skip_check_array=True)
            return predict_lazily(X, absorb, self._predictor())
        if self.n_features_in_ == 0 and np.shape(X)[1:] == (0,):
            X = np.empty(np.shape(X))
        else:
            check_times(X, "X")
            X = validate_data(
                self, X, reset=False, accept_sparse=["csr", "csc", "coo"], dtype=float
            )
        return self._predictor()(X, absorb)

    def _predictor(self) -> Predictor:
        effects = self._fitted.moments.effects
        factors = self._fitted.names.absorb
        return Predictor(self.coef_, self.intercept_, effects, factors)

    def t_test(
        self, contrast: Any = None, value: Any = 0.0, alternative: str = "two-sided"
    ) -> TTestResult:
        """Test each contrast on its own, with its own degrees of freedom.

        Parameters
        ----------
        contrast : str, int, list, dict or array-like, default=None
            A name, a formula's term, an equation such as "a = b" or "a + 2*b = 1", a column
            index, a dict of name to weight, a list of texts or dicts, or weights of shape
            (n_contrasts, n_features), with one more column to include the intercept. None is
            every feature and then the intercept.
        value : float or array-like of shape (n_contrasts,), default=0.0
            The value under the null hypothesis.
        alternative : {"two-sided", "less", "greater"}, default="two-sided"

        Returns
        -------
        result
            With `names`, `estimate`, `stderr`, `statistic`, `df`, `pvalue`, `cov`, `borrowed`,
            `notes`, `confidence_interval()` and `to_frame()`.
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

    def bootstrap_test(
        self,
        contrast: Any,
        value: Any = 0.0,
        *,
        kind: str = "wcr-s",
        multipliers: str = "auto",
        n_draws: int = 9999,
        random_state: Any = None,
        X: Any = None,
        y: Any = None,
        **fit_params: Any,
    ) -> BootstrapResult:
        """Test each contrast by the wild cluster bootstrap, with the null imposed.

        Parameters
        ----------
        contrast, value
            As in `t_test`.
        kind : {"wcr-s", "wcr-c", "wcr-v", "wcr-b"}, default="wcr-s"
            MacKinnon, Nielsen and Webb's. "c" is the classic one; "s" takes each cluster's
            residuals from the fit without it; "v" has the jackknife's standard error; "b" both.
        multipliers : {"auto", "rademacher", "webb"}, default="auto"
            "auto" is Webb's below 12 clusters.
        n_draws : int, default=9999
            If there are no more Rademacher draws than this, all are taken.
        random_state : int, numpy.random.Generator or None, default=None
        X, y, **fit_params
            The data of the fit, where `cluster_diagnostics` needs them too.

        Returns
        -------
        result
            With `names`, `estimate`, `statistic`, `pvalue`, `n_draws`, `notes`,
            `confidence_interval()` and `to_frame()`.
        """
        fitted = self._clustered()
        effects = fitted.moments.effects
        contrasts = fitted.contrasts(contrast)
        check_bootstrap(len(fitted.names.groups) > 1, effects is None or effects.exact)
        values = contrasts.null_values(value, len(fitted.names.outcomes))
        data = self._read_again(X, y, fit_params)
        given = with_compressed_rows(fitted, data, "bootstrap_test", "contrast, X=X, y=y")
        scheme = make_scheme(kind, multipliers, n_draws, random_state, given)
        found = bootstrap(given, contrasts, values, scheme)
        warn(found.warnings)
        return bootstrap_result(found, values, fitted.names.axis)

    def summary(self, confidence_level: float = 0.95) -> Summary:
        """The table of coefficients, under a description of the data and the method.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        Summary
        """
        return summarise(self._clustered(), confidence_level)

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
        return diagnose(self._clustered(), contrast, self._read_again(X, y, fit_params), rho)

    def _read_again(self, X: Any, y: Any, fit_params: dict[str, Any]) -> Data | None:
        unknown = set(fit_params) - {"groups", "sample_weight", "time", "absorb"}
        if unknown:
            raise TypeError(f"There is no argument {min(unknown)!r}.")
        return None if X is None else self._read(X, y, fit_params)

    @property
    def cov_(self) -> Array:
        fitted = self._clustered()
        p = self.n_features_in_
        return fitted.per_outcome(fitted.coefficients.cov[:, :p, :p])

    @property
    def dof_(self) -> Array:
        fitted = self._clustered()
        return fitted.per_outcome(fitted.tested_coefficients.df[:, : self.n_features_in_])

    @property
    def variance_components_(self) -> dict[str, Any]:
        return self._clustered().components()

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
        return self._clustered().choice.cov_type

    @property
    def dof_type_(self) -> str:
        return self._clustered().inference.reference.rule

    @property
    def n_clusters_(self) -> int:
        return self._clustered().n_clusters

    def _clustered(self) -> Fitted:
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
        return self._fitted

    def _forget(self) -> None:
        for name in _LEARNED & self.__dict__.keys():
            del self.__dict__[name]

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags


_LEARNED = {"_fitted", "coef_", "intercept_", "rank_", "n_features_in_", "feature_names_in_"}


def _stand_in(X: Any) -> Any:
    """Something with X's columns that scikit-learn may inspect without computing X."""
    if not is_lazy(X):
        return X
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))
