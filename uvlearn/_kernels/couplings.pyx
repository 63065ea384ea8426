"""Sums by wave over the compressed rows of a batch of clusters, in the notation of window.pyx.

The batch's columns are numbered by `places`: first those that are dense over the waves, which the
slopes lead, and then the levels that lie in one wave.
"""

cimport cython
from libc.stdint cimport int64_t

from .simd cimport size

import numpy as np


def cut_runs(const int64_t[::1] order, const int64_t[::1] kinds, const int64_t[::1] start,
             const int64_t[::1] listed, size n_codes, size most):
    """Where to cut the clusters in `order`, so that a run has one kind and at most `most` codes.

    Cluster c has the codes listed[start[c]:start[c + 1]].
    """
    cdef int64_t[::1] last_run = np.full(n_codes, -1, np.int64)
    cdef size place, c, i, new, count = 0, run = 0
    cuts = []
    for place in range(order.shape[0]):
        c = order[place]
        new = 0
        for i in range(start[c], start[c + 1]):
            new += last_run[listed[i]] != run
        if place and (count + new > most or kinds[c] != kinds[order[place - 1]]):
            cuts.append(place)
            run += 1
            count = 0
        for i in range(start[c], start[c + 1]):
            count += last_run[listed[i]] != run
            last_run[listed[i]] = run
    return cuts


@cython.final
cdef class WaveReader:
    """Reads an `Index` for batches."""

    cdef const int64_t[::1] offsets
    cdef const int64_t[:] waves
    cdef const int64_t[:, :] levels
    cdef const double[:, ::1] values, entries
    cdef const double[::1] iota
    cdef size k, n_waves

    def __init__(self, index):
        self.offsets = index.offsets
        self.waves = index.row_waves
        self.levels = index.row_levels
        self.values = index.values
        self.entries = index.column_entries
        self.iota = index.iota
        self.k = index.rank
        self.n_waves = index.n_waves

    def sum_columns(self, const int64_t[::1] clusters, const int64_t[::1] places, size n_dense,
                    size n_sparse, const double[::1] weights):
        """B'WB, and B'W times the columns before any sweep, for diagonal `weights` W or none.

        Returns the (n, T) diagonal of the first, the (n_dense, n, T) dense columns, and the
        (n, n_sparse) one entry of each other column.
        """
        cdef size n = clusters.shape[0], slot, i, j, wave
        found = (np.zeros((n, self.n_waves)), np.zeros((n_dense, n, self.n_waves)),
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
                        dense[j, slot, wave] += weight * self.values[i, j]
                    for j in range(self.levels.shape[0]):
                        column = places[self.levels[j, i]]
                        if column < n_dense:
                            dense[column, slot, wave] += weight * self.entries[j, i]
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
        cdef int64_t vector
        with nogil:
            for slot in range(n):
                for i in range(self.offsets[clusters[slot]], self.offsets[clusters[slot] + 1]):
                    for entry in range(start[i], start[i + 1]):
                        vector = vectors[entry]
                        by_wave[slot, vector, self.waves[i]] += values[entry] * self.iota[i]
                        for j in range(self.k):
                            by_column[slot, vector, j] += values[entry] * self.values[i, j]
                        for j in range(self.levels.shape[0]):
                            by_column[slot, vector, places[self.levels[j, i]]] += (
                                values[entry] * self.entries[j, i]
                            )
        return found


def write_couplings(size start, size stop, const double[:, :, ::1] dense,
                    const double[:, ::1] single, const int64_t[::1] waves,
                    const double[:, :, ::1] left, const double[:, :, ::1] right):
    """(_, T, m): for some clusters of a batch, its dense columns and then the single entries in
    their `waves`, less left'right.
    """
    cdef size d = dense.shape[0], p = single.shape[1], n_waves = left.shape[2], c, t, j, vector
    found = np.empty((stop - start, n_waves, d + p))
    cdef double[:, :, ::1] out = found
    cdef double* row
    cdef const double* across
    cdef double factor
    if not d + p:
        return found
    with nogil:
        for c in range(start, stop):
            for t in range(n_waves):
                row = &out[c - start, t, 0]
                for j in range(d):
                    row[j] = dense[j, c, t]
                row += d
                for j in range(p):
                    row[j] = 0
                for vector in range(left.shape[1] if p else 0):
                    factor = left[c, vector, t]
                    across = &right[c, vector, 0]
                    for j in range(p):
                        row[j] -= factor * across[j]
            for j in range(p):
                out[c - start, waves[j], d + j] += single[c, j]
    return found
