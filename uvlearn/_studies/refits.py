"""One model, fitted again under other assignments of its treatment."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._covariance.table import METHODS
from .._exceptions import check_draws
from .._fit.condensed import condense
from .._fit.problem import Problem
from .._formula.dependence import is_row_by_row, variables_of
from .._formula.frames import simplify
from .._formula.new_rows import design_for
from .._formula.specification import recipe_of
from .._inference.bootstrap import draw_seed
from .._inference.contrasts import Contrasts
from .._model.specification import Use
from .._moments.distinct import read_distinct
from .._moments.second_read import Need
from .._staggered.specification import Staggered
from .._typing import Array, asked_for
from .._wording import list_names
from .arguments import FormulaSubject, Subject
from .assignments import Assignments
from .candidates import Candidate, read_methods, run_methods

# Up to this many values of the treatment, the columns for each are made once.
MOST_VALUES = 16


class Tested(NamedTuple):
    """For each outcome and method, with NaN where there is no answer."""

    estimate: Array  # (m, methods)
    stderr: Array
    df: Array
    notes: list[str]


class _Columns(NamedTuple):
    """A problem, with its columns for every value of the treatment."""

    problem: Problem
    rows: Array  # those of the frame whose treatments its rows have
    varying: Array  # the columns that depend on the treatment
    by_value: Array  # (values, n, varying)
    effect: Array  # (n,)


class Refits:
    """The draws of a randomisation test or a power study. Each can be made again."""

    def __init__(
        self,
        use: Use,
        source: FormulaSubject,
        treatment: str,
        strata: Any,
        contrast: Any,
        methods: Iterable[str] | None = None,
    ) -> None:
        self._source = source
        self.real = real = source.prepare()
        data = real.problem.data
        parsed = source.request.parsed
        if data.two_way:
            raise ValueError(
                f"{use} takes one clustering: that by which the treatment is assigned."
            )
        if len(data.names.outcomes) > 1:
            raise ValueError(f"{use} takes one outcome. Run it for each.")
        given = source.request.given
        is_did = isinstance(real.specification, Staggered)
        used = {*given.get("treated", ()), *given.get("cohort", ())}
        used = (
            used if is_did else variables_of(parsed, parsed.terms) & {*source.request.frame.names}
        )
        if not isinstance(treatment, str) or treatment not in used:
            raise ValueError(
                f"treatment must name a column that the model has as a treatment, which is one of "
                f"{list_names(sorted(used))}; got {treatment!r:.60}."
            )
        self.treatment = treatment
        self.rows = self._rows_of(real.problem)
        fitted = np.full(source.request.frame.n_rows, is_did)
        fitted[self.rows] = True
        clusters = given.get("groups") or (given["unit"] if is_did else None)
        self.assignments = Assignments(source.request, clusters, treatment, strata, fitted)
        self._contrast = _choose_contrast(real, treatment) if contrast is None else contrast
        self.contrasts = real.contrasts(self._contrast)
        if len(self.contrasts.names) != 1:
            raise ValueError(f"{use} takes one contrast; got {list_names(self.contrasts.names)}.")
        real.options.choice.check(data)
        self.candidates = {"": Candidate(real.options.choice)}
        if methods is not None:
            self.candidates = read_methods(methods, data)
        if any(candidate.bootstrap for candidate in self.candidates.values()):
            raise ValueError(f"{use} needs a critical value, which the bootstrap does not have.")
        self._columns: _Columns | None = None
        self._every: list[Array] | None = None

    def _rows_of(self, problem: Problem) -> Array:
        return (
            np.arange(self._source.request.frame.n_rows) if problem.rows is None else problem.rows
        )

    def plan(
        self, n_draws: int, random_state: Any, keeps_outcome: bool, reassigns: bool = True
    ) -> int:
        """Settle the draws, and return how many there are.

        Where the outcome is kept, they are all the assignments if there are no more than `n_draws`.
        """
        check_draws(n_draws)
        self._seed = draw_seed(random_state)
        if not reassigns:
            return n_draws
        assignments = self.assignments
        if assignments.count == 1:
            raise ValueError(
                f"{self.treatment!r} is the same for each {assignments.unit} of a stratum, so "
                "there is no other way to assign it. Use strata that hold treated and untreated "
                "ones."
            )
        self._columns = self._make_columns()
        if self._columns is not None and keeps_outcome and self._needs_second_moments():
            self._columns = _condensed(self._columns)
        if keeps_outcome and assignments.count <= n_draws:
            self._every = list(assignments.every())
            return len(self._every)
        return n_draws

    @property
    def takes_every(self) -> bool:
        return self._every is not None

    def generator(self, draw: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, draw])

    def assignment(self, draw: int, rng: np.random.Generator | None = None) -> Array:
        if self._every is not None:
            return self._every[draw]
        return self.assignments.drawn(rng or self.generator(draw))

    @cached_property
    def effect(self) -> Array:
        """By row of the frame, what a constant effect is multiplied by; NaN for a category."""
        frame = self._source.request.frame
        specification = self.real.specification
        if isinstance(specification, Staggered):
            found = np.zeros(frame.n_rows)
            cells = asked_for(self.real.problem.dummies).of_rows
            found[self.rows] = np.append(specification.table.event >= 0, False)[cells]
            return found
        column = simplify(frame.column(self.treatment, ""))
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=0)
        return np.full(frame.n_rows, np.nan)

    def _make_columns(self) -> _Columns | None:
        """None where the formula must be evaluated again for each draw."""
        request = self._source.request
        problem = self.real.problem
        assignments = self.assignments
        parsed = request.parsed
        labels = {
            str(p.name) for given in request.given.values() for c in given.values() for p in c
        }
        labels |= variables_of(parsed, parsed.outcomes) | {*chain(*parsed.slopes.values())}
        is_simple = self.treatment not in labels and is_row_by_row(parsed, self.treatment)
        if not is_simple or len(assignments.values) > MOST_VALUES:
            return None
        recipe = replace(asked_for(recipe_of(self.real.specification)), batch_terms=[])
        X = problem.data.block.X
        designs = []
        for place in range(len(assignments.values)):
            column = assignments.column(np.full(request.frame.n_rows, place))
            frame = request.frame.with_column(self.treatment, column)
            try:
                design, _, rows = design_for(recipe, frame, None, self._source.namespace)
            except ValueError:  # which periods of i() have a column depends on who is treated
                return None
            if not np.isin(self.rows, rows).all():
                return None
            designs.append(design[np.searchsorted(rows, self.rows)])
        own = np.array(designs)[
            assignments.treatments(np.arange(len(assignments.strata)), self.rows), np.arange(len(X))
        ]
        if not np.allclose(own, X, 1e-9, 0):  # some term sees other rows than it did in the fit
            return None
        varying = np.flatnonzero(
            np.any([(design != designs[0]).any(axis=0) for design in designs], 0)
        )
        by_value = np.array([design[:, varying] for design in designs])
        return _Columns(problem, self.rows, varying, by_value, self.effect[self.rows])

    def _needs_second_moments(self) -> bool:
        """Whether the methods need nothing else of the rows in a cell."""
        data = self.real.problem.data
        if not self.real.specification.is_linear or data.sampling or data.slopes:
            return False
        for choice in (candidate.choice for candidate in self.candidates.values()):
            method = METHODS.get(choice.cov_type, METHODS["blend"])
            dof = method.default_dof if choice.dof == "auto" else choice.dof
            if not method.clustered or Need.PANEL in method.needs or dof == "rv1":
                return False
        return data.has_groups

    def test(
        self,
        assignment: Array | None,
        with_dof: bool,
        shifts: Array | None = None,
        outcomes: Array | None = None,
    ) -> Tested:
        """None is the real assignment, which alone gives notes and may raise.

        The outcomes are y less each of `shifts` times the effect; or else the (rows of the frame,
        m) `outcomes`; or else y.
        """
        try:
            subject, contrasts, rows, effect = self._reassigned(assignment)
            problem = subject.problem
            if shifts is not None:
                problem = problem.with_outcomes(problem.data.block.Y - effect[:, None] * shifts)
            elif outcomes is not None:
                problem = problem.with_outcomes(outcomes[rows])
            return self._test(subject, problem, contrasts, with_dof, assignment is None)
        except ValueError:
            if assignment is None:
                raise
            count = 1 if shifts is None else len(shifts)
            estimate, stderr, df = np.full((3, count, len(self.candidates)), np.nan)
            return Tested(estimate, stderr, df, [])

    def _reassigned(self, assignment: Array | None) -> tuple[Subject, Contrasts, Array, Array]:
        """The model and the contrast, and for its rows their places in the frame and `effect`."""
        if assignment is None:
            return self.real, self.contrasts, self.rows, self.effect[self.rows]
        columns = self._columns
        if columns is None:
            column = self.assignments.column(self.assignments.treatments(assignment))
            subject = self._source.prepare(self._source.request.with_column(self.treatment, column))
            rows = self._rows_of(subject.problem)
            return subject, subject.contrasts(self._contrast), rows, self.effect[rows]
        X = columns.problem.data.block.X.copy(order="F")
        places = self.assignments.treatments(assignment, columns.rows)
        X[:, columns.varying] = columns.by_value[places, np.arange(len(X))]
        subject = self.real._replace(problem=columns.problem.with_columns(X))
        return subject, self.contrasts, columns.rows, columns.effect

    def _test(
        self, subject: Subject, problem: Problem, contrasts: Contrasts, with_dof: bool, noted: bool
    ) -> Tested:
        results = run_methods(subject, problem, self.candidates, contrasts, {})
        shape = problem.data.block.Y.shape[1], len(self.candidates)
        found = Tested(*np.full((3, *shape), np.nan), [])  # type: ignore[call-arg]
        if noted:
            found.notes.extend(results.shared.data.names.cautions + results.shared.cautions)
            self.methods = [
                label or getattr(inference, "method", "")
                for label, inference in results.inferences.items()
            ]
        for place, inference in enumerate(results.inferences.values()):
            if isinstance(inference, str):
                if "" in self.candidates:
                    raise ValueError(inference)
                found.notes.append(inference)
                continue
            estimates = inference.examine(contrasts)
            estimates = inference.with_dof(estimates) if with_dof else estimates
            found.estimate[:, place] = (estimates.estimate - contrasts.constants)[:, 0]
            found.stderr[:, place] = estimates.stderr[:, 0]
            found.df[:, place] = estimates.df[:, 0]
            if noted:
                lasting = estimates.problems.min(axis=0, keepdims=True)
                found.notes.extend(inference.explain(contrasts.names, lasting))
        return found


def _choose_contrast(subject: Subject, treatment: str) -> Any:
    """The overall average of `did`, or else the treatment's own column."""
    names = subject.problem.data.names
    if names.shown is not None:
        return names.shown[0]
    parts = asked_for(recipe_of(subject.specification)).parts
    own = [
        name
        for name, factors in zip(names.features, parts, strict=True)
        if len(factors) == 1 and re.search(rf"(?<![\w.]){re.escape(treatment)}(?![\w.])", name)
    ]
    own = [treatment] if treatment in own else own
    if len(own) != 1:
        raise ValueError(
            f"{treatment!r} has no one coefficient. Pass as contrast= what to test, from "
            f"{list_names(names.features)}."
        )
    return own[0]


def _condensed(columns: _Columns) -> _Columns:
    problem = columns.problem
    block = problem.data.block
    n_values, _, n_varying = columns.by_value.shape
    fixed = np.setdiff1d(np.arange(block.X.shape[1]), columns.varying)
    effect = np.nan_to_num(columns.effect)
    whole = np.column_stack([block.Y, effect, *columns.by_value, block.X[:, fixed]])
    found = condense(replace(problem, rows=columns.rows), whole)
    if found is None:
        return columns
    few, values = found
    X = np.zeros((len(values), block.X.shape[1]))
    X[:, fixed] = values[:, 2 + n_values * n_varying :]
    by_value = values[:, 2 : 2 + n_values * n_varying].reshape(-1, n_values, n_varying)
    # A dummy that varies within cells no longer looks like one.
    dummies = {*problem.data.categorical, *np.flatnonzero(~read_distinct(block).continuous)}
    data = replace(few.data.with_rows(X=X, Y=values[:, :1].copy()), categorical=tuple(dummies))
    rows = asked_for(few.rows)
    return _Columns(
        replace(few, data=data), rows, columns.varying, by_value.swapaxes(0, 1), values[:, 1]
    )
