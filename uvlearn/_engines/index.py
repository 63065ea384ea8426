"""The compressed rows as `Window` reads them, with their codes numbered anew in each cluster."""

import numpy as np
from scipy import sparse

from .._effects.nested import FurtherTerms, level_basis
from .._kernels.labels import localise
from .._linalg.sparse_rows import SparseRows
from .._moments.sums import CompressedRows
from .._typing import Array


class Index:
    """Each of `waves`, `levels`, `inner` and `columns` is a result of `localise`."""

    def __init__(
        self, compressed: CompressedRows, rows: SparseRows, waves: Array, n_waves: int
    ) -> None:
        self.offsets = compressed.offsets
        self.values = compressed.values
        self.rank = compressed.rank
        self.iota = np.ascontiguousarray(compressed.iota)
        self.row_variance = compressed.row_variance
        self.n_waves = n_waves
        self.n_columns = compressed.n_columns
        self.waves = localise(self.offsets, waves[None], n_waves)
        self.columns = localise(self.offsets, rows.levels, rows.n_levels)
        self.column_entries = np.ascontiguousarray(rows.entries)
        self._number_levels(compressed)
        self._number_inner(compressed.further)

        self.row_counts = np.diff(self.offsets)
        self.wave_counts = np.diff(self.waves[1])
        self.column_counts = compressed.rank + np.diff(self.columns[1])
        self.most_rows = self.row_counts.max()
        self.most_waves = self.wave_counts.max()
        self.most_columns = self.column_counts.max()

    def _no_codes(self) -> tuple[Array, Array, Array]:
        return localise(self.offsets, np.empty((0, len(self.iota)), np.int64), 0)

    def _number_levels(self, compressed: CompressedRows) -> None:
        nested = compressed.nested
        if nested is None:
            self.levels = self._no_codes()
            self.level_entries = np.empty((0, len(self.iota)))
        else:
            self.levels = localise(self.offsets, nested[None], nested.max() + 1)
            self.level_entries = level_basis(nested, compressed.further, self.iota)

    def _number_inner(self, further: FurtherTerms | None) -> None:
        """`inner_inverses` has each cluster's block of RR', one after the other."""
        if further is None or not len(further.places):
            self.inner = self._no_codes()
            self.inner_entries = np.empty((0, len(self.iota)))
            self.inner_inverses = np.empty(0)
            self.inner_inverse_start = self.inner[1]
            self.most_inner = 0
            return
        root = further.root()
        self.inner = localise(self.offsets, further.places, root.shape[0])
        self.inner_entries = np.ascontiguousarray(further.loadings * self.iota)
        _, start, listed = self.inner
        counts = np.diff(start)
        self.most_inner = counts.max()
        self.inner_inverse_start = np.append(0, np.cumsum(counts**2))
        inverse = sparse.coo_array(root[listed] @ root[listed].T)
        cluster = np.repeat(np.arange(len(counts)), counts)[inverse.row]
        row = inverse.row - start[cluster]
        column = inverse.col - start[cluster]
        places = self.inner_inverse_start[cluster] + row * counts[cluster] + column
        self.inner_inverses = np.zeros(self.inner_inverse_start[-1])
        self.inner_inverses[places] = inverse.data
