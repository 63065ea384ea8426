"""The text of a formula: its parts, its quoted names, and habits that would be misread."""

import ast
import keyword
import re
from dataclasses import dataclass
from typing import Any

from .._exceptions import import_optional, warn

_QUOTED = re.compile(r"""((?:\b[rR])?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))|`([^`]*)`""")
_TEXT_ALIAS = re.compile(r"""['"]_text(\d+)_['"]""")
_ALIAS = re.compile(r"_quoted(\d+)_")
_OPERAND = r"[\w.]+(?:\(#*\))?|\{#*\}"
_NO_INSTRUMENTS = (
    "This fits least squares only, and {!r} is a formula for instrumental variables. Pass it to "
    "uvlearn.iv."
)


@dataclass(frozen=True)
class Parsed:
    """formulaic's terms, in which each quoted name is an alias.

    formulaic makes its own aliases, but gives names that differ only in punctuation the same one,
    and none to a Python keyword. It also counts brackets inside quoted text, so it is shown none.
    """

    outcomes: list[Any]
    terms: list[Any]
    effects: list[list[str]]  # the columns that make up each factor after |
    slopes: dict[str, list[str]]  # for some of those factors by name, the columns of their slopes
    quoted: list[str]
    texts: list[str]

    def column(self, name: str) -> str:
        """The name of the column or variable that a name in the terms stands for."""
        alias = _ALIAS.fullmatch(name)
        return self.quoted[int(alias[1])] if alias else name

    def show(self, code: str) -> str:
        """An expression as the user typed it."""

        def restore(alias: re.Match[str]) -> str:
            name = self.quoted[int(alias[1])]
            return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

        return self.restore_texts(_ALIAS.sub(restore, code))

    def restore_texts(self, code: str) -> str:
        return _TEXT_ALIAS.sub(lambda alias: repr(self.texts[int(alias[1])]), code)

    def name(self, factor: Any) -> str:
        is_code = factor.eval_method.value == "python"
        return self.show(factor.expr) if is_code else self.column(factor.expr)


def parse(formula: str, available: list[str], checked: bool = True) -> Parsed:
    """`available` are the columns that a dot stands for. A stored formula is not `checked`."""
    formulaic = import_optional("formulaic", "formula")
    quoted = list[str]()
    texts = list[str]()
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text, such as 'y ~ x'; got {type(formula).__name__}.")

    def alias(name: str) -> str:
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return name
        if name not in quoted:
            quoted.append(name)
        return f"_quoted{quoted.index(name)}_"

    def hide(found: re.Match[str]) -> str:
        if found[1] is None:
            return alias(found[2])
        if re.search(r"\b[rR]?[fFbB]$", formula[: found.start()]):  # code or bytes, and not text
            return found[1]
        value = ast.literal_eval(found[1].replace("\n", "\\n"))
        if value not in texts:
            texts.append(value)
        return f"'_text{texts.index(value)}_'"

    text = _QUOTED.sub(hide, formula)
    left, right, effects = _split(formula, text)
    parsed = Parsed([], [], [], {}, quoted, texts)
    factors, slopes = ([], {}) if effects is None else _read_effects(effects, parsed)
    if checked:
        _check_habits(left, right, parsed)
    taken = {name for factor in (*factors, *slopes.values()) for name in factor}
    names = [name if name in text else alias(name) for name in available if name not in taken]
    try:
        found = formulaic.Formula.from_spec(
            _brace_chains(f"{left} ~ {right}"), context={"__formulaic_variables_available__": names}
        )
    except SyntaxError as error:
        code = parsed.show((error.text or "").strip())
        raise ValueError(
            f"The formula has code that is not Python: {code!r}. "
            "Put a name with spaces or punctuation in backticks."
        ) from error
    return Parsed(list(found.lhs), list(found.rhs), factors, slopes, quoted, texts)


def _brace_chains(text: str) -> str:
    """formulaic cuts x.groupby(g).shift() in two, unless braces mark it as code."""
    chains = re.finditer(r"[\w.]+\(#*\)(?:\.\w+(?:\(#*\))?)+", mask_code(text))
    for start, stop in reversed([chain.span() for chain in chains]):
        text = f"{text[:start]}{{{text[start:stop]}}}{text[stop:]}"
    return text


def mask_code(text: str) -> str:
    """The text with # for all that is inside a string, or in the brackets of Python code."""
    out = []
    code_depth = 0
    text = _QUOTED.sub(lambda found: "#" * len(found[0]), text)
    for place, character in enumerate(text):
        if code_depth and character in ")]}":
            code_depth -= 1
        out.append("#" if code_depth else character)
        is_call = character in "([" and re.match(r"[\w)\]]", text[max(place - 1, 0)])
        if character == "{" or is_call or (code_depth and character in "(["):
            code_depth += 1
    return "".join(out)


def _split(formula: str, text: str) -> tuple[str, str, str | None]:
    mask = mask_code(text)
    if mask.count("~") > 1:
        raise ValueError(_NO_INSTRUMENTS.format(formula))
    left = text[: max(mask.find("~"), 0)]
    tilde = mask.find("~")
    bars = [place for place, character in enumerate(mask) if character == "|"]
    if not left.strip() or len(bars) > 1 or (bars and bars[0] < tilde):
        raise ValueError(
            f"The formula must have the form 'y ~ x1 + x2', or 'y ~ x1 + x2 | state + year' with "
            f"fixed effects; got {formula!r}."
        )
    if not bars:
        return left, text[tilde + 1 :], None
    if mask[: bars[0]].count("(") > mask[: bars[0]].count(")"):
        raise ValueError(
            f"uvlearn fits least squares only, and {formula!r} has a random effect. Write fixed "
            "effects as 'y ~ x | state', or cluster with groups=."
        )
    return left, text[tilde + 1 : bars[0]], text[bars[0] + 1 :]


def _read_effects(text: str, parsed: Parsed) -> tuple[list[list[str]], dict[str, list[str]]]:
    factors = []
    slopes: dict[str, list[str]] = {}
    for term in text.split("+"):
        sloped = re.fullmatch(r"(.*?)\[(.*)\]\s*", term, re.DOTALL)
        levels = re.split(r"[\^:]", sloped[1] if sloped else term)
        parts = [re.sub(r"^C\((.*)\)$", r"\1", part.strip()) for part in levels]
        variables = [part.strip() for part in sloped[2].split(",")] if sloped else []
        is_constant = bool(variables) and parts == ["0"]
        if is_constant or not all(re.fullmatch(r"[\w.]+", part) for part in parts + variables):
            raise ValueError(
                "After | come names of columns, as in 'state + year' or 'state^year', or "
                "'state[year]' for an intercept and a slope in each state; got "
                f"{parsed.show(term.strip())!r}. Make that a column first."
            )
        names = [parsed.column(part) for part in parts]
        if parts != ["0"] and names not in factors:
            factors.append(names)
        if variables:
            known = slopes.get("^".join(names), [])
            slopes["^".join(names)] = list(dict.fromkeys([*known, *map(parsed.column, variables)]))
    return factors, slopes


def _check_habits(left: str, right: str, parsed: Parsed) -> None:
    if re.search(r"[-*/^]", mask_code(left)):
        raise ValueError(
            f"Arithmetic on the left side must be inside I(): write "
            f"I({parsed.show(left.strip()).replace('^', '**')}) ~ ..."
        )
    if "#" in _QUOTED.sub("", right):
        raise ValueError(
            "Write Stata's a#b as a:b and a##b as a*b, with C(a) for i.a and a for c.a."
        )
    mask = mask_code(right)

    def typed(found: re.Match[str], group: int) -> str:
        return parsed.show(right[found.start(group) : found.end(group)].strip())

    for power in re.finditer(rf"({_OPERAND}|\([^()+*]*\))\s*(?:\*\*|\^)\s*([\w.]+)", mask):
        if power[1] != ".":
            raise ValueError(
                f"In a formula, {typed(power, 0)} is {typed(power, 1)} crossed with itself, which "
                f"is no new term. For the power, write I({typed(power, 1)}**{power[2]})."
            )
    for product in re.finditer(rf"(?<![\w.])(?=({_OPERAND})\s*[*:]\s*({_OPERAND}))", mask):
        if typed(product, 1) == typed(product, 2):
            raise ValueError(
                f"In a formula, {typed(product, 1)} times itself is no new term. For the square, "
                f"write I({typed(product, 1)}**2)."
            )
    if re.search(r"(?<![\w.])\.(?![\w.])", mask):
        return
    warn(
        f"'- {typed(removed, 1)}' takes a term out of the formula, which has no such term. To "
        "subtract, write it inside I(), as in I(a - b)."
        for removed in re.finditer(rf"-\s*({_OPERAND})", mask)
        if removed[1] not in ("0", "1")
        and len(
            re.findall(rf"(?<![\w.]){re.escape(typed(removed, 1))}(?![\w.])", parsed.show(right))
        )
        == 1
    )
