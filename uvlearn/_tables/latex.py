"""Text as LaTeX that pdflatex compiles."""

import re
import unicodedata

from .._exceptions import warn
from .._wording import list_names

_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\r": "",
}
# At the start of a row, these would be read as part of the \\ before them.
_LABEL = str.maketrans({**_SPECIAL, "[": "{[}", "]": "{]}", "*": "{*}"})
_CELL = str.maketrans(_SPECIAL)
_SYMBOLS = {
    "MINUS SIGN": "-",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "INFINITY": r"\infty",
    "INCREMENT": r"\Delta",
    "N-ARY SUMMATION": r"\sum",
    "SQUARE ROOT": r"\surd",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "ELEMENT OF": r"\in",
    "DOT OPERATOR": r"\cdot",
    "PRIME": "'",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
}
# Greek letters that TeX writes as Latin ones.
_LIKE_LATIN = {
    **{"Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I", "Mu": "M"},
    **{"Kappa": "K", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T", "Chi": "X", "omicron": "o"},
}
# LaTeX's own reading of UTF-8 covers the Latin letters, and these.
_KNOWN = re.compile(
    "[\x00-\u017f\u2013\u2014\u2018\u2019\u201c\u201d\u2020-\u2022\u2026\u2030\u20ac\u2190-\u2193]"
)


def escape(label: object) -> object:
    return label.translate(_LABEL).strip("\n") if isinstance(label, str) else label


def escape_cell(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    return re.sub(r"\[|(?<=\n)\*", r"{}\g<0>", cell.translate(_CELL))


def _formula(character: str) -> str | None:
    name = unicodedata.name(character, "")
    if name in _SYMBOLS:
        return _SYMBOLS[name]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", name):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        letter = letter.lower() if greek[1] == "SMALL" else letter.capitalize()
        return rf"\mathrm{{{_LIKE_LATIN[letter]}}}" if letter in _LIKE_LATIN else "\\" + letter
    kind, _, code = unicodedata.decomposition(character).partition(" ")
    if kind in ("<super>", "<sub>", "<compat>") and " " not in code:
        base = chr(int(code, 16))
        inner = base if base.isascii() else _formula(base)
        return inner and {"<super>": "^{%s}", "<sub>": "_{%s}", "<compat>": "%s"}[kind] % inner
    return None


def spell_symbols(source: str) -> str:
    """A character without a spelling stays, with a warning."""
    source = unicodedata.normalize("NFC", source)
    source = re.sub("[\u2000-\u200a\u202f]", " ", source)
    formulas = {
        letter: _formula(letter) for letter in sorted(set(source)) if not _KNOWN.match(letter)
    }
    if lost := [letter for letter, formula in formulas.items() if formula is None]:
        warn(
            [f"pdflatex cannot set {list_names(lost)}. Use other labels, or compile with xelatex."]
        )
    spelt = {
        ord(letter): rf"\ensuremath{{{formula}}}" for letter, formula in formulas.items() if formula
    }
    return source.translate(spelt)
