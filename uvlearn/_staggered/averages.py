"""Averages of the cells, as contrasts. Each cell weighs by its rows, or by their weights."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from .._exceptions import check_flag, check_option
from .._inference.contrasts import Contrasts
from .._typing import Array, asked_for
from .cells import CellTable

KINDS = ("event", "cohort", "period", "subgroup")
OVERALL = "att"


def average_contrasts(
    cells: CellTable, n_columns: int, by: str | None, window: Any = None, by_subgroup: bool = False
) -> Contrasts:
    check_flag("by_subgroup", by_subgroup)
    by = by or ("subgroup" if by_subgroup else None)
    if by is not None:
        check_option("by", by, KINDS)
    if (by_subgroup or by == "subgroup") and cells.subgroup is None:
        raise ValueError("This model has no subgroups. Fit it with subgroups=.")
    events = cells.event
    low, high = read_window(window)
    chosen = (events >= low) & (events <= high) & ((events >= 0) | (by == "event"))
    if not chosen.any():
        span = f"{events.min() if by == 'event' else 0} to {events.max()}"
        raise ValueError(f"window={window!r} holds no cell. The event times run from {span}.")
    keys = np.zeros(len(events)) if by is None else getattr(cells, by)
    is_split = by_subgroup and by != "subgroup"
    if is_split:
        keys = asked_for(cells.subgroup) * (np.ptp(keys) + 1) + keys
    distinct, firsts = np.unique(keys[chosen], return_index=True)
    weights = np.zeros((len(distinct), n_columns))
    weights[:, : len(events)] = (chosen & (keys == distinct[:, None])) * cells.mass
    weights /= weights.sum(axis=1, keepdims=True)
    if by is None:
        return Contrasts([OVERALL], weights)
    labels = cells.names[by]
    prefix = cells.subgroup_name if by == "subgroup" else by
    members = np.flatnonzero(chosen)[firsts]
    names = [f"{prefix}::{labels[j]}" for j in members]
    if is_split:
        subgroups = [f"{cells.subgroup_name}::{cells.names['subgroup'][j]}" for j in members]
        names = [f"{subgroup}:{name}" for subgroup, name in zip(subgroups, names, strict=True)]
    return Contrasts(names, weights)


def named_averages(cells: CellTable, n_columns: int) -> dict[str, Any]:
    found = [average_contrasts(cells, n_columns, by) for by in (None, *cells.names)]
    return {name: row for part in found for name, row in zip(part.names, part.weights, strict=True)}


def read_window(window: Any) -> tuple[Any, Any]:
    """Both ends count, and None is no end."""
    if window is None:
        return -np.inf, np.inf
    ends = list(window) if isinstance(window, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise ValueError(
            f"window must be a first and a last event time, as (-4, 3); got {window!r}."
        )
    return -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]


def without_each_cluster(cells: CellTable, contrast: Contrasts, aliases: dict[str, Array]) -> Array:
    """(C, p + 1): a contrast's weights where each average in it has the other clusters' shares."""
    count = len(cells.mass)
    values, columns, starts = asked_for(cells.cluster_mass)
    left = (
        cells.mass - sparse.csr_array((values, columns, starts), (len(starts) - 1, count)).toarray()
    )
    left[left <= 1e-12 * cells.mass] = 0
    weights = np.tile(contrast.weights, (len(left), 1))
    for factor, average in zip(asked_for(contrast.on_aliases)[0], aliases.values(), strict=True):
        if factor:
            mass = left * (average[:count] != 0)
            total = mass.sum(axis=1, keepdims=True)
            # Without a cell, the average stays as it was, and the fit does not identify it.
            shares = np.where(total > 0, mass / np.where(total > 0, total, 1), average[:count])
            weights[:, :count] += factor * (shares - average[:count])
    return weights
