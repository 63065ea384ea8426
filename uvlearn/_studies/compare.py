"""The methods side by side."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._exceptions import warn
from .._inference.bootstrap import Bootstrap, bootstrap, make_scheme
from .._inference.lost_levels import explain_lost_levels
from .._model.specification import Use
from .._results import student
from .._results.printing import Columns, WithIntervals, grid
from .._typing import Array, WeightType
from .arguments import read_subject
from .candidates import read_methods, run_methods

BOOTSTRAP_DRAWS = 9999


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(WithIntervals):
    """Two-sided t-tests by several methods. Many outcomes add a leading axis.

    Attributes
    ----------
    names, methods : tuple of str
    estimate, stderr, statistic, df, pvalue : ndarray of shape (n_contrasts, n_methods)
    reason : ndarray of str, of the same shape
        Why a number is missing or in doubt, or "".
    """

    _added_later: ClassVar = {"_bootstraps": {}}

    names: tuple[str, ...]
    methods: tuple[str, ...]
    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    reason: Array
    notes: tuple[str, ...]
    _outcomes: list[str] | None
    _bootstraps: dict[int, Bootstrap]  # by their places among the methods

    def confidence_interval(self, confidence_level: float = 0.95) -> student.ConfidenceInterval:
        """The intervals as `low` and `high`."""
        low, high = student.interval(self.estimate, self.stderr, self.df, confidence_level)
        for place, drawn in self._bootstraps.items():
            ends = drawn.interval(confidence_level).reshape(2, *low.shape[:-1])
            low[..., place], high[..., place] = ends
        return student.ConfidenceInterval(low, high)

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        low, high = self.confidence_interval(confidence_level)
        columns = {name: getattr(self, name) for name in ("estimate", "stderr", "df", "pvalue")}
        columns.update(ci_low=low, ci_high=high, note=self.reason)
        index = grid(outcome=self._outcomes, term=self.names, method=self.methods)
        return index, {name: values.ravel() for name, values in columns.items()}

    def _resolution(self) -> Array:
        steps = np.zeros(self.pvalue.shape)
        for place, drawn in self._bootstraps.items():
            steps[..., place] = 1 / drawn.scheme.n_draws
        return steps.ravel()

    def _heading(self) -> list[str]:
        return ["Two-sided t-tests and 95% intervals, by method"]


def compare(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    contrast: Any = None,
    methods: Iterable[str] | None = None,
    sample_weight: Any = None,
    time: Any = None,
    absorb: Any = None,
    weights: Any = None,
    unit: Any = None,
    fit_intercept: bool = True,
    psd: bool = False,
    weight_type: WeightType = "precision",
    n_threads: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> Comparison:
    """Test the same coefficients by several methods, which share the passes over the data.

    Parameters
    ----------
    X, y
        As in `ClusterRobustOLS.fit`. Or a model and its data frame. The model is a formula, as in
        `ols`, for which `groups`, `time` and the like may name columns. Or it is an estimator with
        a formula, such as a model of `did` or `iv`, whose parameters those arguments replace.
    contrast : default=None
        As in `ClusterRobustOLS.t_test`.
    methods : list of str, default=None
        Each is a `cov_type` with an optional d.f. rule, such as "auto" or "uv1/rv0"; or
        "bootstrap" or one of its kinds, with 9,999 draws from seed 0. None is the paper's eight:
        "STATA" (cr1/clusters), "LZIK" (cr2/ik), and uv1, uv2 and uv3 with rv0 and rv1; then
        "panel" where `time` is given, "blend", and "scaled_blend" where `time` is given. With
        sampling weights or two clusterings, it is those that can take them, and for a formula
        without groups "hc0" to "hc3".
    weights, unit, context : default=None
        As in `ols`. `weights` is another name for `sample_weight`.
    groups, sample_weight, time, absorb, fit_intercept, psd, weight_type, n_threads
        As in `ClusterRobustOLS`.

    Returns
    -------
    Comparison
        A method that does not exist shows why.

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> methods = ["cr1", "blend"]
    >>> uvlearn.compare(data.X, data.y, groups=data.groups, methods=methods).df[0].round(1)
    array([13. ,  5.9])
    """
    labels = {"groups": groups, "sample_weight": sample_weight, "time": time, "absorb": absorb}
    subject = read_subject(
        Use.COMPARE,
        X,
        y,
        labels | {"weights": weights, "unit": unit},
        context,
        fit_intercept=fit_intercept,
        psd=psd,
        weight_type=weight_type,
        n_threads=n_threads,
    )
    data = subject.problem.data
    choices = read_methods(methods, data)
    contrasts = subject.contrasts(contrast)
    candidates = run_methods(subject, subject.problem, choices, contrasts, {})
    names = candidates.shared.data.names
    warn(names.cautions + candidates.shared.cautions)
    notes = subject.notes + names.cautions + candidates.shared.cautions
    notes += explain_lost_levels(names, candidates.fit)

    estimate = np.repeat((candidates.fit.coef @ contrasts.weights.T)[..., None], len(choices), -1)
    estimate[:, candidates.fit.is_infinite(contrasts.weights)] = np.nan
    values = contrasts.null_values(0.0, len(estimate))
    stderr, df = np.full((2, *estimate.shape), np.nan)
    reason = np.empty(estimate.shape, object)
    bootstraps = {}
    for place, (label, inference) in enumerate(candidates.inferences.items()):
        if isinstance(inference, str):
            reason[..., place] = inference
            notes.append(inference)
            continue
        if kind := choices[label].bootstrap:
            given = inference.covariance.given
            scheme = make_scheme(kind, "auto", BOOTSTRAP_DRAWS, 0, given)
            drawn = bootstraps[place] = bootstrap(given, contrasts, values, scheme)
            stderr[..., place] = drawn.stderr
            reason[..., place] = " ".join(drawn.warnings)
            notes += drawn.warnings + drawn.remarks()
            continue
        found = inference.with_dof(inference.examine(contrasts))
        stderr[..., place] = found.stderr
        df[..., place] = found.df
        if choices[label].choice.cov_type == "auto":
            notes.append(f"Here {label} is {inference.method}.")
        cautions = candidates.choices[label].cautions(inference.covariance.moments.design)
        reason[..., place] = " ".join(cautions)
        for term in np.flatnonzero(found.problems.any(axis=0)):
            problems = found.problems[:, term]
            for problem in np.unique(problems[problems > 0]):
                (why,) = inference.explain([found.names[term]], problem.reshape(1, 1))
                reason[problems == problem, term, place] = why
        notes += (
            inference.warnings(found)
            + cautions
            + [note.detail for note in inference.remarks(found)]
        )

    statistic = (estimate - values[..., None]) / stderr
    pvalue = student.pvalue(statistic, df)
    for place, drawn in bootstraps.items():
        pvalue[..., place] = drawn.pvalue
    pick = slice(None) if data.names.many_outcomes else 0
    return Comparison(
        tuple(contrasts.names),
        tuple(choices),
        estimate[pick],
        stderr[pick],
        statistic[pick],
        df[pick],
        pvalue[pick],
        reason[pick],
        tuple(dict.fromkeys(notes)),
        data.names.axis,
        bootstraps,
    )
