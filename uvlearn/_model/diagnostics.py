"""Which clusters drive a coefficient (MacKinnon, Nielsen and Webb, 2023)."""

from typing import Any

import numpy as np

from .._effects.layout import TOO_MANY_LEVELS
from .._engines.adjusted import adjust
from .._engines.given import Given
from .._inputs import Data
from .._kernels.cells import cluster_products, cluster_squares
from .._linalg.tolerances import LOADING_ROUNDING
from .._results.diagnostics import ClusterDiagnostics
from .._typing import Array
from .model import Model
from .rereading import with_compressed_rows


def diagnose(model: Model, contrast: Any, data: Data | None, rho: float) -> ClusterDiagnostics:
    fitted = model.fitted
    contrasts = fitted.contrasts(contrast)
    if len(contrasts.names) != 1:
        raise ValueError(f"cluster_diagnostics takes one contrast; got {len(contrasts.names)}.")
    if not 0 <= rho <= 1:
        raise ValueError(f"rho must lie between 0 and 1; got {rho!r}.")
    (name,) = contrasts.names
    (weights,) = fitted.moments.fit.on_kept(contrasts.weights)
    if weights[~fitted.moments.fit.kept].any():
        raise ValueError(f"{name!r} involves a column that the fit dropped. Choose another.")
    if len(fitted.names.groups) > 1:
        raise ValueError(
            "cluster_diagnostics takes one clustering. Fit with each of the two alone."
        )
    if fitted.moments.effects is not None and not fitted.moments.effects.exact:
        raise ValueError(f"cluster_diagnostics is out of reach: {TOO_MANY_LEVELS}.")
    given = with_compressed_rows(fitted, data, "cluster_diagnostics", "contrast, X, y")
    if given.moments.compressed is None:
        raise ValueError("The model has no residual degrees of freedom. Use fewer regressors.")
    leverage = _leverages(given)
    own_weights = model.specification.without_each_cluster(fitted, contrasts)
    without, essential = _without_each(given, fitted.moments.fit.on_kept(own_weights))
    given = given.testing(weights[None])
    fit = given.moments.fit
    design = given.moments.design
    compressed = given.compressed
    direction = weights @ fit.basis
    loading = given.tested_rows(given.operators, direction[None] / np.hypot.reduce(direction))
    estimate = fit.coef @ weights

    partial = cluster_squares(compressed.offsets, loading)
    shares = (1 - rho) * partial
    if not design.absorbs:  # with weights, rho is that of rows of average weight
        totals = given.operators.by_wave(loading)[0, :, 0]
        shares += rho * totals**2 * design.rows.sum() / design.effect_mass.sum()
    if shares.sum() < LOADING_ROUNDING**2 * design.rows.max():  # rho = 1, and only within variation
        shares = partial

    notes = [
        f"Without cluster {label}, the other clusters do not identify {name!r}."
        for label in design.labels[essential][:10]
    ]
    return ClusterDiagnostics(
        name,
        design.labels.copy(),
        design.rows.copy(),
        leverage,
        partial,
        fitted.per_outcome(estimate),
        fitted.per_outcome(without),
        float(shares.sum() ** 2 / (shares @ shares)),
        tuple(notes),
        fitted.names.axis,
    )


def _without_each(given: Given, weights: Array) -> tuple[Array, Array]:
    """(m, C): the estimates without each cluster; and the clusters without which there is none.

    `weights` has one contrast for all clusters, or one for each.
    """
    span = weights
    if len(weights) > 1:
        values, axes = np.linalg.eigh(weights.T @ weights)
        span = axes[:, values > 1e-15 * values.max()].T * weights.any(axis=0)
    given = given.testing(span)
    fit = given.moments.fit
    compressed = given.compressed
    directions = np.linalg.qr((span @ fit.basis).T)[0].T
    parts = np.broadcast_to(
        weights @ fit.basis @ directions.T, (len(compressed.mass), len(directions))
    )
    # β − β_(c) = Z_c'(I − H_c)⁻¹e_c
    gain, lost, losers = adjust(given.operators, given.tested_rows(given.operators, directions), 1)
    shifts = (cluster_products(compressed.offsets, compressed.residuals, gain) * parts).sum(axis=2)
    without = fit.coef @ weights.T - shifts * fit.unit[:, None]
    loadings = np.abs((lost * parts[losers]).sum(axis=1))
    essential = np.unique(losers[loadings > LOADING_ROUNDING * np.hypot.reduce(parts[losers], 1)])
    without[:, essential] = np.nan
    return without, essential


def _leverages(given: Given) -> Array:
    """(C,): the features' part of the hat matrix's trace. Z may span absorbed dummies too."""
    kept = given.moments.fit.kept
    given = given.testing(np.eye(len(kept))[kept])
    directions = np.linalg.qr(given.moments.fit.basis[kept].T)[0].T
    return given.operators.squares(given.tested(given.operators, directions)).sum(axis=1)
