"""Many tests at once: each keeps its own t distribution, and a normal copula joins them.

With Z ~ N(0, R) and W its largest entry, or largest in size, a test's adjusted p-value is P(W ≥ z),
where z is the normal quantile of its own. That function is tabulated once, and read in both
directions, so p-values and intervals agree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._progress import Progress
from .._typing import Array

QUANTILES = np.arange(-6, 7, 0.02)
# Rounds of 2^12 points are added until the standard error is below this at every quantile.
STANDARD_ERROR = 5e-4
POINTS = 2**12
FEWEST_ROUNDS = 8
MOST_ROUNDS = 256
# Sobol' points pay only in the directions of most variance.
SOBOL_DIMENSIONS = 32
BINS = 512
# Below this the points say too little, and the adjustment grows smoothly to Bonferroni's.
SMALL_TAIL = 1e-3
MANY_DOF = 20


@dataclass(frozen=True)
class Family:
    """The logarithms of some increasing p-values, before and after the adjustment."""

    size: int
    alone: Array
    adjusted: Array

    def adjust(self, pvalue: Array) -> Array:
        with np.errstate(divide="ignore"):
            found = np.exp(np.interp(np.log(pvalue), self.alone, self.adjusted))
        return np.clip(found, pvalue, np.minimum(self.size * pvalue, 1))

    def level_alone(self, confidence_level: float) -> float:
        """The level of each interval at which all of them hold with the given one."""
        return -math.expm1(np.interp(math.log1p(-confidence_level), self.adjusted, self.alone))


def root_of(cov: Array, stderr: Array) -> Array:
    """A with AA' the estimates' correlation, less its negative eigenvalues and rescaled.

    A covariance that has no estimate counts as zero.
    """
    correlation = np.nan_to_num(cov / stderr / stderr[:, None])
    np.fill_diagonal(correlation, 1)
    values, axes = np.linalg.eigh(correlation)
    return _unit_rows(axes * np.sqrt(values.clip(0)))


def root_of_scores(scores: Array, stderr: Array) -> Array:
    """The same from (n, C) scores. An estimate whose scores are only rounding stands alone."""
    vanish = np.linalg.norm(scores, axis=1) <= 1e-7 * stderr
    rows = np.hstack([scores * ~vanish[:, None], np.eye(len(scores))[:, vanish]])
    axes, values, _ = np.linalg.svd(_unit_rows(rows), full_matrices=False)
    return axes * values


def shrink_between(root: Array, outcomes: Array, df: Array) -> Array:
    """Few clusters make unrelated outcomes look correlated, so r becomes r|r|^(20/ν − 1) there.

    ν is the smaller of two tests' d.f. Copies of one outcome keep r = 1.
    """
    powers = (MANY_DOF / np.minimum.outer(df, df) - 1).clip(0) * (outcomes[:, None] != outcomes)
    if not powers.any():
        return root
    correlation = (root @ root.T).clip(-1, 1)
    return root_of(correlation * np.abs(correlation) ** powers, np.ones(len(root)))


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def make_family(roots: Sequence[Array], two_sided: bool) -> Family:
    """`roots` are those of sets of tests that are independent of each other."""
    size = sum(map(len, roots))
    quantiles = QUANTILES[QUANTILES > -0.01].clip(0) if two_sided else QUANTILES
    alone = (1 + two_sided) * special.ndtr(-quantiles)
    with np.errstate(divide="ignore"):
        none = sum(np.log1p(-_tail(root, quantiles, alone, two_sided)) for root in roots)
    tail = np.clip(-np.expm1(none), alone, np.minimum(size * alone, 1))

    known = tail >= SMALL_TAIL
    last = np.log(alone[known][-1])
    factor = tail[known][-1] / alone[known][-1]
    steps = -np.geomspace(0.05, 750, 200)
    further = np.log(size - (size - factor) * np.exp(steps * factor / size))
    return Family(
        size,
        np.append(np.log(alone[known]), last + steps)[::-1].copy(),
        np.append(np.log(tail[known]), last + steps + further)[::-1].copy(),
    )


def _tail(root: Array, quantiles: Array, alone: Array, two_sided: bool) -> Array:
    """P(W ≥ z) at each quantile.

    Z is a χ-distributed length times a direction. Only the direction is drawn, from fixed seeds.
    """
    lengths = np.linalg.norm(root, axis=0)
    order = np.argsort(-lengths)
    root = root[:, order[lengths[order] > 1e-6]].astype(np.float32)
    if len(root) == 1:
        return alone
    rank = root.shape[1]
    grid = np.linspace(0, rank**0.5 + 9, 4000)
    survival = special.chdtrc(rank, grid**2)

    def beyond(largest: Array) -> Array:
        """(quantiles, _): P(length·largest ≥ z)"""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.nan_to_num(quantiles[:, None] / largest)
        found = np.interp(ratio, grid, survival)
        return np.where(largest < 0, 1 - found, found)

    # No direction is likely to have a larger entry than this.
    reach = min(1, 8 / rank**0.5)
    low = 0 if two_sided else -reach
    width = (reach - low) / BINS
    at_centres = beyond(low + width * (np.arange(BINS) + 0.5))[::8]
    counts, sums = np.zeros((2, BINS))
    rounds = []
    with Progress(MOST_ROUNDS, "rounds, at most, for the adjustment") as progress:
        for seed in range(MOST_ROUNDS):
            largest = _largest_entries(root, seed, two_sided)
            bins = ((largest - low) / width).astype(np.int64).clip(0, BINS - 1)
            found = np.bincount(bins, minlength=BINS)
            counts += found
            sums += np.bincount(bins, largest, BINS)
            rounds.append(at_centres @ found / POINTS)
            progress.advance(1)
            if len(rounds) >= FEWEST_ROUNDS:
                spread = np.std(rounds, axis=0, ddof=1).max()
                if spread * (1 + 2 / len(rounds)) <= STANDARD_ERROR * len(rounds) ** 0.5:
                    break
    used = counts > 0
    return (beyond(sums[used] / counts[used]) @ counts[used] / counts.sum()).clip(0, 1)


def _largest_entries(root: Array, seed: int, two_sided: bool) -> Array:
    """Of root·u, for directions u that are spread over the sphere."""
    rank = root.shape[1]
    rng = np.random.default_rng(seed)
    leading = min(rank, SOBOL_DIMENSIONS)
    points = np.empty((rank, POINTS), np.float32)
    uniform = qmc.Sobol(leading, seed=rng).random(POINTS)
    points[:leading] = special.ndtri(uniform.T + 2.0**-31)
    rng.standard_normal(out=points[leading:], dtype=np.float32)
    entries = root @ points
    largest = entries.max(axis=0)
    if two_sided:
        largest = np.maximum(largest, -entries.min(axis=0))
    return largest / np.sqrt(np.einsum("kn,kn->n", points, points))
