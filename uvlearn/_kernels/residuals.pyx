"""The second pass over the rows: each one's residual, and the sums that estimators need."""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .reader cimport TILE, Reader, prefetch_row
from .simd cimport PADDING, padded, size

import numpy as np

from .simd import aligned_zeros


@cython.final
cdef class ResidualPass:
    """One thread's sums of each row's z and residual e.

    A row of `table` is z_c, and in its last three places n_c, G_cc and (G²)_cc. `between` is
    the diagonal of T, padded. Here ι = `iota_scale`·√w. `slots` gives each cluster its place
    in `grams` and `scores`, or −1. `totals` returns:

    clusters  Σe², Σιe and Σι²e² for each cluster and outcome
    fourth    Σe⁴ for each outcome
    products  upper Gram matrix of Appendix C's (m₁₀, m₂₁, m₁₁, m₂₂, m₁₂, m₂₃)
    grams     upper triangles of H_c = Z_c'Z_c
    scores    u_c = Z_c'e_c for each outcome
    cells     Σι·[z, ι, e] for each cell, after `sum_cells`
    """

    cdef Reader reader
    cdef const double[:, ::1] basis, table
    cdef const double[::1] scale, between
    cdef const int64_t[::1] slots, places, cells
    cdef double iota_scale, saturated
    cdef size rank, n_fitted
    cdef bint wants_products, wants_grams, wants_rows, wants_cells
    cdef double[::1] mask
    cdef double[:, ::1] z, e, squares, forms, kept, cell_sums
    cdef int64_t[::1] fitted
    cdef double[::1] fourth
    cdef double[:, :, ::1] clusters, products, grams, scores

    def __init__(self, Reader reader, basis, scale, rank, table, between, iota_scale,
                 wants_products, slots, n_slots, tolerance):
        self.reader = reader
        self.basis = basis
        self.scale = scale
        self.rank = rank
        self.table = table
        self.between = between
        self.iota_scale = iota_scale
        self.wants_products = wants_products
        self.wants_grams = slots is not None
        self.slots = slots
        self.saturated = 1 - tolerance
        self.mask = aligned_zeros(padded(rank))
        self.mask[:self.rank] = 1
        width = 1 if reader.outcomes == 1 else padded(reader.outcomes)
        self.z = aligned_zeros(TILE, reader.width)
        self.forms = aligned_zeros(8, TILE)
        self.e, self.squares = aligned_zeros(2, reader.capacity, width)
        self.fitted = np.empty(4 * rank, np.int64)
        self.clusters = aligned_zeros(len(table), 3, width)
        self.fourth = aligned_zeros(width)
        self.products = aligned_zeros(6, 6, PADDING)
        self.grams = aligned_zeros(n_slots, rank, padded(rank))
        self.scores = aligned_zeros(n_slots, padded(rank) if width == 1 else rank, width)
        self.cell_sums = np.empty((0, padded(rank) + padded(1 + reader.outcomes)))

    def keep_rows(self, places, kept):
        """Write [z, ι, e] of row i to kept[places[i]], unless that place is negative."""
        self.wants_rows = True
        self.places = places
        self.kept = kept

    def sum_cells(self, cells, n_cells):
        """Add up the rows by `cells`, leaving out those with a negative code."""
        self.wants_cells = True
        self.cells = cells
        self.cell_sums = aligned_zeros(n_cells, self.cell_sums.shape[1])

    def add(self, size start, size stop):
        cdef Reader reader = self.reader
        cdef size n_clusters = self.table.shape[0]
        # Leverages alone need no z_c, and one row of the table stays in the cache.
        cdef size table_ld = self.table.shape[1] if self.wants_products else 0
        with nogil:
            while start < stop:
                start = reader.select(start, stop)
                reader.prefetch_clusters(&self.clusters[0, 0, 0], n_clusters, 3 * self.e.shape[1])
                if self.wants_products:
                    reader.prefetch_clusters(&self.table[0, 0], n_clusters, self.table.shape[1])
                if self.wants_rows:
                    self.prefetch_places()
                reader.load()
                reader.project(self.basis, self.scale, self.z, self.e)
                if reader.outcomes == 1:
                    self.add_residuals(self.e, self.clusters)
                else:
                    self.add_many_residuals(self.e, self.squares)
                if self.wants_products or self.wants_grams:
                    reader.simd.row_forms(
                        reader.count, self.rank, &self.z[0, 0], reader.width,
                        &self.mask[0], &self.between[0], reader.cluster, &self.table[0, 0],
                        table_ld, &self.forms[0, 0], TILE)
                if self.wants_products:
                    self.add_products(self.forms)
                if self.wants_grams:
                    self.add_grams()
                    self.note_fitted_rows()
                if self.wants_rows:
                    self.write_rows(self.z, self.e)
                if self.wants_cells:
                    self.add_cells(self.e)

    def totals(self):
        cdef size m = self.reader.outcomes, split = padded(self.rank)
        cells = np.asarray(self.cell_sums)
        if self.wants_cells:
            cells = np.hstack([cells[:, :self.rank], cells[:, split:split + 1 + m]])
        return [np.asarray(self.clusters)[:, :, :m], np.asarray(self.fourth)[:m],
                np.asarray(self.products).sum(axis=2), np.asarray(self.grams),
                np.asarray(self.scores)[:, :, :m], cells]

    def fitted_rows(self):
        """Rows with leverage 1. They are looked for only together with `grams`."""
        return np.asarray(self.fitted)[:self.n_fitted]

    cdef void add_residuals(self, double[:, ::1] e, double[:, :, ::1] sums) noexcept nogil:
        cdef size i, c
        cdef double iota, square, total = 0, iota_scale = self.iota_scale
        cdef double* own
        for i in range(self.reader.count):
            c = self.reader.cluster[i]
            iota = iota_scale * self.reader.iota[i]
            own = &sums[c, 0, 0]
            square = e[i, 0] * e[i, 0]
            own[0] += square
            own[1] += iota * e[i, 0]
            own[2] += iota * iota * square
            total += square * square
        self.fourth[0] += total

    cdef void add_many_residuals(self, double[:, ::1] e, double[:, ::1] squares) noexcept nogil:
        """The same, with vectors that run along the outcomes."""
        cdef size i, o, power, count = self.reader.count, width = self.e.shape[1]
        cdef double scale[TILE]
        for i in range(count):
            scale[i] = 1
            for o in range(width):
                squares[i, o] = e[i, o] * e[i, o]
        self.reader.simd.add_squares(count, 0, width, &squares[0, 0], width, &self.fourth[0])
        for power in range(3):
            self.reader.simd.scatter(count, width, &e[0, 0] if power == 1 else &squares[0, 0],
                                     width, scale, 1, self.reader.cluster,
                                     &self.clusters[0, power, 0], 3 * width)
            for i in range(count):
                scale[i] *= self.iota_scale * self.reader.iota[i]

    cdef void add_products(self, double[:, ::1] terms) noexcept nogil:
        cdef size i, j, count = self.reader.count
        cdef const double* tails = &self.table[0, self.table.shape[1] - 3]
        cdef const double* tail
        cdef size ld = self.table.shape[1]
        cdef double iota_scale = self.iota_scale
        cdef double* out = &terms[4, 0]
        for i in range(count):
            tail = tails + self.reader.cluster[i] * ld
            out[i] = iota_scale * self.reader.iota[i]
            for j in range(3):
                out[(1 + j) * TILE + i] = tail[j]
        for i in range(count, padded(count)):  # rows for which every m is zero
            for j in range(8):
                terms[j, i] = j == 0
        self.reader.simd.add_products(count, &terms[0, 0], TILE, &self.products[0, 0, 0])

    cdef void add_grams(self) noexcept nogil:
        cdef size i, a, count = self.reader.count, outcomes = self.e.shape[1]
        cdef size width = padded(self.rank), ld = self.reader.width
        cdef int64_t slot[TILE]
        if self.grams.shape[0] == 0 or self.rank == 0:
            return
        for i in range(count):
            slot[i] = self.slots[self.reader.cluster[i]]
        self.reader.simd.scatter_outer(count, self.rank, width, &self.z[0, 0], ld, slot,
                                       &self.grams[0, 0, 0])
        if outcomes == 1:
            self.reader.simd.scatter(count, self.rank, &self.z[0, 0], ld, &self.e[0, 0], 1, slot,
                                     &self.scores[0, 0, 0], width)
            return
        for a in range(self.rank):
            self.reader.simd.scatter(count, outcomes, &self.e[0, 0], outcomes, &self.z[0, a], ld,
                                     slot, &self.scores[0, a, 0], self.rank * outcomes)

    cdef void prefetch_places(self) noexcept nogil:
        cdef size i, place
        for i in range(self.reader.count):
            place = self.places[self.reader.index[i]]
            if place >= 0:
                prefetch_row(&self.kept[place, 0], self.kept.shape[1] + PADDING - 1)

    cdef void write_rows(self, double[:, ::1] z, double[:, ::1] e) noexcept nogil:
        cdef size i, j, place, rank = self.rank
        cdef double* out
        for i in range(self.reader.count):
            place = self.places[self.reader.index[i]]
            if place < 0:
                continue
            out = &self.kept[place, 0]
            memcpy(out, &z[i, 0], rank * sizeof(double))
            out[rank] = self.iota_scale * self.reader.iota[i]
            for j in range(self.reader.outcomes):
                out[rank + 1 + j] = e[i, j]

    cdef void add_cells(self, double[:, ::1] e) noexcept nogil:
        cdef size i, j, count = self.reader.count, split = padded(self.rank)
        cdef int64_t cell[TILE]
        cdef double iota[TILE]
        cdef double* out
        for i in range(count):
            cell[i] = self.cells[self.reader.index[i]]
            iota[i] = self.iota_scale * self.reader.iota[i]
            if cell[i] >= 0:
                out = &self.cell_sums[cell[i], split]
                out[0] += iota[i] * iota[i]
                for j in range(self.reader.outcomes):
                    out[1 + j] += iota[i] * e[i, j]
        self.reader.simd.scatter(count, self.rank, &self.z[0, 0], self.reader.width, iota, 1, cell,
                                 &self.cell_sums[0, 0], self.cell_sums.shape[1])

    cdef void note_fitted_rows(self) noexcept nogil:
        cdef size i
        cdef double leverage
        for i in range(self.reader.count):
            leverage = self.forms[0, i]
            if self.reader.absorbed and leverage > 1 - self.saturated:
                leverage += self.reader.iota[i] ** 2 / self.reader.center[self.reader.level[i], 0]
            if leverage > self.saturated and self.n_fitted < self.fitted.shape[0]:
                self.fitted[self.n_fitted] = self.reader.index[i]
                self.n_fitted += 1
