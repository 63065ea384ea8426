"""What the estimators on a `PooledStructure` have in common."""

import numpy as np

from .._engines.forms import Ratio
from .._engines.pooled import PooledStructure
from .._linalg.gmres import NotConvergedError
from .._typing import Array
from .base import Covariance, Found


class Pooled(Covariance):
    structure: PooledStructure

    def make_structure(self) -> PooledStructure:
        raise NotImplementedError

    def estimate(self) -> Found:
        try:
            self.structure = self.make_structure()
            return self.estimate_from(self.structure)
        except NotConvergedError:
            self.why_not = (
                "the units share too few waves to show the covariance between them. "
                "Pass coarser periods as time"
            )
            return super().estimate()

    def estimate_from(self, structure: PooledStructure) -> Found:
        return Found(structure.remainders(), np.array(structure.null_forms))

    def means(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """The estimate is unbiased, so these are the variances under D and under BB'."""
        operators = self.structure.operators
        k = self.rank
        grams = np.array([operators.row_gram[:k, :k], operators.wave_gram[:k, :k]])
        return ((left @ grams) * right).sum(axis=2).T

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        return self.structure.traces(left, right, ratio)

    def in_units(self, sigma2: Array, wave_cov: Array) -> tuple[Array, Array]:
        """σ² and Λ in the units of y."""
        compressed = self.given.compressed
        unit = self.moments.fit.unit
        noise_scale = 1 if compressed.row_variance is None else compressed.scale
        wave_scale = unit[:, None, None] * compressed.scale
        return sigma2 * (unit * noise_scale) ** 2, wave_cov * wave_scale**2
