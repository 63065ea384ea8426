"""The wording of messages: notes, lists of names, and the user's terms."""

from collections.abc import Iterable, Sequence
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


class Words(NamedTuple):
    """What a message calls the parts of a fit."""

    regressors: str
    outcome: str
    effects: str
    weight: str


OF_ARRAYS = Words("X", "y", "absorb", "sample_weight")
OF_FORMULAS = Words("the formula", "the outcome", "the fixed effects", "weight")
