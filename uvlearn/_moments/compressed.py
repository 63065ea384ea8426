"""How the `CompressedRows` follow from the sums of a read."""

from typing import Any

import numpy as np
from scipy import sparse

from .._effects.layout import Layout
from .._effects.nested import FurtherTerms, nested_basis, swept_variance_traces
from .._kernels.cells import complete_clusters, rows_from_grams
from .._regression.first_read import FirstRead
from .._threads import SMALL_LEVELS, Span, map_slabs, pieces, serial_blas
from .._typing import Array, asked_for
from .cell_sums import Compression
from .residuals import ResidualSums
from .sums import CompressedRows, Residuals


def finish_compressed(
    first: FirstRead, plan: Compression, sums: ResidualSums, n_threads: int | None
) -> CompressedRows:
    rows = asked_for(sums.cells)
    design = first.design
    k = plan.rank
    large = np.flatnonzero(plan.large)
    values = rows.values
    keeps_each = not (plan.sampling or plan.has_counts)
    if keeps_each and ((np.diff(rows.offsets) != design.rows) & ~plan.large).any():
        raise ValueError(
            "The rows changed between two reads of the data. "
            "Make the data deterministic, or persist them first."
        )
    if plan.is_bare:
        totals = [design.sums[large], design.effect_mass[large, None], sums.weighted[large]]
        values[rows.offsets[large]] = np.hstack(totals)
    _complete(large, rows.offsets, sums.grams[:, :, :k], sums.scores[:, :k], values, n_threads)

    scale = first.projection.iota_scale
    parts = _absorbed_parts(first.layout, plan, rows.labels, scale) if plan.terms else {}
    if plan.waves is not None:
        starts = np.unique(plan.periods(np.arange(len(plan.waves))), return_index=True)[1]
        parts.update(waves=rows.labels[0], wave_labels=plan.waves[starts])
        parts.update(n_waves_given=len(plan.waves))
    if plan.sampling:
        owners = rows.owners()
        variance = asked_for(rows.row_variance)
        traces = asked_for(rows.spare) + [np.bincount(owners, variance**j) for j in (2, 4)]
        if "nested" in parts:
            basis = nested_basis(parts["nested"], parts.get("further"), values[:, k])
            traces -= swept_variance_traces(basis, variance, owners)
        parts.update(row_variance=variance, variance_traces=traces)
        parts.update(weighted_squares=sums.weighted_squares)
    fitted_rows = np.concatenate(sums.fitted_rows)
    return CompressedRows(rows.offsets, values, k, scale, first.mass, fitted_rows, **parts)


def _absorbed_parts(
    layout: Layout | None, plan: Compression, labels: Array, scale: float
) -> dict[str, Any]:
    """The fields of `CompressedRows` that describe the absorbed terms."""
    layout = asked_for(layout)
    nested, inner, crossed = plan.split(labels)
    parts: dict[str, Any] = {}
    if plan.nested.terms:
        parts["nested"] = nested.places[0]
    if len(plan.nested.terms) > 1 or plan.inner.terms:
        root = sparse.csr_array((0, 0))
        if plan.inner.terms:
            root = asked_for(layout.leverage.inner).root
        parts["further"] = FurtherTerms(
            slopes=np.empty((0, len(labels.T))) if nested.loadings is None else nested.loadings[1:],
            places=inner.places,
            loadings=np.ones(inner.places.shape) if inner.loadings is None else inner.loadings,
            root_values=root.data / scale,
            root_columns=root.indices,
            root_starts=root.indptr,
        )
    if plan.crossed.terms:
        parts.update(crossed=crossed.places, loadings=crossed.loadings)
        if not layout.two_way:
            with serial_blas(layout.count_levels(layout.crossed), most=SMALL_LEVELS):
                parts["metric"] = layout.leverage.inverse() / scale**2
    return parts


def compressed_from_grams(
    first: FirstRead, grams: Array, n_threads: int | None
) -> tuple[Residuals, CompressedRows]:
    """Without a second read, from each cluster's Gram matrix of [ι, X, Y]."""
    projection = first.projection
    k = projection.rank
    with serial_blas(grams.shape[1]):
        grams, values, offsets, squares, sums = rows_from_grams(
            grams, projection.matrix, projection.scale, k, first.design.iota_scale
        )
    clusters = np.arange(len(grams))
    _complete(clusters, offsets, grams[:, :k, :k], grams[:, :k, k + 1 :], values, n_threads)
    compressed = CompressedRows(
        offsets, values, k, projection.iota_scale, first.mass, np.empty((0, k))
    )
    return Residuals(squares, sums, None, None), compressed


def _complete(
    large: Array, offsets: Array, grams: Array, scores: Array, values: Array, n_threads: int | None
) -> None:
    cost = 100 + grams.shape[1] ** 2 * values.shape[1] / 4

    def complete(span: Span) -> None:
        for start, stop in pieces(span, cost):
            complete_clusters(start, stop, large, offsets, grams, scores, values)

    list(map_slabs(complete, len(large), cost, n_threads))
