"""Several methods on one data set, as comparisons and size studies need them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from .._covariance.table import METHODS
from .._engines.given import Given
from .._engines.wave_system import KnownSystems
from .._fit.choice import Choice, default_dof
from .._fit.problem import Problem
from .._fit.run import Shared, infer, read_together
from .._inference.bootstrap import KINDS, check_bootstrap
from .._inference.contrasts import Contrasts
from .._inference.dof import RULES
from .._inference.estimates import Inference
from .._inputs import Data
from .._model.specification import Use
from .._regression.fit import Fit
from .arguments import Subject

PAPER_NAMES = {"STATA": Choice("cr1", "clusters"), "LZIK": Choice("cr2", "ik")}
PAPER_METHODS = (*PAPER_NAMES, *(f"UV{kind}(RV{rule})" for kind in "123" for rule in "01"))


@dataclass(frozen=True)
class Candidate:
    choice: Choice
    bootstrap: str | None = None  # its kind, where the choice only supplies the sums


@dataclass(frozen=True)
class Results:
    fit: Fit
    inferences: dict[str, Inference | str]  # or why the method refused the problem
    choices: dict[str, Choice]  # of those that did not, with "auto" settled
    shared: Shared


def default_methods(data: Data) -> list[str]:
    if not data.has_groups and data.names.from_formula:
        return ["hc0", "hc1", "hc2", "hc3"]
    if data.two_way:
        return ["cr1", "cr3"]
    blends = ["blend", "scaled_blend"] if data.has_time else ["blend"]
    if data.sampling:
        return ["STATA", "cr2", "uv1/rv0", "uv1/rv1", *blends]
    return [*PAPER_METHODS, "panel", *blends] if data.has_time else [*PAPER_METHODS, *blends]


def read_methods(methods: Iterable[str] | None, data: Data) -> dict[str, Candidate]:
    """Names such as "STATA", "cr3", "uv1/rv0" or "UV1(RV0)", under the labels of the results."""
    names = default_methods(data) if methods is None else methods
    candidates = dict(
        _read_method(str(name), data) for name in ([names] if isinstance(names, str) else names)
    )
    if not candidates:
        raise ValueError("methods is empty.")
    named = [METHODS.get(candidate.choice.cov_type) for candidate in candidates.values()]
    if not data.has_groups and any(method and method.clustered for method in named):
        raise ValueError("groups is None, but clustered standard errors need a cluster per row.")
    return candidates


def _read_method(name: str, data: Data) -> tuple[str, Candidate]:
    kind = "wcr-s" if name.lower() == "bootstrap" else name.lower()
    if kind in KINDS:
        check_bootstrap(data.two_way, exact=True)
        return kind.upper(), Candidate(PAPER_NAMES["STATA"], kind)
    cov_type, _, dof = re.sub(r"\((.*)\)$", r"/\1", name).lower().partition("/")
    choice = PAPER_NAMES.get(name.upper(), Choice(cov_type.replace(" ", "_"), dof or "auto"))
    if choice.cov_type == "auto":
        choice.check(data)
        return name.lower(), Candidate(choice)
    if choice.cov_type not in METHODS:
        raise ValueError(
            f"methods has {name!r}. Each is 'auto', 'STATA', 'LZIK', 'bootstrap' or a kind such "
            f"as 'wcr-c', or one of {', '.join(map(repr, METHODS))} with an optional d.f. rule as "
            "in 'uv1/rv0'."
        )
    choice.check(data)
    if choice.dof == "auto":
        choice = Choice(choice.cov_type, default_dof(choice.cov_type, data))
    label = f"{METHODS[choice.cov_type].label}({RULES[choice.dof]})"
    known = (name for name, other in PAPER_NAMES.items() if other == choice and not data.two_way)
    return next(known, label), Candidate(choice)


def run_methods(
    subject: Subject,
    problem: Problem,
    candidates: dict[str, Candidate],
    contrasts: Contrasts,
    systems: KnownSystems,
) -> Results:
    """`problem` is the subject's, or a draw of it. Each inference can test the `contrasts`."""
    if any(candidate.bootstrap for candidate in candidates.values()):
        subject.specification.require(Use.BOOTSTRAP)
    problem = subject.specification.least_squares(problem)
    psd = bool(subject.options.psd)
    shared = read_together(problem, {label: c.choice for label, c in candidates.items()}, psd)
    if not shared.moments and problem.dummies is not None:
        raise ValueError(" ".join(dict.fromkeys(shared.refusals.values())))
    fit = shared.first.fit if problem.dummies is None else shared.moments[0][0].fit
    subject.specification.check(problem, fit)
    found: dict[str, Inference | str] = dict(shared.refusals)
    settled: dict[str, Choice] = {}
    for moments, choices in shared.moments:
        given = Given(moments, problem.data.names, problem.data.n_threads, systems)
        inferences = infer(given.testing(contrasts.weights), list(choices.values()), psd)
        found.update(zip(choices, inferences, strict=True))
        settled |= choices
    layout = shared.first.layout
    for label in (label for label, candidate in candidates.items() if candidate.bootstrap):
        try:
            check_bootstrap(problem.data.two_way, layout is None or layout.is_exact())
        except ValueError as refusal:
            found[label] = str(refusal)
    return Results(fit, {label: found[label] for label in candidates}, settled, shared)
