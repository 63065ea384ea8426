"""Crossed effects as columns of X, for the estimators whose systems are dense in every column.

The dummies are formed for a few rows at a time, in each read.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from .._effects.crossing import Crossing, cross
from .._effects.layout import Layout, read_layout
from .._inputs import Block, Data, Source
from .._inputs.block import Sums
from .._kernels.labels import rows_by_code
from .._typing import Array
from .first_read import FirstRead, first_read

CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class _Columns:
    crossing: Crossing
    places: Array  # each level's column, or −1 if it is redundant
    kept: Array  # the features that the effects leave
    nested: int | None


@dataclass(frozen=True)
class _WithDummies:
    source: Source
    columns: _Columns

    def reduce(self, task: Callable[[Block], Sums]) -> Sums:
        return self.source.reduce(partial(_in_chunks, task, self.columns))


def read_with_dummies(data: Data, first: FirstRead, layout: Layout) -> tuple[Data, FirstRead]:
    """The first read again, with Z spanning the crossed effects. The fit still has X's terms."""
    independent, fit = layout.leverage.independent, first.fit
    places = np.full(layout.n_columns, -1)
    places[independent] = np.arange(len(independent))
    columns = _Columns(cross(layout, layout.crossed), places, fit.kept[:-1], layout.nested)
    names = replace(data.names, absorb=[] if layout.nested is None else ["nested"])
    wide = replace(data, source=_WithDummies(data.source, columns), names=names)
    found = first_read(wide, False, read_layout(wide))

    basis = np.zeros((len(fit.kept), found.design.rank))
    basis[fit.kept] = found.fit.basis[len(independent) : -1]
    ratio = (fit.unit / found.fit.unit) ** 2
    fit = replace(
        fit,
        basis=basis,
        unit=found.fit.unit,
        rounding=fit.rounding * ratio,
        total_squares=fit.total_squares * ratio,
    )
    effects = first.effects and replace(
        first.effects, total_squares=first.effects.total_squares * ratio
    )
    return wide, replace(found, fit=fit, effects=effects)


def _in_chunks(task: Callable[[Block], Sums], columns: _Columns, block: Block) -> Sums:
    """Chunks end between clusters, unless one cluster is larger than a chunk."""
    order, start = rows_by_code(block.clusters.codes, len(block.clusters.values))
    codes, n_dummies = columns.crossing.codes(block), int(columns.places.max()) + 1
    step = max(1024, CHUNK_VALUES // (1 + n_dummies + block.X.shape[1]))
    cuts = np.arange(step, len(order), step)
    before = start[np.searchsorted(start, cuts, "right") - 1]
    cuts = np.unique(np.where(cuts - before < step, before, cuts))

    def widen(index: Array) -> Block:
        part, dummies = block.take(index), np.zeros((len(index), n_dummies + 1))
        dummies[np.arange(len(index)), columns.places[columns.crossing.places(codes, index)]] = 1
        nested = () if columns.nested is None else (part.factors[columns.nested],)
        return replace(
            part, X=np.hstack([dummies[:, :-1], part.X[:, columns.kept]]), factors=nested
        )

    parts = (task(widen(index)) for index in np.split(order, cuts))
    return reduce(lambda total, part: total.merge(part), parts)
