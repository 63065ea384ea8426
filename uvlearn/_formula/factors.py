"""A factor's values as numbers or as categories, and the functions `C`, `I` and `i`."""

import copy
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inputs.plain import plain_label
from .._time.dates import places_among, read_like
from .._typing import Array
from .._wording import list_names
from .arithmetic import as_float
from .frames import as_series, missing_rows, simplify


@dataclass(frozen=True)
class Category:
    values: Any
    contrasts: Any = None
    levels: list[Any] | None = None
    spans_intercept: bool = True
    variable: str | None = None  # what is inside C(); None for text without it


@dataclass(frozen=True)
class Event:
    """A dummy for each period but the reference, times `treated`."""

    values: Any
    treated: Any
    reference: list[Any]
    name: str
    treatment: str  # the name of `treated`, or ""


def _category(
    texts: list[str],
    data: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
) -> Category:
    levels = None if levels is None else list(levels)
    return Category(data, contrasts, levels, spans_intercept, texts[0])


def _event(
    texts: list[str], period: Any, treated: Any = None, *more: Any, ref: Any = -1, **others: Any
) -> Event:
    if others:
        raise ValueError(
            f"i() takes the periods, a treatment and ref=, but no {min(others)}=. To bin periods, "
            f"write i({texts[0]}.clip(-3, 3), ...); to leave some out, list them in ref="
        )
    if more:
        raise ValueError(f"name the reference, as in i({texts[0]}, {texts[1]}, ref={texts[2]})")
    if isinstance(treated, Category):
        raise ValueError(
            f"the second variable of i() must be a number. For each level of a category, write "
            f"i({texts[0]}, ref=...):{texts[1]}"
        )
    if treated is not None and np.ndim(treated) == 0:
        raise ValueError(f"name the reference period, as in i({texts[0]}, ref={treated!r})")
    reference = list(ref) if isinstance(ref, list | tuple | set | range | np.ndarray) else [ref]
    name = texts[0]
    if isinstance(period, Category):
        name = str(period.variable)
        period = period.values
    treatment = "" if treated is None else texts[1]
    return Event(period, treated, [] if ref is None else reference, name, treatment)


def _identity(texts: list[str], data: Any) -> Any:
    return data


# Each is first given the text of its arguments.
OWN_FUNCTIONS: dict[str, Callable[..., Any]] = {"C": _category, "I": _identity, "i": _event}


def tidy(name: str, value: Any, n_rows: int, was_category: bool) -> Any:
    """A Category, an Event, a float array, or what a transform of formulaic gave."""
    if isinstance(value, Category | Event):
        value = replace(value, values=_as_column(name, value.values, n_rows))
        if isinstance(value, Event) and value.treated is not None:
            treated = tidy(name, value.treated, n_rows, False)
            if not isinstance(treated, np.ndarray) or treated.ndim != 1:
                raise ValueError(
                    f"In {name}, the second variable must be a number or True and False. For a "
                    "category, compare it, as in i(period, arm == 'treated', ref=-1)."
                )
            value = replace(value, treated=treated)
        return value
    if isinstance(value, dict) or hasattr(value, "__formulaic_metadata__"):
        return value
    if np.ndim(value) == 2 and len(value) == n_rows:
        return as_float(value)
    column = _as_column(name, value, n_rows)
    numbers = as_float(column)
    if numbers.dtype == np.float64 and not was_category:
        return numbers.to_numpy()
    is_time = column.dtype.kind in "Mm" or column.dtype.name.startswith(("period", "interval"))
    if (is_time or column.dtype.kind == "c") and not was_category:
        raise ValueError(
            f"The formula's {name} has type {column.dtype}. For a dummy per value, write "
            f"C({name}). For a trend, first make a column of numbers, such as days since a date."
        )
    return Category(column)


def _as_column(name: str, value: Any, n_rows: int) -> Any:
    value = getattr(value, "__wrapped__", value)
    is_sequence = isinstance(value, list | tuple | range) or np.ndim(value) == 1
    if not is_sequence or len(value) != n_rows:
        raise ValueError(
            f"The formula's {name} must have one value for each of the {n_rows:,} rows; got "
            f"{value!r:.60}."
        )
    return simplify(as_series(value))


def incomplete_rows(name: str, value: Any, fitting: bool) -> list[Array]:
    """Flags of the rows in which a part of the factor is missing."""
    value = getattr(value, "__wrapped__", value)
    parts = [value]
    if isinstance(value, Category | Event):
        parts = [value.values, getattr(value, "treated", None)]
    elif isinstance(value, dict):
        parts = [part for key, part in value.items() if not str(key).startswith("__")]
    found = []
    for part in (part for part in parts if part is not None):
        is_numbers = isinstance(part, np.ndarray) and part.dtype.kind == "f"
        if is_numbers and np.isfinite(part.sum()):
            continue
        if is_numbers and np.isinf(part).any():
            rows = np.isinf(part).reshape(len(part), -1).any(axis=1)
            if fitting:
                raise ValueError(
                    f"The formula's {name} is infinite in {rows.sum():,} rows, as the log of zero "
                    "is. For an outcome with zeros, fit it without the log by uvlearn.poisson. "
                    "Otherwise drop those rows, or use another transform, such as np.log1p."
                )
            found.append(rows)
        blank = missing_rows(part)
        found += [] if blank is None else [blank]
    return found


def code_category(name: str, factor: Category, known: list[Any] | None) -> tuple[Any, list[Any]]:
    """The factor for formulaic, and its levels. `known` are those of the fit, as plain values."""
    pandas = sys.modules["pandas"]
    values = factor.values
    contrasts = factor.contrasts
    if values.dtype.name != "category":
        values = values.astype(object if values.dtype.kind in "OU" else values.dtype).astype(
            "category"
        )
    present = list(values.cat.categories)
    levels = factor.levels
    if known is not None:
        present = [plain_label(level) for level in present]
        levels = known
    levels = present if levels is None else levels
    places = places_among(present, levels)
    if places.min(initial=0) < 0:
        extra = list_names(
            [level for level, place in zip(present, places, strict=True) if place < 0]
        )
        if known is not None:
            raise ValueError(
                f"The data have categories of {name} that the fit did not see: {extra}. Drop "
                "those rows."
            )
        raise ValueError(
            f"{name} has values outside its levels: {extra}. List them, or drop those rows."
        )
    if hasattr(contrasts, "base"):
        base = plain_label(read_like(contrasts.base, values.cat.categories))
        (place,) = places_among([base], [plain_label(level) for level in levels])
        if place >= 0:
            contrasts = copy.copy(contrasts)
            contrasts.base = levels[place]
    categories = pandas.Index(levels, dtype=object, tupleize_cols=False)
    coded = pandas.Series(pandas.Categorical.from_codes(places[values.cat.codes], categories))
    C = sys.modules["formulaic"].transforms.C
    return C(coded, contrasts, spans_intercept=factor.spans_intercept), levels
