"""Clusters of many nested levels, such as states of counties, as a few rows each.

All that the engine asks of a cluster follows from the products of its cells, its values, and the
columns Q that J takes out. A cell here is a wave and a level of each crossed term. Only as many
combinations of Q as there are cells overlap those, and the others are orthogonal to the values too.
So a row for each cell will do, and some with ι = 0 for what the cells leave of the values and of Q.
"""

from dataclasses import dataclass, field

import numpy as np

from .._effects.arrangement import intersect_codes
from .._kernels.labels import localise
from .._kernels.merging import Merger
from .._moments.sums import CompressedRows
from .._threads import pieces
from .._typing import Array
from .index import Local

# The rows are merged if that leaves about this share of them or less, and if they are many.
MERGED_SHARE = 1 / 4
FEWEST_MERGED_ROWS = 2_000
# Beyond this many regressors and outcomes, their products cost more than they save.
MOST_MERGED_COLUMNS = 100


@dataclass(frozen=True)
class MergedRows(CompressedRows):
    """Each cluster is one nested level, whose columns of Q are the `basis`."""

    basis: Array = field(kw_only=True)  # (b, R)

    @property
    def level_entries(self) -> Array:
        return self.basis


def merge_levels(given: CompressedRows) -> CompressedRows:
    """The merged rows, or the given ones where merging would not pay or does not apply."""
    n_rows, width = given.values.shape
    n_clusters = len(given.mass)
    has_inner = given.further is not None and len(given.further.places) > 0
    if given.nested is None or given.waves is None or has_inner:
        return given
    if given.row_variance is not None or given.loadings is not None:
        return given
    is_worth_trying = (
        n_rows >= FEWEST_MERGED_ROWS
        and width <= MOST_MERGED_COLUMNS
        and n_clusters <= MERGED_SHARE * (given.nested.max() + 1)
    )
    if not is_worth_trying:
        return given
    crossed = () if given.crossed is None else given.crossed
    cells = _in_clusters(given, intersect_codes([given.waves, *crossed])[0])
    if cells.counts.sum() + n_clusters * width > MERGED_SHARE * n_rows:
        return given

    merger = Merger(given, cells, _in_clusters(given, given.nested), given.level_entries)
    for start, stop in pieces((0, n_clusters), n_rows / n_clusters * (width + cells.counts.max())):
        merger.merge(start, stop)
    offsets = np.asarray(merger.offsets)
    sources = np.asarray(merger.sources)[: offsets[-1]]
    return MergedRows(
        offsets,
        np.asarray(merger.values)[: len(sources)],
        given.rank,
        given.scale,
        given.mass,
        given.fitted_rows,
        waves=given.waves[sources],
        wave_labels=given.wave_labels,
        n_waves_given=given.n_waves_given,
        nested=np.repeat(np.arange(n_clusters, dtype=np.int64), np.diff(offsets)),
        crossed=None if given.crossed is None else given.crossed[:, sources],
        metric=given.metric,
        basis=np.asarray(merger.basis)[: merger.most_vectors, : len(sources)].copy(),
    )


def _in_clusters(given: CompressedRows, codes: Array) -> Local:
    count = int(codes.max()) + 1
    return Local(*localise(given.offsets, codes[None], count, count + 1))
