"""From a formula and a staggered treatment to the arguments of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.dummies import Dummies
from .._formula.design import FormulaData, Request, evaluate
from .._formula.frames import missing_rows, simplify
from .._formula.labels import Argument, combine
from .._formula.lags import read_time
from .._inputs import encode
from .._inputs.plain import plain_label, plain_labels
from .._time.calendar import remember
from .._time.dates import show_period
from .adoption import Timeline, read_cohorts, read_treatment
from .averages import KINDS, OVERALL, named_averages
from .cells import Cells, CellTable
from .cohorts import Cohorts, Subgroups
from .identification import Unidentified, find_unidentified

TRENDS = 'Trends by unit need comparison="not_yet", and two periods before adoption in each cohort.'
FEWER_EFFECTS = (
    "Each period, and each level of any further effects, needs untreated rows. Drop the periods "
    "or units that have none, or absorb fewer effects."
)


def evaluate_staggered(
    request: Request, comparison: str, anticipation: int, namespace: Mapping[str, Any]
) -> tuple[FormulaData, CellTable, Dummies]:
    given = dict(request.given)
    unit = given["unit"]
    time = given["time"]
    timeline = _read_timeline(unit, time, request.frame.n_rows)
    doubts = timeline.doubts()
    kind = "treated" if "treated" in given else "cohort"
    ((name, (column, *_)),) = given[kind].items()
    adoption = (read_treatment if kind == "treated" else read_cohorts)(timeline, column, name)
    given.pop("cohort", None)  # a missing one is no missing value

    subgroups = None
    periods = time
    if "subgroups" in given:
        subgroups = _read_subgroups(timeline, given["subgroups"])
        parts = [*given["subgroups"][subgroups.name], *time[timeline.calendar.name]]
        periods = {f"{subgroups.name}^{timeline.calendar.name}": parts}
    given.setdefault("groups", unit)
    given["absorb"] = unit | periods | given.get("absorb", {})
    effects = [[str(part.name) for part in parts] for parts in given["absorb"].values()]
    request = replace(request, given=given, effects=effects)

    cohorts = Cohorts(timeline, adoption.starts, subgroups, anticipation)
    try:
        found, cells = _identified_sample(request, cohorts, comparison, namespace)
    except ValueError as error:  # what is in doubt may be the cause
        error.args = (" ".join([str(error), *adoption.cautions]),)
        raise
    table = _tabulate(cells, cohorts, comparison, found.columns["sample_weight"], kind, name)
    cautions = doubts + adoption.cautions + cohorts.cautions()
    cautions += _baseline_cautions(cells, found, timeline.calendar.name)
    found = _with_cells(table, found, cautions, cohorts.describe(comparison))
    return found, table, cells.as_levels()


def _identified_sample(
    request: Request, cohorts: Cohorts, comparison: str, namespace: Mapping[str, Any]
) -> tuple[FormulaData, Cells]:
    """Dropping rows changes what the terms see, so they are evaluated again."""
    doubts: list[str] = []  # of the terms on the whole sample, as they may be why rows are lost
    while True:
        try:
            found = evaluate(request, namespace, cohorts.narrow)
            doubts = doubts or found.names.cautions
            cells = Cells(cohorts, comparison)
            lost = _lost_rows(found, cells, cohorts)
        except ValueError as error:
            error.args = (" ".join([str(error), *doubts]),)
            raise
        if not lost:
            return replace(found, names=found.names.with_cautions(doubts)), cells
        absorb = found.columns["absorb"]
        remedy = (
            TRENDS if next(iter(absorb)) in absorb.slopes else "Their effect is not identified."
        )
        for rows, reason, kind in lost:
            units = cohorts.timeline.name_units(cells.units[rows])
            cohorts.exclude(cohorts.rows[rows], reason, f"They are of {units}. {remedy}", kind)


def _lost_rows(found: FormulaData, cells: Cells, cohorts: Cohorts) -> list[Unidentified]:
    if not (cells.steps >= cohorts.onsets[cells.units] + cohorts.anticipation).any():
        raise ValueError(
            " ".join(["No treated row is left.", *cohorts.cautions()])
            + ("" if cohorts.cautions() else " Check the outcome for missing values.")
        )
    cells.check_references()
    return find_unidentified(cells, found.columns["absorb"], found.X, found.names.features)


def _read_timeline(unit: Argument, time: Argument, n_rows: int) -> Timeline:
    ((unit_name, parts),) = unit.items()
    ((time_name, (column, *others)),) = time.items()
    if others:
        raise ValueError(f"time must be one column; got {time_name!r}.")
    calendar = read_time(column, time_name)
    known = calendar.codes >= 0
    for blank in map(missing_rows, parts):
        known &= True if blank is None else ~blank
    if not known.any():
        raise ValueError(f"No rows are left: none has both {unit_name} and {time_name}.")
    labels = encode(combine([part[known] for part in parts], "unit"), "unit")
    units = np.full(n_rows, -1)
    units[known] = labels.codes
    return Timeline(units, labels.values, calendar, unit_name)


def _read_subgroups(timeline: Timeline, subgroups: Argument) -> Subgroups:
    ((name, parts),) = subgroups.items()
    known = timeline.units >= 0
    for blank in map(missing_rows, parts):
        known &= True if blank is None else ~blank
    labels = encode(combine([simplify(part[known]) for part in parts], "subgroups"), "subgroups")
    by_row = np.zeros(len(known))
    by_row[known] = labels.codes
    of_units, varying = timeline.of_units(by_row, known)
    if len(varying):
        raise ValueError(
            f"{name!r} varies within {timeline.name_units(varying)}, but a unit has one subgroup. "
            f"Use its value before adoption, or make it part of the unit, as in "
            f"unit=[{timeline.unit_name!r}, {name!r}]."
        )
    if name in KINDS:
        raise ValueError(f"{name!r} is the name of a kind of average. Rename that column.")
    shown = [show_period(plain_label(label)) for label in labels.values.tolist()]
    return Subgroups(name, np.nan_to_num(of_units, posinf=0).astype(np.int64), shown)


def _tabulate(
    cells: Cells, cohorts: Cohorts, comparison: str, weights: Any, kind: str, column: str
) -> CellTable:
    calendar = cohorts.timeline.calendar
    starts = cells.onsets + cohorts.anticipation
    events = cells.periods - starts
    labels = {step: calendar.name_step(step) for step in {*starts, *cells.periods}}
    names = {
        "event": [str(event) for event in events],
        "cohort": [labels[step] for step in starts],
        "period": [labels[step] for step in cells.periods],
    }
    subgroups = cohorts.subgroups
    if subgroups is not None:
        names["subgroup"] = [subgroups.labels[group] for group in cells.subgroups]
    return CellTable(
        event=events,
        cohort=starts,
        period=cells.periods,
        mass=np.bincount(cells.of_rows + 1, weights)[1:].astype(float),
        names=names,
        comparison=comparison,
        kind=kind,
        column=column,
        units=plain_labels(cohorts.timeline.labels),
        starts=cohorts.onsets + cohorts.anticipation,
        waves=plain_labels(np.asarray(calendar.waves)),
        steps=calendar.steps,
        subgroup=None if subgroups is None else cells.subgroups,
        subgroup_name="" if subgroups is None else subgroups.name,
        subgroup_of_units=None if subgroups is None else subgroups.of_units,
        anticipation=cohorts.anticipation,
        references=cells.references(),
        lone_units=cells.lone_units(),
        time=remember(calendar),
    )


def _baseline_cautions(cells: Cells, found: FormulaData, time: str) -> list[str]:
    X = found.X
    by_unit = np.zeros((cells.units.max() + 1, X.shape[1]))
    by_unit[cells.units] = X
    constant = (by_unit[cells.units] == X).all(axis=0)
    return [
        f"{name!r} is constant within units, so their effects absorb it. To let its effect differ "
        f"between periods, take it out of the terms, and write {time}[{name}] after the |."
        for name in [found.names.features[j] for j in np.flatnonzero(constant)[:1]]
    ]


def _with_cells(
    table: CellTable, found: FormulaData, cautions: list[str], remarks: list[str]
) -> FormulaData:
    """With the cells named before the controls."""
    pairs = zip(table.names["cohort"], table.names["period"], strict=True)
    features = [f"cohort::{cohort}:period::{period}" for cohort, period in pairs]
    if table.subgroup is not None:
        pairs = zip(table.names["subgroup"], features, strict=True)
        features = [f"{table.subgroup_name}::{label}:{cell}" for label, cell in pairs]
    controls = found.names.features
    count = len(features)
    aliases = named_averages(table, count + len(controls) + 1)
    if taken := sorted(aliases.keys() & set(controls)):
        raise ValueError(f"{taken[0]!r} is the name of an average effect. Rename that control.")
    names = replace(
        found.names,
        features=features + controls,
        terms={term: [count + j for j in js] for term, js in found.names.terms.items()},
        cautions=list(dict.fromkeys(cautions + found.names.cautions)),
        remarks=remarks,
        aliases=aliases,
        shown=[OVERALL, *controls],
    )
    categorical = [count + j for j in found.categorical]
    recipe = replace(found.recipe, events={})
    return replace(found, names=names, categorical=categorical, recipe=recipe)
