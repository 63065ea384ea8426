"""What a fit keeps, and the tests that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance import METHODS
from .._exceptions import check_option, warn
from .._inference.analyse import Choice, infer
from .._inference.contrasts import Contrasts, read_contrasts, read_values
from .._inference.estimates import Estimates, Inference, explain
from .._inference.wald import joint_test
from .._inputs import Names
from .._kernels.inference import Problem
from .._moments import Moments
from .._results.student import ALTERNATIVES
from .._results.tests import Summary, TTestResult, WaldTestResult, t_test_result, wald_test_result
from .._typing import Array


class Tests:
    """Tests of any contrast, given an `inference` and the `names`."""

    names: Names

    @property
    def inference(self) -> Inference:
        raise NotImplementedError

    def contrasts(self, contrast: Any) -> Contrasts:
        return read_contrasts(contrast, self.names.features, self.inference.fit.has_intercept)

    @cached_property
    def coefficients(self) -> Estimates:
        return self.inference.examine(self.contrasts(None))

    def t_test(self, contrast: Any, value: Any, alternative: str) -> TTestResult:
        check_option("alternative", alternative, ALTERNATIVES)
        if contrast is None:
            estimates = self.coefficients
        else:
            estimates = self.inference.examine(self.contrasts(contrast))
        values = read_values(value, estimates.estimate.shape)
        result = t_test_result(self.inference, estimates, values, alternative, self.names.axis)
        if contrast is not None:  # the fit has warned about the coefficients themselves
            warn(result.notes)
        return result

    def wald_test(self, contrast: Any, value: Any) -> WaldTestResult:
        if contrast is None:
            fit = self.inference.fit
            contrast = np.eye(len(fit.kept) - 1)[fit.kept[:-1]]
        contrasts = self.contrasts(contrast)
        values = read_values(value, (len(self.names.outcomes), len(contrasts.names)))
        test = joint_test(self.inference, contrasts, values)
        warn(test.notes)
        return wald_test_result(self.inference, test, contrasts.names, self.names.axis)

    def per_outcome(self, values: Array) -> Any:
        """A copy, without the axis of outcomes where y had none."""
        return values.copy() if self.names.many_outcomes else values[0].copy()


@dataclass(eq=False)
class Fitted(Tests):
    """All that a stored model holds. The covariance is rebuilt from it on first use."""

    moments: Moments
    choice: Choice
    names: Names
    psd: bool
    has_groups: bool
    n_threads: int | None
    n_missing: int = 0  # rows that a formula dropped

    @cached_property
    def inference(self) -> Inference:
        return infer(self.moments, [self.choice], self.psd, self.n_threads)[0]

    def notes(self) -> list[str]:
        if self.has_groups:
            table = self.coefficients
            cautions = self.choice.cautions(self.moments.design)
            return cautions + self.inference.explain(table.names, table.problems)
        fit = self.moments.fit
        problems = np.where(fit.absorbed, Problem.ABSORBED, ~fit.kept * Problem.COLLINEAR)
        return explain(self.names.features, problems[None, :-1])

    def components(self) -> dict[str, Any]:
        return {
            name: values if name in ("clusters", "waves") else self.per_outcome(values)
            for name, values in self.inference.covariance.components().items()
        }

    def r_squared(self) -> Array:
        """Within the absorbed effects; about zero where there is no intercept."""
        squares, fit = self.moments.residuals.totals[0], self.moments.fit
        total = np.where(fit.total_squares > fit.noise, fit.total_squares, np.nan)
        return np.maximum(1 - squares / total, 0)

    def summary(self) -> Summary:
        design, names, r_squared = self.moments.design, self.names, self.r_squared()
        n_samples, levels = int(design.rows.sum()), int((design.rows - design.free_rows).sum())
        kind = "Within " if levels else "" if self.moments.fit.has_intercept else "Uncentred "
        fits = ", ".join(f"{value:.4f}" for value in r_squared[:8]) + ", ..." * (len(r_squared) > 8)
        subject = f"{len(names.outcomes):,} outcomes" if names.many_outcomes else names.outcomes[0]
        smallest, largest = int(design.rows.min()), int(design.rows.max())
        sizes = f"{smallest:,} to " * (smallest < largest) + f"{largest:,}"
        lines = [
            f"Least squares for {subject}, with clustered standard errors",
            f"Rows: {n_samples:,}"
            + f" ({self.n_missing:,} more dropped for missing values)" * bool(self.n_missing),
            f"Clusters: {design.n_clusters:,}, of {sizes} row{'s' * (largest > 1)}",
            *[f"Absorbed effects: {levels:,}"] * bool(levels),
            f"{kind}R-squared: {fits}",
            f"Method: {self.inference.method}, two-sided tests, 95% intervals",
            METHODS[self.choice.cov_type].assumption,
        ]
        tests = self.t_test(None, 0, "two-sided")
        return Summary(
            n_samples,
            design.n_clusters,
            self.per_outcome(r_squared),
            tuple(self.notes()),
            lines,
            tests,
        )
