"""Labels that are distinct, though the user may mean them as one or as missing."""

import unicodedata
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from .._typing import Array


def label_cautions(columns: Iterable[tuple[str, Array]]) -> list[str]:
    """For named columns, given as their distinct labels. Each finding is told once."""
    found: dict[str, str] = {}
    for name, labels in columns:
        if labels.dtype.kind in "OUST":
            values = labels.tolist()
            for finding in _lookalikes(values) + _blanks(values):
                found.setdefault(finding, name)
    return [f"{name!r} has {finding}" for finding, name in found.items()]


def _lookalikes(labels: list[Any]) -> list[str]:
    reads_numbers = any(type(label) is not str and _count_numbers(label) for label in labels)
    firsts: dict[Hashable, Any] = {}
    pairs = []
    for label in labels:
        first = firsts.setdefault(_meaning(label, reads_numbers), label)
        if first is not label:
            pairs.append((first, label))
    if not pairs:
        return []
    first, second = (label.item() if isinstance(label, np.generic) else label for label in pairs[0])
    remedy = ".str.split().str.join(' ').str.lower()"
    if _count_numbers(first) != _count_numbers(second):
        remedy = "pandas.to_numeric"
    count = "1 label that differs" if len(pairs) == 1 else f"{len(pairs):,} labels that differ"
    return [
        f"{count} from another only in case, in spaces or as text from a number, such as "
        f"{first!r} and {second!r}. They count as distinct. If they are the same, clean the "
        f"column with {remedy}."
    ]


def _blanks(labels: list[Any]) -> list[str]:
    blanks = [label for label in labels if _is_blank(label)]
    if not blanks:
        return []
    count = "1 blank label" if len(blanks) == 1 else f"{len(blanks):,} blank labels"
    return [
        f"{count}, such as {blanks[0]!r}, which is how Stata's files store missing text. A blank "
        "counts as a label like any other. If it means missing, drop those rows."
    ]


def _meaning(label: Any, reads_numbers: bool) -> Hashable:
    if isinstance(label, tuple):
        return tuple(_meaning(part, reads_numbers) for part in label)
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if not isinstance(label, str):
        return label
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).replace("\ufeff", "").replace("\u200b", "")
    for number in (int, float) if reads_numbers else ():
        try:
            return number(label)
        except ValueError:
            pass
    return " ".join(label.casefold().split())


def _count_numbers(label: Any) -> int:
    return sum(map(_count_numbers, label)) if isinstance(label, tuple) else isinstance(label, Real)


def _is_blank(label: Any) -> bool:
    if isinstance(label, str | bytes):
        return not label.strip()
    return isinstance(label, tuple) and any(map(_is_blank, label))
