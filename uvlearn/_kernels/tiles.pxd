# Sums of products over a tile of clusters that have the same waves and columns.

from libc.stdint cimport int64_t

from .simd cimport OVERWRITE, padded, size
from .window cimport Window

cdef enum:
    STRIP = 12
    # A tile's rows go into one product, so that its result is read and written once for all.
    TILE_CLUSTERS = 32


cdef struct Places:
    # The `count` rows and columns that a cluster has of a matrix with `whole` of them.
    size count, whole
    const int64_t* chosen


cdef inline void add_product(Window view, Places places, size inner, const double* a,
                             const double* b, size ld, double* strip, double* out,
                             int mode) noexcept nogil:
    """Add a'b to the tile's part of `out`. `strip` has room for STRIP rows like those of b."""
    cdef size i, j, rows, first = 0, count = places.count, out_ld = padded(places.whole)
    cdef double* row
    if count == places.whole:
        view.simd.multiply(count, inner, count, a, 1, ld, b, ld, out, out_ld, mode)
        return
    while first < count:
        rows = min(<size>STRIP, count - first)
        view.simd.multiply(rows, inner, count, a + first, 1, ld, b, ld, strip, ld, OVERWRITE)
        for i in range(rows):
            row = out + places.chosen[first + i] * out_ld
            for j in range(count):
                row[places.chosen[j]] += strip[i * ld + j]
        first += rows


cdef inline void turn(Window view, size rows, size w, double scale, const double* block,
                      double* out, size ld) noexcept nogil:
    """Each of a block's w columns, times `scale`, becomes a row of `out`."""
    cdef size i, j
    for j in range(w):
        for i in range(rows):
            out[j * ld + i] = scale * block[i * view.ld + j]
