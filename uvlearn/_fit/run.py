"""The whole fit: inputs, moments, covariance, degrees of freedom."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from .._covariance.base import Covariance
from .._covariance.base_pooled import explain_lost_precision
from .._covariance.table import METHODS
from .._effects.layout import Layout
from .._engines.given import Given
from .._inference.dof import fit_reference
from .._inference.estimates import Inference
from .._inputs.data import Data
from .._inputs.intersections import Intersections
from .._inputs.lookalikes import label_cautions
from .._moments.panel import RepeatedCellError
from .._moments.second_read import Need, Reading, second_read
from .._moments.sums import Moments
from .._regression.dummies import read_with_dummies
from .._regression.first_read import FirstRead, first_read
from .._routes import WaveSolver
from .._time.merging import merging_cautions
from .._typing import asked_for
from .choice import Choice
from .dummies import as_columns, takes_levels, with_columns, with_levels
from .plan import dummy_terms, plan_layout, plan_reading, plan_route, sums_by_cluster
from .precision import find_cancellation
from .problem import Problem

K = TypeVar("K")


class Read(NamedTuple):
    moments: Moments
    choice: Choice  # with "auto" settled
    reading: Reading
    cautions: list[str]


class _Laid(NamedTuple):
    """A problem's rows as the passes see them."""

    data: Data
    layout: Layout | None
    has_levels: bool  # whether its dummies are absorbed, and not columns


class Shared(NamedTuple):
    """What several methods make of one problem."""

    data: Data  # as the first read saw them
    first: FirstRead
    moments: list[tuple[Moments, dict[str, Choice]]]  # with the settled choices that share them
    refusals: dict[str, str]
    cautions: list[str]


def regress(data: Data, intercept: bool, n_tested_levels: int = 0) -> FirstRead:
    """The coefficients and the effects alone."""
    return first_read(data, intercept, plan_layout(data, n_tested_levels))


def read_problem(
    problem: Problem,
    choice: Choice,
    psd: bool = False,
    tests: bool = True,
    extra: Need = Need.NOTHING,
) -> Read:
    """Every pass over the rows. Each refusal comes as early as it can."""
    choice.check(problem.data)
    laid = _lay_out(problem, takes_levels(problem.dummies, choice, psd))
    data = laid.data
    if tests:
        choice.check_layout(data, laid.layout)
    first = _first(problem, laid, sums_by_cluster(data, choice) and not laid.has_levels)
    choice = choice.resolve(data, first)
    if tests:
        choice.check_size(first, dummy_terms(first.layout, choice))
    moments, reading = _finish(problem, laid, first, [choice] if tests else [], extra)
    merged = first.waves if Need.WAVES in reading.needs else None
    cautions = doubt_labels(data, first)
    cautions += _doubt_precision(first, [(moments, choice)] if tests else [])
    cautions += merging_cautions(data.names.time, merged, first.wave_order)
    return Read(moments, choice, reading, cautions)


def read_together(problem: Problem, choices: dict[str, Choice], psd: bool) -> Shared:
    """The methods share their reads. One that cannot take the problem stands aside."""
    found: list[tuple[Moments, dict[str, Choice]]] = []
    refusals: dict[str, str] = {}
    by_route = _grouped(choices, partial(takes_levels, problem.dummies, psd=psd))
    for as_levels, alike in by_route.items():
        laid = _lay_out(problem, as_levels)
        first = _first(problem, laid, by_cluster=False)
        able = {}
        for label, choice in alike.items():
            try:
                choice.check_layout(laid.data, laid.layout)
                settled = choice.resolve(laid.data, first)
                settled.check_size(first, dummy_terms(laid.layout, settled))
            except ValueError as refusal:
                refusals[label] = str(refusal)
            else:
                able[label] = settled
        for group in _grouped(able, partial(dummy_terms, laid.layout)).values():
            while group:
                try:
                    found.append((_finish(problem, laid, first, list(group.values()))[0], group))
                    break
                except RepeatedCellError as refusal:
                    parts = _grouped(group, lambda c: Need.PANEL in METHODS[c.cov_type].needs)
                    refusals |= dict.fromkeys(parts[True], str(refusal))
                    group = parts.get(False, {})
    cautions = doubt_labels(laid.data, first)
    fits = [(moments, choice) for moments, group in found for choice in group.values()]
    cautions += _doubt_precision(first, fits)
    return Shared(laid.data, first, found, refusals, cautions)


def _doubt_precision(first: FirstRead, fits: list[tuple[Moments, Choice]]) -> list[str]:
    pooled = [(moments, c.cov_type) for moments, c in fits if METHODS[c.cov_type].pools]
    cause = find_cancellation(first) if pooled else None
    if cause is None:
        return []
    labels = [
        METHODS[cov_type].label
        for moments, cov_type in pooled
        if plan_route(moments, cov_type).wave_solver != WaveSolver.EXPLICIT
    ]
    return [explain_lost_precision(", ".join(dict.fromkeys(labels)), cause)] if labels else []


def _grouped(choices: dict[str, Choice], key: Callable[[Choice], K]) -> dict[K, dict[str, Choice]]:
    groups: dict[K, dict[str, Choice]] = {}
    for label, choice in choices.items():
        groups.setdefault(key(choice), {})[label] = choice
    return groups


def _lay_out(problem: Problem, as_levels: bool) -> _Laid:
    data = problem.data
    if problem.dummies is not None:
        if as_levels and (absorbed := with_levels(data, problem.dummies)):
            return _Laid(*absorbed, has_levels=True)
        data = with_columns(data, problem.dummies)
    return _Laid(data, plan_layout(data), has_levels=False)


def _first(problem: Problem, laid: _Laid, by_cluster: bool) -> FirstRead:
    first = first_read(laid.data, problem.intercept, laid.layout, by_cluster)
    if problem.unbounded is not None:
        first = first._replace(fit=replace(first.fit, unbounded=problem.unbounded))
    if laid.has_levels:
        return first._replace(design=replace(first.design, tests_levels=True))
    return first


def _finish(
    problem: Problem,
    laid: _Laid,
    first: FirstRead,
    choices: Sequence[Choice],
    extra: Need = Need.NOTHING,
) -> tuple[Moments, Reading]:
    """The second read, for choices that all need the same terms as dummies."""
    data = laid.data
    terms = dummy_terms(first.layout, choices[0]) if choices else ()
    if terms:
        data, first = read_with_dummies(data, first, terms)
    reading = plan_reading(data, first, choices, extra, dummies=bool(terms))
    moments = second_read(data, first, reading)
    if laid.has_levels:
        dummies = asked_for(problem.dummies)
        on_others = partial(regress, intercept=False, n_tested_levels=len(dummies.levels.values))
        moments = as_columns(problem.data, dummies, first, moments, on_others)
    return moments, reading


def doubt_labels(data: Data, first: FirstRead) -> list[str]:
    """The first read has collected the distinct labels, so this costs nothing by row."""
    names = data.names
    clusterings = data.source.labels if isinstance(data.source, Intersections) else None
    columns = list(zip(names.groups, clusterings or [first.design.labels], strict=False))
    if names.time is not None and first.waves is not None:
        columns.append((names.time, first.waves))
    if first.layout is not None:
        columns += zip(names.absorb, first.layout.sums.labels, strict=False)
    return label_cautions(columns)


def infer(given: Given, choices: Sequence[Choice], psd: bool) -> list[Inference]:
    """From the moments alone. Choices that differ only in their d.f. share one covariance."""
    covariances: dict[str, Covariance] = {}
    inferences = []
    for choice in choices:
        method = METHODS[choice.cov_type]
        if choice.cov_type not in covariances:
            route = plan_route(given.moments, choice.cov_type)
            build = Covariance if route.engine is None else method.builds[route.engine]
            covariances[choice.cov_type] = build(given, route)
        covariance = covariances[choice.cov_type]
        reference = fit_reference(choice.dof, covariance, method.clustered)
        inferences.append(Inference(method.label, covariance, reference, psd))
    return inferences
