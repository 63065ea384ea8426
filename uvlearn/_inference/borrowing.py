"""What to tell the user where a blend takes much of a variance from other clusters."""

import numpy as np

from .._covariance.base import Covariance, Scales
from .._inputs.plain import plain_label
from .._kernels.cells import cluster_squares
from .._moments.sums import Moments
from .._typing import Array
from .._wording import list_names

NOTED = 0.25
WARNED = 0.5
# A test rests on a cluster that has this share of its variance under independent errors.
LEADING = 0.3
# With fewer residual degrees of freedom, a cluster shows little of its scale.
LITTLE_FREEDOM = 2.5
# A variance that is this many times the mean cluster's, or that many times less, is far from it.
FAR = 2.5
MOST_CLUSTERS = 3


def borrowing_notes(
    covariance: Covariance, names: list[str], borrowed: Array, directions: Array
) -> list[str]:
    notes = []
    compressed = covariance.moments.compressed
    if compressed is not None and compressed.n_waves_given > compressed.n_waves:
        notes.append(
            f"time has {compressed.n_waves_given:,} waves, so neighbouring ones were merged into "
            f"{compressed.n_waves} periods."
        )
    (much,) = (borrowed > NOTED).nonzero()
    if not len(much):
        return notes
    notes.append(describe_shares([names[j] for j in much], borrowed[much]))
    if covariance.found.scales is not None:
        names = [names[j] for j in much]
        notes += _scale_notes(covariance, covariance.found.scales, names, directions[much])
    return notes


def describe_shares(names: list[str], borrowed: Array) -> str:
    shares = [
        f"{share:.0%} for {name!r}" for name, share in zip(names[:12], borrowed, strict=False)
    ]
    more = f" and over {NOTED:.0%} for {len(names) - 12:,} more" if len(names) > 12 else ""
    return (
        "Part of the variance is borrowed from other clusters, and rests on the clusters being "
        f"alike. Under independent errors that part would be {', '.join(shares)}{more}."
    )


def _scale_notes(
    covariance: Covariance, scales: Scales, names: list[str], directions: Array
) -> list[str]:
    """For each cluster that tests rest on, what should make the reader careful."""
    compressed = covariance.given.compressed
    design = covariance.moments.design
    resting: dict[int, list[str]] = {}
    alone: set[int] = set()
    for name, direction in zip(names, directions, strict=True):
        shares = cluster_squares(compressed.offsets, (compressed.z @ direction)[:, None])
        for cluster in np.flatnonzero(shares > LEADING).tolist():
            resting.setdefault(cluster, []).append(name)
        alone.update(np.flatnonzero(shares > 2 * LEADING))

    notes = []
    weights = compressed.mass / design.rows
    for cluster, own_names in resting.items():
        doubts = _doubt_scale(scales.ratios[:, cluster], scales.freedom[cluster])
        if cluster in alone and weights[cluster] < 0.99 * weights.mean():
            doubts.append(
                "Its weight is below the average, and the test rejects too often if the noise of "
                "small units persists. Compare the unweighted fit."
            )
        if doubts:
            label = plain_label(design.labels[cluster])
            subject = f"The test of {list_names(own_names, 4)} rests on cluster {label}."
            notes.append(" ".join([subject, *doubts]))
    if len(notes) > MOST_CLUSTERS:
        more = len(notes) - MOST_CLUSTERS
        notes[MOST_CLUSTERS:] = [f"Such doubts about the noise hold for {more:,} more clusters."]
    return notes


def _doubt_scale(ratios: Array, freedom: float) -> list[str]:
    if freedom < LITTLE_FREEDOM or np.isnan(ratios).all():
        return [
            "Its residuals show little or nothing of its own scale, so the test is wrong if it is "
            "much noisier or quieter than the others."
        ]
    far = (ratios > FAR) | (ratios < 1 / FAR)
    if not far.any():
        return []
    size = f"{ratios[0]:,.3g} times" if len(ratios) == 1 else "for some outcomes far from"
    return [
        f"The variance of its noise is {size} the average cluster's, and the borrowed part is "
        "scaled only partly to that."
    ]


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
