"""The compressed rows as `Window` reads them, with their codes numbered anew in each cluster."""

from typing import NamedTuple

import numpy as np

from .._effects.arrangement import arrange
from .._effects.nested import FurtherTerms
from .._kernels.labels import localise
from .._linalg.blocks import Blocks
from .._linalg.sparse_rows import SparseRows
from .._linalg.tables import diagonal_blocks
from .._moments.sums import CompressedRows
from .._typing import Array

# A cluster that lacks no more than this share of the waves or columns, or this many, gets zeros for
# them. That costs less than to pick its own out of each matrix.
FILLED_SHARE = 0.35
# The share is twice that up to this many, while a matrix stays in the cache.
CACHED = 400
FILLED = 6


class Local(NamedTuple):
    """Codes numbered anew in each cluster, as `localise` returns them."""

    codes: Array
    start: Array
    listed: Array
    counts: Array


class Index:
    def __init__(
        self,
        compressed: CompressedRows,
        rows: SparseRows,
        waves: Array,
        n_waves: int,
        n_threads: int | None,
    ) -> None:
        self.compressed = compressed
        self.offsets = compressed.offsets
        self.values = compressed.values
        self.rank = compressed.rank
        self.iota = np.ascontiguousarray(compressed.iota)
        self.row_variance = compressed.row_variance
        self.n_waves = n_waves
        self.row_waves = waves
        effects = np.empty(0) if compressed.metric is None else compressed.metric
        may_intersect = rows.loadings is None
        members, family_starts, self.row_levels, self.blocks = arrange(
            self.offsets, rows.levels, rows.n_levels, may_intersect
        )
        self.column_entries = np.ascontiguousarray(rows.entries[: len(self.row_levels)])
        self.row_counts = np.diff(self.offsets)
        mass = self._level_mass(*members.shape[1:])
        self.metric = metric = Blocks(self.rank, effects, members, family_starts, n_threads, mass)
        self.n_columns = metric.size
        # The largest variance of a level's effect, over what it would be without the others.
        variances = metric.metric.diagonal(axis1=1, axis2=2)[:, self.rank :]
        self.inflation = float((variances * mass).max(initial=1))
        self.waves = self._localise(waves[None], n_waves, filled=_filled(n_waves))
        self.columns = self._localise(
            self.row_levels, metric.size - self.rank, filled=_filled(metric.size)
        )
        self._number_levels(compressed)
        self._number_inner(compressed.further)

        self.wave_widths = np.diff(self.waves.start)
        self.column_widths = compressed.rank + np.diff(self.columns.start)
        self.order = np.lexsort([self.wave_widths, self.column_widths, self.blocks])
        self.most_rows = self.row_counts.max()
        self.most_waves = self.wave_widths.max()
        self.most_columns = self.column_widths.max()

    def level_keys(self, width: int) -> Array:
        """(f, R): each row's levels, counted through blocks of `width` levels."""
        return self.row_levels + np.repeat(self.blocks * width, self.row_counts)

    def _level_mass(self, n_blocks: int, width: int) -> Array:
        """(blocks, width): the sum of squares of each level's column, before any sweep."""
        keys = self.level_keys(width).ravel()
        mass = np.bincount(keys, self.column_entries.ravel() ** 2, n_blocks * width)
        return mass.reshape(n_blocks, width)

    def _localise(self, codes: Array, n_codes: int, filled: int = 0) -> Local:
        return Local(*localise(self.offsets, codes, n_codes, n_codes - filled))

    def _no_codes(self) -> Local:
        return self._localise(np.empty((0, len(self.iota)), np.int64), 0)

    def _number_levels(self, compressed: CompressedRows) -> None:
        nested = compressed.nested
        if nested is None:
            self.levels = self._no_codes()
            self.level_entries = np.empty((0, len(self.iota)))
        else:
            self.levels = self._localise(nested[None], nested.max() + 1)
            self.level_entries = compressed.level_entries

    def _number_inner(self, further: FurtherTerms | None) -> None:
        """`inner_inverses` has each cluster's block of RR', one after the other."""
        if further is None or not len(further.places):
            self.inner = self._no_codes()
            self.inner_entries = np.empty((0, len(self.iota)))
            self.inner_inverses = np.empty(0)
            self.inner_inverse_start = self.inner.start
            self.most_inner = 0
            return
        root = further.root()
        self.inner = self._localise(further.places, root.shape[0])
        self.inner_entries = np.ascontiguousarray(further.loadings * self.iota)
        _, start, listed, counts = self.inner
        self.most_inner = counts.max()
        self.inner_inverse_start = np.append(0, np.cumsum(counts**2))
        self.inner_inverses = diagonal_blocks(root[listed] @ root[listed].T, start)


def _filled(count: int) -> int:
    return max(FILLED, int(FILLED_SHARE * count * (2 if count <= CACHED else 1)))
