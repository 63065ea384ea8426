"""From a covariance and a d.f. rule to standard errors, or to the reason why there are none."""

import math
from typing import NamedTuple

import numpy as np

from .._covariance.base import Covariance
from .._kernels.inference import Flaw, settle
from .._moments.idle import idle_clusters
from .._typing import Array
from .._wording import Note, list_names, plain_notes
from .borrowing import borrowed_variances, borrowing_notes, borrowing_warnings
from .contrasts import Contrasts
from .dof import RANDOM_EFFECTS_RULES, RULES, Reference

# Relative to the largest entry of the covariance, a variance below this is rounding.
VARIANCE_ROUNDING = 1e-12

EXPLANATIONS = {
    Flaw.ONE_CLUSTER: (
        "{label} is likely far too small for {names}: a single cluster determines it, and that "
        "cluster's error is left out. {remedy}."
    ),
    Flaw.NO_DOF: (
        "No test for {names}: the estimated degrees of freedom are not positive. "
        "Use dof={safe_dof}."
    ),
    Flaw.NEGATIVE: (
        "No standard error for {names}: the {label} variance is negative, as an estimate of this "
        "kind can be. Use psd=True for a conservative one."
    ),
    Flaw.ZERO: (
        "No standard error for {names}: the {label} variance is zero up to rounding, as the "
        "residuals that it rests on vanish or cancel. Check that the outcome varies in the rows "
        "that it rests on."
    ),
    Flaw.NO_ESTIMATOR: "{label} does not exist for {names}: {why_not}.",
    Flaw.PERFECT_FIT: (
        "No standard error for {names}: the fit is perfect, so the residuals are only rounding. "
        "Check that {outcome} is not constant or computed from the regressors."
    ),
    Flaw.COLLINEAR: (
        "No inference for {names}: the column is zero or collinear with earlier ones, and was "
        "dropped with coefficient 0. Remove it from {regressors}."
    ),
    Flaw.ABSORBED: (
        "No inference for {names}: the column does not vary within the levels of {effects}, or is "
        "a sum of their effects, and was dropped with coefficient 0. Remove it from {regressors}."
    ),
}


SEPARATED = "No test for {names}: the rows that separation leaves give it no finite estimate."


class Estimates(NamedTuple):
    """q contrasts for m outcomes."""

    names: list[str]
    estimate: Array  # (m, q)
    cov: Array  # (m, q, q)
    stderr: Array  # (m, q)
    df: Array  # (m, q); NaN until `with_dof`
    is_testable: Array  # (m, q): where degrees of freedom are needed
    problems: Array  # (m, q)
    borrowed: Array  # (q,)
    directions: Array  # (q, k)
    lengths: Array  # (q,): of the contrasts, of which those are the unit vectors

    def take(self, places: list[int], names: list[str]) -> "Estimates":
        """Some of the contrasts, under other names."""
        return Estimates(
            names,
            self.estimate[:, places],
            self.cov[:, places][:, :, places],
            self.stderr[:, places],
            self.df[:, places],
            self.is_testable[:, places],
            self.problems[:, places],
            self.borrowed[places],
            self.directions[places],
            self.lengths[places],
        )


class Inference:
    """One covariance estimate with one d.f. rule."""

    def __init__(self, label: str, covariance: Covariance, reference: Reference, psd: bool) -> None:
        self.label = label
        self.covariance = covariance
        self.reference = reference
        self.psd = psd
        self.fit = covariance.moments.fit
        n_free = covariance.moments.design.residual_dof
        squares = covariance.moments.residuals.total_squares
        self.perfect = squares <= (self.fit.rounding if n_free > 0 else -1)
        self.classical = squares / max(n_free, 1)
        size = np.abs(covariance.found.matrix).max(axis=(1, 2), initial=0)
        self.floor = np.maximum(
            VARIANCE_ROUNDING * np.maximum(size, self.classical),
            self.fit.rounding / covariance.moments.n_rows,
        )
        self.matrix = self._lifted(covariance.found.matrix) if psd else covariance.found.matrix

    @property
    def method(self) -> str:
        two_way = self.covariance.moments.two_way is not None and self.label.startswith("CR")
        options = RULES[self.reference.rule] + (", psd" if self.psd else "")
        return f"{'Two-way ' if two_way else ''}{self.label}({options})"

    def _lifted(self, matrix: Array) -> Array:
        """Each negative eigenvalue gives way to the classical variance s²."""
        space = self.covariance.seen_space()
        values, vectors = np.linalg.eigh(space.T @ matrix @ space)
        lift = np.where(values < -self.floor[:, None], self.classical[:, None] - values, 0)
        vectors = space @ vectors
        return matrix + (vectors * lift[:, None]) @ vectors.transpose(0, 2, 1)

    def directions(self, weights: Array) -> tuple[Array, Array]:
        """Each contrast in Z coordinates, as a unit vector and a length."""
        vectors = weights.dot(self.fit.basis)
        lengths = np.hypot.reduce(vectors, axis=1, initial=0)
        return vectors / np.maximum(lengths, math.ulp(0))[:, None], lengths

    def design_problems(self, weights: Array, directions: Array, exists: Array) -> Array:
        """(q,): what is wrong with each contrast whatever the outcome."""
        problems = np.zeros(len(weights), np.int8)
        found = self.covariance.found
        if found.doubtful is not None or found.dominant is not None:
            problems[self.covariance.is_doubtful(directions)] = Flaw.ONE_CLUSTER
        problems[~exists] = Flaw.NO_ESTIMATOR
        if np.count_nonzero(self.fit.kept) < len(self.fit.kept):
            problems[self.fit.is_infinite(weights)] = Flaw.COLLINEAR
            weights = self.fit.on_kept(weights)
            problems[weights[:, ~self.fit.kept].any(axis=1)] = Flaw.COLLINEAR
            problems[weights[:, self.fit.absorbed].any(axis=1)] = Flaw.ABSORBED
        return problems

    def examine(self, contrasts: Contrasts) -> Estimates:
        """All but the degrees of freedom, which can cost more than the fit."""
        directions, lengths = self.directions(contrasts.weights)
        exists = self.covariance.exists(directions)
        flaws = self.design_problems(contrasts.weights, directions, exists.diagonal())
        usable = flaws < Flaw.NO_ESTIMATOR
        cov = directions @ self.matrix @ directions.T
        variance = cov.diagonal(axis1=1, axis2=2).copy()
        for rival in self.covariance.found.rivals:
            variance = np.maximum(variance, ((directions @ rival) * directions).sum(axis=2))
        df = np.zeros(variance.shape) + usable
        stderr, problems = settle(
            cov, variance, df, flaws, exists, lengths, self.fit.unit, self.floor, self.perfect
        )
        n_usable = np.count_nonzero(usable)
        if n_usable == len(usable) > 0:
            borrowed = self.covariance.borrowed(directions)
        else:
            borrowed = np.full(len(usable), np.nan)
        if 0 < n_usable < len(usable):
            borrowed[usable] = self.covariance.borrowed(directions[usable])
        estimate = self.fit.coef.dot(contrasts.weights.T) + contrasts.offsets
        if self.fit.unbounded is not None:
            estimate[:, self.fit.is_infinite(contrasts.weights)] = np.nan
        unknown = np.full(df.shape, np.nan)
        return Estimates(
            contrasts.names,
            estimate,
            cov,
            stderr,
            unknown,
            df > 0,
            problems,
            borrowed,
            directions,
            lengths,
        )

    def borrowed_variances(self, estimates: Estimates) -> Array:
        scales = self.fit.unit[:, None] * estimates.lengths
        return borrowed_variances(
            self.covariance, estimates.stderr**2, estimates.directions, scales
        )

    @property
    def has_scores(self) -> bool:
        moments = self.covariance.moments
        return moments.compressed is not None and moments.rows is None

    def scores(self, estimates: Estimates) -> Array | None:
        """(m, q, C): each cluster's g'e, where the fit keeps those."""
        given = self.covariance.given
        if not self.has_scores:
            return None
        scores = given.operators.scores(given.tested(given.operators, estimates.directions))
        return scores.swapaxes(1, 2) * np.outer(self.fit.unit, estimates.lengths)[:, :, None]

    def with_dof(self, estimates: Estimates) -> Estimates:
        needed = estimates.is_testable
        n_needed = np.count_nonzero(needed)
        if not n_needed:
            return estimates
        usable = slice(None) if n_needed == needed.size else needed.any(axis=0)
        df = np.where(needed, 1.0, np.nan)
        problems = estimates.problems
        df[:, usable] *= self.reference.degrees_of_freedom(
            self.covariance, estimates.directions[usable]
        )
        if np.count_nonzero(df > 0) < n_needed:
            failed = needed & ~(df > 0)
            df[failed] = np.nan
            problems = np.where(failed, np.maximum(problems, Flaw.NO_DOF), problems)
        return estimates._replace(df=df, problems=problems)

    def explain(self, names: list[str], problems: Array) -> list[str]:
        if not np.count_nonzero(problems):
            return []
        covariance = self.covariance
        texts = EXPLANATIONS
        if self.fit.unbounded is not None:
            texts = texts | dict.fromkeys([Flaw.COLLINEAR, Flaw.ABSORBED], SEPARATED)
        return explain(
            names,
            problems,
            texts,
            label=self.label,
            remedy=covariance.if_one_cluster,
            why_not=covariance.why_not.format(remedy=covariance.if_one_cluster),
            safe_dof='"rv0"' if self.reference.rule in RANDOM_EFFECTS_RULES else '"clusters"',
            **covariance.given.names.words._asdict(),
        )

    def warnings(self, estimates: Estimates) -> list[str]:
        found = self.explain(estimates.names, estimates.problems)
        found += self.covariance.found.cautions
        if self.covariance.moments.two_way is not None:
            answered = np.flatnonzero((estimates.problems <= Flaw.ONE_CLUSTER).any(axis=0))
            found += self.covariance.doubts(
                [estimates.names[j] for j in answered], estimates.directions[answered]
            )
        if self.covariance.blends:
            moments = self.covariance.moments
            names = estimates.names
            found += borrowing_warnings(moments, names, estimates.borrowed, estimates.directions)
        return found

    def remarks(self, estimates: Estimates) -> list[Note]:
        """What a result notes without a warning."""
        notes = plain_notes(self.counting_notes())
        if self.covariance.blends:
            notes += borrowing_notes(
                self.covariance, estimates.names, estimates.borrowed, estimates.directions
            )
        return notes

    def counting_notes(self) -> list[str]:
        """C − 1 counts clusters without information, as in other packages."""
        moments = self.covariance.moments
        if self.reference.rule != "clusters" or moments.effects is None:
            return []
        counted = informative = self.covariance.n_clusters
        if moments.two_way is not None:
            informative = int(moments.two_way.informative.min())
        elif moments.compressed is not None and moments.rows is None:
            informative -= int(idle_clusters(self.fit, moments.residuals, moments.compressed).sum())
        if informative == counted:
            return []
        return [
            f"The degrees of freedom count {counted:,} clusters, but only {informative:,} carry "
            "information: the fixed effects fit the others exactly. The default leaves those out."
        ]


def explain(names: list[str], problems: Array, texts: dict[int, str], **words: str) -> list[str]:
    """One sentence for each kind of problem in the (m, q) array."""
    if not np.count_nonzero(problems):
        return []
    notes = []
    for problem in np.unique(problems[problems > 0])[::-1]:
        found = problems == problem
        listed = list_names([names[j] for j in np.flatnonzero(found.any(axis=0))])
        if not found.any(axis=1).all():
            listed += f" in {found.any(axis=1).sum():,} of {len(found):,} outcomes"
        notes.append(texts[problem].format(names=listed, **words))
    return notes
