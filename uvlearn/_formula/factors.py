"""A factor's values as numbers or as categories, and the functions `C`, `I` and `i`."""

import copy
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._exceptions import warn
from .._inputs.plain import plain_label
from .._typing import Array
from .._wording import list_names
from .arithmetic import as_float
from .frames import as_series, missing_rows, simplify, stray_text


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


def _event(texts: list[str], period: Any, treated: Any = None, *, ref: Any = -1) -> Event:
    if treated is not None and np.ndim(treated) == 0:
        raise ValueError(f"name the reference period, as in i({texts[0]}, ref={treated!r})")
    reference = list(ref) if isinstance(ref, list | tuple | set | range | np.ndarray) else [ref]
    return Event(period, treated, reference, texts[0], "" if treated is None else texts[1])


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
                    "is. Drop those rows from the data, or use another transform, such as np.log1p."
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
        if known is None and factor.variable is None:
            _warn_of_strays(name, values)
        values = values.astype(object if values.dtype.kind in "OU" else values.dtype).astype(
            "category"
        )
    present = list(values.cat.categories)
    levels = factor.levels
    if known is not None:
        present = [plain_label(level) for level in present]
        levels = known
        if hasattr(contrasts, "base") and type(contrasts.base).__module__.startswith("pandas"):
            contrasts = copy.copy(contrasts)
            contrasts.base = plain_label(contrasts.base)
    levels = present if levels is None else levels
    places = _places(present, levels)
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
    categories = pandas.Index(levels, dtype=object, tupleize_cols=False)
    coded = pandas.Series(pandas.Categorical.from_codes(places[values.cat.codes], categories))
    C = sys.modules["formulaic"].transforms.C
    return C(coded, contrasts, spans_intercept=factor.spans_intercept), levels


def _places(labels: list[Any], among: list[Any]) -> Array:
    def key(label: Any) -> Any:
        is_day = hasattr(label, "toordinal") and not getattr(label, "tzinfo", None)
        return str(np.datetime64(label, "us")) if is_day else label

    known = {key(level): place for place, level in enumerate(among)}
    return np.array([known.get(key(label), -1) for label in labels], np.int64)


def _warn_of_strays(name: str, values: Any) -> None:
    strays = stray_text(values)
    if strays:
        warn(
            [
                f"{name} is text, so each value gets a dummy, but all are numbers except "
                f"{list_names(strays)}. If those mean missing, convert it with "
                f'pandas.to_numeric(..., errors="coerce"). If it is a category, write C({name}).'
            ]
        )


def code_event(
    name: str, event: Event, known: list[Any] | None
) -> tuple[dict[str, Array], list[Any]]:
    """The dummies by the names of their periods, and those periods."""
    codes, treated, periods, reference = _read_event(event)
    # A period in which no row is treated, such as a code for "never", has nothing to estimate.
    active = np.bincount(codes, treated != 0, len(periods)) > 0
    is_reference = _places(periods, reference) >= 0
    if known is None:
        if (_places(reference, periods) < 0).any() or (
            reference and not (active & is_reference).any()
        ):
            valid = [period for period, own in zip(periods, active, strict=True) if own]
            raise ValueError(
                f"The reference of {name} must be among its periods, and have treated rows. Set "
                f"ref= to one of {list_names(valid, 50)}."
            )
        known = [
            period for period, keep in zip(periods, active & ~is_reference, strict=True) if keep
        ]
    places = _places(periods, known)
    unseen = [
        period
        for period, new in zip(periods, (places < 0) & active & ~is_reference, strict=True)
        if new
    ]
    if unseen:
        raise ValueError(
            f"The data have periods of {name} that the fit did not see: {list_names(unseen)}. Drop "
            "those rows."
        )
    columns = {
        show_period(period): (places[codes] == j) * treated for j, period in enumerate(known)
    }
    return columns, known


def _read_event(event: Event) -> tuple[Array, Array, list[Any], list[Any]]:
    """Each row's period and treatment; the periods in order; and the reference, as plain values."""
    values = event.values.astype("category")
    reference = event.reference
    periods = values.cat.categories
    is_time = periods.dtype.kind == "M" or periods.dtype.name.startswith("period")
    if is_time and all(isinstance(period, str) for period in reference):
        reference = list(sys.modules["pandas"].Index(reference).astype(periods.dtype))
    treated = np.ones(len(values)) if event.treated is None else event.treated
    plain = [[plain_label(period) for period in own] for own in (periods, reference)]
    return values.cat.codes.to_numpy(), treated, plain[0], plain[1]


def event_axis(event: Event, estimated: list[Any]) -> dict[str, list[Any]]:
    """The periods in order, and for each the place of its dummy, or −1 for the reference."""
    codes, treated, periods, reference = _read_event(event)
    places = _places(periods, estimated)
    active = np.bincount(codes, treated != 0, len(periods)) > 0
    shown = np.flatnonzero((places >= 0) | (active & (_places(periods, reference) >= 0)))
    return {"periods": [periods[j] for j in shown], "places": places[shown].tolist()}


def show_period(period: Any) -> str:
    if isinstance(period, float | np.floating) and float(period).is_integer():
        return str(int(period))
    return str(period).removesuffix(" 00:00:00")
