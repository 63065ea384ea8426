"""The wording of messages: lists of names, and the terms of a formula."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple


class Note(NamedTuple):
    """A remark as a result prints it, in a line or two, and as its `notes` have it."""

    brief: str
    detail: str


def plain_notes(texts: Iterable[str]) -> list[Note]:
    return [Note(text, text) for text in texts]


def list_names(names: list[Any], limit: int = 12) -> str:
    shown = ", ".join(map(repr, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def span_names(names: Sequence[str]) -> str:
    """All of a few, or the first and the last of many."""
    if len(names) <= 6:
        return ", ".join(names)
    return f"{names[0]}, ..., {names[-1]} ({len(names):,} in all)"


def list_options(options: Iterable[str]) -> str:
    """As they are typed."""
    return ", ".join(f'"{option}"' for option in options)


# What a message says of arrays, and what that is to someone who wrote a formula.
_FOR_FORMULAS = {
    "Remove it from X": "Remove it from the formula",
    "y is not constant or computed from X": "the outcome is not constant or made from the terms",
    "the levels of absorb": "the levels of the fixed effects",
    "levels of absorb in": "levels of fixed effects in",
    "of absorb, and": "of fixed effects, and",
    "fixed effects in absorb did": "fixed effects did",
    "fixed effects in absorb=": "fixed effects after the |",
    "as labels in absorb=": "after the |",
    "X is too close": "The terms are too close",
    "squares of X or y": "squares of the variables",
    "X has 0 samples, or every sample_weight": "every weight",
    "Rescale sample_weight": "Rescale weights",
    "sample_weight is": "weights is",
    "sample_weight contains": "weights contains",
    "of sample_weight has": "of weights has",
    "X contains": "A term contains",
    "of X has": "of the right side has",
    "of y has": "of the left side has",
    "for X of rank": "for a formula of rank",
    "X has": "the formula has",
}


def for_formula(message: str) -> str:
    """Names in quotes are the user's own, and stay."""
    parts = re.split(r"(?<!\w)('[^']*')", message)
    for of_arrays, of_formula in _FOR_FORMULAS.items():
        parts[::2] = [part.replace(of_arrays, of_formula) for part in parts[::2]]
    return "".join(parts)


@contextmanager
def errors_for_formula() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.args = tuple(for_formula(arg) if isinstance(arg, str) else arg for arg in error.args)
        raise
