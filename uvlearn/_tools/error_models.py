"""Normal errors for a size study. With weights w, a row's own variance is divided by w."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.analyse import Choice, infer, read_moments
from .._inputs import Block, Data
from .._typing import Array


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

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        paths = self.root @ rng.standard_normal((self.clusters.max() + 1, len(self.root), count))
        return paths[self.clusters, self.waves] * self.noise


def choose_errors(
    data: Data,
    block: Block,
    fit_intercept: bool,
    fitted: bool,
    sigma2: Any,
    tau2: Any,
    wave_cov: Any,
) -> RandomEffects | Waves:
    if fitted + (sigma2 is not None or tau2 is not None) + (wave_cov is not None) > 1:
        raise ValueError("Give the errors in one way only: y, or sigma2 and tau2, or wave_cov.")
    n_rows = len(block.X)
    weights = np.ones(n_rows) if block.weights is None else block.weights
    noise = np.where(weights > 0, weights, 1)[:, None] ** -0.5
    if fitted:
        sigma2, tau2, wave_cov = _fit_structure(data, block, fit_intercept)
    origin = ", fitted to y" * fitted
    if wave_cov is not None:
        if block.waves is None:
            raise ValueError("wave_cov needs time=, the wave of each row.")
        root = _root(np.asarray(wave_cov, np.float64), len(block.waves.values), clip=fitted)
        description = f"one covariance matrix over the waves{origin}"
        return Waves(description, noise, root, block.clusters.codes, block.waves.codes)
    variances = {"sigma2": 1.0 if sigma2 is None else sigma2, "tau2": 0.1 if tau2 is None else tau2}
    own, shared = (_deviations(name, value, n_rows) for name, value in variances.items())
    description = " and ".join(
        f"{name} by row" if np.ndim(value) else f"{name} = {value:.4g}"
        for name, value in variances.items()
    )
    return RandomEffects(description + origin, noise * own, shared, block.clusters.codes)


def _fit_structure(data: Data, block: Block, fit_intercept: bool) -> tuple[Any, Any, Any]:
    """A variance that is negative or not identified counts as zero."""
    if block.Y.shape[1] != 1:
        raise ValueError(f"y must be one outcome to fit the errors to; got {block.Y.shape[1]}.")
    choice = Choice("panel" if data.has_time else "uv1", "clusters")
    moments, _ = read_moments(data, fit_intercept, choice)
    (inference,) = infer(moments, [choice], False, data.n_threads)
    found = inference.covariance.components()
    if not found or inference.perfect[0]:
        raise ValueError("X fits y perfectly, so y says nothing about the errors.")
    if data.has_time:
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
