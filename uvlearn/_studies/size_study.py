"""How often each method rejects a true null hypothesis on the user's own design."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engines.wave_system import KnownSystems
from .._exceptions import check_draws, warn
from .._fit.draws import over_draws
from .._inference.bootstrap import bootstrap, make_scheme
from .._inference.contrasts import Contrasts
from .._inference.estimates import Inference
from .._inputs import is_lazy
from .._inputs.arrays import as_matrix
from .._model.specification import Use
from .._results import student
from .._results.printing import Columns, Tabular, grid
from .._typing import Array, WeightType
from .arguments import Subject, is_model, read_model, read_subject
from .candidates import Candidate, read_methods, run_methods
from .error_models import check_in_memory, choose_errors, draws_per_batch, for_rows

BOOTSTRAP_DRAWS = 399


@dataclass(frozen=True, repr=False, eq=False)
class SizeStudy(Tabular):
    """The result of `size_study`. The arrays have shape (n_contrasts, n_methods).

    Attributes
    ----------
    names, methods : tuple of str
    rejection_rate, monte_carlo_error, mean_df : ndarray
        Over the draws in which the method gave an answer; NaN if it never did.
    no_answer : ndarray
        The share of draws in which it gave none.
    level : float
    n_draws : int
    """

    names: tuple[str, ...]
    methods: tuple[str, ...]
    rejection_rate: Array
    monte_carlo_error: Array
    mean_df: Array
    no_answer: Array
    level: float
    n_draws: int
    notes: tuple[str, ...]
    _errors: str

    def _table(self) -> tuple[Columns, Columns]:
        columns = "rejection_rate", "monte_carlo_error", "mean_df", "no_answer"
        index = grid(term=self.names, method=self.methods)
        return index, {name: getattr(self, name).ravel() for name in columns}

    def _heading(self) -> list[str]:
        return [
            f"Rejections of a true null at the {100 * self.level:g}% level, "
            f"in {self.n_draws:,} draws",
            f"Normal errors with {self._errors}",
        ]


def size_study(
    X: Any,
    data: Any = None,
    *,
    groups: Any = None,
    y: Any = None,
    sigma2: Any = None,
    tau2: Any = None,
    wave_cov: Any = None,
    contrast: Any = None,
    methods: Iterable[str] | None = None,
    level: float = 0.05,
    n_draws: int = 10_000,
    random_state: Any = 0,
    progress: bool = True,
    sample_weight: Any = None,
    time: Any = None,
    absorb: Any = None,
    fit_intercept: bool = True,
    psd: bool = False,
    weight_type: WeightType = "precision",
    n_threads: int | None = None,
    weights: Any = None,
    unit: Any = None,
    context: Mapping[str, Any] | None = None,
) -> SizeStudy:
    """Simulate true null hypotheses on a design, and count each method's rejections.

    The errors are normal. Give their structure in one of three ways. Otherwise it is fitted to a
    model's outcome, and for arrays it is the paper's sigma2=1 and tau2=0.1.

    Parameters
    ----------
    X, data
        An array of regressors and each row's cluster. Or a model and its data frame, as in
        `compare`. With sigma2, tau2 or wave_cov the frame needs no outcome.
    groups : default=None
        The clusters, if `data` does not give them.
    y : array-like of shape (n_samples,), default=None
        With arrays, fit the structure to this outcome: by "panel" if `time` is given, otherwise
        by "uv1". Where "panel" cannot take the design, or would be slow, by "blend".
    sigma2, tau2 : float or array-like of shape (n_samples,), default=None
        The variance of each row's own noise, and of its cluster's effect.
    wave_cov : array-like of shape (n_waves, n_waves), default=None
        Each unit's covariance over the sorted values of `time`.
    contrast, methods : default=None
        As in `compare`. A bootstrap takes 399 draws of its own for each.
    level : float, default=0.05
    n_draws : int, default=10_000
    random_state : int, numpy.random.Generator or None, default=0
    progress : bool, default=True
        Whether a run of more than a few seconds reports to standard error.
    sample_weight, time, absorb, fit_intercept, psd, weight_type, n_threads
        As in `ClusterRobustOLS`.
    weights, unit, context
        As in `ols`.

    Returns
    -------
    SizeStudy

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> study = uvlearn.size_study(data.X, data.groups, contrast="x0", methods=["cr1", "blend"])
    >>> study.rejection_rate.round(2)
    array([[0.09, 0.05]])
    """
    student.check_probability("level", level)
    check_draws(n_draws)
    labels = {"groups": groups, "sample_weight": sample_weight, "time": time, "absorb": absorb}
    labels |= {"weights": weights, "unit": unit}
    options = {"fit_intercept": fit_intercept, "psd": psd, "weight_type": weight_type}
    has_errors = not (sigma2 is None and tau2 is None and wave_cov is None)
    subject = _read_design(X, data, y, has_errors, labels, context, n_threads=n_threads, **options)
    check_in_memory(subject.problem.data, "size_study")
    problem = subject.problem.repeated()
    block = problem.data.block
    sigma2, tau2 = (for_rows(value, subject.problem, problem) for value in (sigma2, tau2))
    choices = read_methods(methods, problem.data)
    contrasts = subject.contrasts(contrast)
    fitted = not has_errors if is_model(X) else y is not None
    observed = subject.specification.least_squares(problem) if fitted else problem
    errors = choose_errors(observed, fitted, sigma2, tau2, wave_cov)

    rng = np.random.default_rng(random_state)
    notes = dict.fromkeys([*subject.notes, *subject.specification.simulation_notes])
    systems: KnownSystems = {}

    def simulate(draws: range) -> tuple[Array, Array]:
        drawn = problem.with_outcomes(errors.draw(rng, len(draws)))
        results = run_methods(subject, drawn, choices, contrasts, systems)
        pvalues, dfs = np.full((2, len(draws), len(contrasts.names), len(choices)), np.nan)
        for place, (label, inference) in enumerate(results.inferences.items()):
            if isinstance(inference, str):
                lasting = [inference]
            else:
                found = _test(inference, choices[label], contrasts, draws.start)
                pvalues[..., place], dfs[..., place], lasting = found
            if not draws.start:
                notes.update(dict.fromkeys(lasting))
        if not draws.start:
            warn(problem.data.names.cautions + results.shared.cautions)
        return pvalues, dfs

    step = draws_per_batch(block, len(contrasts.names))
    pvalues, dfs = over_draws(simulate, n_draws, step, progress)
    answered = (pvalues >= 0).sum(axis=0)
    rejected = (pvalues < level).sum(axis=0)
    df = dfs.sum(axis=0, where=pvalues >= 0)
    divisor = np.where(answered > 0, answered, np.nan)
    rate = rejected / divisor
    return SizeStudy(
        tuple(contrasts.names),
        tuple(choices),
        rate,
        np.sqrt(rate * (1 - rate) / divisor),
        df / divisor,
        1 - answered / n_draws,
        level,
        n_draws,
        tuple(notes),
        errors.description,
    )


def _read_design(
    X: Any,
    data: Any,
    y: Any,
    has_errors: bool,
    labels: dict[str, Any],
    context: Any,
    **options: Any,
) -> Subject:
    if is_model(X):
        if y is not None:
            raise ValueError("y is for arrays. A model's outcome is in its data frame.")
        found = read_model(Use.SIZE_STUDY, X, data, labels, context, **options)
        return (found.with_any_outcome() if has_errors else found).prepare()
    if is_lazy(X):
        raise TypeError("size_study needs its data in memory. Call .compute() on a sample first.")
    if data is not None and labels["groups"] is not None:
        raise TypeError("With arrays, the second argument is groups. Pass it once.")
    if data is not None:
        labels = labels | {"groups": data}
    outcome = np.zeros(len(as_matrix(X))) if y is None else y
    return read_subject(Use.SIZE_STUDY, X, outcome, labels, context, **options)


def _test(
    inference: Inference, candidate: Candidate, contrasts: Contrasts, seed: int
) -> tuple[Array, Array, list[str]]:
    """Each draw's p-values and d.f., and the problems that lie in the design."""
    if candidate.bootstrap:
        given = inference.covariance.given
        shape = (len(inference.fit.unit), len(contrasts.names))
        scheme = make_scheme(candidate.bootstrap, "auto", BOOTSTRAP_DRAWS, seed, given)
        drawn = bootstrap(given, contrasts, np.zeros(shape), scheme, keep=False)
        return drawn.pvalue, np.full(shape, np.nan), drawn.warnings
    found = inference.with_dof(inference.examine(contrasts))
    lasting = inference.explain(found.names, found.problems.min(axis=0, keepdims=True))
    return student.pvalue(found.estimate / found.stderr, found.df), found.df, lasting
