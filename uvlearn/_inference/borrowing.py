"""What to tell the user where a blend takes much of a variance from other clusters."""

import numpy as np

from .._covariance.base import Covariance, Scales
from .._inputs.plain import plain_label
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
    """What should make the reader careful about the clusters that tests rest on."""
    compressed = covariance.given.compressed
    design = covariance.moments.design
    weights = covariance.given.tested_rows(covariance.given.wave_operators, directions)
    shares = np.add.reduceat(np.square(weights, out=weights), compressed.offsets[:-1])

    def subject(flags: Array, least_share: float = LEADING) -> tuple[Array, str]:
        resting = (shares > least_share) & flags[:, None]
        clusters = np.flatnonzero(resting.any(axis=1))
        tests = list_names([names[j] for j in np.flatnonzero(resting.any(axis=0))], 4)
        labels = list_names([plain_label(label) for label in design.labels[clusters].tolist()], 4)
        return clusters, f"The test of {tests} rests on cluster{'s' * (len(clusters) > 1)} {labels}"

    notes = []
    unknown = (scales.freedom < LITTLE_FREEDOM) | np.isnan(scales.ratios).all(axis=0)
    clusters, start = subject(unknown)
    if len(clusters):
        notes.append(
            f"{start}, whose residuals show little or nothing of the scale of the noise there. "
            "The test is wrong if that noise is far from the other clusters'."
        )
    far = ((scales.ratios > FAR) | (scales.ratios < 1 / FAR)).any(axis=0)
    clusters, start = subject(far & ~unknown)
    if len(clusters):
        ratios = ", ".join(f"{ratio:,.3g}" for ratio in scales.ratios[0, clusters[:4]])
        size = f"{ratios} times" if len(scales.ratios) == 1 else "for some outcomes far from"
        notes.append(
            f"{start}, whose noise has a variance that is {size} the average cluster's. The "
            "borrowed part is scaled only partly to that."
        )
    mean_weights = compressed.mass / design.rows
    clusters, start = subject(mean_weights < 0.99 * mean_weights.mean(), 2 * LEADING)
    if len(clusters):
        notes.append(
            f"{start}, whose weight is below the average. It rejects too often if the noise of "
            "small units persists, so compare the unweighted fit."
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
    within = 1 - (1 / np.where(design.effect_mass > 0, design.effect_mass, np.inf)) @ between
    if not (within > 0.5).any():
        return []
    listed = list_names([names[j] for j in most[within > 0.5]])
    return [
        f"The standard error of {listed} may be far too small: it rests on variation within one "
        "or two clusters, and takes their errors to be equally correlated in all rows. If the "
        "rows are waves of a panel, pass time=. If the regressor varies in several clusters, "
        'cov_type="cr2" assumes less.'
    ]
