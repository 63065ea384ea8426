"""What to tell the user where a blend takes much of a variance from other clusters."""

from typing import Any

import numpy as np

from .._covariance.base import Covariance, Scales
from .._inputs.plain import plain_label
from .._moments.sums import Moments
from .._typing import Array
from .._wording import Note, list_names

NOTED = 0.25
WARNED = 0.5
# A test rests on a cluster that has this share of its variance under independent errors.
LEADING = 0.3
# With fewer residual degrees of freedom, a cluster shows little of its scale.
LITTLE_FREEDOM = 2.5
# A variance that is this many times the mean cluster's, or that many times less, is far from it.
FAR = 2.5
BORROWED = "Part of the variance is borrowed from other clusters, which are taken to be alike"
HOLDS = "stays significant unless"
CHANGING_EFFECT = (
    " An effect that changes over time counts as noise here, "
    'but not in did with comparison="not_yet".'
)


def borrowing_notes(
    covariance: Covariance,
    names: list[str],
    borrowed: Array,
    directions: Array,
) -> list[Note]:
    notes = []
    compressed = covariance.moments.compressed
    if compressed is not None and compressed.n_waves_given > compressed.n_waves:
        merged = (
            f"time has {compressed.n_waves_given:,} waves, so neighbouring ones were merged into "
            f"{compressed.n_waves} periods."
        )
        notes.append(Note(merged, merged))
    (much,) = (borrowed > NOTED).nonzero()
    if not len(much):
        return notes
    names = [names[j] for j in much]
    shares = borrowed[much]
    notes.append(Note(brief_shares(names, shares), describe_shares(names, shares)))
    if covariance.found.scales is not None:
        notes += _scale_notes(covariance, covariance.found.scales, names, directions[much])
    return notes


def brief_shares(names: list[str], borrowed: Array) -> str:
    shares = " to ".join(
        dict.fromkeys(f"{share:.0%}" for share in (borrowed.min(), borrowed.max()))
    )
    return f"{BORROWED}: {shares} for {list_names(names, 3)}."


def describe_shares(names: list[str], borrowed: Array) -> str:
    shares = [
        f"{share:.0%} for {name!r}" for name, share in zip(names[:12], borrowed, strict=False)
    ]
    more = f" and over {NOTED:.0%} for {len(names) - 12:,} more" if len(names) > 12 else ""
    return (
        "Part of the variance is borrowed from other clusters, and rests on the clusters being "
        f"alike. Under independent errors that part would be {', '.join(shares)}{more}."
    )


def cluster_shares(covariance: Covariance, directions: Array) -> Array:
    """(C, q): each cluster's share of each contrast's squared weights."""
    given = covariance.given
    operators = given.operators if given.compressed.waves is None else given.wave_operators
    return operators.squares(given.tested(operators, directions))


def cluster_labels(covariance: Covariance, clusters: Array) -> list[Any]:
    return [plain_label(label) for label in covariance.moments.design.labels[clusters].tolist()]


def _scale_notes(
    covariance: Covariance, scales: Scales, names: list[str], directions: Array
) -> list[Note]:
    """What should make the reader careful about the clusters that tests rest on."""
    shares = cluster_shares(covariance, directions)

    def subject(flags: Array, least_share: float = LEADING) -> tuple[Array, str, str]:
        resting = (shares > least_share) & flags[:, None]
        clusters = np.flatnonzero(resting.any(axis=1))
        tests = list_names([names[j] for j in np.flatnonzero(resting.any(axis=0))], 4)
        listed = list_names(cluster_labels(covariance, clusters), 4)
        which = f"cluster{'s' * (len(clusters) > 1)} {listed}"
        return clusters, which, f"The test of {tests} rests on {which}"

    notes = []
    unknown = (scales.freedom < LITTLE_FREEDOM) | np.isnan(scales.ratios).all(axis=0)
    clusters, which, start = subject(unknown)
    if len(clusters):
        detail = (
            f"{start}, whose residuals show little or nothing of the scale of the noise there. "
            "The test is wrong if that noise is far from the other clusters'."
        )
        notes.append(Note(f"The residuals show little or nothing of the noise in {which}.", detail))
    far = ((scales.ratios > FAR) | (scales.ratios < 1 / FAR)).any(axis=0)
    clusters, which, start = subject(far & ~unknown)
    if len(clusters):
        ratios = ", ".join(f"{ratio:,.3g}" for ratio in scales.ratios[0, clusters[:4]])
        size = f"{ratios} times" if len(scales.ratios) == 1 else "for some outcomes far from"
        detail = (
            f"{start}, whose noise has a variance that is {size} the average cluster's. The "
            "borrowed part is scaled only partly to that."
        )
        brief = f"The noise in {which} is {size} the average variance."
        given = covariance.given
        is_dummy = given.compressed.waves is not None and not given.names.aliases
        if is_dummy and (scales.ratios[:, clusters] > FAR).any():
            brief += CHANGING_EFFECT
            detail += CHANGING_EFFECT
        notes.append(Note(brief, detail))
    mean_weights = covariance.given.compressed.mass / covariance.moments.design.rows
    clusters, which, start = subject(mean_weights < 0.99 * mean_weights.mean(), 2 * LEADING)
    if len(clusters) and covariance.given.names.weights is not None:
        detail = (
            f"{start}, whose weight is below the average. It rejects too often if the noise of "
            "small units persists, so compare the unweighted fit."
        )
        notes.append(
            Note(f"The weight of {which} is small, so compare the unweighted fit.", detail)
        )
    return notes


def borrowed_variances(
    covariance: Covariance, variance: Array, directions: Array, scales: Array
) -> Array:
    """(m, q): what each variance has beyond its own part. `scales` are the contrasts' units."""
    own_matrix = covariance.found.own_matrix
    if own_matrix is None:
        return covariance.borrowed_share * variance
    rest = variance - ((directions @ own_matrix) * directions).sum(axis=2) * scales**2
    return rest * (rest > 1e-10 * variance)


def breakdown_notes(
    covariance: Covariance, names: list[str], borrowed: Array, directions: Array, breakdowns: Array
) -> list[Note]:
    """For each significant test that borrows much, how far the clusters must be unlike to undo it.

    `breakdowns` is (m, q). The brief form gives the least of several.
    """
    outcomes, tests = (np.isfinite(breakdowns) & (borrowed > NOTED)).nonzero()
    if not len(tests):
        return []
    distinct, places = np.unique(tests, return_inverse=True)
    leading = cluster_shares(covariance, directions[distinct]) > LEADING
    values = breakdowns[outcomes, tests]

    def sentence(j: int) -> str:
        subject = repr(names[tests[j]]) if breakdowns.size > 1 else "This"
        if len(breakdowns) > 1:
            subject += f" for {covariance.given.names.outcomes[outcomes[j]]}"
        whose = _whose_errors(covariance, np.flatnonzero(leading[:, places[j]]))
        size = f"{values[j]:.{1 if values[j] >= 1.1 else 2}f}"
        return f"{subject} {HOLDS} {whose} are over {size} times as large as assumed."

    brief = sentence(int(values.argmin()))
    if len(values) > 1:
        brief += (
            f" The other {len(values) - 1:,} hold longer."
            if len(values) > 2
            else " One other holds longer."
        )
    return [Note(brief, " ".join(map(sentence, range(len(values)))))]


def _whose_errors(covariance: Covariance, clusters: Array) -> str:
    labels = cluster_labels(covariance, clusters)
    if not labels:
        return "the borrowed errors"
    listed = " and ".join(map(str, labels))
    if not all(isinstance(label, str) for label in labels):
        (name,) = covariance.given.names.groups
        return f"the errors of {'cluster' if name == 'groups' else name} {listed}"
    return f"{listed}'s errors" if len(labels) == 1 else f"the errors of {listed}"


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
