"""The sums behind HC0 to HC3, for which each row is a cluster and every factor is crossed."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._effects.crossing import Crossing, cross
from .._inputs import Block, Data
from .._linalg.sparse_rows import Metric, SparseRows
from .._linalg.tolerances import SATURATION
from .._regression.first_read import FirstRead
from .._regression.projection import Projection
from .._typing import Array
from .sums import RowSums

CHUNK_VALUES = 2**17


@dataclass(frozen=True)
class _Plan:
    projection: Projection
    crossing: Crossing
    metric: Array
    middle: Array | None = None
    kinds: tuple[str, ...] = ()
    keeps_rows: bool = False


@dataclass(frozen=True)
class _Sums:
    total: Array
    fitted: tuple[Array, ...] = ()
    kept: tuple[SparseRows, ...] = ()
    counts: tuple[Array, ...] = ()

    def merge(self, other: Self) -> Self:
        return type(self)(
            self.total + other.total,
            self.fitted + other.fitted,
            self.kept + other.kept,
            self.counts + other.counts,
        )


def stretch(rows: SparseRows, leverage: Array, middle: Array | None, kind: str) -> Array:
    """What a squared residual is multiplied by: zero where the leverage is 1."""
    live = leverage < 1 - SATURATION
    if kind == "hc0":
        return live.astype(float)
    shown = 1 - leverage
    if kind == "hc3":
        shown = shown * shown
    elif middle is not None:  # the residual's variance, if the unscaled errors are alike
        shown = shown - leverage + rows.forms(middle) / rows.iota**2
    return live / np.where(live, shown, 1)


def read_single_rows(data: Data, first: FirstRead, kinds: list[str], keeps_rows: bool) -> RowSums:
    layout = first.layout
    projection = first.projection
    crossing = cross(layout, ())
    effects = np.empty(0)
    if layout is not None and layout.is_exact(clustered=False):
        crossing = cross(layout, layout.live)
        effects = layout.equations((), layout.live).inverse() / projection.iota_scale**2
    metric = Metric(projection.rank, effects)
    middle = None
    whole = metric.matrix()
    if data.sampling and (keeps_rows or "hc2" in kinds):
        task = partial(_read_noise, plan=_Plan(projection, crossing, whole))
        middle = metric.around(data.source.reduce(task).total)
    plan = _Plan(projection, crossing, whole, middle, tuple(kinds), keeps_rows)
    sums = data.source.reduce(partial(_read_squares, plan=plan))
    squares = dict(zip(kinds, sums.total, strict=True))
    fitted = np.concatenate(sums.fitted)
    if not keeps_rows:
        return RowSums(squares, fitted, None, None, None, np.empty(0), None)
    z = sums.kept[0].z if len(sums.kept) == 1 else np.concatenate([part.z for part in sums.kept])
    iota, levels = (np.hstack([getattr(p, name) for p in sums.kept]) for name in ("iota", "levels"))
    # Only data in memory have slopes, and those are one block.
    counts = np.concatenate(sums.counts) if sums.counts else None
    return RowSums(squares, fitted, z, iota, levels, effects, middle, sums.kept[0].loadings, counts)


def _step(plan: _Plan) -> int:
    return max(256, CHUNK_VALUES // (plan.projection.rank + 4 + len(plan.projection.scale)))


def _read_noise(block: Block, plan: _Plan) -> _Sums:
    terms = plan.crossing.columns(block)
    k = plan.projection.rank
    total = np.zeros(plan.metric.shape)
    for index, values in plan.projection.chunks(block, None, max(_step(plan), total.size // 32)):
        rows = plan.crossing.rows(terms.take(index), values[:, :k], values[:, k])
        total += rows.gram(rows.iota**2)
    return _Sums(total)


def _read_squares(block: Block, plan: _Plan) -> _Sums:
    terms = plan.crossing.columns(block)
    k = plan.projection.rank
    total = np.zeros((len(plan.kinds), block.Y.shape[1], k, k))
    fitted = [np.empty((0, k))]
    count = int((block.clusters.codes >= 0).sum()) if plan.keeps_rows else 0
    needs_iota = bool(len(terms.places)) or plan.middle is not None
    kept = SparseRows(
        np.empty((count, k)),
        np.empty(count if needs_iota else 0),
        np.empty((len(terms.places), count), np.int32),
        len(plan.metric) - k,
        None if terms.loadings is None else terms.loadings[:, block.clusters.codes >= 0],
    )
    done = 0
    for index, values in plan.projection.chunks(block, None, _step(plan)):
        z = np.ascontiguousarray(values[:, :k])
        rows = plan.crossing.rows(terms.take(index), z, values[:, k])
        leverage = rows.forms(plan.metric)
        counts = 1 if block.counts is None else block.counts[index]
        leverage /= counts  # that of one copy
        for kind, sums in zip(plan.kinds, total, strict=True):
            weights = (
                values[:, k + 1 :].T ** 2 * stretch(rows, leverage, plan.middle, kind) / counts
            )
            for weight, out in zip(weights, sums, strict=True):
                out += (z.T * weight) @ z
        alone = z[leverage >= 1 - SATURATION]
        fitted.append(alone[np.abs(alone).max(axis=1) > SATURATION])
        if plan.keeps_rows:
            span = slice(done, done + len(index))
            done = done + len(index)
            kept.z[span] = z
            kept.levels[:, span] = rows.levels
            if needs_iota:
                kept.iota[span] = rows.iota
    copies = () if block.counts is None else (block.counts[block.clusters.codes >= 0],)
    return _Sums(total, (np.concatenate(fitted),), (kept,), copies * plan.keeps_rows)
