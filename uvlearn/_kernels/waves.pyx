"""The maps of `WaveSums`, for one batch of clusters and a few matrices at once.

A cluster has N = diag(mass) − u'r and F = F̂ − u'v, where F̂ has the dense columns and the single
entries, and u, r and v are its few vectors. The terms in F̂ alone are summed over the clusters
once. Each vector then costs a few products with a matrix, which a tile of clusters takes together.

A map adds *half* of its symmetric result: that plus its transpose is the whole. A *stack* of h
matrices lies as (row, h, padded columns), so that it is one wide factor of a product. The batch's
columns are its p levels and then its d dense columns.
"""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t
from libc.string cimport memset

from .simd cimport ADD, OVERWRITE, Vector, padded, size, vector

import numpy as np

from .simd import aligned_zeros, in_padded_rows

cdef enum:
    TILE_VECTORS = 48
    CORNER_CLUSTERS = 96


cdef struct Coupling:
    # One F: a cluster's own, or a sum of the F̂ of all. v is stored with its minus sign.
    const double* single
    const double* dense
    const double* u
    const double* v
    size d, b


cdef double* address(array) except NULL:
    """That of its first value. A memoryview refuses to give it for an empty array."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef double* first = <double*>view.buf
    PyBuffer_Release(&view)
    return first


@cython.final
cdef class Workspace:
    """One thread's room for up to `count` matrices, in any of the `couplers`."""

    cdef double[::1] square, by_wave, by_column, mixed, scaled, coefficients

    def __init__(self, list couplers, size count):
        cdef Coupler coupler
        cdef size b = 1, d = 1, m = 1, n_waves = 1
        for coupler in couplers:
            b = max(b, coupler.most_vectors)
            d = max(d, coupler.d)
            m = max(m, coupler.m)
            n_waves = coupler.n_waves
        cdef size tile = TILE_VECTORS + b, ld = padded(max(m, n_waves))
        self.square = aligned_zeros(m * count * padded(m))
        self.by_wave = aligned_zeros(max(tile, d) * count * padded(n_waves))
        self.by_column = aligned_zeros(max(tile * count, n_waves) * ld)
        self.mixed = aligned_zeros(tile * count * ld)
        self.scaled = aligned_zeros(max(tile * ld, d * padded(n_waves)))
        self.coefficients = aligned_zeros(b * max(b * count, n_waves))


@cython.final
cdef class Weighted:
    """A batch's weights, and for each level the weighted sum of its entry times F̂.

    That sum has the first d dense columns, which are all or none. If none, a map takes them cluster
    by cluster. If all, it leaves out the terms between two of them.
    """

    cdef const double[::1] weights
    cdef double[::1] single, dense
    cdef size d


@cython.final
cdef class Coupler:
    """`joined` is W on the batch's block."""

    cdef readonly size n, d, p, m, n_waves, n_vectors
    cdef size most_vectors, wave_ld, level_ld, ld, block
    cdef const Vector* simd
    cdef const int64_t[::1] columns, waves, runs, lengths, starts
    cdef object arrays
    cdef const double* mass
    cdef const double* single
    cdef const double* dense
    cdef const double* u
    cdef const double* r
    cdef const double* v
    cdef const double* middle

    def __init__(self, batch, joined):
        self.n, self.most_vectors, self.n_waves = batch.left.shape
        self.d = len(batch.dense_columns)
        self.p = len(batch.level_columns)
        self.m = self.d + self.p
        self.wave_ld = padded(self.n_waves)
        self.level_ld = padded(self.p)
        self.ld = padded(self.m)
        self.block = batch.block
        self.simd = vector()
        self.columns = columns = np.append(batch.level_columns, batch.dense_columns)
        self.waves = batch.level_waves
        # Levels in consecutive waves form a run, which is one vector operation.
        self.runs = np.flatnonzero(np.diff(batch.level_waves, prepend=-2, append=-2) != 1)
        self.lengths = lengths = np.diff(self.runs)
        # The last may run on into the padding, which spares a partial vector.
        if self.p:
            rounded = padded(lengths[len(lengths) - 1])
            first = self.runs[len(lengths) - 1]
            if first + rounded <= self.level_ld and self.waves[first] + rounded <= self.wave_ld:
                lengths[len(lengths) - 1] = rounded
        # Cluster c has the vectors from starts[c] on. Those that only fill the batch are left out.
        used = batch.left.any(axis=2)
        self.starts = np.append(0, np.cumsum(used.sum(axis=1)))
        self.n_vectors = self.starts[self.n]
        if used.all():
            used = slice(None)
        self.arrays = [
            in_padded_rows(batch.mass),
            in_padded_rows(batch.single),
            in_padded_rows(batch.dense),
            in_padded_rows(batch.left[used]),
            in_padded_rows(batch.right_waves[used], -1),
            in_padded_rows(batch.right_levels[used], -1),
            in_padded_rows(joined.take(columns, axis=0).take(columns, axis=1), -2),
        ]
        self.mass = address(self.arrays[0])
        self.single = address(self.arrays[1])
        self.dense = address(self.arrays[2])
        self.u = address(self.arrays[3])
        self.r = address(self.arrays[4])
        self.v = address(self.arrays[5])
        self.middle = address(self.arrays[6])

    cdef Coupling of_cluster(self, size c) noexcept nogil:
        cdef size first = self.starts[c]
        return Coupling(self.single + c * self.level_ld, self.dense + c * self.d * self.wave_ld,
                        self.u + first * self.wave_ld, self.v + first * self.level_ld, self.d,
                        self.starts[c + 1] - first)

    cdef Coupling of_level(self, Weighted sums, size j) noexcept nogil:
        return Coupling(&sums.single[0] + j * self.level_ld,
                        &sums.dense[0] + j * sums.d * self.wave_ld, NULL, NULL, sums.d, 0)

    cdef size end_of_tile(self, size first, size stop) noexcept nogil:
        cdef size last = first
        while last < stop and self.starts[last] - self.starts[first] < TILE_VECTORS:
            last += 1
        return last

    cdef void to_levels(self, const double* single, size rows, const double* y, double* x,
                        int mode) noexcept nogil:
        """x = y times the single entries, or += that."""
        cdef size i, j
        for i in range(self.lengths.shape[0]):
            j = self.runs[i]
            self.simd.scale_columns(rows, self.lengths[i], y + self.waves[j], self.wave_ld,
                                    single + j, x + j, self.ld, mode)

    cdef void from_levels(self, const double* single, size rows, const double* x,
                          double* y) noexcept nogil:
        """y += x times the transpose of the single entries."""
        cdef size i, j
        for i in range(self.lengths.shape[0]):
            j = self.runs[i]
            self.simd.scale_columns(rows, self.lengths[i], x + j, self.ld, single + j,
                                    y + self.waves[j], self.wave_ld, ADD)

    cdef void to_columns(self, Workspace work, Coupling f, double share, size rows,
                         const double* y, double* x) noexcept nogil:
        """x = y(F̂ − share·u'v). The coefficients are left as share·yu'."""
        cdef size b = f.b, ld = self.ld, wave_ld = self.wave_ld
        cdef double* coefficients = &work.coefficients[0]
        self.to_levels(f.single, rows, y, x, OVERWRITE)
        if b:
            self.simd.dots(rows, b, self.n_waves, share, y, wave_ld, f.u, wave_ld, coefficients, b,
                           OVERWRITE)
            self.simd.multiply(rows, b, self.p, coefficients, b, 1, f.v, self.level_ld, x, ld, ADD)
        if f.d:
            self.simd.dots(rows, f.d, self.n_waves, 1, y, wave_ld, f.dense, wave_ld, x + self.p, ld,
                           OVERWRITE)

    cdef void from_columns(self, Workspace work, Coupling f, double share, size rows,
                           const double* x, double* y, int mode) noexcept nogil:
        """y = x(F̂ − share·u'v)', or += that."""
        cdef size b = f.b, ld = self.ld, wave_ld = self.wave_ld
        cdef double* coefficients = &work.coefficients[0]
        if f.d or mode == OVERWRITE:
            self.simd.multiply(rows, f.d, self.n_waves, x + self.p, ld, 1, f.dense, wave_ld, y,
                               wave_ld, mode)
        if b and self.p:
            self.simd.dots(rows, b, self.p, share, x, ld, f.v, self.level_ld, coefficients, b,
                           OVERWRITE)
            self.simd.multiply(rows, b, self.n_waves, coefficients, b, 1, f.u, wave_ld, y, wave_ld,
                               ADD)
        self.from_levels(f.single, rows, x, y)

    cdef void scale(self, double factor, size count, const double* values,
                    double* out) noexcept nogil:
        self.simd.mix(1, count, count, factor, values, 0, values, out)

    cdef void add_tile(self, Workspace work, const double* weights, double factor, size first,
                       size last, const double* vectors, size length, size width,
                       const double* rows, double* out) noexcept nogil:
        """out += factor·Σ weights·vectors'rows over some clusters. `vectors` has those of all."""
        cdef size c, ld = padded(length), top = self.starts[first]
        for c in range(first, last):
            self.scale(factor * weights[c], (self.starts[c + 1] - self.starts[c]) * ld,
                       vectors + self.starts[c] * ld, &work.scaled[0] + (self.starts[c] - top) * ld)
        self.simd.multiply(length, self.starts[last] - top, width, &work.scaled[0], 1, ld, rows,
                           width, out, width, ADD)

    cdef size scale_dense(self, Workspace work, Weighted sums, size first,
                          size stop) noexcept nogil:
        """work.scaled = weights times the dense columns of a tile. Returns its clusters."""
        cdef size c, step = self.d * self.wave_ld
        cdef size count = min(max(TILE_VECTORS // self.d, 1), stop - first)
        for c in range(count):
            self.scale(sums.weights[first + c], step, self.dense + (first + c) * step,
                       &work.scaled[c * step])
        return count

    def weigh(self, const double[::1] weights, bint with_dense):
        """What `project` and `spread` take for these weights on the batch's clusters."""
        cdef Weighted sums = Weighted()
        sums.d = self.d * with_dense
        cdef size c, count, first = 0, width = sums.d * self.wave_ld, ld = self.level_ld
        cdef double[:, ::1] scaled = aligned_zeros(TILE_VECTORS, ld)
        sums.weights = weights
        sums.single = aligned_zeros(self.p * ld + 1)
        sums.dense = aligned_zeros(self.p * width + 1)
        with nogil:
            while first < self.n:
                count = min(<size>TILE_VECTORS, self.n - first)
                for c in range(first, first + count):
                    self.scale(weights[c], ld, self.single + c * ld, &scaled[c - first, 0])
                self.simd.multiply(self.p, count, self.p, &scaled[0, 0], 1, ld,
                                   self.single + first * ld, ld, &sums.single[0], ld, ADD)
                self.simd.multiply(self.p, count, width, &scaled[0, 0], 1, ld,
                                   self.dense + first * width, width, &sums.dense[0], width, ADD)
                first += count
            # Two levels meet in both their rows.
            self.scale(0.5, self.p * ld, &sums.single[0], &sums.single[0])
        return sums

    def project(self, Workspace work, size start, size stop, Weighted sums, double factor,
                const double[:, :, ::1] stack, double[:, :, :, :] out):
        """Add factor·Σ weights·F'ΛF over some clusters to the matrices `out`, whole and not half.

        The first cluster brings the terms in F̂.
        """
        cdef size h = stack.shape[1], d = self.d, ld = self.ld, wave_ld = self.wave_ld
        cdef size c, j, k, i, first, last, width = h * ld, wave_width = h * wave_ld
        cdef double* half = &work.square[0]
        cdef double* y = &work.by_wave[0]
        cdef double* x = &work.by_column[0]
        cdef double* dense_rows = half + self.p * width
        cdef double* row
        cdef const double* matrices = &stack[0, 0, 0]
        cdef Coupling f
        with nogil:
            memset(half, 0, self.m * width * sizeof(double))
            for j in range(self.p if start == 0 else 0):
                self.to_columns(work, self.of_level(sums, j), 0, h,
                                matrices + self.waves[j] * wave_width, half + j * width)
            first = start
            while first < stop and self.n_vectors and self.p:
                last = self.end_of_tile(first, stop)
                self.simd.multiply(self.starts[last] - self.starts[first], self.n_waves, wave_width,
                                   self.of_cluster(first).u, wave_ld, 1, matrices, wave_width, y,
                                   wave_width, OVERWRITE)
                for c in range(first, last):
                    f = self.of_cluster(c)
                    i = self.starts[c] - self.starts[first]
                    self.to_columns(work, f, 0.5, f.b * h, y + i * wave_width, x + i * width)
                self.add_tile(work, &sums.weights[0], 1, first, last, self.v, self.p, width, x,
                              half)
                first = last
            first = start
            while first < stop and d > sums.d:
                last = first + self.scale_dense(work, sums, first, stop)
                self.simd.multiply((last - first) * d, self.n_waves, wave_width, &work.scaled[0],
                                   wave_ld, 1, matrices, wave_width, y, wave_width, OVERWRITE)
                for c in range(first, last):
                    f = self.of_cluster(c)
                    row = y + (c - first) * d * wave_width
                    self.to_levels(f.single, d * h, row, dense_rows, ADD)
                    self.simd.dots(d * h, d, self.n_waves, 0.5, row, wave_ld, f.dense, wave_ld,
                                   dense_rows + self.p, ld, ADD)
                first = last
            for i in range(h if self.m else 0):
                self.simd.symmetrise(self.m, factor, half + i * ld, width)
                for j in range(self.m):
                    row = &out[i, self.block, self.columns[j], 0]
                    for k in range(self.m):
                        row[self.columns[k]] += half[j * width + i * ld + k]

    def spread(self, Workspace work, size start, size stop, Weighted sums,
               const double[:, :, :, ::1] middles, double[:, :, ::1] out):
        """Add half of Σ weights·FSF' to the stack `out`. The arguments are as for `project`."""
        cdef size h = out.shape[1], d = self.d, ld = self.ld, wave_ld = self.wave_ld
        cdef size c, j, k, i, first, last, width = h * ld, wave_width = h * wave_ld
        cdef double* matrices = &work.square[0]
        cdef double* y = &work.by_wave[0]
        cdef double* x = &work.by_column[0]
        cdef double* half = &out[0, 0, 0]
        cdef double* dense_rows = matrices + self.p * width
        cdef double* own
        cdef const double* row
        cdef Coupling f
        with nogil:
            for i in range(h):
                for j in range(self.m):
                    row = &middles[i, self.block, self.columns[j], 0]
                    for k in range(self.m):
                        matrices[j * width + i * ld + k] = row[self.columns[k]]
            # Two dense columns meet in both their rows.
            for j in range(d * h):
                for k in range(self.p, self.m):
                    dense_rows[j * ld + k] /= 2
            for j in range(self.p if start == 0 else 0):
                self.from_columns(work, self.of_level(sums, j), 0, h, matrices + j * width,
                                  half + self.waves[j] * wave_width, ADD)
            first = start
            while first < stop and self.n_vectors and self.p:
                last = self.end_of_tile(first, stop)
                self.simd.multiply(self.starts[last] - self.starts[first], self.p, width,
                                   self.of_cluster(first).v, self.level_ld, 1, matrices, width, x,
                                   width, OVERWRITE)
                for c in range(first, last):
                    f = self.of_cluster(c)
                    i = self.starts[c] - self.starts[first]
                    self.from_columns(work, f, 0.5, f.b * h, x + i * width, y + i * wave_width,
                                      OVERWRITE)
                self.add_tile(work, &sums.weights[0], 1, first, last, self.u, self.n_waves,
                              wave_width, y, half)
                first = last
            first = start
            while first < stop and d > sums.d:
                last = first + self.scale_dense(work, sums, first, stop)
                for c in range(first, last):
                    f = self.of_cluster(c)
                    own = y + (c - first) * d * wave_width
                    self.simd.multiply(d * h, d, self.n_waves, dense_rows + self.p, ld, 1, f.dense,
                                       wave_ld, own, wave_ld, OVERWRITE)
                    self.from_levels(f.single, d * h, dense_rows, own)
                self.simd.multiply(self.n_waves, (last - first) * d, wave_width, &work.scaled[0], 1,
                                   wave_ld, y, wave_width, half, wave_width, ADD)
                first = last

    def local(self, Workspace work, size start, size stop, const double[::1] weights,
              const double[:, :, ::1] rests, const double[:, :, ::1] stack, double[:, :, ::1] out):
        """Add half the symmetric part of −Σ weights·u'rΛ(N − 2FWF') to the stack `out`.

        `rests` are the batch's N − 2FWF', or None if they are not kept.
        """
        cdef size h = stack.shape[1], wave_ld = self.wave_ld, wave_width = h * wave_ld
        cdef size c, i, last, first = start
        cdef bint has_rests = rests is not None
        cdef double* y = &work.by_wave[0]
        cdef double* product = &work.mixed[0] if has_rests else y
        with nogil:
            while first < stop and self.n_vectors:
                last = self.end_of_tile(first, stop)
                self.simd.multiply(self.starts[last] - self.starts[first], self.n_waves, wave_width,
                                   self.r + self.starts[first] * wave_ld, wave_ld, 1,
                                   &stack[0, 0, 0], wave_width, y, wave_width, OVERWRITE)
                if has_rests:
                    for c in range(first, last):
                        i = (self.starts[c] - self.starts[first]) * wave_width
                        self.simd.multiply(self.of_cluster(c).b * h, self.n_waves, wave_ld, y + i,
                                           wave_ld, 1, &rests[c, 0, 0], wave_ld, product + i,
                                           wave_ld, OVERWRITE)
                else:
                    self.times_rests(work, first, last, h, y)
                self.add_tile(work, &weights[0], 0.5, first, last, self.u, self.n_waves, wave_width,
                              product, &out[0, 0, 0])
                first = last

    cdef void times_rests(self, Workspace work, size first, size last, size h,
                          double* y) noexcept nogil:
        """y = y(N − 2FWF') in a tile, which has h rows for each vector."""
        cdef size c, i, ld = self.ld, wave_ld = self.wave_ld
        cdef double* x = &work.by_column[0]
        cdef double* mixed = &work.mixed[0]
        cdef Coupling f
        for c in range(first, last):
            # x = yF, and then y = yN
            f = self.of_cluster(c)
            i = (self.starts[c] - self.starts[first]) * h
            self.to_columns(work, f, 1, f.b * h, y + i * wave_ld, x + i * ld)
            self.simd.scale_columns(f.b * h, wave_ld, y + i * wave_ld, wave_ld,
                                    self.mass + c * wave_ld, y + i * wave_ld, wave_ld, OVERWRITE)
            self.simd.multiply(f.b * h, f.b, self.n_waves, &work.coefficients[0], f.b, 1,
                               self.r + self.starts[c] * wave_ld, wave_ld, y + i * wave_ld, wave_ld,
                               ADD)
        self.simd.multiply((self.starts[last] - self.starts[first]) * h, self.m, self.m, x, ld, 1,
                           self.middle, ld, mixed, ld, OVERWRITE)
        for c in range(first, last):
            f = self.of_cluster(c)
            i = (self.starts[c] - self.starts[first]) * h
            self.from_columns(work, f, 1, f.b * h, mixed + i * ld, y + i * wave_ld, ADD)

    def add_corner(self, const double[::1] weights, const int64_t[::1] first,
                   const int64_t[::1] second, double[:, :, ::1] out):
        """Add Σ weights·ff' to a padded matrix for each pair of dense columns f of F."""
        cdef size c, pair, count, start = 0, ld = self.wave_ld, step = self.d * self.wave_ld
        cdef double[:, ::1] scaled = aligned_zeros(min(<size>CORNER_CLUSTERS, self.n), ld)
        cdef const double* tile
        with nogil:
            while start < self.n:
                count = min(<size>CORNER_CLUSTERS, self.n - start)
                tile = self.dense + start * step
                for pair in range(first.shape[0]):
                    for c in range(count if pair == 0 or first[pair] != first[pair - 1] else 0):
                        self.scale(weights[start + c], ld, tile + c * step + first[pair] * ld,
                                   &scaled[c, 0])
                    self.simd.multiply(self.n_waves, count, ld, &scaled[0, 0], 1, ld,
                                       tile + second[pair] * ld, step, &out[pair, 0, 0], ld, ADD)
                start += count

    def write_rests(self, Workspace work, size start, size stop, double[:, :, ::1] out):
        """Write N − 2FWF' of some clusters to padded matrices."""
        cdef size c, t, m = self.m, ld = self.ld, wave_ld = self.wave_ld, n_waves = self.n_waves
        cdef size last, first = start
        cdef double* once = &work.by_column[0]
        cdef double* pulled = &work.mixed[0]
        cdef double* rest
        cdef Coupling f
        with nogil:
            while first < stop:
                last = self.end_of_tile(first, stop)
                self.simd.multiply(self.starts[last] - self.starts[first], self.p, m,
                                   self.of_cluster(first).v, self.level_ld, 1, self.middle, ld,
                                   pulled, ld, OVERWRITE)
                for c in range(first, last):
                    f = self.of_cluster(c)
                    rest = &out[c - start, 0, 0]
                    # once = −2FW
                    self.simd.multiply(n_waves, f.b, m, f.u, 1, wave_ld,
                                       pulled + (self.starts[c] - self.starts[first]) * ld, ld,
                                       once, ld, OVERWRITE)
                    self.simd.multiply(n_waves, self.d, m, f.dense, 1, wave_ld,
                                       self.middle + self.p * ld, ld, once, ld, ADD)
                    if self.p:
                        self.simd.scatter(self.p, m, self.middle, ld, f.single, 1, &self.waves[0],
                                          once, ld)
                    self.simd.multiply(n_waves, f.b, n_waves, f.u, 1, wave_ld,
                                       self.r + self.starts[c] * wave_ld, wave_ld, rest, wave_ld,
                                       OVERWRITE)
                    self.from_columns(work, f, 1, n_waves, once, rest, ADD)
                    for t in range(n_waves):
                        rest[t * wave_ld + t] += self.mass[c * wave_ld + t]
                first = last


def add_by_rows(const double[:, :, ::1] stack, const double[:, :, ::1] tensor,
                double[:, :, ::1] out):
    """Add each row of the matrices of a stack, times that row's matrix in `tensor`, to `out`."""
    cdef size s, ld = stack.shape[2]
    with nogil:
        for s in range(stack.shape[0]):
            vector().multiply(stack.shape[1], tensor.shape[1], ld, &stack[s, 0, 0], ld, 1,
                              &tensor[s, 0, 0], ld, &out[s, 0, 0], ld, ADD)


def add_mixtures(const double[:, ::1] weights, const double[:, :, ::1] matrices,
                 double[:, :, ::1] out):
    """out[i] += Σ_c weights[c, i]·matrices[c], for padded matrices."""
    cdef size width = out.shape[1] * out.shape[2]
    with nogil:
        vector().multiply(out.shape[0], weights.shape[0], width, &weights[0, 0], 1,
                          weights.shape[1], &matrices[0, 0, 0], width, &out[0, 0, 0], width, ADD)
