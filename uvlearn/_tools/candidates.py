"""Several methods on one data set, as comparisons and size studies need them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from .._covariance import METHODS
from .._inference.analyse import Choice, finish_moments, infer
from .._inference.dof import RULES
from .._inference.estimates import Inference
from .._inputs import Data
from .._moments import Fit, first_read

PAPER_NAMES = {"STATA": Choice("cr1", "clusters"), "LZIK": Choice("cr2", "ik")}
PAPER_METHODS = (*PAPER_NAMES, *(f"UV{kind}(RV{rule})" for kind in "123" for rule in "01"))


@dataclass(frozen=True)
class Candidates:
    fit: Fit
    inferences: dict[str, Inference | str]  # or why the method refused the problem


def read_methods(methods: Iterable[str] | None, data: Data) -> dict[str, Choice]:
    """Names such as "STATA", "cr3", "uv1/rv0" or "UV1(RV0)", under the labels of the results."""
    if not data.has_groups:
        raise ValueError("groups is None, but clustered standard errors need a cluster per row.")
    if methods is None:
        methods = PAPER_METHODS + ("panel",) * data.has_time
    choices = {}
    for name in [methods] if isinstance(methods, str) else methods:
        cov_type, _, dof = re.sub(r"\((.*)\)$", r"/\1", str(name)).lower().partition("/")
        choice = PAPER_NAMES.get(str(name).upper(), Choice(cov_type, dof or "auto"))
        if choice.cov_type not in METHODS:
            raise ValueError(
                f"methods has {name!r}. Each is 'STATA', 'LZIK', or one of "
                f"{', '.join(map(repr, METHODS))}, with an optional d.f. rule as in 'uv1/rv0'."
            )
        choice.check(data)
        method = METHODS[choice.cov_type]
        choice = Choice(choice.cov_type, method.default_dof if choice.dof == "auto" else choice.dof)
        known = [label for label, other in PAPER_NAMES.items() if other == choice]
        choices[known[0] if known else f"{method.label}({RULES[choice.dof]})"] = choice
    if not choices:
        raise ValueError("methods is empty.")
    return choices


def run_methods(
    data: Data, choices: dict[str, Choice], fit_intercept: bool, psd: bool
) -> Candidates:
    """Read the rows once for all methods. One that finds the problem too large stands aside."""
    first = first_read(data, fit_intercept)
    results: dict[str, Inference | str] = {}
    for label, choice in choices.items():
        try:
            METHODS[choice.cov_type].check_read(first)
        except ValueError as refusal:
            results[label] = str(refusal)
    able = {label: choice for label, choice in choices.items() if label not in results}
    moments = finish_moments(data, first, list(able.values()))
    results.update(zip(able, infer(moments, list(able.values()), psd, data.n_threads), strict=True))
    return Candidates(moments.fit, {label: results[label] for label in choices})
