"""The model of staggered adoption."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from .._exceptions import check_option, warn
from .._fit.problem import Problem
from .._formula.design import Request
from .._formula.frames import Frame
from .._formula.specification import FormulaSpecification, Prepared
from .._inference.contrasts import Contrasts
from .._model.fitted import Fitted
from .._model.prediction import Predictor
from .._model.specification import NewRows, Options, Use
from .._model.statistics import Described
from .._regression.fit import Fit
from .._typing import Array, asked_for
from .._wording import Note, list_names, plain_notes
from .averages import without_each_cluster
from .cells import CellTable
from .design import FEWER_EFFECTS, TRENDS, evaluate_staggered
from .notes import lead_notes, subgroup_notes
from .prediction import NO_CELL, UNKNOWN, find_cells


@dataclass(frozen=True, eq=False)
class Staggered(FormulaSpecification):
    kind = "did"
    supports = frozenset(
        {
            Use.BOOTSTRAP,
            Use.DIAGNOSTICS,
            Use.COMPARE,
            Use.SIZE_STUDY,
            Use.STRUCTURE_TEST,
            Use.POWER_STUDY,
            Use.RANDOMIZATION_TEST,
        }
    )
    reasons: ClassVar = {Use.AVERAGE_EFFECT: "sets a variable of the formula. Use average()."}
    labels: ClassVar = (*FormulaSpecification.labels, "treated", "cohort", "subgroups")

    comparison: str = "never"
    anticipation: int = 0
    cells: CellTable | None = None

    @property
    def table(self) -> CellTable:
        return asked_for(self.cells)

    def request(self, formula: Any, data: Any, labels: dict[str, Any]) -> Request:
        check_option("comparison", self.comparison, ["never", "not_yet"])
        steps = self.anticipation
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 0:
            raise ValueError(
                f"anticipation must be a whole number of steps, from 0; got {steps!r}."
            )
        if (labels["treated"] is None) == (labels["cohort"] is None):
            raise ValueError(
                "Pass one of treated=, a column that is true from adoption on, and cohort=, each "
                "unit's first treated period."
            )
        if labels["unit"] is None or labels["time"] is None:
            raise ValueError("did needs unit= and time=, the columns that say who and when.")
        return super().request(formula, data, labels)

    def prepare(self, request: Request, namespace: Mapping[str, Any], options: Options) -> Prepared:
        steps = int(self.anticipation)
        found, table, dummies = evaluate_staggered(request, self.comparison, steps, namespace)
        problem = replace(found.problem(options), dummies=dummies)
        if len(problem.data.names.groups) == 1:
            table = replace(table, cluster_mass=_cluster_mass(problem))
        return Prepared(replace(self, recipe=found.recipe, cells=table), problem)

    def check(self, problem: Problem, fit: Fit) -> None:
        """A dropped cell would silently become the reference of the others."""
        kept = fit.kept[: len(self.table.event)]
        if kept.all():
            return
        lost = [problem.data.names.features[j] for j in np.flatnonzero(~kept)]
        has_trends = any(basis.factor == 0 for basis in problem.data.slopes)
        remedy = TRENDS if has_trends else FEWER_EFFECTS
        raise ValueError(f"The data do not identify {list_names(lost, 6)}. {remedy}")

    def predict(self, fitted: Fitted, new: NewRows, predictor: Predictor) -> Array:
        table = self.table
        count = len(table.event)
        of_controls = replace(predictor, coef=predictor.coef[..., count:], redundancies=None)
        if not len(new.rows):
            return of_controls(new.X, None)
        names = fitted.names.absorb[:2]
        if not set(names) <= new.absorb.keys():
            raise ValueError(
                f"A prediction needs the columns {list_names(names)} among its effects."
            )
        frame = Frame(new.data)
        time = new.absorb[names[1]]
        if table.time is not None and table.subgroup is not None:
            time = frame.column(table.time["name"], "The model's time is").iloc[new.rows]
        cells = find_cells(table, frame, new.rows, new.absorb[names[0]], time)
        effects = predictor.coef.T[cells.clip(0)]
        effects[cells == NO_CELL] = 0
        effects[cells == UNKNOWN] = np.nan
        return of_controls(new.X, new.absorb) + effects

    def describe(self, fitted: Fitted, confidence_level: float) -> Described:
        found = super().describe(fitted, confidence_level)
        is_never = self.table.comparison == "never"
        own: dict[str, Any] = {"comparison": "never treated" if is_never else "not yet treated"}
        options = {"anticipation": self.table.anticipation, "subgroups": self.table.subgroup_name}
        own |= {key: str(value) for key, value in options.items() if value}
        return replace(found, usual=[usual | own for usual in found.usual])

    def notes(self, fitted: Fitted, contrasts: Contrasts) -> list[Note]:
        found = lead_notes(fitted, self.table, contrasts.weights)
        return plain_notes(found + subgroup_notes(self.table, contrasts))

    def without_each_cluster(self, fitted: Fitted, contrast: Contrasts) -> Array:
        if contrast.on_aliases is None or not contrast.on_aliases.any():
            return contrast.weights
        if self.table.cluster_mass is None:
            warn(
                [
                    "This model was saved without each cluster's share of the cells, so the "
                    "estimates without a cluster keep the shares of all. Fit it again."
                ]
            )
            return contrast.weights
        return without_each_cluster(self.table, contrast, fitted.names.aliases)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"cells": dict(vars(self.table))}

    @classmethod
    def load(cls, state: dict[str, Any]) -> Self:
        table = CellTable(**state["cells"])
        own = {"cells": table, "comparison": table.comparison, "anticipation": table.anticipation}
        return super().load(state | own)


def _cluster_mass(problem: Problem) -> tuple[Array, Array, Array]:
    block = problem.data.block
    dummies = asked_for(problem.dummies)
    (rows,) = (dummies.of_rows >= 0).nonzero()
    weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
    places = block.clusters.codes[rows].astype(np.int32), dummies.of_rows[rows].astype(np.int32)
    table = sparse.csr_array((weights, places), (len(block.clusters.values), len(dummies.places)))
    return table.data, table.indices, table.indptr
