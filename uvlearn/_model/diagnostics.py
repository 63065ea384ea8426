"""Which clusters drive a coefficient (MacKinnon, Nielsen and Webb, 2023)."""

from typing import Any

import numpy as np

from .._effects.layout import TOO_MANY_LEVELS
from .._engines.adjusted import adjust
from .._inputs import Data
from .._kernels.cells import cluster_products, cluster_squares
from .._linalg.tolerances import LOADING_ROUNDING
from .._results.diagnostics import ClusterDiagnostics
from .fitted import Fitted
from .rereading import with_compressed_rows


def diagnose(fitted: Fitted, contrast: Any, data: Data | None, rho: float) -> ClusterDiagnostics:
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
    fit = given.moments.fit
    design = given.moments.design
    compressed = given.compressed

    direction = weights @ fit.basis
    length = np.hypot.reduce(direction)
    direction /= length
    loading = (compressed.z @ direction)[:, None]
    # β − β_(c) = Z_c'(I − H_c)⁻¹e_c
    gain, lost, losers = adjust(given.operators, loading, 1)
    shift = cluster_products(compressed.offsets, compressed.residuals, gain)[:, :, 0]
    estimate = fit.coef @ weights
    without = estimate[:, None] - shift * length * fit.unit[:, None]
    essential = np.unique(losers[np.abs(lost @ direction) > LOADING_ROUNDING])
    without[:, essential] = np.nan

    slopes = compressed.z
    if design.rank > fit.kept.sum():  # Z spans the dummies of crossed effects too
        slopes = slopes @ np.linalg.qr(fit.basis[fit.kept].T)[0]
    partial = cluster_squares(compressed.offsets, loading)
    shares = (1 - rho) * partial
    if not design.absorbs:  # with weights, rho is that of rows of average weight
        shares += rho * (design.sums @ direction) ** 2 * design.rows.sum() / design.mass.sum()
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
        cluster_squares(compressed.offsets, slopes),
        partial,
        fitted.per_outcome(estimate),
        fitted.per_outcome(without),
        float(shares.sum() ** 2 / (shares @ shares)),
        tuple(notes),
        fitted.names.axis,
    )
