"""The traces behind the degrees of freedom of an estimate e'Ae with block-diagonal A.

With Ω⁰ = M and Ω¹ = MBB'M they are p = tr AΩ⁰, q = tr AΩ¹, T₀ = tr AΩ⁰AΩ⁰, T₁ = tr AΩ⁰AΩ¹ and
T₂ = tr AΩ¹AΩ¹. Expanding M = I − ZZ' as Appendix C does subtracts terms that explode when a
cluster has high leverage. Here each trace is a sum over pairs of clusters instead.

A cluster with itself uses the diagonal blocks Ω⁰_cc = I − Z_c Z_c' and
Ω¹_cc = vv' + Z_c(T − z_c z_c')Z_c', where v = ι − Z_c z_c.

A cluster with all those before it needs N_c = Z_c'A_c Z_c, μ = Z_c'A_c ι, α = ι'A_c ι, z = z_c
and the running sums N = ΣN_d, J = Σμ_d z_d' and E = Σα_d z_d z_d'. It adds twice

    T₀: tr N_c N
    T₁: tr N_c J + μ'Nz − tr N_c NT
    T₂: tr N_c TNT − 2 tr N_c TJ − 2 μ'TNz + 2 z'Jμ + tr N_c E + α z'Nz

T is diagonal in our coordinates, so this costs k² per cluster and nothing is C x C.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t

from .cluster cimport load_factor, pair_weight, product, within_gram
from .simd cimport OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros


cdef inline double dot(size n, const double[::1] a, const double[::1] b) noexcept nogil:
    cdef size i
    cdef double total = 0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline double weighted_dot(size n, const double[::1] weights, const double[::1] a,
                                const double[::1] b) noexcept nogil:
    cdef size i
    cdef double total = 0
    for i in range(n):
        total += weights[i] * a[i] * b[i]
    return total


cdef inline void combine(size n, size width, const double[::1] weights,
                         const double[:, ::1] rows, double[::1] out) noexcept nogil:
    """out[:width] = weights[:n]' rows"""
    vector().multiply(1, n, padded(width), &weights[0], 0, 1, &rows[0, 0], rows.shape[1],
                      &out[0], 0, OVERWRITE)


@cython.final
cdef class Traces:
    """(p, q, T₀, T₁, T₂) of `count` quadratic forms, summed over clusters in order."""

    cdef const int64_t[::1] offsets
    cdef const double[:, :] factor, sums
    cdef const double[:] iota
    cdef const double[::1] leverage
    cdef size k, ld, count, first, n
    cdef double[::1] between, z, mu, ones, spare, v
    cdef double[:, ::1] rows, columns, form
    cdef double[:, :, ::1] running
    cdef readonly double[:, ::1] totals

    def __init__(self, eigenrows, sums, between, count):
        """`add_effects` needs no `eigenrows`."""
        if eigenrows is not None:
            self.offsets = eigenrows.offsets
            self.factor = eigenrows.factor
            self.iota = eigenrows.iota
            self.leverage = eigenrows.leverage
        self.sums = sums
        self.count = count
        self.k = len(between)
        self.ld = padded(self.k)
        vectors = aligned_zeros(6, self.ld)
        vectors[0, :self.k] = between
        self.between, self.z, self.mu, self.ones, self.spare, self.v = vectors
        self.rows, self.columns, self.form = aligned_zeros(3, self.k, self.ld)
        self.running = aligned_zeros(count, self.k, 3 * self.ld)
        self.totals = np.zeros((count, 5))

    cdef void load(self, size c) noexcept nogil:
        cdef size i
        self.first = self.offsets[c]
        self.n = self.offsets[c + 1] - self.offsets[c]
        load_factor(self.factor, self.first, self.n, self.rows, self.columns)
        for i in range(self.k):
            self.z[i] = self.sums[c, i]
        for i in range(self.n):
            self.ones[i] = self.iota[self.first + i]
            self.spare[i] = 1 - self.leverage[self.first + i]
            self.v[i] = self.spare[i] * self.ones[i]

    cdef void add_cross_terms(self, size h, double alpha) noexcept nogil:
        vector().cross_traces(self.k, self.ld, &self.form[0, 0], &self.mu[0], &self.z[0], alpha,
                              &self.between[0], &self.running[h, 0, 0], &self.totals[h, 2])

    def add_sandwich(self, size start, size stop, const double[::1] adjustment,
                     const double[:, ::1] left, const double[:, ::1] right):
        """CR0 to CR3: A_c = (ab' + ba')/2, with a = adjustment·F left and b likewise."""
        cdef size c, h, i, j, n, k = self.k
        cdef double[::1] a, b, g, f, t = self.between, z = self.z
        cdef double[:, ::1] form = self.form, totals = self.totals
        a, b, g, f = aligned_zeros(4, self.ld)
        cdef double a_one, b_one, av, bv, gz, fz, aa0, ab0, bb0, aa1, ab1, bb1, g_i, f_i
        with nogil:
            for c in range(start, stop):
                self.load(c)
                n = self.n
                for h in range(self.count):
                    combine(k, n, left[h], self.columns, a)
                    combine(k, n, right[h], self.columns, b)
                    a_one = b_one = av = bv = aa0 = ab0 = bb0 = 0
                    for i in range(n):
                        a[i] *= adjustment[self.first + i]
                        b[i] *= adjustment[self.first + i]
                        a_one += a[i] * self.ones[i]
                        b_one += b[i] * self.ones[i]
                        av += a[i] * self.v[i]
                        bv += b[i] * self.v[i]
                        aa0 += self.spare[i] * a[i] * a[i]
                        ab0 += self.spare[i] * a[i] * b[i]
                        bb0 += self.spare[i] * b[i] * b[i]
                    combine(n, k, a, self.rows, g)
                    combine(n, k, b, self.rows, f)
                    gz = dot(k, g, z)
                    fz = dot(k, f, z)
                    aa1 = av * av + (weighted_dot(k, t, g, g) - gz * gz)
                    ab1 = av * bv + (weighted_dot(k, t, g, f) - gz * fz)
                    bb1 = bv * bv + (weighted_dot(k, t, f, f) - fz * fz)
                    totals[h, 0] += ab0
                    totals[h, 1] += ab1
                    totals[h, 2] += 0.5 * (ab0 * ab0 + aa0 * bb0)
                    totals[h, 3] += 0.5 * ab0 * ab1 + 0.25 * (aa0 * bb1 + aa1 * bb0)
                    totals[h, 4] += 0.5 * (ab1 * ab1 + aa1 * bb1)
                    for i in range(k):
                        g_i = 0.5 * g[i]
                        f_i = 0.5 * f[i]
                        self.mu[i] = g_i * b_one + f_i * a_one
                        for j in range(k):
                            form[i, j] = g_i * f[j] + f_i * g[j]
                    self.add_cross_terms(h, a_one * b_one)

    def add_unrestricted(self, size start, size stop, const double[:, :, ::1] solution,
                         double margin, double saturated, const int64_t[::1] border_start,
                         const int64_t[:, ::1] border, const double[:, :] border_values):
        """UV3: entry (i, j) of A_c is f_i'Yf_j/(1 − λ_i − λ_j), with Y = solution[h].

        The pairs of rows in `border` take their entries from `border_values` instead.
        """
        cdef size c, h, i, j, n, pair, k = self.k
        cdef double[:, ::1] weights, shared, half, block, totals = self.totals
        weights, shared, half, block = aligned_zeros(4, k, self.ld)
        cdef double[::1] fz, block_ones, spare = self.spare, v = self.v
        fz, block_ones = aligned_zeros(2, self.ld)
        cdef double[:, ::1] squares = aligned_zeros(4, self.ld)
        cdef double[::1] mask = aligned_zeros(self.ld)
        cdef int64_t[::1] count_up = np.arange(self.ld)
        cdef double p, q, t0, t1, t2, row
        with nogil:
            for c in range(start, stop):
                self.load(c)
                n = self.n
                for i in range(k):
                    mask[i] = i < n
                combine(k, n, self.z, self.columns, fz)
                for i in range(n):
                    for j in range(k):
                        half[i, j] = self.rows[i, j] * self.between[j]
                product(n, k, n, half, self.columns, shared)
                for i in range(n):
                    for j in range(n):
                        shared[i, j] += v[i] * v[j] - fz[i] * fz[j]
                        weights[i, j] = pair_weight(self.leverage[self.first + i],
                                                    self.leverage[self.first + j], margin,
                                                    saturated)
                for h in range(self.count):
                    product(n, k, k, self.rows, solution[h], half)
                    product(n, k, n, half, self.columns, block)
                    for i in range(n):
                        for j in range(n):
                            block[i, j] *= weights[i, j]
                    for pair in range(border_start[c], border_start[c + 1]):
                        i = border[pair, 0] - self.first
                        j = border[pair, 1] - self.first
                        block[i, j] = block[j, i] = border_values[pair, h]
                    product(n, n, n, block, shared, half)
                    vector().row_forms(n, n, &block[0, 0], self.ld, &mask[0], &spare[0],
                                       &count_up[0], &half[0, 0], self.ld, &squares[0, 0], self.ld)
                    p = q = t0 = t1 = t2 = 0
                    for i in range(n):
                        row = 0
                        for j in range(i):
                            row += half[i, j] * half[j, i]
                        p += spare[i] * block[i, i]
                        q += half[i, i]
                        t0 += spare[i] * squares[1, i]
                        t1 += spare[i] * squares[2, i]
                        t2 += 2 * row + half[i, i] * half[i, i]
                    totals[h, 0] += p
                    totals[h, 1] += q
                    totals[h, 2] += t0
                    totals[h, 3] += t1
                    totals[h, 4] += t2
                    product(n, n, k, block, self.rows, half)
                    product(k, n, k, self.columns, half, self.form)
                    combine(n, k, self.ones, half, self.mu)
                    combine(n, n, self.ones, block, block_ones)
                    self.add_cross_terms(h, dot(n, self.ones, block_ones))

    def add_effects(self, size start, size stop, const int64_t[::1] offsets,
                    const double[:, :] rows, const double[::1] mass,
                    const double[::1] within_rows, const double[:, :, :] weights):
        """UV2: A_c = w(I − ιι'/n_c) + b·ιι'/n_c, with (w, b) = weights[c − start, :, h].

        `offsets` and `rows` are the cells' z.
        """
        cdef size c, h, i, k = self.k, ld = self.ld
        cdef double[:, ::1] within, outer, tile = aligned_zeros(64, ld)
        within, outer = aligned_zeros(2, k, ld)
        cdef double[:, ::1] squares = aligned_zeros(4, ld)
        cdef int64_t[::1] nowhere = np.zeros(ld, np.int64)
        cdef double[::1] ones = np.ones(ld)
        cdef double[:, ::1] form = self.form, totals = self.totals
        cdef double[::1] mean, eta, within_mean, within_eta, t = self.between
        mean, eta, within_mean, within_eta = aligned_zeros(4, self.ld)
        cdef double s, bb0, bb1, wb00, wb01, wb11, w0, w1, ww00, ww01, ww11, w, b, scale
        with nogil:
            for c in range(start, stop):
                scale = 1 / sqrt(mass[c]) if mass[c] > 0 else 0
                for i in range(k):
                    self.z[i] = self.sums[c, i]
                    mean[i] = scale * self.z[i]
                within_gram(rows, offsets[c], offsets[c + 1], mean, tile, within)
                vector().multiply(k, 1, k, &mean[0], 1, 0, &mean[0], ld, &outer[0, 0], ld,
                                  OVERWRITE)
                # Split along ι and across it, with Z_w the centred rows and ζ = `mean`:
                # Ω⁰ has the blocks 1 − s, −Z_w ζ, I − Z_w Z_w'; Ω¹ has bb1, Z_w η, Z_w T Z_w'.
                s = dot(k, mean, mean)
                bb0 = 1 - s
                bb1 = mass[c] * bb0 * bb0 + (weighted_dot(k, t, mean, mean) - mass[c] * s * s)
                for i in range(k):
                    eta[i] = (t[i] - mass[c]) * mean[i]
                combine(k, k, mean, within, within_mean)
                combine(k, k, eta, within, within_eta)
                wb00 = dot(k, mean, within_mean)
                wb01 = -dot(k, eta, within_mean)
                wb11 = dot(k, eta, within_eta)
                w0 = ww00 = within_rows[c]
                w1 = ww01 = ww11 = 0
                vector().row_forms(k, k, &within[0, 0], ld, &ones[0], &t[0], &nowhere[0], &mean[0],
                                   0, &squares[0, 0], ld)
                for i in range(k):
                    w0 -= within[i, i]
                    w1 += t[i] * within[i, i]
                    ww00 += squares[0, i] - 2 * within[i, i]
                    ww01 += t[i] * (within[i, i] - squares[0, i])
                    ww11 += t[i] * squares[1, i]
                for h in range(self.count):
                    w = weights[c - start, 0, h]
                    b = weights[c - start, 1, h]
                    totals[h, 0] += b * bb0 + w * w0
                    totals[h, 1] += b * bb1 + w * w1
                    totals[h, 2] += b * b * bb0 * bb0 + 2 * b * w * wb00 + w * w * ww00
                    totals[h, 3] += b * b * bb0 * bb1 + 2 * b * w * wb01 + w * w * ww01
                    totals[h, 4] += b * b * bb1 * bb1 + 2 * b * w * wb11 + w * w * ww11
                    for i in range(k):
                        self.mu[i] = b * self.z[i]
                    vector().mix(k, k, ld, w, &within[0, 0], b, &outer[0, 0], &form[0, 0])
                    self.add_cross_terms(h, b * mass[c])
