"""From a covariance and a d.f. rule to standard errors, or to the reason why there are none."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._covariance import Covariance
from .._covariance.base import ONE_CLUSTER_REMEDY, loads_on
from .._kernels.inference import Problem, settle
from .._typing import Array
from .contrasts import Contrasts, list_names
from .dof import RULES, Reference

# Relative to the largest entry of the covariance, a variance below this is rounding.
VARIANCE_NOISE = 1e-12

EXPLANATIONS = {
    Problem.ONE_CLUSTER: (
        "{label} is likely far too small for {names}: a single cluster determines it, and that "
        f"cluster's error is left out. {ONE_CLUSTER_REMEDY}."
    ),
    Problem.NO_DOF: (
        'No test for {names}: the estimated degrees of freedom are not positive. Use dof="rv0".'
    ),
    Problem.NEGATIVE: (
        "No standard error for {names}: the {label} variance is negative, as an estimate of this "
        'kind can be. Use psd=True for a conservative one, or cov_type="cr2".'
    ),
    Problem.NOISE: (
        "No standard error for {names}: the {label} variance is zero up to rounding, as the "
        "residuals that it rests on vanish or cancel. Use fewer regressors or another cov_type."
    ),
    Problem.NO_ESTIMATOR: "{label} does not exist for {names}: {why_not}.",
    Problem.PERFECT_FIT: (
        "No standard error for {names}: the fit is perfect, so the residuals are only rounding. "
        "Check that y is not constant or computed from X."
    ),
    Problem.COLLINEAR: (
        "No inference for {names}: the column is zero or collinear with earlier ones, and was "
        "dropped with coefficient 0. Remove it from X."
    ),
    Problem.ABSORBED: (
        "No inference for {names}: the column does not vary within the levels of absorb, and was "
        "dropped with coefficient 0. Remove it from X."
    ),
}


@dataclass(frozen=True)
class Estimates:
    """q contrasts for m outcomes."""

    names: list[str]
    estimate: Array  # (m, q)
    cov: Array  # (m, q, q)
    stderr: Array  # (m, q)
    df: Array  # (m, q)
    problems: Array  # (m, q)


class Inference:
    """One covariance estimate with one d.f. rule."""

    def __init__(self, label: str, covariance: Covariance, reference: Reference, psd: bool) -> None:
        self.label, self.covariance, self.reference, self.psd = label, covariance, reference, psd
        self.fit, design = covariance.moments.fit, covariance.moments.design
        squares = covariance.moments.residuals.totals[0]
        self.perfect = (squares <= self.fit.noise) & (design.residual_dof > 0)
        self.classical = squares / max(design.residual_dof, 1)
        size = np.abs(covariance.matrix).max(axis=(1, 2), initial=0)
        self.floor = np.maximum(
            VARIANCE_NOISE * np.maximum(size, self.classical), self.fit.noise / design.rows.sum()
        )

    @property
    def method(self) -> str:
        return f"{self.label}({RULES[self.reference.rule]}{', psd' * self.psd})"

    @cached_property
    def matrix(self) -> Array:
        """With `psd`, each negative eigenvalue gives way to the classical variance s²."""
        matrix = self.covariance.matrix
        if not self.psd:
            return matrix
        space = self.covariance.seen_space()
        values, vectors = np.linalg.eigh(space.T @ matrix @ space)
        lift = np.where(values < -self.floor[:, None], self.classical[:, None] - values, 0)
        vectors = space @ vectors
        return matrix + (vectors * lift[:, None]) @ vectors.transpose(0, 2, 1)

    def directions(self, weights: Array) -> tuple[Array, Array]:
        """Each contrast in Z coordinates, as a unit vector and a length."""
        vectors = weights @ self.fit.basis
        lengths = np.hypot.reduce(vectors, axis=1, initial=0)
        return vectors / np.maximum(lengths, math.ulp(0))[:, None], lengths

    def design_problems(self, weights: Array, directions: Array, exists: Array) -> Array:
        """(q,): what is wrong with each contrast whatever the outcome."""
        problems = np.zeros(len(weights), np.int8)
        problems[loads_on(directions, self.covariance.doubtful)] = Problem.ONE_CLUSTER
        problems[~exists] = Problem.NO_ESTIMATOR
        if not self.fit.kept.all():
            problems[weights[:, ~self.fit.kept].any(axis=1)] = Problem.COLLINEAR
            problems[weights[:, self.fit.absorbed].any(axis=1)] = Problem.ABSORBED
        return problems

    def examine(self, contrasts: Contrasts) -> Estimates:
        directions, lengths = self.directions(contrasts.weights)
        exists = self.covariance.exists(directions)
        flaws = self.design_problems(contrasts.weights, directions, exists.diagonal())
        (usable,) = (flaws < Problem.NO_ESTIMATOR).nonzero()
        cov = directions @ self.matrix @ directions.T
        df = np.zeros(cov.shape[:2])
        if len(usable):
            df[:, usable] = self.reference.degrees_of_freedom(self.covariance, directions[usable])
        stderr, problems = settle(
            cov, df, flaws, exists, lengths, self.fit.unit, self.floor, self.perfect
        )
        estimate = self.fit.coef @ contrasts.weights.T
        return Estimates(contrasts.names, estimate, cov, stderr, df, problems)

    def explain(self, names: list[str], problems: Array) -> list[str]:
        return explain(names, problems, self.label, self.covariance.why_not)


def explain(names: list[str], problems: Array, label: str = "", why_not: str = "") -> list[str]:
    """One sentence for each kind of problem in the (m, q) array."""
    if not np.count_nonzero(problems):
        return []
    notes = []
    for problem in np.unique(problems[problems > 0])[::-1]:
        found = problems == problem
        listed = list_names([names[j] for j in np.flatnonzero(found.any(axis=0))])
        if not found.any(axis=1).all():
            listed += f" in {found.any(axis=1).sum():,} of {len(found):,} outcomes"
        notes.append(EXPLANATIONS[problem].format(label=label, names=listed, why_not=why_not))
    return notes
