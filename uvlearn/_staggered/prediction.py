"""The cell of each new row."""

from typing import Any

import numpy as np

from .._formula.frames import Frame
from .._model.prediction import find_levels
from .._time.calendar import recall
from .._typing import Array
from .adoption import is_never_code, place_cohorts, read_treated
from .cells import CellTable

NO_CELL = -1
UNKNOWN = -2


def find_cells(table: CellTable, frame: Frame, rows: Array, unit: Any, time: Any) -> Array:
    """Each row's cell by its unit's fitted cohort, or NO_CELL, or UNKNOWN.

    Where the frame says that a row is not treated it gets no effect, and where it gives a treated
    row another cohort, it gets that one's.
    """
    units = find_levels(unit, table.units)
    starts = np.append(table.starts, np.inf)[units]
    steps = table.steps[find_levels(time, table.waves)]
    after = steps >= starts - table.anticipation
    untreated, unknown = np.zeros((2, len(rows)), bool)
    if table.column in frame.names:
        column = frame.column(table.column, "").iloc[rows]
        if table.kind == "treated":
            treated = read_treated(column, table.column)
            untreated = (steps >= starts) & (treated <= 0)
            unknown = (treated > 0) & (steps < starts)
        else:
            said = _cohorts(table, column, starts)
            said[said - table.anticipation > table.period.max()] = np.inf
            untreated = after & (steps < said - table.anticipation)
            starts = np.where(steps >= said - table.anticipation, said, starts)

    subgroups = np.zeros(len(table.cohort)) if table.subgroup is None else table.subgroup
    of_rows = 0 * units if table.subgroup_of_units is None else table.subgroup_of_units[units]
    width = max(table.steps.max(), table.cohort.max()) + 1
    keys = (subgroups * width + table.cohort) * width + table.period
    wanted = np.where(
        (starts >= 0) & (starts < width), (of_rows * width + starts) * width + steps, -1
    )
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    cells = np.where(keys[places] == wanted, places, NO_CELL)

    needs_cell = steps >= starts - table.anticipation
    if table.comparison == "never":
        needs_cell = np.isfinite(starts) & ~np.isin(steps - starts, table.references)
    cells[unknown | (needs_cell & (cells == NO_CELL))] = UNKNOWN
    cells[untreated] = NO_CELL
    return cells


def _cohorts(table: CellTable, column: Any, fitted: Array) -> Array:
    if table.time is not None:
        return place_cohorts(recall(table.time), column, table.column).by_row
    # An early format cannot place a cohort, unless it is a number.
    codes, cohorts = column.factorize()
    are_numbers = table.waves.dtype.kind in "if" and cohorts.dtype.kind in "if"
    never = [
        is_never_code(cohort, table.waves) or (are_numbers and cohort > table.waves[-1])
        for cohort in cohorts
    ]
    return np.where(np.array([*never, True])[codes], np.inf, fitted)
