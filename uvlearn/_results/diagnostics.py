"""The result of cluster diagnostics."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._typing import Array
from .printing import Columns, Tabular, grid


@dataclass(frozen=True, repr=False, eq=False)
class ClusterDiagnostics(Tabular):
    """Each cluster's weight in one contrast.

    Attributes
    ----------
    name : str
    clusters, size : ndarray of shape (n_clusters,)
        The labels, and the numbers of rows.
    leverage : ndarray of shape (n_clusters,)
        The cluster's part of the hat matrix's trace. Absorbed effects do not count.
    partial_leverage : ndarray of shape (n_clusters,)
        Its share of the variation that identifies the contrast.
    estimate : float
    estimate_without : ndarray of shape (n_clusters,)
        The estimate with the cluster left out, or NaN where the rest cannot identify it.
    effective_clusters : float
        How many equal clusters would be as informative (Carter, Schnepel and Steigerwald, 2017).
    """

    _max_rows: ClassVar[int] = 60

    name: str
    clusters: Array
    size: Array
    leverage: Array
    partial_leverage: Array
    estimate: Any
    estimate_without: Array
    effective_clusters: float
    notes: tuple[str, ...]
    _outcomes: list[str] | None

    def _table(self) -> tuple[Columns, Columns]:
        shape = self.estimate_without.shape
        return grid(outcome=self._outcomes, cluster=list(self.clusters)), {
            name: np.broadcast_to(getattr(self, name), shape).ravel()
            for name in ("size", "leverage", "partial_leverage", "estimate_without")
        }

    def _heading(self) -> list[str]:
        estimate = f", estimated at {self.estimate:.4g}" if self._outcomes is None else ""
        return [
            f"Cluster diagnostics for {self.name}{estimate}",
            f"Clusters: {len(self.clusters):,}, effectively {self.effective_clusters:.1f}",
        ]
