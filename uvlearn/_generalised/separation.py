"""Rows whose outcome the model can fit exactly, by a coefficient or an effect without end.

A row is separated if some combination of the columns and effects is not zero there, has the sign
of the outcome's end in every row that is at one, and is zero in all others.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from .._fit.problem import Problem
from .._fit.run import regress
from .._inputs import Block
from .._inputs.labels import look_up
from .._regression.first_read import FirstRead
from .._typing import Array

FIRST_DRAWS = 8
# Of combinations of size 1, less than this is rounding.
ROUNDING = 1e-7


def fitted_values(block: Block, first: FirstRead) -> Array:
    """(n, m), for the rows of that read."""
    coef = first.fit.coef
    found = block.X @ coef[:, :-1].T
    found += coef[:, -1]
    for term, values in enumerate(() if first.effects is None else first.effects.values):
        found += _times_loadings(block, term, values.T)
    return found


def _times_loadings(block: Block, term: int, by_level: Array) -> Array:
    by_row = by_level.take(block.levels(term).codes, axis=0)
    loadings = block.loadings(term)
    return by_row if loadings is None else by_row * loadings[:, None]


def separated_levels(block: Block, ends: Array, kept: Array) -> dict[int, int]:
    """Take from `kept` the levels whose outcome is always at one end, and count them by factor."""
    counts: dict[int, int] = {}
    while ends.any():
        before = sum(counts.values())
        for factor, labels in enumerate(block.factors):
            codes = labels.codes + 1  # a deleted row's is −1
            at_one_end = np.abs(np.bincount(codes, ends * kept)) == np.bincount(codes, kept)
            lost = at_one_end[codes] & kept
            if lost.any():
                counts[factor] = counts.get(factor, 0) + int(lost.sum())
                kept &= ~lost
        if sum(counts.values()) == before:
            break
    return counts


def separated_among(problem: Problem, ends: Array, suspects: Array) -> Array:
    """The most of the flagged rows that a combination separates which is zero in all others."""
    (rows,) = suspects.nonzero()
    if not len(rows):
        return rows
    basis = _vanishing_combinations(problem, suspects) * ends[rows, None]
    lengths = np.linalg.norm(basis, axis=1)
    (moved,) = (lengths > ROUNDING).nonzero()
    if not len(moved):
        return moved
    directions, kinds = np.unique(
        (basis[moved] / lengths[moved, None]).round(10), axis=0, return_inverse=True
    )
    # The largest Σt with 0 ≤ t ≤ 1 and t ≤ directions·γ has t = 1 wherever a row is separated.
    count, rank = directions.shape
    found = optimize.linprog(
        np.append(np.zeros(rank), -np.ones(count)),
        sparse.hstack([sparse.csr_array(-directions), sparse.eye_array(count)]),
        np.zeros(count),
        bounds=[(-1e5, 1e5)] * rank + [(0, 1)] * count,
    )
    return rows[:0] if found.x is None else rows[moved[found.x[rank:][kinds.ravel()] > 0.01]]


def _vanishing_combinations(problem: Problem, suspects: Array) -> Array:
    """On the suspects, a basis of the combinations that are zero in all other rows.

    A random combination, less its own fit to those other rows, is one of them.
    """
    block = problem.data.block
    others = np.flatnonzero(~suspects)
    spread = np.ptp(block.X, axis=0)
    centre = block.X.mean(axis=0) * (problem.intercept or problem.data.has_absorb)
    X = (block.X - centre) / np.where(spread > 0, spread, np.abs(block.X[0]) + 1)
    block = replace(block, X=X)
    rng = np.random.default_rng(0)
    count = FIRST_DRAWS
    while True:
        drawn = X @ rng.normal(size=(X.shape[1], count))
        drawn += problem.has_intercept * rng.normal(size=count)
        for term in range(len(block.parents)):
            effects = rng.normal(size=(len(block.levels(term).values), count))
            drawn += _times_loadings(block, term, effects)
        if len(others):
            drawn -= _fit_to(problem, block, drawn, others)
        axes, values, _ = np.linalg.svd(drawn[suspects], full_matrices=False)
        rank = np.count_nonzero(values > ROUNDING * suspects.sum() ** 0.5)
        if rank < count:
            return axes[:, :rank] * values[:rank]
        count *= 4


def _fit_to(problem: Problem, block: Block, Y: Array, rows: Array) -> Array:
    """In all rows, the fit to some of them. A level that those lack has no effect."""
    data = problem.data.with_rows(X=block.X, Y=Y, weights=None, counts=None).take(rows)
    first = regress(data.without_groups(), problem.intercept)
    found = block.X @ first.fit.coef[:, :-1].T + first.fit.coef[:, -1]
    n_factors = len(block.factors)
    for term, values in enumerate(() if first.effects is None else first.effects.values):
        codes = block.levels(term).codes
        places = look_up(codes, np.unique(codes[rows]))
        loadings = 1.0 * (places >= 0)
        if term >= n_factors:
            basis = data.slopes[term - n_factors]
            loadings *= basis.loadings(places, problem.data.slope_variables[basis.factor])
        found += values.T[places] * loadings[:, None]
    return found
