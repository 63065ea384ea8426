"""The estimator's methods that test, and that describe a fit."""

from typing import Any, Literal

from .._exceptions import warn
from .._inference.bootstrap import bootstrap, check_bootstrap, make_scheme
from .._inputs import Data
from .._model.diagnostics import diagnose
from .._model.model import Model
from .._model.rereading import with_compressed_rows
from .._model.specification import Options, Use
from .._results.bootstrap import BootstrapResult, bootstrap_result
from .._results.diagnostics import ClusterDiagnostics
from .._results.tests import Summary, TTestResult, WaldTestResult
from .._typing import Alternative


class Testing:
    def _tested(self) -> Model:
        raise NotImplementedError

    def _options(self) -> Options:
        raise NotImplementedError

    def t_test(
        self,
        contrast: Any = None,
        value: Any = 0.0,
        alternative: Alternative = "two-sided",
        *,
        simultaneous: bool = False,
    ) -> TTestResult:
        """Test each contrast on its own, with its own degrees of freedom.

        Parameters
        ----------
        contrast : str, int, list, dict or array-like, default=None
            A name, a formula's term, an equation such as "a = b" or "a + 2*b = 1", a column
            index, a dict of name to weight, a list of texts or dicts, or weights of shape
            (n_contrasts, n_features), with one more column to include the intercept. None is
            every feature and then the intercept. Text may also be a function of coefficients,
            such as "a / b" or "exp(a) - 1", which is tested by the delta method.
        value : float or array-like of shape (n_contrasts,), default=0.0
            The value under the null hypothesis.
        alternative : {"two-sided", "less", "greater"}, default="two-sided"
        simultaneous : bool, default=False
            Whether the p-values and intervals are to hold for all these tests at once, over all
            outcomes. The adjusted p-values are within 0.002 of their definition.

        Returns
        -------
        TTestResult

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> model.t_test("x0 = x1").pvalue.round(2)
        array([0.63])
        """
        return self._tested().t_test(contrast, value, alternative, simultaneous)

    def wald_test(self, contrast: Any = None, value: Any = 0.0) -> WaldTestResult:
        """Test several contrasts jointly. Redundant ones count once.

        Parameters
        ----------
        contrast : str, int, list, dict or array-like, default=None
            As in `t_test`. None is every feature that was kept.
        value : float or array-like of shape (n_contrasts,), default=0.0

        Returns
        -------
        WaldTestResult

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> model.wald_test(["x0", "x1"]).df_num
        2
        """
        return self._tested().wald_test(contrast, value)

    def bootstrap_test(
        self,
        contrast: Any,
        value: Any = 0.0,
        *,
        kind: Literal["wcr-s", "wcr-c", "wcr-v", "wcr-b"] | None = None,
        multipliers: Literal["auto", "rademacher", "webb"] = "auto",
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
        kind : {"wcr-s", "wcr-c", "wcr-v", "wcr-b"}, default=None
            MacKinnon, Nielsen and Webb's. "c" is the classic one; "s" takes each cluster's
            residuals from the fit without it; "v" has the jackknife's standard error; "b" both.
            None is "wcr-s"; but "wcr-c" where one cluster alone identifies a part of the contrast
            and others the rest, as with a cohort of one unit.
        multipliers : {"auto", "rademacher", "webb"}, default="auto"
            "auto" is Webb's below 12 clusters.
        n_draws : int, default=9999
            If there are no more Rademacher draws than this, all are taken.
        random_state : int, numpy.random.Generator or None, default=None
        X, y, **fit_params
            The data of the fit, where `cluster_diagnostics` needs them too.

        Returns
        -------
        BootstrapResult

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> model.bootstrap_test("x0", random_state=0).pvalue.round(1)
        array([0.6])
        """
        model = self._tested()
        model.specification.require(Use.BOOTSTRAP)
        fitted = model.fitted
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

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> model.summary(confidence_level=0.9).n_clusters
        14
        """
        return self._tested().summary(confidence_level)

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
        ClusterDiagnostics

        Examples
        --------
        >>> import uvlearn
        >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
        >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
        >>> round(model.cluster_diagnostics("x0").effective_clusters, 1)
        7.4
        """
        model = self._tested()
        model.specification.require(Use.DIAGNOSTICS)
        return diagnose(model, contrast, self._read_again(X, y, fit_params), rho)

    def _read_again(self, X: Any, y: Any, fit_params: dict[str, Any]) -> Data | None:
        unknown = set(fit_params) - {"groups", "sample_weight", "time", "absorb"}
        if unknown:
            raise TypeError(f"There is no argument {min(unknown)!r}.")
        return None if X is None else self._options().read(X, y, fit_params)
