"""What to tell the user of separation, of small levels, and of a better choice of method."""

import numpy as np

from .._fit.problem import Problem
from .._inference.borrowing import LEADING, NOTED, cluster_labels, cluster_shares
from .._inference.contrasts import Contrasts
from .._model.fitted import Fitted
from .._typing import Array
from .._wording import list_names
from .iteration import Solution

# Logit's slopes are too large by about one over the trials of a level.
FEWEST_TRIALS = 20
# A cluster with this share of the mean weight is small, and one with that share of all is large.
SMALL = 0.5
LARGE = 0.3


def separation_cautions(problem: Problem, solution: Solution, unbounded: Array | None) -> list[str]:
    separated = solution.separated
    if not len(separated):
        return []
    names = problem.data.names
    places = separated if problem.rows is None else problem.rows[separated]
    causes = [
        f"{count:,} in levels of {factor} whose outcome is always at one end"
        for factor, count in solution.by_levels.items()
    ]
    if others := len(separated) - sum(solution.by_levels.values()):
        causes.append(f"{others:,} that a combination of the terms and effects fits exactly")
    found = [
        f"Dropped {len(separated):,} separated row{'s' * (len(separated) > 1)} of "
        f"{names.outcomes[0]!r}, at positions {list_names(places.tolist(), 8)}: "
        f"{', and '.join(causes)}. They say nothing about the other coefficients."
    ]
    if unbounded is not None:
        terms = [names.features[j] for j in np.flatnonzero(unbounded[:, :-1].any(axis=0))]
        found.append(
            f"{list_names(terms)} separates the outcome, as when the treated have no event at all. "
            "So its estimate is infinite, and it has no test. For the difference that it makes, "
            "fit the same formula by ols, with the rate or the share as the outcome."
        )
    return found


def small_level_cautions(problem: Problem) -> list[str]:
    """A share counts as its weight in trials, and so does a count of identical rows."""
    block = problem.data.block
    has_shares = ((block.Y > 0) & (block.Y < 1)).any()
    if has_shares and block.weights is None:
        return []
    trials = block.weights if has_shares else block.counts
    total = len(block.Y) if trials is None else trials.sum()
    return [
        f"The levels of {name} have {total / len(labels.values):.1f} rows each on average. With so "
        "few, logit's coefficients are too far from zero. Use ols, or poisson for a ratio of risks."
        for name, labels in zip(problem.data.names.absorb, block.factors, strict=True)
        if total < FEWEST_TRIALS * len(labels.values)
    ]


def choice_notes(fitted: Fitted, contrasts: Contrasts) -> list[str]:
    """The two designs in which the level study found another method better than the default."""
    inference = fitted.inference
    covariance = inference.covariance
    if not covariance.blends or covariance.found.unseen is not None:
        return []
    mass = covariance.given.compressed.mass
    is_sampling = fitted.names.weight_type == "sampling"
    directions = inference.directions(contrasts.weights)[0]
    shares = cluster_shares(covariance, directions)
    borrows = covariance.borrowed(directions) > NOTED
    resting = (shares > 2 * LEADING) & (mass < SMALL * mass.mean())[:, None] & borrows
    notes = []
    if resting.any() and not is_sampling:
        tests = list_names([contrasts.names[j] for j in np.flatnonzero(resting.any(axis=0))], 4)
        small = list_names(cluster_labels(covariance, np.flatnonzero(resting.any(axis=1))), 4)
        notes.append(
            f"The test of {tests} rests on the small cluster {small}, and may reject too often. "
            'weight_type="sampling" holds its level better there.'
        )
    if len(mass) > 2 / LARGE and mass.max() > LARGE * mass.sum() and not resting.any():
        large = list_names(cluster_labels(covariance, mass.argmax(0, keepdims=True)))
        notes.append(
            f"Cluster {large} has {mass.max() / mass.sum():.0%} of the fit's weight. Where several "
            'clusters are treated, cov_type="cr2" then has more power.'
        )
    return notes
