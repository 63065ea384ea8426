"""Where each row lies in time, counted in steps."""

import sys
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._inputs.plain import plain_label
from .._typing import Array
from .dates import as_timestamps, is_date
from .factors import places_among
from .frames import simplify


class NoOrderError(ValueError):
    """A column cannot be read as time."""


@dataclass(frozen=True)
class Clock:
    """The distinct waves in the order of time. A stored model keeps `step` and `known`."""

    codes: Array  # (n,): each row's place among the waves, or −1 if it has none
    waves: Any  # a pandas Index
    steps: Array  # (T,): from the first wave to each
    step: int | None  # for whole numbers, the size of one
    known: list[Any] | None  # where a step is the next wave, all of them as plain values

    def row_steps(self) -> Array:
        """(n,), with −1 for a row without a wave."""
        return np.append(self.steps, -1)[self.codes]


def read_clock(column: Any, name: str, step: int | None = None, known: Any = None) -> Clock:
    """`step` and `known` are those of a fit, for new rows."""
    pandas = sys.modules["pandas"]
    column = simplify(column)
    is_ordered = bool(getattr(column.dtype, "ordered", False))
    if column.dtype.name == "category" and not is_ordered:
        column = simplify(column.astype(object))
    try:
        if is_ordered:
            codes = column.cat.codes.to_numpy(np.int64)
            waves = column.cat.categories
        else:
            codes, waves = as_timestamps(column).factorize(sort=True)
    except TypeError:
        raise _no_order(name, "has labels of several types") from None
    waves = pandas.Index(list(waves)) if waves.dtype == object else waves
    if not len(waves):
        return Clock(codes, waves, np.empty(0, np.int64), step, known)
    if is_ordered or is_date(waves) or waves.dtype.kind == "m":
        return _by_rank(codes, waves, name, known, is_ordered)
    if waves.dtype.name.startswith("period"):
        return Clock(codes, waves, (waves.asi8 - waves.asi8[0]) // waves.freq.n, None, None)
    if not all(isinstance(wave, Real | np.bool_) for wave in waves):
        raise _no_order(name, "is text, which has no order")
    if not all(abs(wave) < 2**62 and wave == int(wave) for wave in waves):
        raise _no_order(name, "has numbers that are not whole, so it has no clear step")
    elapsed = np.array([int(wave) - int(waves[0]) for wave in waves])
    step = int(np.gcd.reduce(elapsed)) or 1 if step is None else step
    if (elapsed % step).any():
        raise ValueError(f"{name!r} had steps of {step} in the fit, but has other gaps here.")
    return Clock(codes, waves, elapsed // step, step, None)


def _by_rank(
    codes: Array, waves: Any, name: str, known: list[Any] | None, is_ordered: bool
) -> Clock:
    """The waves of the fit count as steps, also where new rows skip them."""
    own = [plain_label(wave) for wave in waves]
    every = own
    if known is not None:
        new = [wave for wave, place in zip(own, places_among(own, known), strict=True) if place < 0]
        every = known + new if is_ordered else sorted(known + new)
    steps = places_among(own, every)
    if (np.diff(steps) < 0).any():
        raise ValueError(f"The waves of {name!r} are not in the order that they had in the fit.")
    return Clock(codes, waves, steps, None, every)


def _no_order(name: str, cause: str) -> NoOrderError:
    return NoOrderError(
        f"{name!r} {cause}. Make it whole numbers, dates, or an ordered category, as with "
        "pandas.Categorical(column, categories=[...], ordered=True)."
    )
