"""The whole fit: inputs, moments, covariance, degrees of freedom."""

from collections.abc import Sequence
from typing import NamedTuple

from .._covariance.base import Covariance
from .._covariance.table import METHODS
from .._engines.given import Given
from .._inference.dof import fit_reference
from .._inference.estimates import Inference
from .._inputs.data import Data
from .._inputs.intersections import Intersections
from .._inputs.lookalikes import label_cautions
from .._moments.second_read import Need, Reading, second_read
from .._moments.sums import Moments
from .._regression.dummies import read_with_dummies
from .._regression.first_read import FirstRead, first_read
from .._time.merging import merging_cautions
from .choice import Choice
from .plan import dummy_terms, plan_layout, plan_reading, plan_route, sums_by_cluster


class Read(NamedTuple):
    moments: Moments
    choice: Choice  # with "auto" settled
    reading: Reading
    cautions: list[str]


def read_moments(
    data: Data, fit_intercept: bool, choice: Choice, tests: bool = True, extra: Need = Need.NOTHING
) -> Read:
    """Every pass over the rows. Each refusal comes as early as it can."""
    choice.check(data)
    layout = plan_layout(data)
    if tests:
        choice.check_layout(data, layout)
    first = first_read(data, fit_intercept, layout, sums_by_cluster(data, choice))
    return finish_read(data, first, choice.resolve(data, first), tests, extra)


def finish_read(data: Data, first: FirstRead, choice: Choice, tests: bool, extra: Need) -> Read:
    """All after the first read, for a choice that is settled."""
    if tests:
        choice.check_size(first, dummy_terms(first.layout, choice))
    moments, reading = finish_moments(data, first, [choice] if tests else [], extra)
    merged = first.waves if Need.WAVES in reading.needs else None
    cautions = doubt_labels(data, first)
    cautions += merging_cautions(data.names.time, merged, first.wave_order)
    return Read(moments, choice, reading, cautions)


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


def finish_moments(
    data: Data, first: FirstRead, choices: Sequence[Choice], extra: Need = Need.NOTHING
) -> tuple[Moments, Reading]:
    """The second read, for choices that all need the same terms as dummies."""
    terms = dummy_terms(first.layout, choices[0]) if choices else ()
    if terms:
        data, first = read_with_dummies(data, first, terms)
    reading = plan_reading(data, first, choices, extra, dummies=bool(terms))
    return second_read(data, first, reading), reading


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
