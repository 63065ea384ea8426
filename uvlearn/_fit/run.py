"""Reading the data once for all the chosen methods, and building each one's inference."""

from collections.abc import Sequence

from .._covariance.base import Covariance
from .._covariance.table import METHODS
from .._effects.layout import read_layout
from .._engines.given import Given
from .._inference.dof import fit_reference
from .._inference.estimates import Inference
from .._inputs import Data
from .._inputs.waves import merging_cautions
from .._moments.second_read import Need, second_read
from .._moments.sums import Moments
from .._regression.dummies import read_with_dummies
from .._regression.first_read import FirstRead, first_read
from .choice import Choice


def read_moments(
    data: Data, fit_intercept: bool, choice: Choice, tests: bool = True, extra: Need = Need.NOTHING
) -> tuple[Moments, Choice, list[str]]:
    """The moments that one choice needs, that choice with "auto" settled, and any warnings."""
    choice.check(data)
    layout = read_layout(data)
    if tests:
        choice.check_layout(data, layout)
    first = first_read(data, fit_intercept, layout, _may_read_once(choice, data))
    choice = choice.resolve(data, first)
    if not tests:
        return second_read(data, first, Need.NOTHING), choice, []
    choice.check_size(first)
    merged = first.waves if Need.WAVES in METHODS[choice.cov_type].needs else None
    cautions = merging_cautions(data.names.time, merged, first.wave_order)
    return finish_moments(data, first, [choice], extra), choice, cautions


def _may_read_once(choice: Choice, data: Data) -> bool:
    """Whether each cluster's Gram matrix is likely to be all that the choice needs."""
    if not data.has_groups or data.two_way or data.sampling or choice.dof == "rv1":
        return False
    if choice.cov_type in ("auto", "blend"):
        return not data.has_time
    return choice.cov_type in ("cr2", "cr3")


def finish_moments(
    data: Data, first: FirstRead, choices: Sequence[Choice], extra: Need = Need.NOTHING
) -> Moments:
    """For choices that all need dummies, or none of which does."""
    if first.layout is not None and any(choice.needs_dummies(first) for choice in choices):
        data, first = read_with_dummies(data, first, first.layout)
    needs = extra if first.design.rank else Need.NOTHING
    if first.design.has_inference:
        for choice in choices:
            needs |= choice.needs(data, first)
    return second_read(data, first, needs)


def infer(given: Given, choices: Sequence[Choice], psd: bool) -> list[Inference]:
    """Choices that differ only in their d.f. share one covariance estimate."""
    covariances = {name: _build(name, given) for name in {choice.cov_type for choice in choices}}
    inferences = []
    for choice in choices:
        method, covariance = METHODS[choice.cov_type], covariances[choice.cov_type]
        reference = fit_reference(choice.dof, covariance, method.clustered)
        inferences.append(Inference(method.label, covariance, reference, psd))
    return inferences


def _build(cov_type: str, given: Given) -> Covariance:
    method = METHODS[cov_type]
    if not given.moments.design.has_inference:
        return Covariance(given)
    if given.moments.two_way is not None and method.two_way is not None:
        return method.two_way(given)
    return method.build(given)
