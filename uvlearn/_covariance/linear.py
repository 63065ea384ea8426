"""Any linear structure Σ = Σ π_j D_j (the paper's section 2).

With Z'Z = I, and a row vec Z'D_jZ of F for each component, its equation is

    vec V̂ = F'π̂,    π̂ = [D'(M ⊗ M)D]⁻¹ D'(e ⊗ e).
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from .._engines.forms import T0, P, Ratio
from .._engines.given import Given
from .._linalg.packed import pack_outer, unpack
from .._linalg.solvers import SemidefiniteSystem, null_forms
from .._linalg.tolerances import LOADING_ROUNDING
from .._moments.sums import Structure
from .._routes import Route
from .._typing import Array
from .base import Covariance, Found


class LinearStructure(Covariance):
    borrowed_share = 1.0
    why_not = (
        "it depends on a part of the error structure that the residuals do not show. "
        "Use fewer components or fewer dummies"
    )

    def __init__(self, given: Given, route: Route, structure: Structure) -> None:
        self._structure = structure
        super().__init__(given, route)

    def serial_blas(self) -> AbstractContextManager[None]:
        return nullcontext()  # its system can be large, whatever the rank

    def estimate(self) -> Found:
        sums = self._structure
        hidden = self._factor(sums.system)
        self._parameters = self._solve(sums.observed)
        return Found(unpack(self._parameters.T @ sums.coupling, self.rank), hidden)

    def _factor(self, system: Array) -> Array:
        """Prepare `_solve`. Returns what V loses by the parameters that the system does not see."""
        structure = self._structure
        self._scale = 1 / np.sqrt(np.where(structure.sizes > 0, structure.sizes, 1))[:, None]
        scaled = system * self._scale
        scaled *= self._scale.T
        self._solver = SemidefiniteSystem(scaled)
        coupling = structure.coupling * self._scale
        return null_forms(coupling.T @ self._solver.null, coupling, self.rank)

    def _solve(self, rhs: Array) -> Array:
        return self._scale * self._solver.solve(self._scale * rhs)

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """Only p and T₀, which are all that `rv0` needs."""
        weights = self._solve(self._structure.coupling @ pack_outer(left, right).T)
        out = np.zeros((len(left), 5))
        out[:, P] = self._structure.expected @ weights
        out[:, T0] = np.einsum("jq,jq->q", weights, self._structure.system @ weights)
        return out

    def parameters(self) -> Array:
        """(m, J): π̂, with NaN where it is not identified."""
        hidden = (np.abs(self._solver.null) > LOADING_ROUNDING).any(axis=1)
        return np.where(hidden, np.nan, (self._parameters * self.moments.fit.unit**2).T)
