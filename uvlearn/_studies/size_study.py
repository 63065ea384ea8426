"""How often each method rejects a true null hypothesis on the user's own design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._engines.wave_system import KnownSystems
from .._exceptions import check_flag, warn
from .._inference.bootstrap import bootstrap, make_scheme
from .._inference.contrasts import Contrasts, read_contrasts
from .._inference.estimates import Inference
from .._inputs import is_lazy, read_data
from .._inputs.arrays import as_matrix
from .._progress import Progress
from .._results import student
from .._results.printing import Columns, Tabular, grid
from .._typing import Array
from .candidates import Candidate, read_methods, run_methods
from .error_models import check_in_memory, choose_errors, draws_per_batch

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
    groups: Any,
    *,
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
    weight_type: str = "precision",
    n_threads: int | None = None,
) -> SizeStudy:
    """Simulate true null hypotheses on a design, and count each method's rejections.

    The errors are normal. Give their structure in one of three ways, or leave the paper's
    sigma2=1 and tau2=0.1.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
    groups : array-like of shape (n_samples,)
    y : array-like of shape (n_samples,), default=None
        Fit the structure to this outcome: by "panel" if `time` is given, otherwise by "uv1".
        Where a cluster has several rows in a wave, by "blend".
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
    check_flag("fit_intercept", fit_intercept)
    check_flag("psd", psd)
    if not isinstance(n_draws, Integral) or n_draws < 1:
        raise ValueError(f"n_draws must be a positive integer; got {n_draws!r}.")
    if is_lazy(X):
        raise TypeError("size_study needs its data in memory. Call .compute() on a sample first.")
    data = read_data(
        X,
        np.zeros(len(as_matrix(X))) if y is None else y,
        groups=groups,
        sample_weight=sample_weight,
        time=time,
        absorb=absorb,
        weight_type=weight_type,
        n_threads=n_threads,
    )
    block = check_in_memory(data, "size_study")
    choices = read_methods(methods, data)
    contrasts = read_contrasts(contrast, data.names, fit_intercept and not data.has_absorb)
    errors = choose_errors(data, block, fit_intercept, y is not None, sigma2, tau2, wave_cov)

    rng = np.random.default_rng(random_state)
    batch = draws_per_batch(block, len(contrasts.names))
    answered, rejected, df = np.zeros((3, len(contrasts.names), len(choices)))
    notes: dict[str, None] = {}
    systems: KnownSystems = {}
    with Progress(n_draws, "draws", progress) as counter:
        for done in range(0, n_draws, batch):
            count = min(batch, n_draws - done)
            draws = replace(data, source=replace(block, Y=errors.draw(rng, count)))
            results = run_methods(draws, choices, fit_intercept, psd, systems)
            if not done:
                warn(results.cautions)
            for place, (label, inference) in enumerate(results.inferences.items()):
                if isinstance(inference, str):
                    notes[inference] = None
                    continue
                pvalue, own_df, lasting = _test(inference, choices[label], contrasts, done)
                answered[:, place] += (pvalue >= 0).sum(axis=0)
                rejected[:, place] += (pvalue < level).sum(axis=0)
                df[:, place] += own_df.sum(axis=0, where=pvalue >= 0)
                if not done:
                    notes.update(dict.fromkeys(lasting))
            counter.advance(count)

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
