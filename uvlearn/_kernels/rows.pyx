"""The passes over the rows, a tile at a time, in any row order.

A tile's columns are [ι, X, Y], centred and scaled by ι = √w. The first 1 + p are the design.
Code that runs for each tile takes memoryviews as arguments: assigning one is an atomic operation.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .simd cimport ADD_UPPER, OVERWRITE, PADDING, Vector, padded, prefetch, size, vector

import numpy as np

from .simd import aligned_zeros

cdef enum:
    TILE = 64
    # Gram matrices are summed in two stages, which keeps the rounding error near eps.
    TILES_PER_FLUSH = 32
    # Above this many clusters their sums no longer sit in the cache.
    CACHED_CLUSTERS = 2048


@cython.final
cdef class Reader:
    """One thread's window on the rows. Rows with a negative cluster code are skipped.

    `center` has one row, or with `levels` a row per level. `refine`, if given, maps the
    design columns to better conditioned ones and takes a first fit out of Y.
    """

    cdef const double[:, :] X, Y
    cdef const double[::1] weights
    cdef const int64_t[::1] clusters, levels
    cdef const double[:, ::1] center, refine
    cdef double[:, ::1] raw, tile
    cdef const Vector* simd
    cdef size design, outcomes, width, capacity, count
    cdef const double* next_rows
    cdef size next_bytes
    cdef bint weighted, absorbed, refined, consecutive
    cdef int64_t index[TILE]
    cdef int64_t cluster[TILE]
    cdef int64_t level[TILE]
    cdef double iota[TILE]

    def __init__(self, X, Y, weights, clusters, levels, center, refine):
        self.X, self.Y, self.weights, self.clusters = X, Y, weights, clusters
        self.levels, self.center, self.refine = levels, center, refine
        self.weighted, self.absorbed = weights is not None, levels is not None
        self.refined = refine is not None
        self.simd = vector()
        self.design, self.outcomes = 1 + self.X.shape[1], self.Y.shape[1]
        self.width = padded(self.design + self.outcomes)
        self.capacity = TILE if self.outcomes <= 128 else TILE // 4
        self.raw = aligned_zeros(TILE, self.width)
        self.tile = aligned_zeros(TILE, self.width) if self.refined else self.raw
        cdef size i
        for i in range(TILE):
            self.iota[i] = self.raw[i, 0] = 1

    cdef size select(self, size start, size stop) noexcept nogil:
        """Choose the next tile's rows, and return the row after them."""
        cdef size row, count = 0, end = min(start + self.capacity, stop)
        cdef const int64_t* clusters = &self.clusters[0]
        if self.weighted:  # only a zero weight deletes a row
            for row in range(start, end):
                self.index[count], self.cluster[count] = row, clusters[row]
                count += clusters[row] >= 0
        else:
            count = end - start
            memcpy(self.cluster, &clusters[start], count * sizeof(int64_t))
            for row in range(count):
                self.index[row] = start + row
        self.count, self.consecutive = count, count == end - start
        if end < stop and self.X.shape[1] and self.X.strides[1] == sizeof(double):
            self.next_rows, self.next_bytes = &self.X[end, 0], self.capacity * self.X.strides[0]
        return end

    cdef void gather(self, const double[:, :] data, size column) noexcept nogil:
        if data.shape[1]:
            self.simd.gather(
                self.count, data.shape[1], &data[0, 0], data.strides[0] // <size>sizeof(double),
                data.strides[1] // <size>sizeof(double), self.index, self.consecutive,
                &self.center[0, column], self.center.shape[1] if self.absorbed else 0, self.level,
                self.iota, &self.raw[0, column], self.width)

    cdef void load(self) noexcept nogil:
        cdef size i
        if self.weighted:
            for i in range(self.count):
                self.iota[i] = self.raw[i, 0] = sqrt(self.weights[self.index[i]])
        if self.absorbed:
            for i in range(self.count):
                self.level[i] = self.levels[self.index[i]]
                prefetch_row(&self.center[self.level[i], 0], self.center.shape[1])
        self.gather(self.X, 1)
        self.gather(self.Y, self.design)
        if self.refined:
            self.simd.precise_multiply(self.count, self.design, self.width, &self.raw[0, 0],
                                       &self.refine[0, 0], &self.tile[0, 0])

    cdef void prefetch_clusters(self, const double* table, size rows, size ld) noexcept nogil:
        cdef size i
        if rows > CACHED_CLUSTERS:
            for i in range(self.count):
                prefetch_row(table + self.cluster[i] * ld, ld)

    cdef void project(self, const double[:, ::1] basis, const double[::1] scale,
                      double[:, ::1] z, double[:, ::1] e) noexcept nogil:
        """z = tile·basis. Its outcome columns then hold minus the fit, which gives e."""
        cdef size i, o, design = self.design, outcomes = self.outcomes
        self.simd.multiply_tile(self.count, design, design + outcomes, self.width, &self.tile[0, 0],
                                self.width, 1, &basis[0, 0], &z[0, 0], OVERWRITE, self.next_rows,
                                self.next_bytes)
        if outcomes == 1:
            for i in range(self.count):
                e[i, 0] = (self.tile[i, design] + z[i, design]) * scale[0]
            return
        for i in range(self.count):
            for o in range(outcomes):
                e[i, o] = (self.tile[i, design + o] + z[i, design + o]) * scale[o]


cdef inline void prefetch_row(const double* row, size length) noexcept nogil:
    cdef size j
    for j in range(min((length + PADDING - 1) // PADDING, 4)):
        prefetch(row + j * PADDING)


def sample_medians(const double[:, :] X, const double[:, :] Y, const int64_t[::1] rows,
                   double smallest, double largest, double[::1] medians):
    """The median of each column of [X, Y] in a few rows. False if a column's size is in doubt."""
    cdef size i, j, place, p = X.shape[1], count = min(rows.shape[0], TILE)
    cdef double value, extent
    cdef double ordered[TILE]
    cdef bint sound = True
    for j in range(medians.shape[0] if count else 0):
        for i in range(count):
            value, place = X[rows[i], j] if j < p else Y[rows[i], j - p], i
            while place and ordered[place - 1] > value:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = value
            sound &= -largest < value < largest
        medians[j], extent = ordered[count // 2], max(-ordered[0], ordered[count - 1])
        sound &= not 0 < extent <= smallest
    return sound


def add_level_means(Reader reader, size start, size stop, double[:, ::1] means,
                    int64_t[::1] owner):
    """Update each level's [Σw, mean of X, mean of Y], and note the cluster that holds it.

    The running mean of equal values is exact, so an absorbed regressor becomes exactly zero.
    A level seen in two clusters gets owner −2.
    """
    cdef size row, j, level, p = reader.design - 1
    cdef double share, weight = 1
    cdef const double[:, :] X = reader.X, Y = reader.Y
    with nogil:
        for row in range(start, stop):
            if row + 8 < stop and reader.levels[row + 8] >= 0:
                prefetch_row(&means[reader.levels[row + 8], 0], means.shape[1])
                prefetch(&owner[reader.levels[row + 8]])
            if reader.clusters[row] < 0:
                continue
            level = reader.levels[row]
            if owner[level] != reader.clusters[row]:
                owner[level] = reader.clusters[row] if owner[level] == -1 else -2
            if reader.weighted:
                weight = reader.weights[row]
            means[level, 0] += weight
            share = weight / means[level, 0]
            for j in range(p):
                means[level, 1 + j] += share * (X[row, j] - means[level, 1 + j])
            for j in range(reader.outcomes):
                means[level, 1 + p + j] += share * (Y[row, j] - means[level, 1 + p + j])


def add_gram(Reader reader, size start, size stop, double[:, ::1] gram, double[::1] squares,
             double[:, ::1] sums, double[:, ::1] counts):
    """First pass: the design against every column, the outcomes' squares, and cluster sums.

    A row of `sums` gets Σ ι·(design columns). With weights, a row of `counts` gets Σ1 and Σι⁴.
    """
    cdef size design = reader.design, width = reader.width
    cdef size i, j, tiles = 0, columns = design + reader.outcomes
    cdef double[:, ::1] tile = reader.tile, recent = aligned_zeros(design, width)
    if sums.shape[0] == 0:  # every row is deleted
        return
    with nogil:
        while start < stop:
            start = reader.select(start, stop)
            reader.prefetch_clusters(&sums[0, 0], sums.shape[0], sums.shape[1])
            reader.load()
            reader.simd.multiply_tile(design, reader.count, columns, width, &tile[0, 0], 1, width,
                                      &tile[0, 0], &recent[0, 0], ADD_UPPER, reader.next_rows,
                                      reader.next_bytes)
            reader.simd.add_squares(reader.count, design, columns, &tile[0, 0], width, &squares[0])
            reader.simd.scatter(reader.count, design, &tile[0, 0], width, reader.iota, 1,
                                reader.cluster, &sums[0, 0], sums.shape[1])
            if reader.weighted:
                for i in range(reader.count):
                    counts[reader.cluster[i], 0] += 1
                    counts[reader.cluster[i], 1] += reader.weights[reader.index[i]] ** 2
            tiles += 1
            if tiles % TILES_PER_FLUSH == 0 or start == stop:
                for i in range(design):
                    for j in range(i, width):
                        gram[i, j] += recent[i, j]
                        recent[i, j] = 0
        for i in range(design):
            for j in range(i):
                gram[i, j] = gram[j, i]


@cython.final
cdef class ResidualPass:
    """Second pass: each row's z and residual e, and the sums that the estimators need.

    A row of `table` is z_c, and in its last three places n_c, G_cc and (G²)_cc. `between` is
    the diagonal of T, padded. Here ι = `iota_scale`·√w. `slots` gives each cluster its place
    in `grams` and `scores`, or −1. `totals` returns:

    clusters  Σe², Σιe and Σι²e² for each cluster and outcome
    fourth    Σe⁴ for each outcome
    products  upper Gram matrix of Appendix C's (m₁₀, m₂₁, m₁₁, m₂₂, m₁₂, m₂₃)
    grams     upper triangles of H_c = Z_c'Z_c
    scores    u_c = Z_c'e_c for each outcome
    """

    cdef Reader reader
    cdef const double[:, ::1] basis, table
    cdef const double[::1] scale, between
    cdef const int64_t[::1] slots
    cdef double iota_scale, saturated
    cdef size rank, n_fitted
    cdef bint wants_products, wants_grams
    cdef double[::1] mask
    cdef double[:, ::1] z, e, squares, forms
    cdef int64_t[::1] fitted
    cdef double[::1] fourth
    cdef double[:, :, ::1] clusters, products, grams, scores

    def __init__(self, Reader reader, basis, scale, rank, table, between, iota_scale,
                 wants_products, slots, n_slots, tolerance):
        self.reader, self.basis, self.scale, self.rank = reader, basis, scale, rank
        self.table, self.between, self.iota_scale = table, between, iota_scale
        self.wants_products, self.wants_grams = wants_products, slots is not None
        self.slots, self.saturated = slots, 1 - tolerance
        self.mask = aligned_zeros(padded(rank))
        self.mask[:self.rank] = 1
        width = 1 if reader.outcomes == 1 else padded(reader.outcomes)
        self.z, self.forms = aligned_zeros(TILE, reader.width), aligned_zeros(8, TILE)
        self.e, self.squares = aligned_zeros(2, reader.capacity, width)
        self.fitted = np.empty(4 * rank, np.int64)
        self.clusters = aligned_zeros(len(table), 3, width)
        self.fourth, self.products = aligned_zeros(width), aligned_zeros(6, 6, PADDING)
        self.grams = aligned_zeros(n_slots, rank, padded(rank))
        self.scores = aligned_zeros(n_slots, padded(rank) if width == 1 else rank, width)

    def add(self, size start, size stop):
        cdef Reader reader = self.reader
        cdef size n_clusters = self.table.shape[0]
        with nogil:
            while start < stop:
                start = reader.select(start, stop)
                reader.prefetch_clusters(&self.clusters[0, 0, 0], n_clusters, 3 * self.e.shape[1])
                if self.wants_products:
                    reader.prefetch_clusters(&self.table[0, 0], n_clusters, self.table.shape[1])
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
                        self.table.shape[1], &self.forms[0, 0], TILE)
                if self.wants_products:
                    self.add_products(self.forms)
                if self.wants_grams:
                    self.add_grams()
                    self.note_fitted_rows()

    def totals(self):
        cdef size m = self.reader.outcomes
        return [np.asarray(self.clusters)[:, :, :m], np.asarray(self.fourth)[:m],
                np.asarray(self.products).sum(axis=2), np.asarray(self.grams),
                np.asarray(self.scores)[:, :, :m]]

    def fitted_rows(self):
        """Rows with leverage 1. They are looked for only together with `grams`."""
        return np.asarray(self.fitted)[:self.n_fitted]

    cdef void add_residuals(self, double[:, ::1] e, double[:, :, ::1] sums) noexcept nogil:
        cdef size i, c
        cdef double iota, square, total = 0, iota_scale = self.iota_scale
        cdef double* own
        for i in range(self.reader.count):
            c, iota = self.reader.cluster[i], iota_scale * self.reader.iota[i]
            own, square = &sums[c, 0, 0], e[i, 0] * e[i, 0]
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


def project_rows(Reader reader, const double[:, ::1] basis, const double[::1] scale, size rank,
                 double iota_scale, const int64_t[::1] index, double[:, ::1] out):
    """out[i] = [z, ι, e] of row index[i]."""
    cdef double[:, ::1] z = aligned_zeros(TILE, reader.width)
    cdef double[:, ::1] e = aligned_zeros(TILE, reader.outcomes)
    cdef size i, j, start = 0
    with nogil:
        while start < index.shape[0]:
            reader.count = min(reader.capacity, index.shape[0] - start)
            for i in range(reader.count):
                reader.index[i] = index[start + i]
            reader.load()
            reader.project(basis, scale, z, e)
            for i in range(reader.count):
                for j in range(rank):
                    out[start + i, j] = z[i, j]
                out[start + i, rank] = iota_scale * reader.iota[i]
                for j in range(reader.outcomes):
                    out[start + i, rank + 1 + j] = e[i, j]
            start += reader.count
