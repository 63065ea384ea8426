"""What the cells say of a test, beyond its inference."""

from itertools import compress

import numpy as np

from .._inference.contrasts import Contrasts
from .._model.fitted import Fitted
from .._typing import Array
from .._wording import list_names
from .cells import CellTable
from .cohorts import triple_difference

# A test rests on a cohort that has this share of its weights.
LEADING = 0.2
# Beyond this root mean square of their t-statistics, a unit's leads are not as the test assumes.
NOISY_LEADS = 2
# Subgroups' shares differ where this much of a contrast's weight does not cancel in the cells.
UNEVEN = 0.01


def lead_notes(fitted: Fitted, table: CellTable, weights: Array) -> list[str]:
    """A cohort of one unit is taken to be as noisy as the rest, which its leads may belie."""
    if not fitted.inference.covariance.blends:
        return []
    sizes = np.abs(weights[:, : len(table.event)])
    notes = []
    for unit, cells in table.lone_units.items():
        leads = [cell for cell in cells if table.event[cell] < -table.anticipation]
        if not leads or not (sizes[:, cells].sum(axis=1) > LEADING * sizes.sum(axis=1)).any():
            continue
        contrasts = Contrasts([], 1.0 * (np.array(leads)[:, None] == np.arange(weights.shape[1])))
        found = fitted.inference_for(contrasts.weights).examine(contrasts)
        size = np.sqrt(((found.estimate / found.stderr) ** 2).mean(axis=1)).max()
        if size > NOISY_LEADS:
            notes.append(
                f"The leads of {unit} have t-statistics with a root mean square of {size:.1f}, "
                'so it is noisier than assumed. comparison="not_yet" uses them for its scale.'
            )
    return notes


def subgroup_notes(table: CellTable, contrasts: Contrasts) -> list[str]:
    """Of the tests that pool subgroups, and of those that compare them under other shares."""
    if table.subgroup is None:
        return []
    weights = contrasts.weights[:, : len(table.event)]
    totals = weights @ (table.subgroup[:, None] == np.unique(table.subgroup))
    rounding = 1e-9 * np.abs(weights).sum(axis=1, keepdims=True)
    n_positive = (totals > rounding).sum(axis=1)
    n_negative = (totals < -rounding).sum(axis=1)
    compares = (n_positive > 0) & (n_negative > 0)
    # What the subgroups share in a cell cancels only if their weights there do.
    cells = np.unique(np.c_[table.cohort, table.period], axis=0, return_inverse=True)[1].ravel()
    shared = np.abs([np.bincount(cells, row) for row in weights]).sum(axis=1)
    uneven = compares & (shared > UNEVEN * np.abs(weights).sum(axis=1))
    pools = ~compares & (n_positive + n_negative > 1)
    name = table.subgroup_name
    notes = []
    if pools.any():
        notes.append(
            f"{list_names(list(compress(contrasts.names, pools)), 3)} pools the subgroups of "
            f"{name}, whose effects may cancel. by_subgroup=True gives each its own."
        )
    if uneven.any():
        notes.append(
            f"In {list_names(list(compress(contrasts.names, uneven)), 3)}, the subgroups have "
            "different shares of the cohorts. So what they have in common does not cancel, and it "
            f"is no triple difference. {triple_difference(name)}"
        )
    return notes
