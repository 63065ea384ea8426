"""From the factors' values to the columns of a formula's terms. formulaic codes the categories."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._inputs.arrays import check_columns
from .._typing import Array
from .events import code_event
from .factors import Category, Event, code_category
from .syntax import Parsed

# formulaic is given marks for names, as it would merge two columns that have the same name.
_MARKED = re.compile(r"\x00(\d+)\x00(.*?)(?::(?=\x00)|\Z)", re.DOTALL)
# What a factor adds to a column's name: that text, its variable, and the level if there is one.
Part = tuple[str, str, str | None]


@dataclass(frozen=True)
class Matrix:
    values: Array  # without the intercept
    names: list[str]
    parts: list[list[Part]]  # of each name
    has_intercept: bool
    terms: list[tuple[Any, list[int]]]  # each term with its columns
    levels: dict[str, list[Any]]  # of each category or event, by its name

    def with_first(self, columns: list[int]) -> "Matrix":
        if columns == list(range(len(columns))):
            return self
        order = columns + [j for j in range(len(self.names)) if j not in columns]
        places = np.argsort(order)
        return replace(
            self,
            values=self.values.T[order].T,
            names=[self.names[j] for j in order],
            parts=[self.parts[j] for j in order],
            terms=[(term, places[columns].tolist()) for term, columns in self.terms],
        )


def build(
    parsed: Parsed,
    terms: list[Any],
    factors: dict[str, Any],
    n_rows: int,
    known: dict[str, list[Any]] | None = None,
) -> Matrix:
    """`known` are the levels of the fit, for new rows."""
    has_intercept = any(str(term) == "1" for term in terms)
    others = [term for term in terms if str(term) != "1"]
    used = [factors.get(factor.expr) for term in others for factor in term.factors]
    if not all(type(values) is np.ndarray and values.ndim == 1 for values in used):
        return _through_formulaic(parsed, terms, factors, n_rows, known)
    values = np.empty((n_rows, len(others)), order="F")
    for column, term in zip(values.T, others, strict=True):
        column[:] = reduce(np.multiply, (factors[factor.expr] for factor in term.factors))
    parts: list[list[Part]] = [
        [(parsed.name(f), parsed.name(f), None) for f in term.factors] for term in others
    ]
    places = [(term, [j]) for j, term in enumerate(others)]
    return Matrix(values, _join(parts), parts, has_intercept, places, {})


def _join(parts: list[list[Part]]) -> list[str]:
    return [":".join(text for text, _, _ in factors) for factors in parts]


def _parts(name: str, value: Any, suffix: str) -> list[Part]:
    """`suffix` is what formulaic put after the factor, such as [T.a]."""
    if not suffix:
        return [(name, name, None)]
    level = suffix[1:-1]
    if isinstance(value, Event):
        period: Part = f"{value.name}::{level}", value.name, level
        return [period, (value.treatment, value.treatment, None)] if value.treatment else [period]
    if isinstance(value, Category):
        return [(name + suffix, value.variable or name, level.removeprefix("T."))]
    return [(name + suffix, name, level)]


def _through_formulaic(
    parsed: Parsed,
    terms: list[Any],
    factors: dict[str, Any],
    n_rows: int,
    known: dict[str, list[Any]] | None,
) -> Matrix:
    formulaic = sys.modules["formulaic"]
    pandas = sys.modules["pandas"]
    types = formulaic.parser.types
    used = list({f.expr: f for term in terms for f in term.factors if f.expr in factors}.values())
    marks = {factor.expr: f"\x00{place}\x00" for place, factor in enumerate(used)}
    context = {}
    levels = {}
    for factor in used:
        name = parsed.name(factor)
        value = factors[factor.expr]
        seen = None if known is None else known.get(name)
        if isinstance(value, Category):
            if known is not None and seen is None:
                raise ValueError(
                    f"{name} was a number in the fit, but is text or a category here. Convert it "
                    "with pandas.to_numeric."
                )
            value, levels[name] = code_category(name, value, seen)
            check_columns(f"The formula's {name}", len(levels[name]) - 1, "after the |")
        elif isinstance(value, Event):
            value, levels[name] = code_event(name, value, seen)
        context[marks[factor.expr]] = value

    def marked(factor: Any) -> Any:
        return (
            types.Factor(marks[factor.expr], eval_method="lookup")
            if factor.expr in marks
            else factor
        )

    formula = formulaic.SimpleFormula([types.Term(map(marked, term.factors)) for term in terms])
    spec = formulaic.ModelSpec(formula, na_action="ignore")
    found = spec.get_model_matrix(
        pandas.DataFrame(index=pandas.RangeIndex(n_rows)), context=context
    )

    def restore(column: str) -> Iterator[Part]:
        for place, suffix in _MARKED.findall(column):
            factor = used[int(place)]
            yield from _parts(parsed.name(factor), factors[factor.expr], suffix)

    columns = list[str]()
    places = []
    for term, coded in zip(terms, found.model_spec.structure, strict=True):
        if str(term) != "1":
            places.append((term, list(range(len(columns), len(columns) + len(coded.columns)))))
            columns += coded.columns
    values = np.empty((n_rows, len(columns)), order="F")
    for column, name in zip(values.T, columns, strict=True):
        column[:] = found.__wrapped__[name]
    parts = [list(restore(name)) for name in columns]
    return Matrix(values, _join(parts), parts, len(places) < len(terms), places, levels)
