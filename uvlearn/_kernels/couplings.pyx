"""Sums by wave over the compressed rows of a batch of clusters, in the notation of window.pyx.

The batch's columns are numbered by `places`: first those that are dense over the waves, which the
slopes lead, and then the levels that lie in one wave.
"""

cimport cython
from libc.stdint cimport int64_t

from .simd cimport size

import numpy as np


@cython.final
cdef class WaveReader:
    """Reads an `Index` for batches."""

    cdef const int64_t[::1] offsets, blocks
    cdef const int64_t[:] waves
    cdef const int64_t[:, :] levels
    cdef const double[:, ::1] values, entries
    cdef const double[::1] iota
    cdef size k, n_waves

    def __init__(self, index):
        self.offsets = index.offsets
        self.blocks = index.blocks
        self.waves = index.row_waves
        self.levels = index.row_levels
        self.values = index.values
        self.entries = index.column_entries
        self.iota = index.iota
        self.k = index.rank
        self.n_waves = index.n_waves

    def add_level_rows(self, const double[::1] weights, double[:, :, ::1] out):
        """Add to the levels' rows of each block Σ weights·c'c, over the rows c before any sweep."""
        cdef size c, i, f, j, k = self.k
        cdef double* row
        cdef double weight
        with nogil:
            for c in range(self.blocks.shape[0]):
                for i in range(self.offsets[c], self.offsets[c + 1]):
                    for f in range(self.levels.shape[0]):
                        row = &out[self.blocks[c], k + self.levels[f, i], 0]
                        weight = weights[i] * self.entries[f, i]
                        add_scaled(k, weight, &self.values[i, 0], row)
                        for j in range(self.levels.shape[0]):
                            row[k + self.levels[j, i]] += weight * self.entries[j, i]

    def add_level_forms(self, const double[:, :, ::1] middle, double[::1] out):
        """Add to each row's `out` the terms of c·middle·c' that involve a level."""
        cdef size c, i, f, j, k = self.k
        cdef const double* row
        cdef double total
        with nogil:
            for c in range(self.blocks.shape[0]):
                for i in range(self.offsets[c], self.offsets[c + 1]):
                    for f in range(self.levels.shape[0]):
                        row = &middle[self.blocks[c], k + self.levels[f, i], 0]
                        total = 0
                        for j in range(k):
                            total += 2 * row[j] * self.values[i, j]
                        for j in range(self.levels.shape[0]):
                            total += row[k + self.levels[j, i]] * self.entries[j, i]
                        out[i] += total * self.entries[f, i]

    def sum_columns(self, const int64_t[::1] clusters, const int64_t[::1] places, size n_dense,
                    size n_sparse, const double[::1] weights):
        """B'WB, and B'W times the columns before any sweep, for diagonal `weights` W or none.

        Returns the (n, T) diagonal of the first, the (n, n_dense, T) dense columns, and the
        (n, n_sparse) one entry of each other column.
        """
        cdef size n = clusters.shape[0], slot, i, j, wave
        found = (np.zeros((n, self.n_waves)), np.zeros((n, n_dense, self.n_waves)),
                 np.zeros((n, n_sparse)))
        cdef double[:, ::1] mass = found[0], single = found[2]
        cdef double[:, :, ::1] dense = found[1]
        cdef bint weighted = weights is not None
        cdef double weight
        cdef int64_t column
        with nogil:
            for slot in range(n):
                for i in range(self.offsets[clusters[slot]], self.offsets[clusters[slot] + 1]):
                    wave = self.waves[i]
                    weight = self.iota[i] * weights[i] if weighted else self.iota[i]
                    mass[slot, wave] += weight * self.iota[i]
                    for j in range(self.k):
                        dense[slot, j, wave] += weight * self.values[i, j]
                    for j in range(self.levels.shape[0]):
                        column = places[self.levels[j, i]]
                        if column < n_dense:
                            dense[slot, column, wave] += weight * self.entries[j, i]
                        else:
                            single[slot, column - n_dense] += weight * self.entries[j, i]
        return found

    def sum_basis(self, const int64_t[::1] clusters, const int64_t[::1] places, size n_columns,
                  size n_vectors, const int64_t[::1] start, const int64_t[::1] vectors,
                  const double[::1] values):
        """Q'B and Q' times the columns, of shapes (n, n_vectors, T) and (n, n_vectors, n_columns).

        Row i of Q has values[start[i]:start[i + 1]], in those `vectors` of its cluster.
        """
        cdef size n = clusters.shape[0], slot, i, j, entry
        found = np.zeros((n, n_vectors, self.n_waves)), np.zeros((n, n_vectors, n_columns))
        cdef double[:, :, ::1] by_wave = found[0], by_column = found[1]
        cdef int64_t of_basis
        with nogil:
            for slot in range(n):
                for i in range(self.offsets[clusters[slot]], self.offsets[clusters[slot] + 1]):
                    for entry in range(start[i], start[i + 1]):
                        of_basis = vectors[entry]
                        by_wave[slot, of_basis, self.waves[i]] += values[entry] * self.iota[i]
                        for j in range(self.k):
                            by_column[slot, of_basis, j] += values[entry] * self.values[i, j]
                        for j in range(self.levels.shape[0]):
                            by_column[slot, of_basis, places[self.levels[j, i]]] += (
                                values[entry] * self.entries[j, i]
                            )
        return found


cdef inline void add_scaled(size count, double factor, const double* values,
                            double* out) noexcept nogil:
    cdef size j
    for j in range(count):
        out[j] += factor * values[j]
