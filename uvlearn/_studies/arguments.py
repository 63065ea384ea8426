"""The subject of a study: arrays, or a formula or a formula estimator with its data."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._estimators.arrays import ClusterRobustOLS
from .._estimators.formula import FormulaOLS
from .._exceptions import check_flag
from .._fit.problem import Problem
from .._formula.dependence import variables_of
from .._formula.design import Request
from .._formula.frames import simplify
from .._inference.contrasts import Contrasts, read_contrasts
from .._inputs.arrays import as_counts, as_weights
from .._model.specification import Arrays, Options, Specification, Use

MOST_REPEATED_ROWS = 50_000_000


class Subject(NamedTuple):
    specification: Specification
    problem: Problem  # with its clusters, whatever the options' method
    options: Options

    @property
    def notes(self) -> list[str]:
        count = self.problem.n_missing
        return [f"Rows dropped for missing values: {count:,}."] if count else []

    def contrasts(self, contrast: Any) -> Contrasts:
        """None is what a summary shows."""
        names = self.problem.data.names
        chosen = names.shown if contrast is None else contrast
        return read_contrasts(chosen, names, self.problem.has_intercept)


class FormulaSubject(NamedTuple):
    """A formula model and its data, before any code of the formula has run."""

    model: FormulaOLS
    request: Request
    namespace: Mapping[str, Any]
    options: Options

    def prepare(self, request: Request | None = None) -> Subject:
        clustered = replace(self.options, cov_type="auto", dof="auto", fit_intercept=True)
        prepared = self.model._specify().prepare(request or self.request, self.namespace, clustered)
        problem = prepared.problem
        if not self.options.fit_intercept:
            problem = replace(problem, intercept=False)
        return Subject(prepared.specification, problem, self.options)

    def with_any_outcome(self) -> "FormulaSubject":
        """For a study that draws the outcome, and so does not need it in the frame."""
        parsed = self.request.parsed
        frame = self.request.frame
        absent = {
            name: np.ones(frame.n_rows)
            for name in variables_of(parsed, parsed.outcomes) - variables_of(parsed, parsed.terms)
            if frame.find(name) is None and name != "np" and name not in self.namespace
        }
        return self._replace(namespace=ChainMap(absent, self.namespace))  # type: ignore[arg-type]


def is_model(X: Any) -> bool:
    return isinstance(X, str | ClusterRobustOLS)


def read_model(
    use: Use, model: Any, data: Any, labels: dict[str, Any], context: Any, **options: Any
) -> FormulaSubject:
    """The labels and options that were given replace an estimator's own. It stays unchanged."""
    if isinstance(model, str):
        model = FormulaOLS(formula=model)
    if not isinstance(model, FormulaOLS) or model.formula is None:
        raise TypeError(
            f"{use} takes a formula or an estimator that has one, such as a model of ols or did, "
            f"with its data frame; got {type(model).__name__} without a formula."
        )
    model._specify().require(use)
    usual = vars(Options())
    changed = {name: value for name, value in options.items() if value != usual[name]}
    request = model._request(data, _one_name_for_weights(labels))
    namespace = model._namespace(request.frame, context)
    chosen = replace(model._options(), **changed)
    request = replace(request, has_counts=chosen.weight_type == "frequency")
    return FormulaSubject(model, request, namespace, chosen)


def read_subject(
    use: Use, X: Any, y: Any, labels: dict[str, Any], context: Any, **options: Any
) -> Subject:
    """`labels` has those of a fit, and `weights` and `unit` as `ols` calls them."""
    for flag in {"fit_intercept", "psd"} & options.keys():
        check_flag(flag, options[flag])
    if is_model(X):
        return read_model(use, X, y, labels, context, **options).prepare()
    labels = _one_name_for_weights(labels)
    if labels.pop("unit") is not None or context is not None:
        raise ValueError("unit and context are for a formula, and X is no formula.")
    chosen = Options(**options)
    return Subject(Arrays(), Problem(chosen.read(X, y, labels), chosen.fit_intercept), chosen)


def _one_name_for_weights(labels: dict[str, Any]) -> dict[str, Any]:
    labels = dict(labels)
    weights = labels.pop("weights")
    if weights is not None and labels.get("sample_weight") is not None:
        raise ValueError("weights and sample_weight are the same argument. Pass one of them.")
    return labels if weights is None else labels | {"sample_weight": weights}


def read_experiment(
    use: Use,
    model: Any,
    data: Any,
    labels: dict[str, Any],
    context: Any,
    draws_noise: bool,
    **options: Any,
) -> FormulaSubject:
    """Rows with counts are repeated where each copy gets a treatment or noise of its own."""
    source = read_model(use, model, data, labels, context, **options)
    given = source.request.given
    has_clusters = bool(given.get("groups") or given.get("treated") or given.get("cohort"))
    if not (source.request.has_counts and "sample_weight" in given):
        return source
    if has_clusters and not draws_noise:
        return source
    ((name, (column,)),) = given["sample_weight"].items()
    counts = as_counts(as_weights(simplify(column).fillna(0), len(column), "weights"))
    if counts.sum() > MOST_REPEATED_ROWS or name not in source.request.frame.names:
        raise ValueError(
            f"{use} draws for each of the rows that the weights count. So weights must name a "
            f"column, and count at most {MOST_REPEATED_ROWS:,} rows."
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    if hasattr(data, "iloc"):
        repeated = data.iloc[rows].assign(**{name: 1})
    else:
        repeated = data[rows].with_columns(**{name: 1})
    return read_model(use, model, repeated, labels, context, **options)
