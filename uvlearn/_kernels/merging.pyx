"""A cluster with many nested levels as a few rows with the same products. See merging.py."""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .batches cimport narrow
from .simd cimport ADD, Vector, padded, size, vector

import numpy as np

from .simd import aligned_zeros

cdef enum:
    TILE_ROWS = 64

# Of a column's sum of squares, this share is rounding.
cdef double ROUNDING = 1e-15


@cython.final
cdef class Merger:
    """`cells` and `levels` are numbered anew in each cluster. The levels have the basis `entries`.

    The new rows are the first `offsets[-1]` of `values` and `basis`, and have the labels of the
    given rows `sources`.
    """

    cdef const int64_t[::1] given_offsets, cell_of, cell_counts, level_of, level_counts
    cdef const double[:, ::1] given, entries
    cdef const Vector* simd
    cdef size k, width, ld
    cdef readonly size most_vectors
    cdef readonly int64_t[::1] offsets, sources
    cdef readonly double[:, ::1] values, basis
    cdef double[::1] tile, sums, gram, rows, few, spare, square, columns

    def __init__(self, compressed, cells, levels, entries):
        self.given_offsets = compressed.offsets
        self.given = compressed.values
        self.k = compressed.rank
        self.cell_of = cells.codes[0]
        self.cell_counts = cells.counts
        self.level_of = levels.codes[0]
        self.level_counts = levels.counts
        self.entries = entries
        self.simd = vector()
        self.width = self.given.shape[1]
        self.ld = padded(self.width)

        given_vectors = len(entries) * levels.counts
        vectors = np.minimum(given_vectors, cells.counts)
        cdef size n_rows = (cells.counts + vectors + self.width).sum()
        cdef size most_cells = cells.counts.max(), b = vectors.max()
        cdef size wide = padded(most_cells) + self.ld, both = padded(b + self.width)
        self.offsets = np.zeros(len(cells.counts) + 1, np.int64)
        self.sources = np.zeros(n_rows, np.int64)
        self.values = np.zeros((n_rows, self.width))
        self.basis = np.zeros((b, n_rows))
        self.tile = aligned_zeros(TILE_ROWS * self.ld)
        self.sums = aligned_zeros(most_cells * self.ld)
        self.gram = aligned_zeros(self.width * self.ld)
        self.rows = aligned_zeros(given_vectors.max() * wide)
        self.few = aligned_zeros(b * wide)
        self.spare = aligned_zeros(2 * (wide + both) + given_vectors.max())
        self.square = aligned_zeros(both * both)
        self.columns = aligned_zeros((most_cells + both) * both)

    def merge(self, size start, size stop):
        """Add the rows of some clusters, after those of all before them."""
        cdef size c, b, n_cells, wide
        with nogil:
            for c in range(start, stop):
                n_cells = self.cell_counts[c]
                wide = padded(n_cells) + self.ld
                self.add_up(c, wide)
                b = narrow(self.entries.shape[0] * self.level_counts[c], padded(n_cells), wide,
                           &self.rows[0], &self.spare[0], &self.few[0])
                self.most_vectors = max(self.most_vectors, b)
                self.write_cells(n_cells, b, wide)
                self.write_rows(c, n_cells, n_cells + self.factor_rest(n_cells, b, wide), b)

    cdef void add_up(self, size c, size wide) noexcept nogil:
        """For the values V: each cell's sum of ιV, V'V, and Q' times the cells' ι and times V."""
        cdef size i, j, count, first = self.given_offsets[c], ld = self.ld, width = self.width
        cdef size n_basis = self.entries.shape[0], n_cells = self.cell_counts[c]
        cdef double* tile = &self.tile[0]
        memset(&self.sums[0], 0, n_cells * ld * sizeof(double))
        memset(&self.gram[0], 0, width * ld * sizeof(double))
        memset(&self.rows[0], 0, n_basis * self.level_counts[c] * wide * sizeof(double))
        while first < self.given_offsets[c + 1]:
            count = min(<size>TILE_ROWS, self.given_offsets[c + 1] - first)
            for i in range(first, first + count):
                memcpy(tile + (i - first) * ld, &self.given[i, 0], width * sizeof(double))
                self.sources[self.offsets[c] + self.cell_of[i]] = i
                for j in range(n_basis):
                    self.rows[(self.level_of[i] * n_basis + j) * wide + self.cell_of[i]] += (
                        self.entries[j, i] * self.given[i, self.k]
                    )
            self.simd.scatter(count, width, tile, ld, tile + self.k, ld, &self.cell_of[first],
                              &self.sums[0], ld)
            for j in range(n_basis):
                self.simd.scatter(count, width, tile, ld, &self.entries[j, first], 1,
                                  &self.level_of[first], &self.rows[(j + 1) * wide - ld],
                                  n_basis * wide)
            self.simd.multiply(width, count, width, tile, 1, ld, tile, ld, &self.gram[0], ld, ADD)
            first += count

    cdef void write_cells(self, size n_cells, size b, size wide) noexcept nogil:
        """The first rows of the columns [V, Q] are their sums in each cell, over its ι."""
        cdef size cell, j, both = padded(b + self.width)
        cdef double* row
        cdef double mass, factor
        memset(&self.columns[0], 0, n_cells * both * sizeof(double))
        for cell in range(n_cells):
            row = &self.columns[cell * both]
            mass = self.sums[cell * self.ld + self.k]
            factor = 1 / sqrt(mass) if mass > 0 else 0
            for j in range(self.width):
                row[j] = factor * self.sums[cell * self.ld + j]
            for j in range(b):
                row[self.width + j] = factor * self.few[j * wide + cell]

    cdef size factor_rest(self, size n_cells, size b, size wide) noexcept nogil:
        """The other rows are a pivoted Cholesky factor of what the cells leave. Counts them."""
        cdef size i, j, pivot, rank, width = self.width, count = width + b, both = padded(count)
        cdef double* taken = &self.square[0]  # the cells' products, less those of all the rows
        cdef double* totals = &self.spare[0]
        cdef double* row = &self.columns[n_cells * both]
        cdef double share
        memset(taken, 0, count * both * sizeof(double))
        for i in range(width):
            for j in range(width):
                taken[i * both + j] = -self.gram[i * self.ld + j]
            for j in range(b):
                taken[i * both + width + j] = -self.few[(j + 1) * wide - self.ld + i]
                taken[(width + j) * both + i] = taken[i * both + width + j]
        for j in range(width, count):
            taken[j * both + j] = -1
        for j in range(count):
            totals[j] = -taken[j * both + j]
        totals[self.k] = INFINITY  # ι lies in the cells
        self.simd.multiply(count, n_cells, count, &self.columns[0], 1, both, &self.columns[0], both,
                           taken, both, ADD)
        for rank in range(count):
            pivot = -1
            share = ROUNDING
            for j in range(count):
                if totals[j] > 0 and -taken[j * both + j] > share * totals[j]:
                    pivot = j
                    share = -taken[j * both + j] / totals[j]
            if pivot < 0:
                return rank
            self.simd.mix(1, both, both, -1 / sqrt(-taken[pivot * both + pivot]),
                          taken + pivot * both, 0, taken + pivot * both, row)
            row[self.k] = 0
            self.simd.multiply(count, 1, count, row, 1, 0, row, both, taken, both, ADD)
            totals[pivot] = INFINITY
            row += both
        return count

    cdef void write_rows(self, size c, size n_cells, size n_rows, size b) noexcept nogil:
        cdef size i, j, first = self.offsets[c], both = padded(b + self.width)
        self.offsets[c + 1] = first + n_rows
        for i in range(n_rows):
            memcpy(&self.values[first + i, 0], &self.columns[i * both], self.width * sizeof(double))
            for j in range(b):
                self.basis[j, first + i] = self.columns[i * both + self.width + j]
            if i >= n_cells:
                self.sources[first + i] = self.sources[first]
