"""The maps of `WaveSums`, for a few matrices at once and a span of the clusters of some `Batches`.

The terms in F̂ alone are summed over the clusters once. Each vector then costs a few products with
a matrix, which a tile of clusters takes together.

A map works out *half* of its symmetric result: that plus its transpose is the whole. A *stack* of h
matrices lies as (row, h, padded columns), so that it is one wide factor of a product.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .batches cimport Batch, Batches
from .coupling cimport (TILE_VECTORS, Coupling, add_tile, end_of_tile, from_columns, from_levels,
                        most_in_tile, of_cluster, scale, to_columns, to_levels)
from .rests cimport Rests
from .simd cimport ADD, OVERWRITE, Vector, padded, size, vector

import numpy as np

from .simd import aligned_zeros


@cython.final
cdef class Weighted:
    """Weights on the clusters, and for each level the weighted sum of its entry times F̂.

    That sum has all the dense columns or none. If none, a map takes them cluster by cluster. If
    all, it leaves out the terms between two of them.
    """

    cdef const double[::1] weights
    cdef double[::1] sums
    cdef int64_t[::1] starts
    cdef bint with_dense

    def __init__(self, Batches batches, const double[::1] weights, bint with_dense):
        cdef size j, widest = 1
        cdef Batch* batch
        self.weights = weights
        self.with_dense = with_dense
        self.starts = np.zeros(batches.count + 1, np.int64)
        for j in range(batches.count):
            batch = &batches.parts[j]
            widest = max(widest, batch.level_ld)
            self.starts[j + 1] = self.starts[j] + batch.p * (
                batch.level_ld + with_dense * batch.d * batch.wave_ld
            )
        self.sums = aligned_zeros(self.starts[batches.count] + 1)
        cdef double[::1] scaled = aligned_zeros(min(<size>TILE_VECTORS, len(weights)) * widest)
        with nogil:
            for j in range(batches.count):
                self.add_up(&batches.parts[j], &scaled[0], &self.sums[self.starts[j]])

    cdef void add_up(self, const Batch* batch, double* scaled, double* single) noexcept nogil:
        cdef size c, count, first = 0, p = batch.p, ld = batch.level_ld
        cdef size width = self.with_dense * batch.d * batch.wave_ld
        while first < batch.n:
            count = min(<size>TILE_VECTORS, batch.n - first)
            for c in range(first, first + count):
                scale(vector(), self.weights[batch.first + c], ld, batch.single + c * ld,
                      scaled + (c - first) * ld)
            vector().multiply(p, count, p, scaled, 1, ld, batch.single + first * ld, ld, single, ld,
                              ADD)
            vector().multiply(p, count, width, scaled, 1, ld, batch.dense + first * width, width,
                              single + p * ld, width, ADD)
            first += count
        # Two levels meet in both their rows.
        scale(vector(), 0.5, p * ld, single, single)

    cdef Coupling of_level(self, const Batch* batch, size j, size level) noexcept nogil:
        cdef const double* single = &self.sums[self.starts[j]]
        cdef size d = batch.d * self.with_dense
        return Coupling(single + level * batch.level_ld,
                        single + batch.p * batch.level_ld + level * d * batch.wave_ld, NULL, NULL,
                        d, 0)


@cython.final
cdef class Local:
    """For Σ weights·NΛ(N − 2FWF'): the `tensor` of N's diagonal, and any kept rests."""

    cdef const double[::1] weights
    cdef const double[:, :, ::1] tensor, rests

    def __init__(self, weights, tensor, rests):
        self.weights = weights
        self.tensor = tensor
        self.rests = rests


@cython.final
cdef class Mapper:
    """One thread's room for up to `count` matrices, and the batch that it is working on."""

    cdef Rests rests
    cdef const Vector* simd
    cdef const Batch* batch
    cdef object room
    cdef double* stack  # over the waves
    cdef double* half  # the same
    cdef double* square  # a stack over the batch's columns
    cdef double* y  # a tile's rows over the waves
    cdef double* x  # and over the columns
    cdef double* mixed
    cdef double* scaled
    cdef double* coefficients
    cdef size h, width, wave_width

    def __init__(self, Rests rests, size count):
        cdef size j, tile = 1, b = 1, m = 1, n_waves = rests.batches.n_waves
        cdef const Batch* batch
        for j in range(rests.batches.count):
            batch = &rests.batches.parts[j]
            tile = max(tile, most_in_tile(batch), dense_tile(batch) * batch.d)
            b = max(b, batch.most_vectors)
            m = max(m, batch.m)
        cdef size ld = padded(max(m, n_waves)), rows = tile * count * ld
        cdef size stack = n_waves * count * padded(n_waves), square = m * count * padded(m)
        self.room = aligned_zeros(2 * stack + square + 3 * rows + tile * (ld + count * b) + 8)
        cdef double[::1] room = self.room
        self.stack = &room[0]
        self.half = self.stack + stack
        self.square = self.half + stack
        self.y = self.square + square
        self.x = self.y + rows
        self.mixed = self.x + rows
        self.scaled = self.mixed + rows
        self.coefficients = self.scaled + tile * ld
        self.rests = rests
        self.simd = vector()

    cdef bint turn_to(self, size j, size start, size stop) noexcept nogil:
        """Work on batch j, if it has clusters in that span of all."""
        self.batch = &self.rests.batches.parts[j]
        self.width = self.h * self.batch.ld
        return start < self.batch.first + self.batch.n and self.batch.first < stop

    cdef void begin(self, size h, bint with_half) noexcept nogil:
        self.h = h
        self.wave_width = h * padded(self.rests.batches.n_waves)
        if with_half:
            memset(self.half, 0, self.rests.batches.n_waves * self.wave_width * sizeof(double))

    cdef void add_half(self, double[:, :, ::1] out) noexcept nogil:
        cdef size i, s, t, ld = self.wave_width // self.h
        for i in range(self.h):
            for s in range(out.shape[1]):
                for t in range(out.shape[1]):
                    out[i, s, t] += self.half[s * self.wave_width + i * ld + t]

    def project(self, size start, size stop, const double[:, :, ::1] matrices, Weighted sums,
                double factor, double[:, :, :, :] out, Local local=None,
                double[:, :, ::1] local_out=None):
        """Add factor·Σ weights·F'ΛF to `out`, and half the symmetric part of any local sum.

        A batch's first cluster brings the terms in F̂. The rows of `out` are contiguous.
        """
        cdef size j, i, s, n_waves = matrices.shape[1], ld = padded(n_waves)
        cdef size n_clusters = sums.weights.shape[0]
        with nogil:
            self.begin(matrices.shape[0], local is not None)
            for i in range(self.h):
                for s in range(n_waves):
                    memcpy(self.stack + s * self.wave_width + i * ld, &matrices[i, s, 0],
                           n_waves * sizeof(double))
            for j in range(self.rests.batches.count):
                if self.turn_to(j, start, stop):
                    self.project_batch(j, max(start - self.batch.first, 0),
                                       min(stop - self.batch.first, self.batch.n), sums, local)
                    self.add_square(factor, out)
            if local is not None:
                # Each span takes its share of the waves.
                for s in range(start * n_waves // n_clusters, stop * n_waves // n_clusters):
                    self.simd.multiply(self.h, n_waves, ld, self.stack + s * self.wave_width, ld, 1,
                                       &local.tensor[s, 0, 0], ld, self.half + s * self.wave_width,
                                       ld, ADD)
                self.add_half(local_out)

    cdef void project_batch(self, size j, size start, size stop, Weighted sums,
                            Local local) noexcept nogil:
        cdef const Batch* batch = self.batch
        cdef const double* weights = &sums.weights[batch.first]
        cdef size level, last, first = start
        memset(self.square, 0, batch.m * self.width * sizeof(double))
        for level in range(batch.p if start == 0 else 0):
            to_columns(self.simd, batch, sums.of_level(batch, j, level), 0, self.h,
                       self.stack + batch.waves[level] * self.wave_width, NULL,
                       self.square + level * self.width)
        while first < stop and batch.most_vectors:
            last = end_of_tile(batch, first, stop)
            if batch.p:
                self.reach_columns(batch.u, first, last)
                add_tile(self.simd, batch, weights, -1, first, last, batch.v, batch.p,
                         batch.level_ld, self.width, self.x, self.scaled, self.square)
            if local is not None:
                self.add_local(j, first, last, local)
            first = last
        if batch.d and not sums.with_dense:
            self.project_dense(start, stop, weights)

    cdef void times_stack(self, const double* vectors, size first, size last) noexcept nogil:
        """y = a tile's `vectors` times the matrices."""
        cdef const Batch* batch = self.batch
        self.simd.multiply(batch.starts[last] - batch.starts[first], batch.n_waves, self.wave_width,
                           vectors + batch.starts[first] * batch.wave_ld, batch.wave_ld, 1,
                           self.stack, self.wave_width, self.y, self.wave_width, OVERWRITE)

    cdef void reach_columns(self, const double* vectors, size first, size last) noexcept nogil:
        """That y, with x = y(F̂ − u'v/2) and the coefficients −yu'/2."""
        cdef const Batch* batch = self.batch
        cdef double* coefficients = self.coefficients
        cdef size c, i
        cdef Coupling f
        self.times_stack(vectors, first, last)
        for c in range(first, last):
            f = of_cluster(batch, c)
            i = batch.starts[c] - batch.starts[first]
            to_columns(self.simd, batch, f, 0.5, f.b * self.h, self.y + i * self.wave_width,
                       coefficients, self.x + i * self.width)
            coefficients += f.b * self.h * f.b

    cdef void add_local(self, size j, size first, size last, Local local) noexcept nogil:
        """Add a tile's −Σ weights·u'rΛ(N − 2FWF')/2 to the half."""
        cdef const Batch* batch = self.batch
        cdef bint is_reached = batch.p and batch.r == batch.u
        cdef size c, i, ld = batch.wave_ld
        cdef double* product = self.y
        if local.rests is None:
            if not is_reached:
                self.reach_columns(batch.r, first, last)
            self.times_rests(j, first, last)
        else:
            if not is_reached:
                self.times_stack(batch.r, first, last)
            product = self.mixed
            for c in range(first, last):
                i = (batch.starts[c] - batch.starts[first]) * self.wave_width
                self.simd.multiply(of_cluster(batch, c).b * self.h, batch.n_waves, ld, self.y + i,
                                   ld, 1, &local.rests[batch.first + c, 0, 0], ld, product + i, ld,
                                   OVERWRITE)
        add_tile(self.simd, batch, &local.weights[batch.first], -0.5, first, last, batch.u,
                 batch.n_waves, ld, self.wave_width, product, self.scaled, self.half)

    cdef void times_rests(self, size j, size first, size last) noexcept nogil:
        """y = y(N − 2FWF'), after `reach_columns`."""
        cdef const Batch* batch = self.batch
        cdef const Vector* simd = self.simd
        cdef size c, i, k, rows, ld = batch.ld, wave_ld = batch.wave_ld
        cdef double* coefficients = self.coefficients
        cdef double* y
        cdef Coupling f
        for c in range(first, last):
            # x = yF. The dense columns follow the levels, where v has only its padding.
            f = of_cluster(batch, c)
            i = (batch.starts[c] - batch.starts[first]) * self.h
            rows = f.b * self.h
            simd.multiply(rows, f.b, batch.p, coefficients, f.b, 1, f.v, batch.level_ld,
                          self.x + i * ld, ld, ADD)
            # y = yN
            y = self.y + i * wave_ld
            for k in range(rows * f.b):
                coefficients[k] *= 2
            simd.scale_columns(rows, wave_ld, y, wave_ld, batch.mass + c * wave_ld, y, wave_ld,
                               OVERWRITE)
            simd.multiply(rows, f.b, batch.n_waves, coefficients, f.b, 1,
                          batch.r + batch.starts[c] * wave_ld, wave_ld, y, wave_ld, ADD)
            coefficients += rows * f.b
        simd.multiply((batch.starts[last] - batch.starts[first]) * self.h, batch.m, batch.m, self.x,
                      ld, 1, self.rests.middles[j], ld, self.mixed, ld, OVERWRITE)
        for c in range(first, last):
            f = of_cluster(batch, c)
            i = (batch.starts[c] - batch.starts[first]) * self.h
            from_columns(simd, batch, f, 1, f.b * self.h, self.mixed + i * ld, self.coefficients,
                         self.y + i * wave_ld, ADD)

    cdef size scale_dense(self, const double* weights, size first, size stop) noexcept nogil:
        """scaled = weights times the dense columns of a tile. Returns its end."""
        cdef size c, step = self.batch.d * self.batch.wave_ld
        cdef size last = min(first + dense_tile(self.batch), stop)
        for c in range(first, last):
            scale(self.simd, weights[c], step, self.batch.dense + c * step,
                  self.scaled + (c - first) * step)
        return last

    cdef void project_dense(self, size first, size stop, const double* weights) noexcept nogil:
        cdef const Batch* batch = self.batch
        cdef size c, last, d = batch.d, rows = d * self.h, wave_ld = batch.wave_ld
        cdef double* dense_rows = self.square + batch.p * self.width
        cdef double* own
        cdef Coupling f
        while first < stop:
            last = self.scale_dense(weights, first, stop)
            self.simd.multiply((last - first) * d, batch.n_waves, self.wave_width, self.scaled,
                               wave_ld, 1, self.stack, self.wave_width, self.y, self.wave_width,
                               OVERWRITE)
            for c in range(first, last):
                f = of_cluster(batch, c)
                own = self.y + (c - first) * rows * wave_ld
                to_levels(self.simd, batch, f.single, rows, own, dense_rows, ADD)
                self.simd.dots(rows, d, batch.n_waves, 0.5, own, wave_ld, f.dense, wave_ld,
                               dense_rows + batch.p, batch.ld, ADD)
            first = last

    cdef void add_square(self, double factor, double[:, :, :, :] out) noexcept nogil:
        cdef const Batch* batch = self.batch
        cdef size i, s, t
        cdef const double* values
        cdef double* row
        for i in range(self.h if batch.m else 0):
            self.simd.symmetrise(batch.m, factor, self.square + i * batch.ld, self.width)
            for s in range(batch.m):
                row = &out[i, batch.block, batch.columns[s], 0]
                values = self.square + s * self.width + i * batch.ld
                for t in range(batch.m):
                    row[batch.columns[t]] += values[t]

    cdef void take_square(self, const double[:, :, :, ::1] middles) noexcept nogil:
        cdef const Batch* batch = self.batch
        cdef size i, s, t
        cdef const double* values
        cdef double* row
        for i in range(self.h):
            for s in range(batch.m):
                values = &middles[i, batch.block, batch.columns[s], 0]
                row = self.square + s * self.width + i * batch.ld
                for t in range(batch.m):
                    row[t] = values[batch.columns[t]]
        # Two dense columns meet in both their rows.
        for s in range(batch.p * self.h, batch.m * self.h):
            for t in range(batch.p, batch.m):
                self.square[s * batch.ld + t] /= 2

    def spread(self, size start, size stop, const double[:, :, :, ::1] middles, Weighted sums,
               double[:, :, ::1] out):
        """Add half of Σ weights·FSF' to `out`."""
        cdef size j
        with nogil:
            self.begin(middles.shape[0], True)
            for j in range(self.rests.batches.count):
                if self.turn_to(j, start, stop):
                    self.take_square(middles)
                    self.spread_batch(j, max(start - self.batch.first, 0),
                                      min(stop - self.batch.first, self.batch.n), sums)
            self.add_half(out)

    cdef void spread_batch(self, size j, size start, size stop, Weighted sums) noexcept nogil:
        cdef const Batch* batch = self.batch
        cdef const double* weights = &sums.weights[batch.first]
        cdef size c, i, level, last, first = start
        cdef Coupling f
        for level in range(batch.p if start == 0 else 0):
            from_columns(self.simd, batch, sums.of_level(batch, j, level), 0, self.h,
                         self.square + level * self.width, NULL,
                         self.half + batch.waves[level] * self.wave_width, ADD)
        while first < stop and batch.most_vectors and batch.p:
            last = end_of_tile(batch, first, stop)
            self.simd.multiply(batch.starts[last] - batch.starts[first], batch.p, self.width,
                               of_cluster(batch, first).v, batch.level_ld, 1, self.square,
                               self.width, self.x, self.width, OVERWRITE)
            for c in range(first, last):
                f = of_cluster(batch, c)
                i = batch.starts[c] - batch.starts[first]
                from_columns(self.simd, batch, f, 0.5, f.b * self.h, self.x + i * self.width,
                             self.coefficients, self.y + i * self.wave_width, OVERWRITE)
            add_tile(self.simd, batch, weights, -1, first, last, batch.u, batch.n_waves,
                     batch.wave_ld, self.wave_width, self.y, self.scaled, self.half)
            first = last
        if batch.d and not sums.with_dense:
            self.spread_dense(start, stop, weights)

    cdef void spread_dense(self, size first, size stop, const double* weights) noexcept nogil:
        cdef const Batch* batch = self.batch
        cdef size c, last, d = batch.d, rows = d * self.h, wave_ld = batch.wave_ld
        cdef double* dense_rows = self.square + batch.p * self.width
        cdef double* own
        cdef Coupling f
        while first < stop:
            last = self.scale_dense(weights, first, stop)
            for c in range(first, last):
                f = of_cluster(batch, c)
                own = self.y + (c - first) * rows * wave_ld
                self.simd.multiply(rows, d, batch.n_waves, dense_rows + batch.p, batch.ld, 1,
                                   f.dense, wave_ld, own, wave_ld, OVERWRITE)
                from_levels(self.simd, batch, f.single, rows, dense_rows, own)
            self.simd.multiply(batch.n_waves, (last - first) * d, self.wave_width, self.scaled, 1,
                               wave_ld, self.y, self.wave_width, self.half, self.wave_width, ADD)
            first = last


cdef inline size dense_tile(const Batch* batch) noexcept nogil:
    """How many clusters' dense columns go into one product."""
    return min(max(TILE_VECTORS // max(batch.d, 1), 1), batch.n)
