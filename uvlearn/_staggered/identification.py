"""The one condition of `did`: the untreated rows must identify a treated row's untreated outcome.

That is so where its effects and controls lie in the span of theirs (Borusyak, Jaravel and Spiess,
2024). So a regression on the untreated rows alone is asked whether it can predict the row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._fit.run import regress
from .._inputs import Labels, encode, read_data
from .._inputs.columns import Columns
from .._inputs.plain import plain_label
from .._model.prediction import Predictor
from .._regression.first_read import FirstRead
from .._typing import Array
from .._wording import list_names
from .cells import Cells

# Relative to a control's size, what its prediction misses below this is rounding.
MISSED = 1e-7
# A control that varies in no more treated rows than these marks a rare event.
RARE_ROWS = 2
RARE_SHARE = 0.1
LEADS = "cells before adoption"


class Unidentified(NamedTuple):
    rows: Array  # among the fitted ones
    reason: str
    kind: str = "treated row"


def find_unidentified(
    cells: Cells, absorb: Columns, X: Array, names: list[str]
) -> list[Unidentified]:
    """`absorb` and the controls X are those of the fitted rows."""
    factors = {name: encode(column, "absorb") for name, column in absorb.items()}
    effects = Columns((name, labels.codes) for name, labels in factors.items())
    effects.slopes = absorb.slopes
    # A control that is a sum of cells is dropped by the fit, and takes no row with it.
    matters = ~_is_by_cell(cells, X)
    X = X[:, matters]
    names = [name for name, kept in zip(names, matters, strict=True) if kept]
    _refuse_second_treatments(cells, X, names)

    (rows,) = cells.in_cell.nonzero()
    unknown, missed = _predict(effects, X, ~cells.in_cell, rows)
    is_lead = ~cells.treated[rows]
    if (unknown.any() or missed.any()) and is_lead.any():
        # The rows before the reference count too, each with the effect of its cell.
        effects[LEADS] = np.where(cells.treated, 0, cells.of_rows + 1)
        unknown, missed = _predict(effects, X, ~cells.treated, rows)
    lost_leads = rows[is_lead & (unknown | missed.any(axis=1))]
    found = list(_by_effects(factors, ~cells.treated, rows[unknown & ~is_lead]))
    missed[unknown | is_lead] = False
    if missed.any():
        controls = list_names([names[j] for j in np.flatnonzero(missed.any(axis=0))], 4)
        reason = f"whose {controls} does not vary in that way among the untreated rows"
        found.append(Unidentified(rows[missed.any(axis=1)], reason))
    if len(lost_leads) and not found:
        reason = "as no control shows what would have happened there"
        found.append(Unidentified(cells.with_idle_references(lost_leads), reason, "earlier row"))
    return found


def _is_by_cell(cells: Cells, X: Array) -> Array:
    by_cell = np.zeros((len(cells.periods) + 1, X.shape[1]))
    by_cell[cells.of_rows] = X
    by_cell[-1] = 0
    return np.asarray((by_cell[cells.of_rows] == X).all(axis=0))


def _refuse_second_treatments(cells: Cells, X: Array, names: list[str]) -> None:
    """A control that varies only in treated rows is one, unless those are few and scattered."""
    untreated = X[~cells.treated]
    second = []
    for j in np.flatnonzero(np.ptp(untreated, axis=0) == 0):
        is_on = X[:, j] != untreated[0, j]
        starts = np.full(cells.units.max() + 1, np.inf)
        np.minimum.at(starts, cells.units[is_on], cells.steps[is_on].astype(float))
        stays_on = np.array_equal(is_on, cells.steps >= starts[cells.units])
        count = np.count_nonzero(is_on)
        lasts = stays_on and count > np.isfinite(starts).sum()
        if lasts or count > max(RARE_ROWS, RARE_SHARE * cells.treated.sum()):
            second.append(names[j])
    if second:
        raise ValueError(
            f"{list_names(second, 4)} is zero in all untreated rows, so it is a second treatment, "
            "and the cells would no longer hold the whole effect. Take it out of the formula. For "
            "an effect in each group of units, pass as subgroups= a column that gives the group "
            "of every unit, treated or not."
        )


def _take(effects: Columns, rows: Array) -> Columns:
    part = Columns((name, codes[rows]) for name, codes in effects.items())
    part.slopes = {
        factor: {name: values[rows] for name, values in variables.items()}
        for factor, variables in effects.slopes.items()
    }
    return part


def _regress(X: Array, Y: Array, effects: Columns) -> FirstRead:
    return regress(read_data(X, Y, absorb=effects), intercept=False)


def _predict(effects: Columns, X: Array, known: Array, rows: Array) -> tuple[Array, Array]:
    """For some rows: where the known ones do not give their effects, and not each control."""
    given = _take(effects, known)
    first = _regress(X[known], np.zeros((np.count_nonzero(known), 1)), given)
    kept = first.fit.kept[:-1]
    if not kept.all():
        first = _regress(X[known][:, kept], X[known][:, ~kept], given)
    coef = first.fit.coef
    wanted = _take(effects, rows)
    if LEADS in wanted:  # an untreated outcome is that without the cell's effect
        wanted[LEADS] = np.zeros(len(rows), np.int64)
    predict = Predictor(coef[:, :-1], coef[:, -1], first.effects, list(effects))
    predicted = predict(X[rows][:, kept], wanted)
    missed = np.zeros((len(rows), X.shape[1]), bool)
    if not kept.all():
        dropped = X[:, ~kept]
        rounding = MISSED * np.ptp(dropped, axis=0) + 1e-12 * np.abs(dropped).max(axis=0)
        missed[:, ~kept] = np.abs(predicted - dropped[rows]) > rounding
    return np.isnan(predicted[:, 0]), missed


def _by_effects(
    factors: dict[str, Labels], untreated: Array, rows: Array
) -> Iterator[Unidentified]:
    """Those rows, by the first reason that holds for each."""
    for name, labels in factors.items() if len(rows) else ():
        seen = np.bincount(labels.codes, untreated) > 0
        unseen = ~seen[labels.codes[rows]]
        if unseen.any():
            levels = labels.values[np.unique(labels.codes[rows[unseen]])].tolist()
            listed = list_names(list(map(plain_label, levels)), 4)
            yield Unidentified(rows[unseen], f"as {name} {listed} has no untreated row")
        rows = rows[~unseen]
    if len(rows):
        yield Unidentified(rows, "as the untreated rows do not link or determine their effects")
