"""Sums by wave over the compressed rows of a batch of clusters, in the notation of window.pyx.

The batch's columns are numbered by `places`: first those that are dense over the waves, which the
slopes lead, and then the levels that lie in one wave.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .simd cimport ADD, OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros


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


def write_couplings(const double[:, :, :] dense, const double[:, :] single,
                    const int64_t[::1] waves, const double[:, :, :] left,
                    const double[:, :, ::1] right):
    """(n, T, d + p): the dense columns, then the single entries in their waves less left'right."""
    cdef size d = dense.shape[1], p = single.shape[1], n_waves = left.shape[2], c, t, j
    found = np.empty((left.shape[0], n_waves, d + p))
    cdef double[:, :, ::1] out = found
    with nogil:
        for c in range(out.shape[0]):
            for t in range(n_waves):
                for j in range(d):
                    out[c, t, j] = dense[c, j, t]
                if p:
                    memset(&out[c, t, d], 0, p * sizeof(double))
                    for j in range(left.shape[1]):
                        add_scaled(p, -left[c, j, t], &right[c, j, 0], &out[c, t, d])
            for j in range(p):
                out[c, waves[j], d + j] += single[c, j]
    return found


cdef inline void add_scaled(size count, double factor, const double* values,
                            double* out) noexcept nogil:
    cdef size j
    for j in range(count):
        out[j] += factor * values[j]


@cython.final
cdef class Coupler:
    """Products with each cluster's F = [dense, single entries − left'right_levels] in a batch."""

    cdef const double[:, :, ::1] dense, left, right_levels, right_waves
    cdef const double[:, ::1] single, mass
    cdef const int64_t[::1] waves
    cdef double[:, ::1] pulled
    cdef size d, p, b, n_waves

    def __init__(self, batch):
        self.dense = np.ascontiguousarray(batch.dense)
        self.left = np.ascontiguousarray(batch.left)
        self.right_levels = np.ascontiguousarray(batch.right_levels)
        self.right_waves = np.ascontiguousarray(batch.right_waves)
        self.single = np.ascontiguousarray(batch.single)
        self.mass = np.ascontiguousarray(batch.mass)
        self.waves = batch.level_waves
        self.d = self.dense.shape[1]
        self.p = self.single.shape[1]
        self.b = self.left.shape[1]
        self.n_waves = self.left.shape[2]
        self.pulled = aligned_zeros(self.b + 1, padded(max(self.d + self.p, self.n_waves)))

    cdef void times(self, size c, size w, const double* matrix, const double* less,
                    double* out) noexcept nogil:
        """out = F·matrix − left'less. The w columns are in padded rows, and `less` may be NULL."""
        cdef size j, i, ld = padded(w), n_waves = self.n_waves
        cdef double* pulled = &self.pulled[0, 0]
        memset(out, 0, n_waves * ld * sizeof(double))
        memset(pulled, 0, self.b * ld * sizeof(double))
        if self.d:
            vector().multiply(n_waves, self.d, w, &self.dense[c, 0, 0], 1, n_waves, matrix, ld, out,
                              ld, ADD)
        matrix += self.d * ld
        if self.p:
            vector().scatter(self.p, w, matrix, ld, &self.single[c, 0], 1, &self.waves[0], out, ld)
        if self.p and self.b:
            vector().multiply(self.b, self.p, w, &self.right_levels[c, 0, 0], self.p, 1, matrix, ld,
                              pulled, ld, OVERWRITE)
        for i in range(self.b):
            for j in range(w):
                pulled[i * ld + j] = -pulled[i * ld + j] - (less[i * w + j] if less != NULL else 0)
        if self.b:
            vector().multiply(n_waves, self.b, w, &self.left[c, 0, 0], 1, n_waves, pulled, ld, out,
                              ld, ADD)

    def sandwiches(self, matrix):
        """(n, T, T): N + F·matrix·F'"""
        cdef size m = self.d + self.p, n_waves = self.n_waves, c, i, j, first
        middle_array = aligned_zeros(m + 1, padded(m))
        middle_array[:m, :m] = matrix
        found = np.empty((self.left.shape[0], n_waves, n_waves))
        cdef double[:, :, ::1] out = found
        cdef double[:, ::1] middle = middle_array, once = aligned_zeros(n_waves, padded(m))
        cdef double[:, ::1] turned = aligned_zeros(m + 1, padded(n_waves))
        cdef double[:, ::1] twice = aligned_zeros(n_waves, padded(n_waves))
        with nogil:
            for c in range(out.shape[0]):
                if m:
                    self.times(c, m, &middle[0, 0], NULL, &once[0, 0])
                for first in range(0, n_waves, 8):
                    for j in range(m):
                        for i in range(first, min(first + 8, n_waves)):
                            turned[j, i] = once[i, j]
                self.times(c, n_waves, &turned[0, 0],
                           &self.right_waves[c, 0, 0] if self.b else NULL, &twice[0, 0])
                for i in range(n_waves):
                    twice[i, i] += self.mass[c, i]
                    memcpy(&out[c, i, 0], &twice[i, 0], n_waves * sizeof(double))
        return found
