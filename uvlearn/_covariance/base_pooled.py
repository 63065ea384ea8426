"""What the estimators on a `PooledStructure` have in common."""

from functools import partial
from typing import Any

from .._engines.forms import Ratio
from .._engines.operators import Operators
from .._engines.pooled import PooledStructure
from .._engines.remainders import Remainders
from .._linalg.gmres import NotConvergedError
from .._progress import Progress
from .._typing import Array, asked_for
from .base import Covariance, Found


def explain_lost_precision(subject: str, cause: str) -> str:
    return (
        f"{subject} loses precision here, as {cause}. Its standard errors and degrees of freedom "
        'may be wrong. Use cov_type="cr2", or bring the weights and the clusters\' sizes within a '
        "factor of 100 of each other."
    )


class Pooled(Covariance):
    remainders: Remainders

    @property
    def structure(self) -> PooledStructure:
        return self.remainders.structure

    def estimate(self) -> Found:
        try:
            with Progress(None, "the errors' structure"):
                found = self.estimate_pooled()
        except NotConvergedError:
            self.why_not = (
                "the units share too few waves to show the covariance between them. "
                "Pass coarser periods as time"
            )
            return super().estimate()
        if self.structure.is_precise:
            return found
        caution = explain_lost_precision("The estimator", "the weights are extremely unequal")
        return found._replace(cautions=(caution,))

    def estimate_pooled(self) -> Found:
        """The estimate, where the wave system has a solution. It also sets `remainders`."""
        raise NotImplementedError

    def pool(self, operators: Operators, omega: Array, **options: Any) -> PooledStructure:
        """The structure is fitted once, whatever is tested."""
        solver = asked_for(self.route.wave_solver)
        fit = partial(PooledStructure, self.given, operators, solver, omega, **options)
        return self.given.shared(type(self), fit)

    def means(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """The estimate is unbiased, so these are the variances under D and under BB'."""
        return ((left @ self.remainders.reference_variances) * right).sum(axis=2).T

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        return self.remainders.traces(left, right, ratio)

    def in_units(self, sigma2: Array, wave_cov: Array) -> tuple[Array, Array]:
        """σ² and Λ in the units of y."""
        compressed = self.given.compressed
        unit = self.moments.fit.unit
        noise_scale = 1 if compressed.row_variance is None else compressed.scale
        wave_scale = unit[:, None, None] * compressed.scale
        return sigma2 * (unit * noise_scale) ** 2, wave_cov * wave_scale**2
