"""Normal errors for simulations. With precision weights w, a row's own variance is divided by w."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._engines.given import Given
from .._fit.choice import Choice
from .._fit.problem import Problem
from .._fit.run import infer, read_problem
from .._inference.estimates import Inference
from .._inputs import Block, Data
from .._moments.panel import RepeatedCellError
from .._time.merging import in_merging_order, merge_waves
from .._typing import Array
from .refits import Refits

BATCH_VALUES = 2**23
# Beyond these, "panel" takes hundreds of times as long as the blend to fit the errors.
PANEL_WAVES = 40


def check_in_memory(data: Data, caller: str) -> Block:
    if data.two_way:
        raise ValueError(f"{caller} takes one clustering, but groups has two columns.")
    if not isinstance(data.source, Block):
        raise TypeError(f"{caller} needs its data in memory. Call .compute() on a sample first.")
    return data.source


def for_rows(variance: Any, given: Problem, taken: Problem) -> Any:
    """A variance for each row of a frame or an array, on the rows that a study has taken of it."""
    if not np.ndim(variance) or taken.rows is None or len(variance) <= taken.rows.max():
        return variance
    is_for_frame = given.rows is not None or len(variance) == len(given.data.block.X)
    return np.asarray(variance)[taken.rows] if is_for_frame else variance


def draws_per_batch(block: Block, n_contrasts: int) -> int:
    (n_rows, n_features) = block.X.shape
    n_clusters = len(block.clusters.values)
    n_waves = 0 if block.waves is None else len(block.waves.values)
    sums = (n_features + 1 + n_waves) * (n_clusters + n_features + n_waves) + n_contrasts**2
    return max(1, BATCH_VALUES // (n_rows + 4 * sums))


@dataclass(frozen=True)
class RandomEffects:
    description: str
    noise: Array  # (n, 1): standard deviations
    effect: Array  # (n, 1)
    clusters: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        errors = rng.standard_normal((len(self.clusters), count))
        effects = rng.standard_normal((self.clusters.max() + 1, count))
        step = max(1, 2**15 // count)  # a few rows at a time stay in the cache
        for start in range(0, len(errors), step):
            rows = slice(start, start + step)
            errors[rows] *= self.noise[rows]
            errors[rows] += effects[self.clusters[rows]] * self.effect[rows]
        return errors


@dataclass(frozen=True)
class Waves:
    description: str
    noise: Array  # (n, 1)
    root: Array  # (T, T)
    clusters: Array
    waves: Array
    row_noise: Array | None = None  # (n, 1): the deviations of further noise in each row

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        paths = self.root @ rng.standard_normal((self.clusters.max() + 1, len(self.root), count))
        errors = paths[self.clusters, self.waves] * self.noise
        return (
            errors
            if self.row_noise is None
            else errors + self.row_noise * rng.standard_normal(errors.shape)
        )


def blend_errors(block: Block, found: dict[str, Any], sampling: bool) -> RandomEffects | Waves:
    """The structure that the blend fitted to one outcome, with negative variances as zero."""
    noise = _row_noise(block, sampling) * max(found["sigma2"][0], 0) ** 0.5
    clusters = block.clusters.codes
    if block.waves is None:
        effect = np.full(noise.shape, max(found["tau2"][0], 0) ** 0.5)
        return RandomEffects(
            "one variance and one correlation, fitted to y", noise, effect, clusters
        )
    waves = in_merging_order(block.waves.values, block.waves.order)
    periods = merge_waves(block.waves.codes_in(waves), len(waves))
    root = _root(found["wave_cov"][0], len(found["waves"]), clip=True)
    description = "noise, and one covariance matrix over the waves, fitted to y"
    return Waves(description, np.ones(noise.shape), root, clusters, periods, noise)


def _row_noise(block: Block, sampling: bool) -> Array:
    if block.weights is None or sampling:
        return np.ones((len(block.X), 1))
    return np.where(block.weights > 0, block.weights, 1)[:, None] ** -0.5


def choose_errors(
    problem: Problem,
    fitted: bool,
    sigma2: Any,
    tau2: Any,
    wave_cov: Any,
) -> RandomEffects | Waves:
    if fitted + (sigma2 is not None or tau2 is not None) + (wave_cov is not None) > 1:
        raise ValueError("Give the errors in one way only: y, or sigma2 and tau2, or wave_cov.")
    data = problem.data
    block = data.block
    n_rows = len(block.X)
    noise = _row_noise(block, data.sampling)
    if fitted:
        cov_type, found = _fit_structure(problem)
        if cov_type == "blend":
            return blend_errors(block, found, data.sampling)
        sigma2, tau2, wave_cov = _read_structure(found)
    origin = ", fitted to y" if fitted else ""
    if wave_cov is not None:
        if block.waves is None:
            raise ValueError("wave_cov needs time=, the wave of each row.")
        root = _root(np.asarray(wave_cov, np.float64), len(block.waves.values), clip=fitted)
        description = f"one covariance matrix over the waves{origin}"
        return Waves(description, noise, root, block.clusters.codes, block.waves.codes)
    variances = {"sigma2": 1.0 if sigma2 is None else sigma2, "tau2": 0.1 if tau2 is None else tau2}
    alone, shared = (_deviations(name, value, n_rows) for name, value in variances.items())
    description = " and ".join(
        f"{name} by row" if np.ndim(value) else f"{name} = {value:.4g}"
        for name, value in variances.items()
    )
    return RandomEffects(description + origin, noise * alone, shared, block.clusters.codes)


def _fit_structure(problem: Problem) -> tuple[str, dict[str, Any]]:
    """By the paper's estimators, or by the blend where `panel` cannot take the waves."""
    data = problem.data
    block = data.block
    if block.Y.shape[1] != 1:
        raise ValueError(f"y must be one outcome to fit the errors to; got {block.Y.shape[1]}.")
    cov_type = "uv1"
    if block.waves is not None:
        is_plain = not data.sampling and problem.dummies is None
        cov_type = "panel" if is_plain and len(block.waves.values) <= PANEL_WAVES else "blend"
    try:
        inference = _fit_errors(problem, Choice(cov_type, "clusters"))
    except RepeatedCellError:
        cov_type = "blend"
        inference = _fit_errors(problem, Choice(cov_type, "clusters"))
    found = inference.covariance.components()
    if not found:
        raise ValueError("X fits y perfectly, so y says nothing about the errors.")
    return cov_type, found


def _read_structure(found: dict[str, Any]) -> tuple[Any, Any, Any]:
    """A variance that is negative or not identified counts as zero."""
    if "wave_cov" in found:
        if np.isnan(found["wave_cov"][0].diagonal()).any():
            raise ValueError(
                "The covariance over the waves is not identified from y. Pass unit effects in "
                "absorb= rather than as dummies, or give wave_cov."
            )
        return None, None, np.nan_to_num(found["wave_cov"][0])
    sigma2, tau2 = np.nan_to_num([found["sigma2"][0], found["tau2"][0]]).clip(0)
    return sigma2 if sigma2 or tau2 else 1.0, tau2, None


def _deviations(name: str, value: Any, n_rows: int) -> Array:
    variances = np.asarray(value, np.float64)
    if variances.shape not in ((), (n_rows,)):
        raise ValueError(
            f"{name} must be a number, or one for each of the {n_rows} rows; "
            f"got shape {variances.shape}."
        )
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise ValueError(f"{name} is a variance, so it must be finite and not negative.")
    return np.sqrt(np.broadcast_to(variances, n_rows))[:, None]


def _root(matrix: Array, n_waves: int, clip: bool) -> Array:
    if matrix.shape != (n_waves, n_waves):
        raise ValueError(f"time has {n_waves} waves but wave_cov has shape {matrix.shape}.")
    if not np.abs(matrix - matrix.T).max() <= 1e-10 * np.abs(matrix).max():
        raise ValueError("wave_cov must be finite and symmetric.")
    values, vectors = np.linalg.eigh(matrix)
    if not clip and values[0] < -1e-10 * values[-1]:
        raise ValueError(f"wave_cov has a negative eigenvalue, {values[0]:.3g}.")
    return vectors * np.sqrt(values.clip(0))


def errors_in_order(
    refits: Refits, fitted: bool, sigma2: Any, tau2: Any, wave_cov: Any
) -> tuple[str, Callable[[np.random.Generator, int], Array]]:
    """What the errors are, and a function that draws some for the rows of the frame.

    They are drawn in the order of the assignments, which is that of what the rows hold.
    """
    assignments = refits.assignments
    real = refits.real.problem
    clusters = assignments.clusters[refits.rows]
    order = np.lexsort([assignments.row_marks[refits.rows], clusters])
    problem = real.take(order)
    sigma2, tau2 = (for_rows(value, real, problem) for value in (sigma2, tau2))
    scales = np.ones((len(order), 1))
    if not problem.data.has_groups:
        if np.any(tau2) or wave_cov is not None:
            raise ValueError("icc, tau2 and wave_cov need groups=, the clusters that share errors.")
        if fitted:
            inference = _fit_errors(problem, Choice("hc0", "residual"))
            sigma2 = (inference.classical * inference.fit.unit**2).item()
        errors = choose_errors(problem, False, sigma2, 0, None)
    elif fitted:
        cov_type = "scaled_blend" if problem.data.has_time else "blend"
        found = _fit_errors(problem, Choice(cov_type, "clusters")).covariance.components()
        if not found:
            raise ValueError("The outcome does not show its errors' structure. Give icc or sigma2.")
        errors = blend_errors(problem.data.block, found, problem.data.sampling)
        if "scale" in found:
            scales = np.sqrt(found["scale"][0][problem.data.block.clusters.codes, None])
    else:
        errors = choose_errors(problem, False, sigma2, tau2, wave_cov)
    errors = replace(errors, clusters=clusters[order].clip(0))
    if isinstance(errors, Waves):  # the symmetric root has no signs that rounding could turn
        axes, values, _ = np.linalg.svd(errors.root)
        errors = replace(errors, root=(axes * values) @ axes.T)
    rows = refits.rows[order]

    def draw(rng: np.random.Generator, count: int) -> Array:
        out = np.full((len(assignments.clusters), count), np.nan)
        out[rows] = scales * errors.draw(rng, count)
        return out

    return errors.description.replace("to y", "to the outcome"), draw


def _fit_errors(problem: Problem, choice: Choice) -> Inference:
    moments, choice, *_ = read_problem(problem, choice)
    given = Given(moments, problem.data.names, problem.data.n_threads)
    (inference,) = infer(given.testing(np.eye(1, len(moments.fit.kept))), [choice], False)
    if inference.perfect[0]:
        raise ValueError("X fits y perfectly, so y says nothing about the errors.")
    return inference
