"""Sums by wave over the compressed rows of a batch of clusters, in the notation of window.pyx.

The batch's columns are numbered by `places`: first those that are dense over the waves, which the
slopes lead, and then the levels that lie in one wave.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t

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


def sparse_forms(const int64_t[::1] start, const int64_t[::1] columns, const double[::1] values,
                 const double[:, ::1] middle):
    """x·middle·x' for each sparse row x, which has `values` in `columns` from start[i] on.

    A matrix has a square for each block, one below the other. A row lies in one block.
    """
    found = np.zeros(start.shape[0] - 1)
    cdef double[::1] out = found
    cdef size c, i, j, top
    cdef double total
    with nogil:
        for c in range(out.shape[0]):
            for i in range(start[c], start[c + 1]):
                top = columns[i] - columns[i] % middle.shape[1]
                total = 0
                for j in range(start[c], start[c + 1]):
                    total += middle[columns[i], columns[j] - top] * values[j]
                out[c] += values[i] * total
    return found


def add_sparse_outer(const int64_t[::1] start, const int64_t[::1] columns,
                     const double[::1] values, const double[::1] weights, double[:, ::1] out):
    """out += Σ weights·x'x, for those same rows."""
    cdef size c, i, j, top
    with nogil:
        for c in range(weights.shape[0]):
            for i in range(start[c], start[c + 1]):
                top = columns[i] - columns[i] % out.shape[1]
                for j in range(start[c], start[c + 1]):
                    out[columns[i], columns[j] - top] += weights[c] * values[i] * values[j]


def column_spaces(const double[:, :, :] matrices, double rounding):
    """(n, _, b): orthonormal rows that span the columns of each (b, T) matrix, and then zeros.

    Returns None as soon as one matrix needs b of them.
    """
    cdef size b = matrices.shape[1], ld = padded(b), c, i, t, _, rank, most = 0
    found = aligned_zeros(matrices.shape[0], min(b, matrices.shape[2]) + 1, ld)
    cdef double[:, :, ::1] spaces = found
    cdef double[::1] along = np.empty(b)
    cdef double before, after
    cdef double* column
    with nogil:
        for c in range(matrices.shape[0]):
            rank = 0
            for t in range(matrices.shape[2]):
                column = &spaces[c, rank, 0]
                for i in range(b):
                    column[i] = matrices[c, i, t]
                vector().dots(1, 1, b, 1, column, ld, column, ld, &before, 1, OVERWRITE)
                for _ in range(2):  # once more for what rounding leaves
                    vector().dots(1, rank, b, -1, column, ld, &spaces[c, 0, 0], ld, &along[0], 1,
                                  OVERWRITE)
                    vector().multiply(1, rank, b, &along[0], 0, 1, &spaces[c, 0, 0], ld, column, ld,
                                      ADD)
                vector().dots(1, 1, b, 1, column, ld, column, ld, &after, 1, OVERWRITE)
                after = 1 / sqrt(after) if after > rounding * rounding * before else 0
                vector().mix(1, b, ld, after, column, 0, column, column)
                rank += after > 0
                if rank == b:
                    with gil:
                        return None
            most = max(most, rank)
    return found[:, :most, :b]


cdef inline void add_scaled(size count, double factor, const double* values,
                            double* out) noexcept nogil:
    cdef size j
    for j in range(count):
        out[j] += factor * values[j]
