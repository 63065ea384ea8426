"""From a formula and a staggered treatment to the arguments of a fit, and back to new rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._formula.design import FormulaData, Request, evaluate
from .._formula.frames import Frame, missing_rows
from .._formula.labels import Argument, combine
from .._formula.waves import read_clock
from .._inputs import encode
from .._inputs.arrays import as_weights
from .._inputs.plain import plain_labels
from .._model.prediction import find_levels
from .._typing import Array
from .._wording import errors_for_formula
from .adoption import Timeline, is_never_code, read_treated, starts_from_cohort, starts_from_treated
from .averages import OVERALL, named_averages
from .cells import Cells, Cohorts, as_levels


def evaluate_staggered(
    request: Request, comparison: str, namespace: Mapping[str, Any]
) -> FormulaData:
    given = dict(request.given)
    unit = given["unit"]
    time = given["time"]
    timeline = _read_timeline(unit, time, request.frame.n_rows)
    kind = "treated" if "treated" in given else "cohort"
    ((name, (column, *_)),) = given[kind].items()
    cautions: list[str] = []
    if kind == "treated":
        starts, cautions = starts_from_treated(timeline, column, name)
    else:
        starts = starts_from_cohort(timeline, column, name, time[timeline.time_name][0])
        del given["cohort"]  # a missing one is no missing value

    given.setdefault("groups", unit)
    given["absorb"] = unit | time | given.get("absorb", {})
    effects = [[str(part.name) for part in parts] for parts in given["absorb"].values()]
    cohorts = Cohorts(timeline, starts)
    found = evaluate(replace(request, given=given, effects=effects), namespace, cohorts.narrow)
    cells = cohorts.cells(comparison)
    table = _tabulate(cells, timeline, found.columns["sample_weight"])
    table |= _for_prediction(cohorts, comparison) | {"kind": kind, "column": name}

    names = table["names"]
    pairs = zip(names["cohort"], names["period"], strict=True)
    features = [f"cohort::{cohort}:period::{period}" for cohort, period in pairs]
    controls = list(found.X.columns)
    count = len(features)
    aliases = named_averages(table, count + len(controls) + 1)
    if taken := sorted(aliases.keys() & set(controls)):
        raise ValueError(f"{taken[0]!r} is the name of an average effect. Rename that control.")
    terms = found.described["terms"]
    described = found.described | {
        "terms": {term: [count + j for j in columns] for term, columns in terms.items()},
        "categorical": [count + j for j in found.described["categorical"]],
        "cautions": cautions + found.described["cautions"],
        "remarks": cohorts.describe(comparison),
        "features": features + controls,
        "aliases": aliases,
        "shown": [OVERALL, *controls],
    }
    return replace(
        found,
        dummies=as_levels(cells, cohorts, comparison),
        described=described,
        recipe=found.recipe | {"cells": table, "events": {}},
    )


def _read_timeline(unit: Argument, time: Argument, n_rows: int) -> Timeline:
    ((unit_name, parts),) = unit.items()
    ((time_name, (column, *others)),) = time.items()
    if others:
        raise ValueError(f"time must be one column; got {time_name!r}.")
    clock = read_clock(column, time_name)
    known = clock.codes >= 0
    for blank in map(missing_rows, parts):
        known &= True if blank is None else ~blank
    labels = encode(combine([part[known] for part in parts], "unit"), "unit")
    units = np.full(n_rows, -1)
    units[known] = labels.codes
    return Timeline(units, labels.values, clock, unit_name, time_name)


def _tabulate(cells: Cells, timeline: Timeline, weights: Any) -> dict[str, Any]:
    with errors_for_formula():
        weights = None if weights is None else as_weights(weights, len(cells.of_rows))
    events = cells.periods - cells.cohorts
    labels = {step: timeline.name_step(step) for step in {*cells.cohorts, *cells.periods}}
    return {
        "event": events,
        "cohort": cells.cohorts,
        "period": cells.periods,
        "mass": np.bincount(cells.of_rows + 1, weights)[1:].astype(float),
        "names": {
            "event": [str(event) for event in events],
            "cohort": [labels[step] for step in cells.cohorts],
            "period": [labels[step] for step in cells.periods],
        },
    }


def _for_prediction(cohorts: Cohorts, comparison: str) -> dict[str, Any]:
    clock = cohorts.timeline.clock
    return {
        "comparison": comparison,
        "units": plain_labels(cohorts.timeline.labels),
        "starts": cohorts.starts,
        "waves": plain_labels(np.asarray(clock.waves)),
        "steps": clock.steps,
    }


def cell_columns(cells: dict[str, Any], data: Any, rows: Array, unit: Any, time: Any) -> Array:
    """New rows' cells, by the cohorts of the fit. A row is NaN where its cell is not known.

    Where the frame says that a row is not treated, it gets no effect.
    """
    starts = np.append(cells["starts"], np.inf)[find_levels(unit, cells["units"])]
    steps = cells["steps"][find_levels(time, cells["waves"])]
    columns = (starts[:, None] == cells["cohort"]) & (steps[:, None] == cells["period"])
    after = steps >= starts
    needs_cell = after
    if cells["comparison"] == "never":
        needs_cell = np.isfinite(starts) & (steps != starts - 1)
    unknown = needs_cell & ~columns.any(axis=1)

    frame = Frame(data)
    if cells["column"] in frame.names:
        column = frame.column(cells["column"], "").iloc[rows]
        if cells["kind"] == "treated":
            treated = read_treated(column, cells["column"])
            untreated = after & (treated <= 0)
            unknown |= (treated > 0) & ~after
        else:
            codes, cohorts = column.factorize()
            never = [is_never_code(cohort, cells["waves"]) for cohort in cohorts]
            untreated = after & np.array([*never, True])[codes]
        columns[untreated] = False
        unknown &= ~untreated
    return np.where(unknown[:, None], np.nan, columns)
