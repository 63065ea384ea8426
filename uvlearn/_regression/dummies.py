"""Crossed effects as columns of X, for the estimators whose systems are dense in every column.

The dummies are formed for a few rows at a time, in each read.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from .._effects.crossing import Crossing, cross
from .._effects.layout import read_layout
from .._inputs import Block, Data, Source
from .._inputs.block import Sums
from .._kernels.labels import rows_by_code
from .._typing import Array, asked_for
from .first_read import FirstRead, first_read

CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class _Columns:
    crossing: Crossing
    places: Array  # each level's column, or −1 if it is redundant
    kept: Array  # the features that the effects leave
    factors: tuple[int, ...]  # those that stay absorbed, with their slopes


@dataclass(frozen=True)
class _WithDummies:
    source: Source
    columns: _Columns

    def reduce(self, task: Callable[[Block], Sums]) -> Sums:
        return self.source.reduce(partial(_in_chunks, task, self.columns))


def read_with_dummies(
    data: Data, first: FirstRead, terms: tuple[int, ...]
) -> tuple[Data, FirstRead]:
    """The first read again, with Z spanning some absorbed terms. The fit still has X's terms."""
    layout = asked_for(first.layout)
    fit = first.fit
    independent = layout.independent_levels(terms)
    places = np.full(layout.count_levels(terms), -1)
    places[independent] = np.arange(len(independent))
    factors = tuple(sorted({layout.sums.parents[f] for f in layout.live if f not in terms}))
    columns = _Columns(cross(layout, terms), places, fit.kept[:-1], factors)
    names = replace(data.names, absorb=[data.names.absorb[f] for f in factors])
    wide = Data(
        _WithDummies(data.source, columns), names, data.n_threads, data.sampling, data.has_counts
    )
    found = first_read(wide, False, read_layout(wide, layout.max_levels))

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
    return wide, found._replace(fit=fit, effects=effects)


def _in_chunks(task: Callable[[Block], Sums], columns: _Columns, block: Block) -> Sums:
    """Chunks end between clusters, unless one cluster is larger than a chunk."""
    order, start = rows_by_code(block.clusters.codes, len(block.clusters.values))
    terms = columns.crossing.columns(block)
    n_dummies = int(columns.places.max()) + 1
    step = max(1024, CHUNK_VALUES // (1 + n_dummies + block.X.shape[1]))
    cuts = np.arange(step, len(order), step)
    before = start[np.searchsorted(start, cuts, "right") - 1]
    cuts = np.unique(np.where(cuts - before < step, before, cuts))

    def widen(index: Array) -> Block:
        part = block.take(index)
        places, loadings = terms.take(index)
        dummies = np.zeros((len(index), n_dummies + 1))  # the redundant levels go to the last
        dummies[np.arange(len(index)), columns.places[places]] = 1 if loadings is None else loadings
        return replace(
            part,
            X=np.hstack([dummies[:, :-1], part.X[:, columns.kept]]),
            factors=tuple(part.factors[f] for f in columns.factors),
            slopes=tuple(
                replace(slope, factor=columns.factors.index(slope.factor))
                for slope in part.slopes
                if slope.factor in columns.factors
            ),
        )

    parts = (task(widen(index)) for index in np.split(order, cuts))
    return reduce(lambda total, part: total.merge(part), parts)
