"""Iterated least squares of z = η − offset + (y − μ)/v, with the weights v."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fit.problem import Problem
from .._fit.run import regress
from .._inputs import Block
from .._progress import Progress
from .._typing import Array
from .families import Family
from .separation import fitted_values, separated_among, separated_levels

MOST_STEPS = 100
MOST_HALVINGS = 30
# Newton's next step is about the square of this, and the last least squares takes it.
SMALL_STEP = 3e-5
# Both families have |v'| ≤ v, so a Newton step that moves no η by over 1.79 raises the likelihood.
SAFE_STEP = 1.75
# From this step on, one that does not shrink may be separation, which moves its rows by about 1.
FIRST_CHECK = 7
# Relative to the mean's, no row's variance counts as less than this.
LEAST_VARIANCE = 1e-13


class Solution(NamedTuple):
    problem: Problem  # without the separated rows
    last_step: Problem
    mean: Array
    separated: Array  # those rows of the whole problem
    by_levels: dict[str, int]  # how many of them each factor's levels account for


def solve(problem: Problem, family: Family) -> Solution:
    """The maximum of the likelihood, on the rows that are not separated."""
    block = problem.data.block
    ends = family.ends(block.Y[:, 0])
    live = block.clusters.codes >= 0
    kept = live.copy()
    by_levels: dict[str, int] = {}
    with Progress(None, f"the steps of {family.name}") as progress:
        while True:
            for factor, count in separated_levels(block, ends, kept).items():
                name = problem.data.names.absorb[factor]
                by_levels[name] = by_levels.get(name, 0) + count
            if not kept.any() or abs(ends[kept].mean()) == 1:
                raise ValueError(_explain_complete_separation(problem))
            rows = np.flatnonzero(kept)
            rest = problem if kept.all() else problem.take(rows)
            predictor, separated = _iterate(rest, family, ends[rows], progress)
            if not len(separated):
                break
            kept[rows[separated]] = False
    mean = family.mean(predictor)
    last_step = _working(rest, family, predictor)
    return Solution(rest, last_step, mean, np.flatnonzero(live & ~kept), by_levels)


def _iterate(
    problem: Problem, family: Family, ends: Array, progress: Progress
) -> tuple[Array, Array]:
    """η at the maximum, or else some rows that are separated."""
    block = problem.data.block
    y = block.Y[:, 0]
    offset = 0 if problem.offset is None else problem.offset
    scale = np.exp(offset)
    rate = np.average(y, weights=block.weights)
    if problem.offset is not None:
        rate /= np.average(scale, weights=block.weights)
    predictor = family.link((y + rate * scale) / 2)
    size = np.inf
    for count in range(MOST_STEPS):
        working = _working(problem, family, predictor)
        step = fitted_values(working.data.block, regress(working.data, problem.intercept))[:, 0]
        step -= predictor
        step += offset
        before, size = size, max(step.max(), -step.min())
        if size <= SMALL_STEP and count:
            # A row whose variance has all but vanished no longer moves, though it may be separated.
            weights = np.asarray(working.data.block.weights)
            faded = (ends != 0) & (weights < 1e4 * LEAST_VARIANCE * weights.mean())
            return predictor + step, separated_among(problem, ends, faded)
        if count >= FIRST_CHECK and count % 2 and size > max(0.3 * before, 0.05):
            separated = separated_among(problem, ends, ends * step > 1e-3 * min(size, 1))
            if len(separated):
                return predictor, separated
        # The start is no fit of the model, so its likelihood is nothing to compare with.
        if count and size > SAFE_STEP:
            step = _shortened(block, family, predictor, step)
        predictor += step
        progress.advance(0)
    raise ValueError(
        f"{family.name} did not converge in {MOST_STEPS} steps. Some terms all but separate the "
        "outcome, or have extreme values. Drop rare categories, take logs of skewed regressors, or "
        "use ols."
    )


def _shortened(block: Block, family: Family, predictor: Array, step: Array) -> Array:
    """The step, halved until the likelihood does not fall."""

    def likelihood(at: Array) -> float:
        return float(np.average(block.Y[:, 0] * at - family.cumulant(at), weights=block.weights))

    reached = likelihood(predictor)
    for _ in range(MOST_HALVINGS):
        if likelihood(predictor + step) >= reached - 1e-10 * abs(reached):
            break
        step = step / 2
    return step


def _working(problem: Problem, family: Family, predictor: Array) -> Problem:
    block = problem.data.block
    mean = family.mean(predictor)
    variance = family.variance(mean)
    variance = np.maximum(variance, LEAST_VARIANCE * variance.mean())
    outcome = block.Y[:, 0] - mean
    outcome /= variance
    outcome += predictor
    if problem.offset is not None:
        outcome -= problem.offset
    weights = variance if block.weights is None else variance * block.weights
    working = problem.with_weights(weights).with_outcomes(outcome[:, None])
    sampling = problem.data.names.weight_type == "sampling"
    return replace(working, data=replace(working.data, sampling=sampling), offset=None)


def _explain_complete_separation(problem: Problem) -> str:
    return (
        f"No rows are left: {problem.data.names.outcomes[0]!r} is at one end of its range in all "
        "rows, or the terms and effects separate it completely, so no estimate is finite. Use "
        "fewer terms, or fit it by ols, whose estimates are differences."
    )
