"""Which clusters drive a coefficient (MacKinnon, Nielsen and Webb, 2023)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._covariance.base import LOADING_NOISE
from .._inputs import Data
from .._moments import Moments, Need, first_read, second_read
from .._results.printing import Columns, Tabular, grid
from .._typing import Array
from .fitted import Fitted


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


def diagnose(fitted: Fitted, contrast: Any, data: Data | None, rho: float) -> ClusterDiagnostics:
    contrasts = fitted.contrasts(contrast)
    if len(contrasts.names) != 1:
        raise ValueError(f"cluster_diagnostics takes one contrast; got {len(contrasts.names)}.")
    if not 0 <= rho <= 1:
        raise ValueError(f"rho must lie between 0 and 1; got {rho!r}.")
    (name,), (weights,) = contrasts.names, contrasts.weights
    if weights[~fitted.moments.fit.kept].any():
        raise ValueError(f"{name!r} involves a column that the fit dropped. Choose another.")
    moments = fitted.moments if data is None else _reread(fitted, data)
    fit, design, factors = moments.fit, moments.design, moments.factors
    if factors is None:
        raise ValueError(
            f'A fit with cov_type="{fitted.choice.cov_type}" keeps too little for diagnostics. '
            "Pass its data again: model.cluster_diagnostics(contrast, X, y, groups=groups)."
        )

    direction = weights @ fit.basis
    length = np.hypot.reduce(direction)
    direction /= length
    loading, saturated = factors.factor @ direction, factors.saturated
    # β − β_(c) = (I − H_c)⁻¹u_c
    gain = ~saturated * loading / np.where(saturated, 1, 1 - factors.leverage)
    shift = np.array([factors.by_cluster(gain * residuals) for residuals in factors.residuals.T])
    estimate = fit.coef @ weights
    without = estimate[:, None] - shift * length * fit.unit[:, None]
    essential = factors.by_cluster(saturated & (np.abs(loading) > LOADING_NOISE)) > 0
    without[:, essential] = np.nan

    partial = factors.by_cluster(loading**2)
    shares = (1 - rho) * partial
    if not design.absorbs:  # with weights, rho is that of rows of average weight
        shares += rho * (design.sums @ direction) ** 2 * design.rows.sum() / design.mass.sum()
    if shares.sum() < LOADING_NOISE**2 * design.rows.max():  # rho = 1, and only within variation
        shares = partial
    notes = [
        f"Without cluster {label}, the other clusters do not identify {name!r}."
        for label in design.labels[essential][:10]
    ]
    return ClusterDiagnostics(
        name,
        design.labels.copy(),
        design.rows.copy(),
        factors.by_cluster(factors.leverage),
        partial,
        fitted.per_outcome(estimate),
        fitted.per_outcome(without),
        float(shares.sum() ** 2 / (shares @ shares)),
        tuple(notes),
        fitted.names.axis,
    )


def _reread(fitted: Fitted, data: Data) -> Moments:
    old = fitted.moments
    new = second_read(data, first_read(data, old.fit.has_intercept), Need.FACTORS)
    if not _same_data(old, new):
        raise ValueError(
            "These are not the data of the fit. Pass the same X, y and groups, and the same "
            "sample_weight and absorb if there were any."
        )
    return new


def _same_data(old: Moments, new: Moments) -> bool:
    if old.fit.coef.shape != new.fit.coef.shape:
        return False
    if not np.array_equal(old.design.free_rows, new.design.free_rows):
        return False
    squares = old.residuals.squares.sum(axis=0)
    slack = 1e-6 * squares + old.fit.noise
    change = new.residuals.squares * (new.fit.unit / old.fit.unit) ** 2 - old.residuals.squares
    reach = np.outer(np.sqrt(slack) * old.fit.unit, np.hypot.reduce(old.fit.basis, 1, initial=0))
    moved = np.abs(new.fit.coef - old.fit.coef)[:, :-1] > reach[:, :-1]
    return bool((np.abs(change) <= slack).all() and not moved.any())
