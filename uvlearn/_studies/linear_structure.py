"""The paper's general estimator, for any error structure that is linear in its parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._covariance.linear import LinearStructure
from .._engines.given import Given
from .._exceptions import check_flag, warn
from .._fit.choice import Choice
from .._fit.run import regress
from .._inference.dof import fit_reference
from .._inference.estimates import Inference
from .._inputs import Block, Names, read_data
from .._model import storage
from .._model.fitted import Fitted
from .._model.migrations import migrate
from .._model.tests import Tests
from .._moments.second_read import Reading, second_read
from .._moments.structure import read_structure, sum_structure
from .._moments.sums import Moments, Residuals, Structure
from .._regression.fit import Design, Fit
from .._results.printing import Columns, WithIntervals
from .._results.tests import TTestResult, WaldTestResult
from .._routes import Route
from .._typing import Alternative, Array


class StructureTests(Tests):
    """It is stored as its sums, from which the covariance is made again."""

    def __init__(self, given: Given, sums: Structure, psd: bool) -> None:
        self.names = given.names
        self.sums = sums
        self.covariance = LinearStructure(given, Route(None), sums)
        self._inference = Inference(
            "UV", self.covariance, fit_reference("rv0", self.covariance), psd
        )

    @property
    def inference(self) -> Inference:
        return self._inference

    def __getstate__(self) -> dict[str, Any]:
        given = self.covariance.given
        fitted = Fitted(
            given.moments,
            Choice("uv1", "rv0"),
            self.names,
            self._inference.psd,
            True,
            given.n_threads,
            0,
        )
        return {"format": storage.FORMAT, "fitted": storage.dump(fitted), "sums": vars(self.sums)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" in state:
            stored = state["fitted"]
            if state["format"] == 4:
                stored = migrate({"format": 4, "_fitted": stored}, {})["_model"]["fitted"]
            fitted = storage.load(stored)
            given, sums, psd = fitted.given, state["sums"], fitted.psd
        else:
            old = state["_inference"]
            given = _earlier_given(old.covariance, state["names"])
            sums, psd = vars(old.covariance._structure), old.psd
        StructureTests.__init__(self, given, Structure(**sums), psd)


def _earlier_given(covariance: Any, names: Any) -> Given:
    """Before format 4 the objects themselves were pickled, with the fields of their day."""
    old = covariance.moments
    fit = {"outcome_mean": np.full(len(old.fit.unit), np.nan), **vars(old.fit)}
    if "noise" in fit:
        fit["rounding"] = fit.pop("noise")
    design = {name: value for name, value in vars(old.design).items() if name != "n_rows"}
    design["effect_mass"] = design.pop("mass")
    residuals = Residuals(old.residuals.squares, old.residuals.sums, None, None)
    moments = Moments(Fit(**fit), Design(**design), residuals)
    named = Names(names.features, names.outcomes, names.many_outcomes, [], [])
    return Given(moments, named, covariance.n_threads)


@dataclass(frozen=True, repr=False, eq=False)
class UnbiasedCovariance(WithIntervals):
    """A least-squares fit under a linear error structure. It prints its t-tests.

    Attributes
    ----------
    components : ndarray of shape (n_components,)
        The estimated weights π, with NaN where one is not identified.
    component_names : tuple of str
    coef : ndarray of shape (n_features,)
    intercept : float
    cov : ndarray of shape (n_features, n_features)
        The covariance of `coef`.
    """

    components: Array
    component_names: tuple[str, ...]
    coef: Array
    intercept: Any
    cov: Array
    notes: tuple[str, ...]
    _tests: Tests

    def t_test(
        self,
        contrast: Any = None,
        value: Any = 0.0,
        alternative: Alternative = "two-sided",
        *,
        simultaneous: bool = False,
    ) -> TTestResult:
        """As `ClusterRobustOLS.t_test`, with RV0 degrees of freedom."""
        tangents = None if contrast is None else self._tests.tangents(contrast)
        return self._tests.t_test(tangents, value, alternative, simultaneous)

    def wald_test(self, contrast: Any = None, value: Any = 0.0) -> WaldTestResult:
        """As `ClusterRobustOLS.wald_test`, with RV0 degrees of freedom."""
        return self._tests.wald_test(self._tests.joint_tangents(contrast), value)

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        return self.t_test()._table_at(confidence_level)

    def _heading(self) -> list[str]:
        lines = ["Least squares with the unbiased covariance of a linear error structure (RV0)"]
        if self.components.ndim == 1:
            pairs = zip(self.component_names, self.components, strict=True)
            lines.append("Components: " + ", ".join(f"{name} {value:.4g}" for name, value in pairs))
        return lines


def unbiased_covariance(
    X: Any,
    y: Any,
    structure: Any,
    *,
    fit_intercept: bool = True,
    psd: bool = False,
    n_threads: int | None = None,
) -> UnbiasedCovariance:
    """Estimate the covariance of least squares without bias, where the errors have Σ = Σ π_j D_j.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
    y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
    structure : list, or dict by name
        The components D_j. Each is a symmetric matrix of shape (n_samples, n_samples), dense
        or sparse, or a vector of labels that stands for "1 where two rows have the same label"
        and is never expanded. Nothing is implied: for independent noise, include
        ``range(n_samples)``.
    fit_intercept, psd, n_threads
        As in `ClusterRobustOLS`.

    Returns
    -------
    UnbiasedCovariance

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> structure = {"noise": range(2800), "cluster": data.groups}
    >>> uvlearn.unbiased_covariance(data.X, data.y, structure).components.round(2)
    array([0.99, 0.07])
    """
    check_flag("fit_intercept", fit_intercept)
    check_flag("psd", psd)
    data = read_data(X, y, n_threads=n_threads)
    block = data.source
    if not isinstance(block, Block):
        raise TypeError("unbiased_covariance needs its data in memory. Call .compute() first.")
    components = read_structure(structure, len(block.X))
    first = regress(data, fit_intercept)
    if not (first.design.rank and first.design.residual_dof):
        raise ValueError(
            f"X has rank {first.design.rank} with {len(block.X)} rows. A covariance needs at "
            "least one regressor, and more rows than regressors."
        )
    moments = second_read(data, first, Reading())
    sums = sum_structure(list(components.values()), block, first.projection)
    tests = StructureTests(Given(moments, data.names, n_threads), sums, bool(psd))
    notes = tests.inference.explain(tests.coefficients.names, tests.coefficients.problems)
    warn(notes)
    p = len(data.names.features)
    coef = moments.fit.coef
    return UnbiasedCovariance(
        tests.per_outcome(tests.covariance.parameters()),
        tuple(components),
        tests.per_outcome(coef[:, :p]),
        tests.per_outcome(coef[:, p]),
        tests.per_outcome(tests.coefficients.cov[:, :p, :p]),
        tuple(notes),
        tests,
    )
