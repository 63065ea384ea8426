"""What the cells say of a test, beyond its inference."""

import numpy as np

from .._inference.contrasts import Contrasts
from .._model.fitted import Fitted
from .._typing import Array
from .cells import CellTable

# A test rests on a cohort that has this share of its weights.
LEADING = 0.2
# Beyond this root mean square of their t-statistics, a unit's leads are not as the test assumes.
NOISY_LEADS = 2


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
