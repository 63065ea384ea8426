"""Products of the metric Γ with symmetric matrices in blocks, as `Blocks` describes them.

The work comes in *tasks*, each for one matrix, one block and one tile of its columns. Rows are
contiguous.
"""

cimport cython
from libc.stdint cimport int64_t

from .simd cimport ADD, OVERWRITE, Vector, padded, size, vector

import numpy as np

from .simd import aligned_zeros


cdef struct Tile:
    size block, first, width


@cython.final
cdef class Multiplier:
    """Γ is `linked`, unless that is None. Then each block is diag(diagonal) + left·right.

    `partners` has, for each block, the first of its family, their number, and its first pair.
    """

    cdef const double[:, :, ::1] linked
    cdef const int64_t[::1] firsts, counts, pair_starts
    cdef const double[:, ::1] diagonal
    cdef const double[:, :, ::1] left, right
    cdef const int64_t[::1] count_up
    cdef bint is_dense
    cdef size m, ld, tile
    cdef readonly size rank, n_tiles
    cdef const Vector* simd

    def __init__(self, size m, size widest, partners, linked, diagonal=None, left=None,
                 right=None):
        self.m = m
        self.ld = padded(m)
        self.linked = linked
        self.diagonal = diagonal
        self.left = left
        self.right = right
        self.is_dense = linked is not None
        self.firsts, self.counts, self.pair_starts = partners
        self.rank = 0 if self.is_dense else right.shape[1]
        self.n_tiles = (m + widest - 1) // widest if self.is_dense else 1
        self.tile = padded((m + self.n_tiles - 1) // self.n_tiles)
        self.n_tiles = (m + self.tile - 1) // self.tile
        self.count_up = np.arange(m)
        self.simd = vector()

    cdef Tile tile_at(self, size block, size place) noexcept nogil:
        return Tile(block, place * self.tile, min(self.tile, self.m - place * self.tile))

    cdef const double* between(self, const double[:, :, ::1] matrix, size block,
                               Tile columns) noexcept nogil:
        """The rows of one block, in a tile of the same family; or NULL without a matrix."""
        if matrix is None:
            return NULL
        return &matrix[self.pair_starts[block] + columns.block - self.firsts[block], 0,
                       columns.first]

    cdef void times(self, const double* a, size a_ld, size rows, size block, Tile columns,
                    double* spare, double* out) noexcept nogil:
        """out = aΓ in a tile, for rows a over one block's columns."""
        cdef size m = self.m, rank = self.rank, rank_ld = padded(rank)
        if self.is_dense:
            self.simd.multiply(rows, m, columns.width, a, a_ld, 1,
                               self.between(self.linked, block, columns), self.ld, out, self.tile,
                               OVERWRITE)
            return
        self.simd.multiply(rows, m, rank, a, a_ld, 1, &self.left[block, 0, 0], rank_ld, spare,
                           rank_ld, OVERWRITE)
        self.simd.multiply(rows, rank, m, spare, rank_ld, 1, &self.right[block, 0, 0], self.ld, out,
                           self.tile, OVERWRITE)
        self.simd.scale_columns(rows, m, a, a_ld, &self.diagonal[block, 0], out, self.tile, ADD)

    def around(self, size start, size stop, const double[:, :, :, :] totals,
               double[:, :, :, ::1] out):
        """Write ΓSΓ for each sum S. The slopes' corner gets only its own family's part."""
        cdef size task, form, g, h, i, j, family, rows, m = self.m, tile = self.tile
        cdef size n_blocks = totals.shape[1], rank = self.rank
        cdef size total_ld = totals.strides[2] // <size>sizeof(double)
        cdef double[:, :, ::1] work = aligned_zeros(2, m, tile)
        cdef double[::1] spare = aligned_zeros(padded(rank) * self.ld)
        cdef double* once = &work[0, 0, 0]
        cdef double* twice = &work[1, 0, 0]
        cdef Tile columns
        with nogil:
            for task in range(start, stop):
                form = task // (self.n_tiles * n_blocks)
                g = task // self.n_tiles % n_blocks
                columns = self.tile_at(g, task % self.n_tiles)
                family = self.firsts[g]
                rows = columns.first + columns.width  # symmetry gives the others
                for h in range(family, family + self.counts[g]):
                    self.times(&totals[form, h, 0, 0], total_ld, m, h, columns, &spare[0], once)
                    if self.is_dense:
                        self.simd.multiply(rows, m, columns.width,
                                           self.between(self.linked, g, Tile(h, 0, m)), self.ld, 1,
                                           once, tile, twice, tile,
                                           ADD if h > family else OVERWRITE)
                        continue
                    self.simd.multiply(rank, m, m, &self.right[g, 0, 0], self.ld, 1, once, tile,
                                       &spare[0], tile, OVERWRITE)
                    self.simd.multiply(m, rank, m, &self.left[g, 0, 0], padded(rank), 1, &spare[0],
                                       tile, twice, tile, OVERWRITE)
                    self.simd.spread(m, m, once, tile, &self.count_up[0], &self.diagonal[g, 0], 1,
                                     twice, tile, ADD)
                for i in range(rows):
                    for j in range(columns.width):
                        out[form, g, i, columns.first + j] = twice[i * tile + j]
                for j in range(columns.width):
                    for i in range(columns.first):
                        out[form, g, columns.first + j, i] = twice[i * tile + j]

    cdef void products(self, const double* total, size whole, const double* middle, Tile rows,
                       Tile columns, double* spare, double* out) noexcept nogil:
        """In these rows and columns, YΓ. With a `middle` S and Y = [[P, M], [M', O]], they are
        PΓ, OΓ, PS and MΓ − PS, one after the other."""
        cdef size m = self.m, tile = self.tile, step = tile * tile
        cdef const double* top = total + rows.first * whole
        self.times(top, whole, rows.width, rows.block, columns, spare, out)
        if middle == NULL:
            return
        self.times(top + m * whole + m, whole, rows.width, rows.block, columns, spare, out + step)
        self.simd.multiply(rows.width, m, columns.width, top, whole, 1, middle, self.ld,
                           out + 2 * step, tile, OVERWRITE)
        self.times(top + m, whole, rows.width, rows.block, columns, spare, out + 3 * step)
        self.simd.mix(rows.width, columns.width, tile, 1, out + 3 * step, -1, out + 2 * step,
                      out + 3 * step)

    def square_traces(self, size start, size stop, const double[:, :, :, :] totals,
                      const double[:, :, ::1] middle, double[::1] out):
        """Write each task's part of tr (WY)² within the families, for each sum Y.

        A task takes its own tile with itself and with all later ones.
        """
        cdef size task, form, g, place, n_tiles = self.n_tiles, n_blocks = totals.shape[1]
        cdef size tile = self.tile, step = tile * tile
        cdef size ld = totals.strides[2] // <size>sizeof(double)
        cdef bint plain = middle is None
        cdef double[:, ::1] work = aligned_zeros(2, 4 * step)
        cdef double[::1] spare = aligned_zeros(padded(self.rank) * self.ld)
        cdef double* a = &work[0, 0]
        cdef double* b
        cdef double term
        cdef Tile own, other
        with nogil:
            for task in range(start, stop):
                form = task // (n_tiles * n_blocks)
                g = task // n_tiles % n_blocks
                own = self.tile_at(g, task % n_tiles)
                out[task] = 0
                for place in range(task % (n_tiles * n_blocks),
                                   (self.firsts[g] + self.counts[g]) * n_tiles):
                    other = self.tile_at(place // n_tiles, place % n_tiles)
                    self.products(&totals[form, g, 0, 0], ld,
                                  self.between(middle, g, other), own, other,
                                  &spare[0], a)
                    b = a
                    if other.block != g or other.first != own.first:
                        b = &work[1, 0]
                        self.products(&totals[form, other.block, 0, 0], ld,
                                      self.between(middle, other.block, own),
                                      other, own, &spare[0], b)
                    if plain:
                        term = trace(own, other, tile, a, b)
                    else:
                        term = 2 * trace(own, other, tile, a + 3 * step, b + 3 * step)
                        term -= trace(own, other, tile, a + 2 * step, b + 2 * step)
                        term += trace(own, other, tile, a, b + step)
                        term += trace(own, other, tile, a + step, b)
                    out[task] += term if a == b else 2 * term


cdef double trace(Tile rows, Tile columns, size ld, const double* a,
                  const double* b) noexcept nogil:
    """tr ab. Four sums at once hide the time of an addition."""
    cdef size i = 0, j, lane
    cdef double[4] sums = [0, 0, 0, 0]
    while i + 4 <= rows.width:
        for j in range(columns.width):
            for lane in range(4):
                sums[lane] += a[(i + lane) * ld + j] * b[j * ld + i + lane]
        i += 4
    while i < rows.width:
        for j in range(columns.width):
            sums[0] += a[i * ld + j] * b[j * ld + i]
        i += 1
    return sums[0] + sums[1] + sums[2] + sums[3]
