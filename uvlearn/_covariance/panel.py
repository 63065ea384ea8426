"""The panel estimator (the paper's Appendix B): one covariance over the waves for all units.

Unit i has the rows Z_i and residuals e_i, padded with zeros to T waves. J_i marks its waves, and
P_i = Z_i Z_i'. With Z'Z = I, the equation is

    V̂ = Σ Z_i'Λ̂Z_i,    vec Λ̂ = (A + FF')⁻¹ Σ e_i ⊗ e_i,
    A = Σ (J_i ⊗ J_i − J_i ⊗ P_i − P_i ⊗ J_i),    F = Σ Z_i ⊗ Z_i.

The paper's panel is balanced, so its J_i is I. The plug-in version neglects the regressors, which
leaves Σ J_i ⊗ J_i of that system. `_moments/panel.py` makes the sums.
"""

from typing import Any

import numpy as np

from .._engines.given import Given
from .._linalg.packed import unpack
from .._moments.sums import Structure
from .._routes import Route
from .._typing import asked_for
from .base import Found
from .linear import LinearStructure


class PanelStructure(LinearStructure):
    plug_in = False
    why_not = (
        "it depends on covariances between waves that the residuals do not show. "
        "Test only what varies within units, or use more units"
    )

    def __init__(self, given: Given, route: Route) -> None:
        self._panel = panel = asked_for(given.moments.panel)
        sums = Structure(panel.pairs, panel.system, panel.coupling, panel.expected, panel.products)
        super().__init__(given, route, sums)

    def estimate(self) -> Found:
        panel = self._panel
        # vec Λ̂ = (A + FF')⁻¹ Σ e_i ⊗ e_i
        hidden = self._factor(asked_for(panel.plug_in_system) if self.plug_in else panel.system)
        self._parameters = wave_cov = self._solve(panel.products)
        # vec V̂ = F' vec Λ̂
        return Found(unpack(wave_cov.T @ panel.coupling, self.rank), hidden)

    def components(self) -> dict[str, Any]:
        waves = self._panel.waves
        if self.moments.design.absorbs:
            # Unit effects hide ιa' + aι'. The shortest solution is Λ net of them.
            null = np.linalg.qr(self._scale * self._solver.null)[0]
            shortest = self._parameters - null @ (null.T @ self._parameters)
            values = (shortest * self.moments.fit.unit**2).T
            values[:, self._panel.pairs == 0] = np.nan
        else:
            values = self.parameters()
        return {"waves": waves.copy(), "wave_cov": unpack(values, len(waves))}


class PlugInPanel(PanelStructure):
    plug_in = True
