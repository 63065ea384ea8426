"""Which `CompressedRows` a design needs, and how they follow from the sums of a read."""

from itertools import accumulate
from typing import Any

import numpy as np

from .._inputs import Data
from .._inputs.waves import MAX_WAVES
from .._kernels.cells import complete_clusters
from .._regression.first_read import FirstRead
from .._threads import Span, map_slabs, pieces, serial_blas
from .._typing import Array, asked_for
from .cell_sums import CellSums, Compression
from .residuals import ResidualSums
from .sums import CompressedRows, Residuals


def plan_compression(data: Data, first: FirstRead, by_wave: bool, jackknife: bool) -> Compression:
    design, layout = first.design, first.layout
    waves = first.waves if by_wave else None
    n_periods = 0 if waves is None else min(len(waves), MAX_WAVES)
    # Only standard errors are left in these two cases, and those are the same for both weights.
    sampling = data.sampling and not data.two_way and (layout is None or layout.is_exact())
    factors: tuple[int, ...] = ()
    nested = False
    if layout is not None and layout.is_exact():
        if data.two_way:
            factors = layout.live if jackknife else ()
        elif layout.nested is not None and (n_periods or sampling or layout.crossed):
            factors, nested = (layout.nested, *layout.crossed), True
        else:
            factors = layout.crossed
    levels = tuple(asked_for(layout).sums.labels[f] for f in factors)
    large = (design.rows > 2 * design.rank + n_periods) & (not sampling)
    return Compression(design.rank, large, sampling, waves, n_periods, factors, levels, nested)


def finish_compressed(
    first: FirstRead, plan: Compression, sums: ResidualSums, n_threads: int | None
) -> CompressedRows:
    rows, design, k = asked_for(sums.cells), first.design, plan.rank
    large, values = np.flatnonzero(plan.large), rows.values
    if not plan.sampling and ((np.diff(rows.offsets) != design.rows) & ~plan.large).any():
        raise ValueError(
            "The rows changed between two reads of the data. "
            "Make the data deterministic, or persist them first."
        )
    if plan.is_bare:
        own = [design.sums[large], design.mass[large, None], sums.weighted[large]]
        values[rows.offsets[large]] = np.hstack(own)
    _complete(large, rows.offsets, sums.grams[:, :, :k], sums.scores[:, :k], values, n_threads)

    scale, labels = first.projection.iota_scale, list(rows.labels)
    parts: dict[str, Any] = {}
    if plan.waves is not None:
        starts = np.unique(plan.periods(np.arange(len(plan.waves))), return_index=True)[1]
        parts.update(waves=labels.pop(0), wave_labels=plan.waves[starts])
        parts.update(n_waves_given=len(plan.waves))
    nested = labels.pop(0) if plan.nested else None
    if labels:
        sizes = [len(levels) for levels in plan.levels[plan.nested :]]
        parts.update(crossed=np.array(labels) + np.array([0, *accumulate(sizes[:-1])])[:, None])
        if not asked_for(first.layout).two_way:
            parts.update(metric=asked_for(first.layout).leverage.inverse() / scale**2)
    if plan.sampling:
        parts.update(row_variance=rows.row_variance, variance_traces=_noise_traces(rows, nested))
        parts.update(weighted_squares=sums.weighted_squares)
    fitted_rows = np.concatenate(sums.fitted_rows)
    return CompressedRows(
        rows.offsets, values, k, scale, first.mass, fitted_rows, nested=nested, **parts
    )


def compressed_from_grams(
    first: FirstRead, grams: Array, n_threads: int | None
) -> tuple[Residuals, CompressedRows]:
    """Without a second read, from each cluster's Gram matrix of [ι, X, Y]."""
    projection, (count, columns, _) = first.projection, grams.shape
    k, design = projection.rank, len(projection.matrix)
    to_rows = np.zeros((columns, k + 1 + columns - design))
    to_rows[:design, :k], to_rows[0, k] = projection.matrix[:, :k], first.design.iota_scale
    to_rows[:design, k + 1 :] = projection.matrix[:, design:columns] * projection.scale
    np.fill_diagonal(to_rows[design:, k + 1 :], projection.scale)
    with serial_blas(columns):
        grams = to_rows.T @ grams @ to_rows
    values = np.zeros((count, k + 1, grams.shape[2]))
    values[:, 0] = grams[:, k]
    values, offsets = values.reshape(-1, grams.shape[2]), np.arange(count + 1) * (k + 1)
    _complete(np.arange(count), offsets, grams[:, :k, :k], grams[:, :k, k + 1 :], values, n_threads)
    squares = np.maximum(grams.diagonal(axis1=1, axis2=2)[:, k + 1 :], 0)
    compressed = CompressedRows(
        offsets, values, k, projection.iota_scale, first.mass, np.empty((0, k))
    )
    return Residuals(squares, grams[:, k, k + 1 :].copy(), None, None), compressed


def _complete(
    large: Array, offsets: Array, grams: Array, scores: Array, values: Array, n_threads: int | None
) -> None:
    cost = 100 + grams.shape[1] ** 2 * values.shape[1] / 4

    def complete(span: Span) -> None:
        for start, stop in pieces(span, cost):
            complete_clusters(start, stop, large, offsets, grams, scores, values)

    list(map_slabs(complete, len(large), cost, n_threads))


def _noise_traces(rows: CellSums, nested: Array | None) -> Array:
    """tr (JDJ)² and tr (JDJ)⁴ of each cluster, where J takes ι out of each nested level."""
    owners, row_variance, count = rows.owners(), asked_for(rows.row_variance), len(rows.offsets) - 1
    traces = asked_for(rows.spare) + [np.bincount(owners, row_variance**j, count) for j in (2, 4)]
    if nested is None:
        return traces
    mass = rows.values[:, rows.plan.rank] ** 2
    total = np.bincount(nested, mass)
    m1, m2, m3, m4 = (np.bincount(nested, mass * row_variance**j) / total for j in (1, 2, 3, 4))
    owner = np.empty(len(total), np.int64)
    owner[nested] = owners
    lost = 2 * m2 - m1**2, 4 * m4 - 4 * m1 * m3 - 2 * m2**2 + 4 * m1**2 * m2 - m1**4
    return traces - [np.bincount(owner, part, count) for part in lost]
