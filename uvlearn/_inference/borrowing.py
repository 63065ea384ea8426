"""What to tell the user where the blend takes much of a variance from other clusters."""

import numpy as np

from .._moments.sums import Moments
from .._typing import Array
from .._wording import list_names

NOTED = 0.25
WARNED = 0.5


def borrowing_notes(moments: Moments, names: list[str], borrowed: Array) -> list[str]:
    notes = []
    compressed = moments.compressed
    if (
        compressed is not None
        and compressed.wave_labels is not None
        and compressed.n_waves_given > len(compressed.wave_labels)
    ):
        notes.append(
            f"time has {compressed.n_waves_given:,} waves, so neighbouring ones were merged into "
            f"{len(compressed.wave_labels)} periods."
        )
    (much,) = (borrowed > NOTED).nonzero()
    if len(much):
        shares = [f"{borrowed[j]:.0%} for {names[j]!r}" for j in much[:12]]
        more = f" and over {NOTED:.0%} for {len(much) - 12:,} more" if len(much) > 12 else ""
        notes.append(
            "Part of the variance is borrowed from other clusters, and rests on the clusters being "
            f"alike: {', '.join(shares)}{more}."
        )
    return notes


def borrowing_warnings(
    moments: Moments, names: list[str], borrowed: Array, directions: Array
) -> list[str]:
    """Without waves, what is borrowed within a cluster assumes no serial correlation."""
    (most,) = (borrowed > WARNED).nonzero()
    if not len(most) or moments.compressed is None or moments.compressed.waves is not None:
        return []
    design = moments.design
    between = (design.sums @ directions[most].T) ** 2
    within = 1 - (1 / np.where(design.mass > 0, design.mass, np.inf)) @ between
    if not (within > 0.5).any():
        return []
    listed = list_names([names[j] for j in most[within > 0.5]])
    return [
        f"The standard error of {listed} may be far too small: it rests on variation within one "
        "or two clusters, and takes their errors to be equally correlated in all rows. If the "
        "rows are waves of a panel, pass time=. If the regressor varies in several clusters, "
        'cov_type="cr2" assumes less.'
    ]
