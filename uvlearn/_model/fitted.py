"""What a fit keeps."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance.table import METHODS
from .._engines.given import Given
from .._fit.choice import Choice
from .._fit.plan import Plan, plan_route
from .._fit.run import infer
from .._inference.contrasts import read_contrasts
from .._inference.estimates import Inference
from .._inference.lost_levels import explain_lost_levels
from .._inputs import Names
from .._moments.second_read import Reading
from .._moments.sums import Moments
from .._typing import Array, asked_for
from .tests import Tests

R_SQUARED_ROUNDING = 1e-12


@dataclass(eq=False)
class Fitted(Tests):
    """All that a stored model holds. The covariance is rebuilt from it on first use."""

    moments: Moments
    choice: Choice
    names: Names
    psd: bool
    gives_tests: bool
    n_threads: int | None
    n_missing: int  # rows that a formula dropped
    reading: Reading | None = field(default=None, init=False)

    @property
    def plan(self) -> Plan:
        return Plan(self.choice, self.reading, plan_route(self.moments, self.choice.cov_type))

    @cached_property
    def given(self) -> Given:
        return Given(self.moments, self.names, self.n_threads)

    @cached_property
    def inference(self) -> Inference:
        """For what summaries show, and so for any contrast unless levels are tested."""
        return self._infer(self._shown_weights)

    @cached_property
    def _shown_weights(self) -> Array | None:
        if self.moments.level_coefficients is None:
            return None
        return read_contrasts(self.names.shown, self.names, has_intercept=False).weights

    def _infer(self, weights: Array | None) -> Inference:
        given = self.given if weights is None else self.given.testing(weights)
        return infer(given, [self.choice], self.psd)[0]

    def inference_for(self, weights: Array) -> Inference:
        if self._shown_weights is None:
            return self.inference
        count = len(asked_for(self.moments.level_coefficients).places)
        shown = np.vstack([self._shown_weights[:, :count], np.zeros(count)])
        if all((row == shown).all(axis=1).any() for row in weights[:, :count]):
            return self.inference
        return self._infer(weights)

    @property
    def is_clustered(self) -> bool:
        return METHODS[self.choice.cov_type].clustered

    @property
    def n_clusters(self) -> int:
        return self.moments.n_clusters if self.is_clustered else self.moments.n_rows

    @property
    def effect_names(self) -> list[str]:
        """As a formula has them, with any slopes."""
        names = list(self.names.absorb)
        for basis in () if self.moments.effects is None else self.moments.effects.slopes:
            names[basis.factor] = f"{self.names.absorb[basis.factor]}[{', '.join(basis.variables)}]"
        return names

    def describe_weights(self) -> str:
        return f"{self.names.weights} ({self.names.weight_type})"

    def cautions(self) -> list[str]:
        """The warnings that concern the model rather than one coefficient."""
        lost = explain_lost_levels(self.names, self.moments.fit)
        return self.names.cautions + self.choice.cautions(self.moments.design) + lost

    def warnings(self) -> list[str]:
        if self.gives_tests:
            estimates = self.coefficients if self.names.shown is None else self.shown
            return self.cautions() + self.inference.warnings(estimates)
        return self.names.cautions

    def components(self) -> dict[str, Any]:
        return {
            name: values if name in ("clusters", "waves") else self.per_outcome(values)
            for name, values in self.inference.covariance.components().items()
        }

    def r_squared(self) -> Array:
        """Within the absorbed effects; about zero where there is no intercept."""
        return self._explained(self.moments.fit.total_squares)

    def overall_r_squared(self) -> Array:
        effects = self.moments.effects
        return self.r_squared() if effects is None else self._explained(effects.total_squares)

    def _explained(self, total: Array) -> Array:
        total = np.where(total > self.moments.fit.rounding, total, np.nan)
        explained = 1 - self.moments.residuals.totals[0] / total
        return np.where(np.abs(explained) < R_SQUARED_ROUNDING, 0, explained)
