"""The first passes over the rows: an origin, the means of levels, and Gram matrices."""

from libc.math cimport isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .reader cimport TILE, Reader, prefetch_row
from .simd cimport ADD_UPPER, size

import numpy as np

from .simd import aligned_zeros

cdef enum:
    # Gram matrices are summed in two stages, which keeps the rounding error near eps.
    TILES_PER_FLUSH = 32


def sample_medians(const double[:, :] X, const double[:, :] Y, const int64_t[::1] rows,
                   double smallest, double largest, double[::1] medians):
    """The median of each column of [X, Y] in a few rows. False if a column's size is in doubt."""
    cdef size i, j, place, p = X.shape[1], count = min(rows.shape[0], TILE)
    cdef double value, extent
    cdef double ordered[TILE]
    cdef bint sound = True
    for j in range(medians.shape[0] if count else 0):
        for i in range(count):
            value = X[rows[i], j] if j < p else Y[rows[i], j - p]
            place = i
            while place and ordered[place - 1] > value:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = value
            sound &= -largest < value < largest
        medians[j] = ordered[count // 2]
        extent = max(-ordered[0], ordered[count - 1])
        sound &= not 0 < extent <= smallest
    return sound


def add_level_means(const double[:, :] X, const double[:, :] Y, const double[::1] weights,
                    const int64_t[::1] levels, size start, size stop, double[:, ::1] means):
    """Update each level's [Σw, mean of X, mean of Y]. Rows with a negative level are skipped.

    The running mean of equal values is exact, so an absorbed regressor becomes exactly zero.
    """
    cdef size row, j, p = X.shape[1]
    cdef double share, weight = 1
    cdef double* own
    cdef bint weighted = weights is not None
    with nogil:
        for row in range(start, stop):
            if row + 8 < stop and levels[row + 8] >= 0:
                prefetch_row(&means[levels[row + 8], 0], means.shape[1])
            if levels[row] < 0:
                continue
            own = &means[levels[row], 0]
            if weighted:
                weight = weights[row]
            own[0] += weight
            share = weight / own[0]
            for j in range(p):
                own[1 + j] += share * (X[row, j] - own[1 + j])
            for j in range(Y.shape[1]):
                own[1 + p + j] += share * (Y[row, j] - own[1 + p + j])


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


def add_cluster_grams(Reader reader, size start, size stop, double[:, :, ::1] grams,
                      double[:, ::1] counts):
    """The first pass where clusters are large: the Gram matrix of all columns in each of them.

    Rows wait in their cluster's queue until they fill a tile, which is soon enough to find them in
    the cache. A row of `counts` gets Σ1 and Σι⁴.
    """
    cdef size n_clusters = grams.shape[0], columns = grams.shape[1]
    cdef size c, i, j, row, ahead = start + TILE * n_clusters
    cdef int64_t[:, ::1] queues = np.empty((n_clusters, TILE), np.int64)
    cdef int64_t[::1] waiting = np.zeros(n_clusters, np.int64)
    cdef const int64_t[::1] clusters = reader.clusters
    reader.consecutive = False
    with nogil:
        for row in range(start, stop):
            c = clusters[row]
            if c < 0:
                continue
            i = waiting[c]
            queues[c, i] = row
            waiting[c] = (i + 1) % TILE
            if i + 1 == TILE:
                reader.look_ahead(ahead, TILE)
                add_tile(reader, &queues[c, 0], TILE, &grams[c, 0, 0], &counts[c, 0])
                ahead += TILE
        for c in range(n_clusters):
            if waiting[c]:
                add_tile(reader, &queues[c, 0], waiting[c], &grams[c, 0, 0], &counts[c, 0])
            for i in range(columns):
                for j in range(i):
                    grams[c, i, j] = grams[c, j, i]


cdef void add_tile(Reader reader, const int64_t* rows, size count, double* gram,
                   double* counts) noexcept nogil:
    cdef size i, width = reader.width, columns = reader.design + reader.outcomes
    cdef const double* tile = &reader.tile[0, 0]
    reader.count = count
    memcpy(reader.index, rows, count * sizeof(int64_t))
    reader.load()
    reader.simd.multiply_tile(columns, count, columns, width, tile, 1, width, tile, gram, ADD_UPPER,
                              reader.next_rows, reader.next_bytes)
    counts[0] += count
    for i in range(count if reader.weighted else 0):
        counts[1] += reader.weights[rows[i]] ** 2


def collect_values(const double[:, :] X, const double[::1] weights, double[:, ::1] found):
    """Update each column's row of `found`: its least and greatest value, and one between them.

    That is the one farthest from both. Once it is plainly a third value, the column is left alone.
    NaN is no value, and rows of weight zero do not count.
    """
    cdef size column, row, stop, start = 0, unsettled = X.shape[1]
    cdef bint weighted = weights is not None
    cdef double value, low, high, inner
    with nogil:
        while start < X.shape[0] and unsettled:
            stop = min(start + 4 * TILE, X.shape[0])
            unsettled = 0
            for column in range(X.shape[1]):
                low, high, inner = found[column, 0], found[column, 1], found[column, 2]
                if min(inner - low, high - inner) > 1e-3 * max(high, -low):
                    continue
                unsettled += 1
                for row in range(start, stop):
                    value = X[row, column]
                    if (value == low) | (value == high):
                        continue
                    if isnan(value) or (weighted and weights[row] == 0):
                        continue
                    if isnan(low):
                        low = high = inner = value
                    if value < low:
                        low, value = value, low
                    elif value > high:
                        high, value = value, high
                    if min(value - low, high - value) > min(inner - low, high - inner):
                        inner = value
                found[column, 0], found[column, 1], found[column, 2] = low, high, inner
            start = stop
