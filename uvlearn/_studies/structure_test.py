"""Whether the clusters are alike enough for the estimators that pool them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._covariance.blend import Blend, OneWaveBlend
from .._engines.wave_system import KnownSystems
from .._exceptions import warn
from .._fit.choice import Choice
from .._fit.draws import over_draws
from .._fit.problem import Problem
from .._inference.contrasts import Contrasts
from .._kernels.inference import Flaw
from .._kernels.labels import rows_by_code
from .._linalg.spectra import batches
from .._model.specification import Use
from .._results.printing import Columns, Tabular, grid
from .._typing import Array, WeightType, asked_for
from .._wording import list_names
from .arguments import Subject, read_subject
from .candidates import Candidate, run_methods
from .error_models import blend_errors, check_in_memory, draws_per_batch

N_DRAWS = 999
LEVEL = 0.05
# Statistics this close are equal: in some designs the ratio is 1 whatever the outcome.
TIE = 1e-6
# From this many rows in every cluster, Brown and Forsythe's statistic is F distributed.
LARGE_CLUSTER = 20
BLEND = Choice("blend", "clusters")


@dataclass(frozen=True, repr=False, eq=False)
class StructureTest(Tabular):
    """The result of `structure_test`.

    Attributes
    ----------
    noise_pvalue : float
        Of the hypothesis that all clusters have the same noise.
    names : tuple of str
    ratio : ndarray of shape (n_contrasts,)
        The variance that the clusters' own residuals show, over what alike clusters would.
    pvalue : ndarray of shape (n_contrasts,)
        One-sided: small where the ratio is too large to be chance.
    """

    noise_pvalue: float
    names: tuple[str, ...]
    ratio: Array
    pvalue: Array
    notes: tuple[str, ...]

    def _table(self) -> tuple[Columns, Columns]:
        return grid(term=self.names), {"ratio": self.ratio, "pvalue": self.pvalue}

    def _heading(self) -> list[str]:
        noise = "below 0.0001" if self.noise_pvalue < 1e-4 else f"{self.noise_pvalue:.4f}"
        return [
            "Tests that the clusters are alike",
            f"Equal noise in all clusters: p-value {noise}",
        ]


@dataclass(frozen=True)
class _Statistics:
    ratio: Array  # (m, q)
    noise: Array  # (m,)
    blend: Blend | OneWaveBlend
    problems: list[str]


def structure_test(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    contrast: Any = None,
    time: Any = None,
    absorb: Any = None,
    sample_weight: Any = None,
    weights: Any = None,
    unit: Any = None,
    weight_type: WeightType = "precision",
    n_threads: int | None = None,
    random_state: Any = None,
    context: Mapping[str, Any] | None = None,
) -> StructureTest:
    """Test whether the clusters are alike enough for "uv1", or with `time` for "panel".

    Passing does not prove that they are: few clusters show little, and one treated cluster
    shows nothing of its own effect.

    Parameters
    ----------
    X, y, groups, contrast, time, absorb, sample_weight, weights, unit, weight_type, n_threads
        As in `compare`, in memory and with one outcome. X and y may be a model and its data.
    random_state : int, numpy.random.Generator or None, default=None
        For the 999 simulated outcomes that the statistics are compared with.
    context : dict, default=None
        As in `ols`.

    Returns
    -------
    StructureTest

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> uvlearn.structure_test(data.X, data.y, groups=data.groups, random_state=0).ratio.round(1)
    array([1. , 0.8, 1. ])
    """
    labels = {"groups": groups, "sample_weight": sample_weight, "time": time, "absorb": absorb}
    labels |= {"weights": weights, "unit": unit}
    options = {"weight_type": weight_type, "n_threads": n_threads}
    subject = read_subject(Use.STRUCTURE_TEST, X, y, labels, context, **options)
    subject = subject._replace(options=replace(subject.options, psd=False))
    check_in_memory(subject.problem.data, "structure_test")
    problem = subject.problem.repeated()
    data = problem.data
    block = data.block
    if not data.has_groups or block.Y.shape[1] != 1:
        raise ValueError("structure_test takes one outcome, and needs a cluster per row in groups.")
    contrasts = subject.contrasts(contrast)

    sizes = np.diff(rows_by_code(block.clusters.codes, len(block.clusters.values))[1])
    simulates_noise = data.has_time or data.sampling or sizes.min() < LARGE_CLUSTER
    systems: KnownSystems = {}
    sample = _statistics(subject, problem, contrasts, systems, True)
    warn(sample.problems)
    errors = blend_errors(block, sample.blend.components(), data.sampling)
    rng = np.random.default_rng(random_state)

    def simulate(draws: range) -> tuple[Array, Array]:
        drawn = problem.with_outcomes(errors.draw(rng, len(draws)))
        found = _statistics(subject, drawn, contrasts, systems, simulates_noise)
        return found.ratio, found.noise

    ratios, noises = over_draws(simulate, N_DRAWS, draws_per_batch(block, len(contrasts.names)))
    pvalue = _rank(sample.ratio[0], ratios)
    if simulates_noise:
        noise_pvalue = float(_rank(sample.noise[0], noises))
    else:
        noise_pvalue = float(
            special.fdtrc(len(sizes) - 1, sizes.sum() - len(sizes), sample.noise[0])
        )
    advice = _advise(contrasts.names, pvalue, noise_pvalue, "panel" if data.has_time else "uv1")
    notes = (*sample.problems, advice)
    return StructureTest(noise_pvalue, tuple(contrasts.names), sample.ratio[0], pvalue, notes)


def _statistics(
    subject: Subject,
    problem: Problem,
    contrasts: Contrasts,
    systems: KnownSystems,
    with_noise: bool,
) -> _Statistics:
    results = run_methods(subject, problem, {"blend": Candidate(BLEND)}, contrasts, systems)
    inference = results.inferences["blend"]
    if isinstance(inference, str):
        raise ValueError(
            "structure_test needs leverages, and the fixed effects have too many levels for those."
        )
    data = results.shared.data
    block = data.block
    first = results.shared.first
    blend = inference.covariance
    if (
        not isinstance(blend, Blend | OneWaveBlend)
        or inference.perfect.any()
        or blend.found.unseen is not None
    ):
        raise ValueError(
            "The residuals do not show the error structure, so there is nothing to test."
        )
    directions = inference.directions(contrasts.weights)[0]
    flaws = inference.design_problems(contrasts.weights, directions, np.ones(len(directions), bool))
    own = ((directions @ asked_for(blend.found.own_matrix)) * directions).sum(axis=2)
    whole = ((directions @ blend.found.matrix) * directions).sum(axis=2)
    structured = blend.structured(directions)
    expected = structured - (whole - own)
    # A cluster that determines a contrast alone shows nothing of it, and leaves 0/0.
    shown = (expected > TIE * structured) & (flaws < Flaw.COLLINEAR)
    ratio = own / np.where(shown, expected, np.nan)
    noise = np.full(len(ratio), np.nan)
    if with_noise:
        order, start = rows_by_code(block.clusters.codes, first.design.n_clusters)
        ((_, rows),) = first.projection.chunks(block, order, len(order))
        noise = _brown_forsythe(rows[:, first.design.rank], rows[:, first.design.rank + 1 :], start)
    problems = data.names.cautions + results.shared.cautions
    problems += inference.explain(contrasts.names, flaws[None])
    return _Statistics(ratio, noise, blend, problems)


def _brown_forsythe(iota: Array, residuals: Array, start: Array) -> Array:
    """F for equal mean distances from the median, among clusters of three rows or more."""
    sizes = np.diff(start)
    outcomes = residuals.shape[1]
    chosen = np.flatnonzero(sizes > 2)
    if len(chosen) < 2:
        return np.full(outcomes, np.nan)
    means = np.zeros((len(sizes), outcomes))
    within = np.zeros(outcomes)
    for batch, size, _ in batches(chosen, sizes, np.full(len(sizes), outcomes)):
        rows = start[batch, None] + np.arange(size)
        e = residuals[rows]
        ones = iota[rows, None]
        # With weights, a cluster's effect is not the same in all its scaled rows.
        e -= ones * (ones * e).sum(axis=1, keepdims=True) / (ones**2).sum(axis=1, keepdims=True)
        distance = np.abs(e - np.median(e, axis=1, keepdims=True))
        means[batch] = distance.mean(axis=1)
        within += size * distance.var(axis=1).sum(axis=0)
    sizes = sizes[chosen]
    means = means[chosen]
    between = sizes @ (means - sizes @ means / sizes.sum()) ** 2
    return (
        between
        / (len(sizes) - 1)
        * (sizes.sum() - len(sizes))
        / np.where(within > 0, within, np.nan)
    )


def _rank(observed: Array, simulated: Array) -> Array:
    """The sample counts as one of the draws. So does a draw without a statistic, against it."""
    below = simulated < (1 - TIE) * observed
    share = (1 + (~below).sum(axis=0)) / (1 + len(simulated))
    return np.where(np.isnan(observed), np.nan, share)


def _advise(names: list[str], pvalue: Array, noise_pvalue: float, pooled: str) -> str:
    failing = [name for name, value in zip(names, pvalue, strict=True) if value < LEVEL]
    if failing:
        return (
            f'The clusters differ in a way that matters to {list_names(failing)}, so "{pooled}" is '
            "too small there. Keep the default, and distrust it where it borrows much."
        )
    if noise_pvalue < LEVEL:
        return (
            f'The clusters differ in their noise, so "{pooled}" can mislead where the treated ones '
            "are the noisier. Keep the default."
        )
    return (
        f'Nothing here speaks against "{pooled}", but that does not prove the clusters alike. The '
        "default is safe in more cases."
    )
