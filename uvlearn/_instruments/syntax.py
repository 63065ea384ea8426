"""A formula with instruments, as formulas for least squares."""

import re
from typing import Any, NamedTuple

from .._formula.dependence import variables_of
from .._formula.design import Request, Side
from .._formula.syntax import Parsed, mask_code, parse
from .._wording import list_names

_FORMS = "'y ~ x | state + year | price ~ tax' or 'y ~ x + [price ~ tax] | state + year'"


class Parts(NamedTuple):
    outcomes: str
    controls: str
    endogenous: str
    instruments: str
    effects: str  # with its bar, if there are any

    def formula(self, *right: str, left: str | None = None) -> str:
        return f"{left or self.outcomes} ~ {' + '.join([self.controls, *right])}{self.effects}"


def split(formula: Any) -> Parts:
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text, such as {_FORMS}.")
    mask = mask_code(formula)
    found = re.search(r"\[([^][~|]*)~([^][~|]*)\]", mask)
    stand_in = "1" if found and not re.search(r"-\s*1\b|[~+]\s*0\b", mask) else "0"
    if found is None:
        found = re.search(r"\|([^~|]*)~([^~|]*)$", mask)
        stand_in = ""
    elif not (
        re.search(r"[~+]\s*$", mask[: found.start()])
        and re.match(r"\s*([-+|]|$)", mask[found.end() :])
    ):
        found = None
    if found is None or mask.count("~") != 2 or mask.find("~") > found.start():
        raise ValueError(
            f"The formula must have the form {_FORMS}, where tax is an instrument for price; got "
            f"{formula!r}. Without instruments, use uvlearn.ols."
        )
    endogenous, instruments = (formula[slice(*found.span(side))].strip() for side in (1, 2))
    if not endogenous or not instruments:
        raise ValueError(f"Name a variable on each side of the second ~, as in {_FORMS}.")
    if endogenous.count("(") > endogenous.count(")"):  # lfe puts this part in brackets
        endogenous, instruments = endogenous.removeprefix("("), instruments.removesuffix(")")
    if re.search(r"-|(?<![\w.])0(?![\w.])", found[1] + " " + found[2]):
        raise ValueError(
            f"In {formula!r}, a term is taken out beside the second ~. Take out terms and the "
            "intercept among the controls, where that holds for both stages."
        )
    rest = formula[: found.start()] + stand_in + formula[found.end() :]
    mask = mask_code(rest)
    tilde = mask.find("~")
    bar = mask.find("|") if "|" in mask else len(rest)
    controls = rest[tilde + 1 : bar].strip() or "1"
    return Parts(rest[:tilde].strip(), controls, endogenous, instruments, f" {rest[bar:]}".rstrip())


def _key(parsed: Parsed, term: Any) -> frozenset[str]:
    return frozenset(map(parsed.name, term.factors))


def _keys(parts: Parts, right: str, available: list[str]) -> list[frozenset[str]]:
    parsed = parse(f"{parts.outcomes} ~ {right}", available, checked=False)
    return [_key(parsed, term) for term in parsed.terms if str(term) != "1"]


def sides(parts: Parts, request: Request) -> list[Side]:
    """The structural equation, and the right side of the first stage."""
    parsed = request.parsed
    endogenous = _keys(parts, parts.endogenous, [])
    instruments = _keys(parts, parts.instruments, [])
    if not endogenous:
        raise ValueError(f"Name a variable before the second ~, as in {_FORMS}.")
    roles = {
        "an outcome": [_key(parsed, term) for term in parsed.outcomes],
        "endogenous": endogenous,
        "an instrument": instruments,
        "a control": _keys(parts, parts.controls, request.available),
        "a fixed effect": [frozenset(names) for names in request.effects if len(names) == 1],
    }
    _check_roles(roles)

    def without(keys: list[frozenset[str]]) -> list[Any]:
        return [term for term in parsed.terms if _key(parsed, term) not in keys]

    leading = [term for term in parsed.terms if _key(parsed, term) in endogenous]
    # The controls come first, so that what is dropped as redundant is an instrument.
    controls = without(endogenous + instruments)
    return [
        Side(parts.formula(parts.endogenous), without(instruments), leading),
        Side(parts.formula(parts.instruments), without(endogenous), controls),
    ]


def role_cautions(parts: Parts, request: Request) -> list[str]:
    """Whatever is computed from an endogenous variable's own row is endogenous. Its lags are
    not.
    """
    parsed = request.parsed
    endogenous = _keys(parts, parts.endogenous, [])

    def variables(term: Any) -> set[str]:
        return variables_of(parsed, [term], own_row=True) & {*request.frame.names}

    suspect = [variables(t) for t in parsed.terms if _key(parsed, t) in endogenous]
    suspect += map(variables, parsed.outcomes)
    exogenous = {
        ":".join(map(parsed.name, term.factors)): variables(term)
        for term in parsed.terms
        if _key(parsed, term) not in endogenous
    }
    for names in request.effects:
        exogenous["^".join(names)] = {*names, *parsed.slopes.get("^".join(names), ())}
    return [
        f"{text} is computed from {list_names(sorted(used))} in its own row, so it is endogenous "
        "too, but the fit takes it as exogenous. That biases every coefficient. Move it left of "
        "the second ~ with an instrument of its own, or take it out."
        for text, names in exogenous.items()
        for used in [used for used in suspect if used and used <= names][:1]
    ]


def _check_roles(roles: dict[str, list[frozenset[str]]]) -> None:
    """A product with an outcome or an endogenous term is itself endogenous."""
    names = list(roles)
    for place, role in enumerate(names[:3]):
        for other in names[place + 1 :]:
            spreads = place < 2
            if (role, other) == ("an instrument", "a fixed effect"):
                continue  # it is absorbed, which the fit reports
            shared = [
                ":".join(sorted(key))
                for key in roles[role]
                if any(key == term or (spreads and key < term) for term in roles[other])
            ]
            if shared:
                raise ValueError(
                    f"{list_names(shared)} is both {role} and {other}, or a part of one. Give it "
                    "one role. The controls enter the first stage by themselves, and a product "
                    "with an endogenous variable goes left of the second ~."
                )
