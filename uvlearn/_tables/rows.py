"""Which rows a table has, in which order, and under which labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._inference.contrasts import INTERCEPT, term_key
from .._wording import list_names
from .columns import INTERCEPTS, Coefficient, Column, split_product

_PERIOD = re.compile(r"(.*::)(-?\d+(?:\.\d+)?)(:.*|)")


class Row(NamedTuple):
    """One label is one row, unless it stands for several things in one column."""

    label: str
    repeat: int


Cells = dict[Row, dict[int, Coefficient]]  # for each row, what each column has in it


def _key(name: str) -> tuple[str, ...]:
    return tuple(sorted(map(term_key, split_product(name))))


def gather_coefficients(columns: list[Column], labels: dict[str, str]) -> Cells:
    everything = [term for column in columns for term in column.coefficients]
    spelt = [term.name for term in everything if term.is_intercept and term.name != INTERCEPT]
    constant = [*spelt, INTERCEPT]
    constant_label = next((labels[name] for name in constant if name in labels), constant[0])
    known = {_key(name): label for name, label in labels.items() if isinstance(name, str)}
    shared: dict[tuple[str, ...], str] = {}
    for column in sorted(columns, key=lambda column: column.model is None):
        for term in column.coefficients:
            default = (
                known.get(_key(term.name), term.label) if len(term.factors) > 1 else term.label
            )
            shared.setdefault(term.factors, default)

    cells: Cells = {}
    order: list[Row] = []
    periods: dict[tuple[str, str], dict[Row, float]] = {}
    for place, column in enumerate(columns):
        seen = Counter[str]()
        for term in sorted(column.coefficients, key=lambda term: not term.is_intercept):
            label = (
                constant_label if term.is_intercept else labels.get(term.name, shared[term.factors])
            )
            label = term.label if term.contrast is not None else label
            row = Row(label, seen[label])
            if row not in cells:
                order.insert(_position(row, term.name, order, periods, place > 0), row)
            cells.setdefault(row, {})[place] = term
            seen[label] += 1
    return {row: cells[row] for row in order}


def _position(
    row: Row,
    name: str,
    order: list[Row],
    periods: dict[tuple[str, str], dict[Row, float]],
    joins: bool,
) -> int:
    """A new row goes last, but a period goes among its like. `periods` has those so far."""
    found = _PERIOD.fullmatch(name)
    if found is None:
        return len(order)
    alike = periods.setdefault((found[1], found[3]), {})
    later = [other for other, period in alike.items() if period > float(found[2])]
    position = len(order)
    if later:
        position = min(map(order.index, later))
    elif alike and joins:
        position = 1 + max(map(order.index, alike))
    alike[row] = float(found[2])
    return position


def choose_rows(cells: Cells, options: dict[str, Any]) -> tuple[list[Row], list[str]]:
    """Also the warnings. A name or a term selects itself, and only other text is a pattern."""
    unmatched: dict[str, list[Any]] = {}
    products: dict[str, list[Row]] = {"keep": [], "drop": []}  # of what those name
    usual = [
        row for row, entries in cells.items() if any(c.place is not None for c in entries.values())
    ]

    def having(test: Callable[[Coefficient], Any], rows: Iterable[Row] = cells) -> list[Row]:
        return [row for row in rows if any(map(test, cells[row].values()))]

    def named(text: Any) -> list[Row]:
        if not isinstance(text, str):  # a compiled pattern
            return []
        key = _key(text)
        if found := having(
            lambda term: text == term.name or (term.is_intercept and text in INTERCEPTS)
        ):
            return found + having(
                lambda term: term.name != text and _key(term.name) == key and len(term.factors) > 1
            )
        return having(lambda term: key in map(_key, (term.name, *term.terms)))

    def matching(text: Any) -> list[Row]:
        try:
            pattern = re.compile(text)
        except re.error:
            return []
        found = having(
            lambda term: pattern.search(term.name), cells if "::" in pattern.pattern else usual
        )
        return found or having(lambda term: pattern.search(term.name))

    def products_of(text: Any) -> list[Row]:
        def has_it(term: Coefficient) -> bool:
            variables = {re.split(r"\[|::", factor)[0] for factor in term.factors}
            return len(term.factors) > 1 and bool(
                {text, f"C({text})"} & {*term.factors, *variables}
            )

        return having(has_it, usual)

    def select(option: str, takes_patterns: bool) -> list[Row]:
        given = options.get(option)
        rows: list[Row] = []
        for text in (
            [given] if isinstance(given, str | re.Pattern) else () if given is None else given
        ):
            found = named(text)
            if found and takes_patterns and option != "order":
                products[option] += [row for row in products_of(text) if row not in found]
            found = found or (matching(text) if takes_patterns else [])
            found = found or [row for row in cells if row.label == text]
            if not found:
                unmatched.setdefault(option, []).append(text)
            rows += found
        return list(dict.fromkeys(rows))

    takes_patterns = options.get("exact_match", False) is False
    kept = select("keep", takes_patterns)
    dropped = select("drop", takes_patterns)
    first = select("order", takes_patterns=False)
    rows = [row for row in (kept if kept or "keep" in unmatched else usual) if row not in dropped]
    added = having(lambda term: term.contrast is not None)
    rows += [row for row in added if row not in rows + dropped]
    constants = having(lambda term: term.is_intercept)
    rows.sort(key=lambda row: first.index(row) if row in first else len(first) + (row in constants))
    names = list(dict.fromkeys(term.name for row in usual for term in cells[row].values()))
    passed_over = {
        "keep": [row.label for row in products["keep"] if row not in kept + dropped],
        "drop": [row.label for row in products["drop"] if row in rows and row not in kept],
    }
    doubts = [
        f"In {option}, a name selects that term alone, and not its products {list_names(labels, 4)}"
        '. To take those too, write a pattern such as "name.*". exact_match=True says that it is '
        "meant."
        for option, labels in passed_over.items()
        if labels
    ]
    return rows, doubts + [
        f"In {option}, {list_names(texts)} matches no coefficient. They are {list_names(names)}."
        for option, texts in unmatched.items()
    ]


def gather_effects(
    columns: list[Column], labels: dict[str, str], order: Any
) -> tuple[dict[str, set[int]], list[str]]:
    """For each label, the columns that absorb it; and the warnings."""

    def key(name: str) -> tuple[str, ...]:
        factor, _, slopes = name.partition("[")
        return (*sorted(part.strip() for part in factor.split("^")), slopes)

    given = {key(name): label for name, label in labels.items() if isinstance(name, str)}
    names = sorted({name for column in columns for name in column.effects})
    wanted = [key(name) for name in order or ()]
    names.sort(key=lambda name: wanted.index(key(name)) if key(name) in wanted else len(wanted))
    rows: dict[str, set[int]] = {}
    for name in names:
        label = labels.get(name) or given.setdefault(key(name), name)
        rows.setdefault(label, set()).update(
            j for j, column in enumerate(columns) if name in column.effects
        )
    unknown = [name for name in order or () if key(name) not in map(key, names)]
    return rows, [f"In feorder, {list_names(unknown)} matches no fixed effect."] * bool(unknown)
