"""The coefficients of two-stage least squares, from those of the reduced form."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._fit.problem import Problem
from .._fit.run import regress
from .._inputs import Names
from .._moments.distinct import read_distinct
from .._moments.sums import Moments
from .._regression.first_read import FirstRead
from .._regression.fit import Fit
from .._typing import Array, asked_for
from .._wording import list_names

# A first stage that explains less than this share of a column's length explains nothing.
NO_FIRST_STAGE = 1e-10


class Solution(NamedTuple):
    slopes: Array  # (m, q): of the endogenous columns
    instruments: list[int]  # the columns that were kept
    cautions: list[str]


class Stages(NamedTuple):
    read: FirstRead  # of the outcomes and then the endogenous columns, on all that is exogenous
    solution: Solution
    errors: Array  # (n, m): y − Dβ
    second: Problem


def two_stages(problem: Problem, count: int) -> Stages:
    """Every estimator is that of the least squares of y − (D − D̂)β on D̂ and the controls.

    D is the first `count` columns.
    """
    names = problem.data.names
    X = problem.data.block.X
    y = problem.data.block.Y
    D = X[:, :count]
    exogenous = asked_for(problem.instruments)
    candidates = [
        j for j, name in enumerate(exogenous.names.features) if name not in names.features
    ]
    read = regress(exogenous.with_rows(Y=np.column_stack([y, D])), problem.intercept)
    solution = solve_stages(read.fit, exogenous.names, candidates, names.features[:count])
    coef = read.fit.coef[-count:]
    explained = X.copy(order="F")
    explained[:, :count] = exogenous.block.X @ coef[:, :-1].T + coef[:, -1]
    errors = y - D @ solution.slopes.T
    second = problem.data.with_rows(
        X=explained, Y=errors + explained[:, :count] @ solution.slopes.T
    )

    # For the scaled blend, D̂ counts as dummies where every instrument is one.
    continuous = read_distinct(exogenous.block).continuous
    continuous[list(exogenous.categorical)] = False
    categorical = [j for j in second.categorical if j >= count]
    if not continuous[solution.instruments].any():
        categorical += range(count)
    second = replace(
        second, categorical=tuple(categorical), names=names.with_cautions(solution.cautions)
    )
    return Stages(read, solution, errors, replace(problem, data=second, instruments=None))


def whitening(fit: Fit, instruments: list[int]) -> Array:
    """W with W'W = Q, the instruments' Gram matrix after the controls and the effects."""
    triangle = np.linalg.qr(fit.basis[instruments].T, mode="r")
    return solve_triangular(triangle, np.eye(len(instruments)), trans="T")


def solve_stages(fit: Fit, names: Names, candidates: list[int], endogenous: list[str]) -> Solution:
    """The outcomes of `fit` end with the endogenous columns."""
    instruments = [j for j in candidates if fit.kept[j]]
    causes = {
        "absorbed by the fixed effects": [j for j in candidates if fit.absorbed[j]],
        "collinear with the controls or other instruments": [
            j for j in candidates if not (fit.kept[j] or fit.absorbed[j])
        ],
    }
    cautions = [
        f"The instrument {list_names([names.features[j] for j in lost])} is {cause}, and is "
        "dropped."
        for cause, lost in causes.items()
        if lost
    ]
    kept = list_names([names.features[j] for j in instruments]) or "none"
    if len(instruments) < len(endogenous):
        raise ValueError(
            f"There are too few instruments ({kept}) for the endogenous {list_names(endogenous)}: "
            f"each column needs one. {' '.join([*cautions, 'Add an instrument.'])}"
        )
    count = len(endogenous)
    explained = whitening(fit, instruments) @ (fit.coef[:, instruments] / fit.unit[:, None]).T
    rounding = np.sqrt(fit.rounding[-count:])
    noise = NO_FIRST_STAGE * np.sqrt(fit.total_squares[-count:].clip(0)) + rounding
    axes, triangle = np.linalg.qr(explained[:, -count:])
    unmoved = np.flatnonzero(np.abs(triangle.diagonal()) <= noise)
    if len(unmoved):
        raise ValueError(
            f"The first stage of {list_names([endogenous[j] for j in unmoved])} is exactly zero: "
            f"the instruments ({kept}) explain none of it, beyond the controls, the effects and "
            "any other endogenous columns. So no coefficient is identified. Remove it, or use "
            "another instrument."
        )
    slopes = solve_triangular(triangle, axes.T @ explained[:, :-count]).T
    return Solution(slopes * fit.unit[:-count, None] / fit.unit[-count:], instruments, cautions)


def with_real_outcomes(moments: Moments, first: FirstRead) -> Moments:
    """The second stage's outcome is y − (D − D̂)β. Its mean and spread become those of y."""
    count = len(moments.fit.unit)
    ratio = (first.fit.unit[:count] / moments.fit.unit) ** 2
    fit = replace(
        moments.fit,
        total_squares=first.fit.total_squares[:count] * ratio,
        outcome_mean=first.fit.outcome_mean[:count],
    )
    effects = moments.effects
    if effects is not None and first.effects is not None:
        effects = replace(effects, total_squares=first.effects.total_squares[:count] * ratio)
    return replace(moments, fit=fit, effects=effects)


def with_fitted_columns(problem: Problem, stages: Stages) -> Problem:
    """The regression of y on D, the controls and then D̂, for the test of endogeneity."""
    count = stages.solution.slopes.shape[1]
    data = problem.data
    second = stages.second.data
    features = data.names.features
    X = np.empty((len(stages.errors), len(features) + count), order="F")
    X[:, :-count] = data.block.X
    X[:, -count:] = second.block.X[:, :count]
    dummies = [len(features) + j for j in second.categorical if j < count]
    data = data.named(features=features + [f"fitted {name}" for name in features[:count]])
    data = replace(data.with_rows(X=X), categorical=(*data.categorical, *dummies))
    return replace(problem, data=data, instruments=None)
