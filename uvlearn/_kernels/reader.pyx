"""A window on the rows, a tile at a time, in any row order.

A tile's columns are [ι, X, Y], centred and scaled by ι = √w. The first 1 + p are the design.
Code that runs for each tile takes memoryviews as arguments: assigning one is an atomic operation.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .simd cimport ADD, OVERWRITE, padded, size, vector

from .simd import aligned_zeros

cdef enum:
    # Above this many clusters their sums no longer sit in the cache.
    CACHED_CLUSTERS = 2048


@cython.final
cdef class Reader:
    """One thread's window on the rows. Rows with a negative cluster code are skipped.

    `center` has one row, or with `levels` a row per level. `others` has codes, padded effects and
    any loadings for each further term. `refine`, if given, maps the design columns to better
    conditioned ones and takes a first fit out of Y.
    """

    def __init__(self, X, Y, weights, clusters, levels, center, others, refine):
        self.X = X
        self.Y = Y
        self.weights = weights
        self.clusters = clusters
        self.levels = levels
        self.center = center
        self.refine = refine
        self.weighted = weights is not None
        self.absorbed = levels is not None
        self.refined = refine is not None
        self.simd = vector()
        self.design = 1 + self.X.shape[1]
        self.outcomes = self.Y.shape[1]
        self.width = padded(self.design + self.outcomes)
        self.capacity = TILE if self.outcomes <= 128 else TILE // 4
        self.raw = aligned_zeros(TILE, self.width)
        self.tile = aligned_zeros(TILE, self.width) if self.refined else self.raw
        cdef size i
        for i in range(TILE):
            self.iota[i] = self.raw[i, 0] = 1
        cdef const int64_t[::1] codes
        cdef const double[:, ::1] effects
        cdef const double[::1] loadings
        self.others = others
        self.n_others = len(others) if self.X.shape[0] else 0
        if self.n_others > MAX_FACTORS:
            raise ValueError(
                f"absorb takes at most {<int>MAX_FACTORS} factors and slopes beside the largest "
                "factor. Pass the smallest as dummies in X."
            )
        for i in range(self.n_others):
            codes, effects, loadings = others[i]
            self.other_loadings[i] = NULL
            if loadings is not None:
                self.other_loadings[i] = &loadings[0]
            self.other_levels[i] = &codes[0]
            self.other_effects[i] = &effects[0, 0]

    cdef size select(self, size start, size stop) noexcept nogil:
        """Choose the next tile's rows, and return the row after them."""
        cdef size row, count = 0, end = min(start + self.capacity, stop)
        cdef const int64_t* clusters = &self.clusters[0]
        if self.weighted:  # only a zero weight deletes a row
            for row in range(start, end):
                self.index[count] = row
                self.cluster[count] = clusters[row]
                count += clusters[row] >= 0
        else:
            count = end - start
            memcpy(self.cluster, &clusters[start], count * sizeof(int64_t))
            for row in range(count):
                self.index[row] = start + row
        self.count = count
        self.consecutive = count == end - start
        self.look_ahead(end, self.capacity)
        return end

    cdef void look_ahead(self, size row, size count) noexcept nogil:
        """Name the rows to prefetch during the next product."""
        if row < self.X.shape[0] and self.X.shape[1] and self.X.strides[1] == sizeof(double):
            self.next_rows = &self.X[row, 0]
            self.next_bytes = count * self.X.strides[0]

    cdef void gather(self, const double[:, :] data, size column) noexcept nogil:
        if data.shape[1]:
            self.simd.gather(
                self.count, data.shape[1], &data[0, 0], data.strides[0] // <size>sizeof(double),
                data.strides[1] // <size>sizeof(double), self.index, self.consecutive,
                &self.center[0, column], self.center.shape[1] if self.absorbed else 0, self.level,
                self.iota, &self.raw[0, column], self.width)

    cdef void load(self) noexcept nogil:
        cdef size i, factor
        cdef int64_t other[TILE]
        cdef double loaded[TILE]
        cdef const double* entries
        if self.weighted:
            for i in range(self.count):
                self.iota[i] = self.raw[i, 0] = sqrt(self.weights[self.index[i]])
        if self.absorbed:
            for i in range(self.count):
                self.level[i] = self.levels[self.index[i]]
                prefetch_row(&self.center[self.level[i], 0], self.center.shape[1])
        self.gather(self.X, 1)
        self.gather(self.Y, self.design)
        for factor in range(self.n_others):
            for i in range(self.count):
                other[i] = self.other_levels[factor][self.index[i]]
            entries = self.iota
            if self.other_loadings[factor] != NULL:
                entries = loaded
                for i in range(self.count):
                    loaded[i] = self.iota[i] * self.other_loadings[factor][self.index[i]]
            self.simd.spread(self.count, self.design + self.outcomes, self.other_effects[factor],
                             self.width, other, entries, -1, &self.raw[0, 0], self.width, ADD)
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
