"""One cluster's compressed rows as linear operators, none of which is formed as a matrix.

J sweeps out what is absorbed within the cluster. C = J[z, dummies] has the K columns of the slopes
and of the crossed terms, of which a cluster has m. B has ι in one column per wave, and D has each
row's variance. The operators act on blocks of w ≤ ld columns that lie in the range of J.

A cluster's levels all lie in one block. A matrix over the columns has a square for each block, one
below the other, which is over the slopes and that block's levels.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memset

from .simd cimport ADD, OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros

cdef enum:
    # Whole strips of the matrix product in every instruction set.
    BLOCK = 48


@cython.final
cdef class Window:
    """One thread's view of an `Index`. `width` is the most columns that it is to work on."""

    def __init__(self, index, size width):
        self.offsets = index.offsets
        self.values = index.values
        self.k = index.rank
        self.iotas = index.iota
        self.row_variances = index.row_variance
        self.unequal = index.row_variance is not None
        self.wave_of, self.wave_start, self.wave_list, _ = index.waves
        self.level_of, self.level_start, _, _ = index.levels
        self.level_entries = index.level_entries
        self.inner_of, self.inner_start, _, _ = index.inner
        self.inner_entries = index.inner_entries
        self.inner_inverses = index.inner_inverses
        self.inner_inverse_start = index.inner_inverse_start
        self.column_of, self.column_start, self.column_list, _ = index.columns
        self.column_entries = index.column_entries
        self.blocks = index.blocks
        self.order = index.order
        self.n_waves = index.n_waves
        self.n_columns = index.n_columns
        self.n_factors = self.column_of.shape[0]
        self.most_rows = index.most_rows
        self.most_waves = index.most_waves
        self.most_columns = index.most_columns
        self.simd = vector()
        self.ld = padded(min(width, BLOCK))
        cdef size tallest = max(self.most_rows, self.most_columns, self.most_waves,
                                index.most_inner, len(index.level_entries))
        self.columns = np.arange(self.most_columns)
        self.count_up = np.arange(self.most_rows)
        self.spare = aligned_zeros(4, tallest, self.ld)

    cdef void look_at(self, size c) noexcept nogil:
        cdef size j, k = self.k
        self.block = self.blocks[c]
        self.first = self.offsets[c]
        self.r = self.offsets[c + 1] - self.offsets[c]
        self.z = &self.values[self.first, 0]
        self.iota = &self.iotas[self.first]
        self.t = self.wave_start[c + 1] - self.wave_start[c]
        self.waves = &self.wave_list[self.wave_start[c]]
        self.levels = self.level_start[c + 1] - self.level_start[c]
        self.inner_levels = self.inner_start[c + 1] - self.inner_start[c]
        if self.inner_levels:
            self.inner_inverse = &self.inner_inverses[self.inner_inverse_start[c]]
        self.m = k + self.column_start[c + 1] - self.column_start[c]
        for j in range(self.m - k):
            self.columns[k + j] = k + self.column_list[self.column_start[c] + j]

    cdef size count_alike(self, size start, size stop) noexcept nogil:
        """How many clusters of `order` from `start` on have all waves and one block; or 1."""
        cdef size c, place = start
        while place < stop:
            c = self.order[place]
            if (self.blocks[c] != self.blocks[self.order[start]]
                    or self.wave_start[c + 1] - self.wave_start[c] < self.n_waves
                    or self.k + self.column_start[c + 1] - self.column_start[c] < self.n_columns):
                break
            place += 1
        return max(place - start, 1)

    cdef const double* among_columns(self, const double* matrix, double* out) noexcept nogil:
        """The cluster's m x m part of a matrix over the columns."""
        matrix += self.block * self.n_columns * self.n_columns
        return part(matrix, self.n_columns, &self.columns[0], self.m, out)

    cdef const double* among_waves(self, const double* matrix, double* out) noexcept nogil:
        return part(matrix, self.n_waves, self.waves, self.t, out)

    cdef void read(self, const double[:, :] rows, size first, size w, double* out) noexcept nogil:
        """out = the cluster's part of rows[:, first:first + w]"""
        cdef size i, j
        memset(out, 0, self.r * self.ld * sizeof(double))
        for i in range(self.r):
            for j in range(w):
                out[i * self.ld + j] = rows[self.first + i, first + j]

    cdef void write(self, const double* v, size first, size w, double[:, :] rows) noexcept nogil:
        """The reverse of `read`."""
        cdef size i, j
        for i in range(self.r):
            for j in range(w):
                rows[self.first + i, first + j] = v[i * self.ld + j]

    cdef void column_block(self, size first, size w, double* out) noexcept nogil:
        """out = C[:, first:first + w]"""
        cdef size f, i, j, width = self.values.shape[1]
        memset(out, 0, self.r * self.ld * sizeof(double))
        for i in range(self.r):
            for j in range(min(w, self.k - first)):
                out[i * self.ld + j] = self.z[i * width + first + j]
        for f in range(self.n_factors):
            for i in range(self.r):
                j = self.k + self.column_of[f, self.first + i] - first
                if 0 <= j < w:
                    out[i * self.ld + j] = self.column_entries[f, self.first + i]
        if self.n_factors:
            self.sweep(w, out)

    cdef void wave_block(self, size first, size w, double* out) noexcept nogil:
        """out = JB[:, first:first + w]"""
        cdef size i, j
        memset(out, 0, self.r * self.ld * sizeof(double))
        for i in range(self.r):
            j = self.wave_of[0, self.first + i] - first
            if 0 <= j < w:
                out[i * self.ld + j] = self.iota[i]
        self.sweep(w, out)

    cdef void sweep(self, size w, double* v) noexcept nogil:
        """v = Jv = J₁(I − UGU')J₁v. J₁ sweeps the levels, and U has the inner terms' columns."""
        cdef size f, ld = self.ld, count = self.inner_levels
        cdef double* sums = &self.spare[0, 0, 0]
        cdef double* effects = &self.spare[3, 0, 0]
        self.sweep_levels(w, v)
        if not count:
            return
        # effects = GU'v
        memset(sums, 0, count * ld * sizeof(double))
        for f in range(self.inner_of.shape[0]):
            self.simd.scatter(self.r, w, v, ld, &self.inner_entries[f, self.first], 1,
                              &self.inner_of[f, self.first], sums, ld)
        self.simd.multiply(count, count, w, self.inner_inverse, count, 1, sums, ld, effects, ld,
                           OVERWRITE)
        # v −= U·effects
        for f in range(self.inner_of.shape[0]):
            self.simd.spread(self.r, w, effects, ld, &self.inner_of[f, self.first],
                             &self.inner_entries[f, self.first], -1, v, ld, ADD)
        self.sweep_levels(w, v)

    cdef void sweep_levels(self, size w, double* v) noexcept nogil:
        """v −= qq'v, for each column q in the orthonormal basis of each level."""
        cdef size b, ld = self.ld
        cdef size count = self.level_entries.shape[0], step = self.level_entries.shape[1]
        cdef double* sums = &self.spare[0, 0, 0]
        cdef const int64_t* level
        cdef const double* q
        if self.levels == 1:
            q = &self.level_entries[0, self.first]
            self.simd.multiply(count, self.r, w, q, step, 1, v, ld, sums, ld, OVERWRITE)
            for b in range(count * ld):
                sums[b] = -sums[b]
            self.simd.multiply(self.r, count, w, q, 1, step, sums, ld, v, ld, ADD)
            return
        for b in range(count):
            level = &self.level_of[0, self.first]
            q = &self.level_entries[b, self.first]
            memset(sums, 0, self.levels * ld * sizeof(double))
            self.simd.scatter(self.r, w, v, ld, q, 1, level, sums, ld)
            self.simd.spread(self.r, w, sums, ld, level, q, -1, v, ld, ADD)

    cdef void to_columns(self, size w, const double* v, double* out) noexcept nogil:
        """out = C'v"""
        cdef size f, ld = self.ld
        self.simd.multiply(self.k, self.r, w, self.z, 1, self.values.shape[1], v, ld, out, ld,
                           OVERWRITE)
        out += self.k * ld
        memset(out, 0, (self.m - self.k) * ld * sizeof(double))
        for f in range(self.n_factors):
            self.simd.scatter(self.r, w, v, ld, &self.column_entries[f, self.first], 1,
                              &self.column_of[f, self.first], out, ld)

    cdef void from_columns(self, size w, const double* u, double* out, int mode) noexcept nogil:
        """out = Cu, or += that"""
        cdef size f, ld = self.ld
        self.simd.multiply(self.r, self.k, w, self.z, self.values.shape[1], 1, u, ld, out, ld, mode)
        for f in range(self.n_factors):
            self.simd.spread(self.r, w, u + self.k * ld, ld, &self.column_of[f, self.first],
                             &self.column_entries[f, self.first], 1, out, ld, ADD)
        if self.n_factors:
            self.sweep(w, out)

    cdef void to_waves(self, size w, const double* v, double* out) noexcept nogil:
        """out = B'v"""
        memset(out, 0, self.t * self.ld * sizeof(double))
        self.simd.scatter(self.r, w, v, self.ld, self.iota, 1, &self.wave_of[0, self.first], out,
                          self.ld)

    cdef void apply(self, size w, const Form* form, const double* v, double* out) noexcept nogil:
        """out = form·v, in another place than v."""
        cdef size r = self.r, ld = self.ld
        cdef double* sums = &self.spare[1, 0, 0]
        cdef double* mixed = &self.spare[2, 0, 0]
        if self.unequal:
            self.simd.spread(r, w, v, ld, &self.count_up[0], &self.row_variances[self.first],
                             form.sigma2, out, ld, OVERWRITE)
        else:
            self.simd.mix(r, w, ld, form.sigma2, v, 0, v, out)
        if form.shared != 0:
            # out += shared·BΘB'v
            self.to_waves(w, v, sums)
            if form.wave_cov != NULL:
                self.simd.multiply(self.t, self.t, w, form.wave_cov, self.t, 1, sums, ld, mixed,
                                   ld, OVERWRITE)
                sums = mixed
            self.simd.spread(r, w, sums, ld, &self.wave_of[0, self.first], self.iota, form.shared,
                             out, ld, ADD)
        if form.shared != 0 or self.unequal:
            self.sweep(w, out)

    cdef void add_columns(self, size first, size w, const double* v, double* out) noexcept nogil:
        """Add C'v to a matrix over the columns, under the cluster's own from `first` on."""
        cdef size i, j
        cdef double* sums = &self.spare[1, 0, 0]
        cdef double* row
        cdef const int64_t* columns = &self.columns[0]
        self.to_columns(w, v, sums)
        for i in range(self.m):
            row = out + (self.block * self.n_columns + columns[i]) * self.n_columns
            if self.m == self.n_columns:
                for j in range(w):
                    row[first + j] += sums[j]
            else:
                for j in range(w):
                    row[columns[first + j]] += sums[j]
            sums += self.ld

    cdef void add_waves(self, size first, size w, double scale, const double* sums,
                        double* out) noexcept nogil:
        """Add scale·sums to the T x T matrix `out`, under the cluster's waves from `first` on."""
        cdef size i, j
        cdef double* row
        for i in range(self.t):
            row = out + self.waves[i] * self.n_waves
            if self.t == self.n_waves:
                for j in range(w):
                    row[first + j] += scale * sums[j]
            else:
                for j in range(w):
                    row[self.waves[first + j]] += scale * sums[j]
            sums += self.ld


@cython.final
cdef class Rows:
    """Some columns over the rows, in the range of J: an array of them, or `ImplicitRows`."""

    def __init__(self, Window view, rows):
        self.view = view
        self.is_given = isinstance(rows, np.ndarray)
        if self.is_given:
            self.given = rows
            self.count = rows.shape[1]
            return
        self.coefficients = rows.coefficients
        self.count = self.coefficients.shape[2]
        self.has_levels = self.coefficients.shape[1] > view.k
        self.is_stretched = rows.stretch is not None and rows.stretch.size > 0
        self.stretch = rows.stretch
        self.stretches_levels = self.is_stretched and self.stretch.shape[1] > view.k
        self.work = aligned_zeros(2, view.most_columns + 1, view.ld)
        self.local = np.empty(1 + self.stretches_levels * view.most_columns * view.most_columns)

    cdef void read(self, size first, size w, double* out) noexcept nogil:
        """out = w of the columns from `first` on, in the cluster in view"""
        if self.is_given:
            self.view.read(self.given, first, w, out)
            return
        cdef size i, j, k = self.view.k, ld = self.view.ld
        cdef size block = self.view.block * self.has_levels
        cdef double* u = &self.work[0, 0, 0]
        cdef double* mixed = &self.work[1, 0, 0]
        cdef const double* stretch
        for i in range(self.view.m if self.has_levels else k):
            for j in range(w):
                u[i * ld + j] = self.coefficients[block, self.view.columns[i], first + j]
        self.combine(self.has_levels, w, u, out, OVERWRITE)
        if not self.is_stretched:
            return
        if self.stretches_levels:
            k = self.view.m
            stretch = self.view.among_columns(&self.stretch[0, 0], &self.local[0])
            self.view.to_columns(w, out, u)
        else:
            stretch = &self.stretch[0, 0]
            self.view.simd.multiply(k, self.view.r, w, self.view.z, 1, self.view.values.shape[1],
                                    out, ld, u, ld, OVERWRITE)
        self.view.simd.multiply(k, k, w, stretch, k, 1, u, ld, mixed, ld, OVERWRITE)
        self.combine(self.stretches_levels, w, mixed, out, ADD)

    cdef void combine(self, bint with_levels, size w, const double* u, double* out,
                      int mode) noexcept nogil:
        """out = Cu, or += that, for u over all the columns or over the slopes alone."""
        if with_levels:
            self.view.from_columns(w, u, out, mode)
        else:
            self.view.simd.multiply(self.view.r, self.view.k, w, self.view.z,
                                    self.view.values.shape[1], 1, u, self.view.ld, out,
                                    self.view.ld, mode)


cdef const double* part(const double* matrix, size n, const int64_t* chosen, size count,
                        double* out) noexcept nogil:
    """Where all n are chosen, they are in order."""
    cdef size i, j
    if count == n:
        return matrix
    for i in range(count):
        for j in range(count):
            out[i * count + j] = matrix[chosen[i] * n + chosen[j]]
    return out
