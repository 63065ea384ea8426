"""The order of the waves in `time`, and how too many of them are merged into periods."""

import re

import numpy as np

from .._inputs.labels import locate
from .._typing import Array

MAX_WAVES = 150
# Text such as 2020-01-31 or 2020Q1, whose alphabetical order is that of time.
_SORTS_BY_TIME = re.compile(r"\d{4}(Q\d|(\D{1,2}\d\d)*)")


def in_merging_order(waves: Array, order: Array | None) -> Array:
    """The sorted waves in the user's own order, where that decides which are neighbours."""
    if order is None or len(waves) <= MAX_WAVES:
        return waves
    return waves[np.argsort(locate(waves, order))]


def merge_waves(places: Array, n_waves: int) -> Array:
    """The period of each place among the waves."""
    return places if n_waves <= MAX_WAVES else places * MAX_WAVES // n_waves


def merging_cautions(name: str | None, waves: Array | None, order: Array | None) -> list[str]:
    if waves is None or order is not None or len(waves) <= MAX_WAVES:
        return []
    if all(not isinstance(wave, str) or _SORTS_BY_TIME.fullmatch(wave) for wave in waves):
        return []
    return [
        f"{name!r} has {len(waves):,} waves, so neighbouring ones were merged. It is text, so "
        f"those are neighbours in the alphabet, as {str(waves[1])!r} and {str(waves[2])!r} are. "
        "Make it numbers, dates or an ordered category."
    ]
