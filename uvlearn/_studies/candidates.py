"""Several methods on one data set, as comparisons and size studies need them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from .._covariance.table import METHODS
from .._engines.given import Given
from .._engines.wave_system import KnownSystems
from .._fit.choice import Choice, default_dof
from .._fit.plan import dummy_terms, plan_layout
from .._fit.run import doubt_labels, finish_moments, infer
from .._inference.bootstrap import KINDS, check_bootstrap
from .._inference.dof import RULES
from .._inference.estimates import Inference
from .._inputs import Data
from .._moments.panel import RepeatedCellError
from .._moments.second_read import Need
from .._regression.first_read import FirstRead, first_read
from .._regression.fit import Fit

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
    cautions: list[str]  # about the labels


def default_methods(data: Data) -> list[str]:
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
    if not data.has_groups and any(
        METHODS[c.choice.cov_type].clustered for c in candidates.values()
    ):
        raise ValueError("groups is None, but clustered standard errors need a cluster per row.")
    return candidates


def _read_method(name: str, data: Data) -> tuple[str, Candidate]:
    kind = "wcr-s" if name.lower() == "bootstrap" else name.lower()
    if kind in KINDS:
        check_bootstrap(data.two_way, exact=True)
        return kind.upper(), Candidate(PAPER_NAMES["STATA"], kind)
    cov_type, _, dof = re.sub(r"\((.*)\)$", r"/\1", name).lower().partition("/")
    choice = PAPER_NAMES.get(name.upper(), Choice(cov_type.replace(" ", "_"), dof or "auto"))
    if choice.cov_type not in METHODS:
        raise ValueError(
            f"methods has {name!r}. Each is 'STATA', 'LZIK', 'bootstrap' or one of its kinds such "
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
    data: Data,
    candidates: dict[str, Candidate],
    fit_intercept: bool,
    psd: bool,
    systems: KnownSystems,
) -> Results:
    """The methods share their reads. One that cannot take the problem stands aside."""
    layout = plan_layout(data)
    first = first_read(data, fit_intercept, layout)
    results: dict[str, Inference | str] = {}
    able: dict[str, Choice] = {}
    for label, candidate in candidates.items():
        try:
            if candidate.bootstrap:
                check_bootstrap(data.two_way, layout is None or layout.is_exact())
            candidate.choice.check_layout(data, layout)
            candidate.choice.check_size(first, dummy_terms(layout, candidate.choice))
        except ValueError as refusal:
            results[label] = str(refusal)
        else:
            able[label] = candidate.choice
    for terms in {dummy_terms(layout, choice) for choice in able.values()}:
        alike = {label: c for label, c in able.items() if dummy_terms(layout, c) == terms}
        results.update(_run_together(data, first, alike, psd, systems))
    return Results(
        first.fit, {label: results[label] for label in candidates}, doubt_labels(data, first)
    )


def _run_together(
    data: Data, first: FirstRead, choices: dict[str, Choice], psd: bool, systems: KnownSystems
) -> dict[str, Inference | str]:
    if not choices:
        return {}
    try:
        moments, _ = finish_moments(data, first, list(choices.values()))
    except RepeatedCellError as refusal:
        rest = {k: c for k, c in choices.items() if Need.PANEL not in METHODS[c.cov_type].needs}
        return dict.fromkeys(choices, str(refusal)) | _run_together(data, first, rest, psd, systems)
    given = Given(moments, data.names, data.n_threads, systems)
    return dict(zip(choices, infer(given, list(choices.values()), psd), strict=True))
