"""Dummies of which a row has at most one, as the cells of `did`, fitted as absorbed levels.

The fit then holds nothing of size rows x dummies. It is reported as the regression on their
columns, which is also how the estimators that are dense in every column get it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._covariance.table import METHODS
from .._effects.fitted import IDENTIFIED
from .._effects.layout import Layout
from .._inputs import Block, Data, Labels
from .._inputs.arrays import MAX_COLUMNS
from .._moments.sums import LevelCoefficients, Moments
from .._regression.first_read import FirstRead
from .._regression.fit import Fit
from .._typing import Array, asked_for
from .choice import DEFAULTS, Choice
from .plan import plan_layout

# The Gram matrix of their levels is held whole.
MAX_DUMMIES = 12_000

Regress = Callable[[Data], FirstRead]


@dataclass(frozen=True)
class Dummies:
    """They come before the columns of X. With the absorbed effects, `levels` span the same."""

    of_rows: Array  # (n,): each row's dummy, or −1
    levels: Labels
    places: Array  # (n_dummies, _): the levels whose signed sum is a dummy's coefficient, or −1
    signs: Array


def with_levels(data: Data, dummies: Dummies) -> tuple[Data, Layout] | None:
    """The data with the dummies' levels as one more factor, unless those have no leverages."""
    block = data.source
    if not isinstance(block, Block):
        return None
    _check_count(len(dummies.places), MAX_DUMMIES, "")
    absorbing = _with_factor(data, block, dummies.levels)
    layout = asked_for(plan_layout(absorbing, len(dummies.levels.values)))
    is_exact = layout.is_exact() and len(block.factors) in layout.crossed
    return (absorbing, layout) if is_exact else None


def takes_levels(dummies: Dummies | None, choice: Choice, psd: bool) -> bool:
    return dummies is not None and _can_absorb(choice, psd)


def _can_absorb(choice: Choice, psd: bool) -> bool:
    """psd changes the whole covariance matrix, whatever is tested."""
    method = METHODS[DEFAULTS[True] if choice.cov_type == "auto" else choice.cov_type]
    return method.clustered and method.is_general and not psd


def _check_count(count: int, limit: int, advice: str) -> None:
    if count > limit:
        raise ValueError(
            f"The regression has {count:,} cells of cohort and period, and this method takes "
            f"{limit:,}. {advice}For fewer cells, merge the periods, as months into quarters, or "
            "keep only those near the adoptions."
        )


def _with_factor(data: Data, block: Block, levels: Labels) -> Data:
    """The slopes are numbered after the factors, so their terms move up by one."""
    return replace(
        data,
        source=replace(block, factors=(*block.factors, levels)),
        loading_values={term + 1: values for term, values in data.loading_values.items()},
    )


def with_columns(data: Data, dummies: Dummies) -> Data:
    advice = "Use the default cov_type, with one clustering and without psd. "
    _check_count(len(data.names.features), MAX_COLUMNS, advice)
    controls, Y = data.block.X, data.block.Y
    count = len(dummies.places)
    X = np.zeros((len(Y), count + controls.shape[1]))
    (rows,) = (dummies.of_rows >= 0).nonzero()
    X[rows, dummies.of_rows[rows]] = 1
    X[:, count:] = controls
    return data.with_rows(X=X)


def as_columns(
    data: Data, dummies: Dummies, first: FirstRead, moments: Moments, regress: Regress
) -> Moments:
    """The moments with the dummies among the features, and the other effects on their own."""
    block = data.block
    layout = asked_for(first.layout)
    term = len(block.factors)
    count = len(dummies.places)
    fit = first.fit
    absorbed = asked_for(first.effects)
    sweep = asked_for(first.projection.view.sweep)

    def combine(by_level: Array) -> Array:
        return np.tensordot(dummies.signs, by_level[dummies.places.T], 1)

    coef = combine(absorbed.values[term].T).T
    explained = combine(sweep.tables[sweep.terms.index(term)][:, 1 : 1 + block.X.shape[1]])
    rest = block.Y - block.X @ fit.coef[:, :-1].T
    rest -= np.vstack([coef.T, np.zeros(len(coef))])[dummies.of_rows]

    # The other effects, of y and of what the features leave of it.
    others = regress(data.with_rows(X=block.X[:, :0], Y=np.hstack([block.Y, rest])))
    effects = asked_for(others.effects)
    m = len(fit.unit)
    identified = np.abs(combine(absorbed.hidden[term])) <= IDENTIFIED
    whole = Fit(
        coef=np.hstack([coef, fit.coef[:, :-1], others.fit.coef[m:]]),
        basis=np.vstack([-explained @ fit.basis[:-1], fit.basis]),
        kept=np.append(identified & (dummies.places >= 0).all(axis=1), fit.kept),
        absorbed=np.append(np.zeros(count, bool), fit.absorbed),
        unit=fit.unit,
        rounding=fit.rounding,
        total_squares=others.fit.total_squares[:m] * (others.fit.unit[:m] / fit.unit) ** 2,
        outcome_mean=fit.outcome_mean,
    )
    effects = replace(
        effects, values=[part[m:] for part in effects.values], total_squares=absorbed.total_squares
    )
    start = layout.count_levels(layout.crossed[: layout.crossed.index(term)])
    continuous = moments.continuous
    return replace(
        moments,
        fit=whole,
        effects=effects,
        continuous=None if continuous is None else np.append(np.zeros(count, bool), continuous),
        level_coefficients=LevelCoefficients(start + dummies.places, dummies.signs),
    )
