"""What stands under a table's coefficients: the statistics and the notes."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._estimators.table_plugin import TablePlugin
from .._inference.borrowing import BORROWED, HOLDS, NOTED, brief_shares
from .columns import Body, Column

USUAL_DECIMALS = 3
MOST_DECIMALS = 8
MISSING = "-"
# The statistics that are a choice of the user's, and not a finding.
_SETTINGS = (
    *("model", "comparison", "anticipation", "subgroups", "instruments", "exposure"),
    *("se_type", "clustered_by", "weights", "time", "psd"),
)


def decimals_for(size: float) -> int:
    """The usual number; or else enough for two digits of what that would round to zero."""
    is_lost = 0 < size <= 0.5 * 10.0**-USUAL_DECIMALS
    return 1 - math.floor(math.log10(size)) if is_lost else USUAL_DECIMALS


def format_row(
    entries: Iterable[Any], digits: int | None = None, groups_thousands: bool = True
) -> list[str]:
    """One format for all the numbers."""
    entries = [_plain(entry) for entry in entries]
    numbers = [entry for entry in entries if _is_number(entry) and math.isfinite(entry)]
    if all(isinstance(number, Integral) or number % 1 == 0 for number in numbers):
        digits = 0
    elif digits is None:
        digits = min(max(decimals_for(abs(number)) for number in numbers), MOST_DECIMALS)
    style = f"z{',' * groups_thousands}.{max(digits, 0)}f"
    return [
        MISSING if entry is None else format(entry, style) if _is_number(entry) else str(entry)
        for entry in entries
    ]


def _plain(entry: Any) -> Any:
    """An array of one number is that number, and every kind of blank is None."""
    if isinstance(entry, np.ndarray | np.generic) and entry.size == 1:
        entry = entry.item()
    is_blank = _is_number(entry) and math.isnan(entry)
    return None if is_blank or type(entry).__name__ == "NAType" else entry


def _is_number(entry: Any) -> bool:
    return isinstance(entry, Real) and not isinstance(entry, bool)


def _shared_decimals(entries: list[Any]) -> int | None:
    """Those that maketables gives each number alone, if they are the same for all."""
    sizes = [abs(entry) for entry in map(_plain, entries) if _is_number(entry)]
    found = set()
    for size in filter(math.isfinite, sizes):
        if size >= 1:
            found.add(USUAL_DECIMALS if size < 1000 else 2)
        else:
            text = f"{size:.{6 if size < 0.001 else USUAL_DECIMALS}f}"
            found.add(len(text.rstrip("0").partition(".")[2]))
    return found.pop() if len(found) == 1 else None


class Statistics:
    """The cells of each statistic, found when maketables first asks for one of them."""

    def __init__(self, columns: list[Column]) -> None:
        self._columns = columns
        self._rows: dict[str, list[str]] = {}

    def cell(self, place: int, key: str) -> str:
        if key not in self._rows:
            entries = [column.statistic(key) for column in self._columns]
            is_share = "r2" in key or key == "deviance_explained"
            usual = USUAL_DECIMALS if is_share else None
            self._rows[key] = format_row(entries, _shared_decimals(entries) or usual)
        return self._rows[key][place]


def differences(columns: list[Column], shown: Any) -> list[str]:
    """What tells the columns apart, where the rows at the foot leave it out."""
    if shown is None:
        shown = [key for column in columns for key in column.default_statistics]
    notes = []
    for key in (key for key in _SETTINGS if key not in shown):
        found: dict[Any, list[int]] = {}
        for place, column in enumerate(columns):
            if column.model is not None:
                found.setdefault(column.statistic(key), []).append(place)
        label = TablePlugin.__maketables_stat_labels__[key]
        start = f"{label} the" if key == "comparison" else f"{label}:"
        # Models of different kinds have other settings, and their own rows say so.
        is_own = key in ("comparison", "instruments")
        if len(found) - (is_own and None in found) > 1:
            notes += [
                f"{_numbered(places)}: {start} {value}."
                for value, places in found.items()
                if value is not None
            ]
    return notes


def gather_notes(columns: list[Column], bodies: list[Body]) -> list[str]:
    """Each once, with the numbers of the columns that it holds for."""
    found: dict[str, list[int]] = {}
    borrowers = []
    shares: list[tuple[str, float]] = []
    for place, (column, body) in enumerate(zip(columns, bodies, strict=True)):
        tests = body.tests
        if tests is None:
            continue
        notes = [*tests._readings(), *tests._printed_notes()]
        if column.model is not None:
            model = column.model._tested()
            described = model.specification.describe(model.fitted, 0.95)
            notes = [*model.fitted.cautions(), *notes, *described.notes]
            if tests._family is not None:  # it was found for each test alone
                notes = [note for note in notes if HOLDS not in note]
        pairs = zip(tests.names, tests.borrowed, strict=True)
        much = [(name, share) for name, share in pairs if name and share > NOTED]
        if much and any(note.startswith(BORROWED) for note in notes):
            shares += much
            borrowers.append(place)
        for note in dict.fromkeys(notes):
            if not note.startswith(BORROWED):
                found.setdefault(note, []).append(place)
    if shares:
        names = list(dict.fromkeys(name for name, _ in shares))
        found = {brief_shares(names, np.array([share for _, share in shares])): borrowers, **found}
    return [f"{_numbered(places)}: {note}" for note, places in found.items()]


def _numbered(places: list[int]) -> str:
    return ", ".join(f"({place + 1})" for place in places)
