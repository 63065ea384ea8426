"""The traces behind the degrees of freedom, in the notation of window.pyx.

The errors have covariance Σ = D + τ²BB', and the residuals Ω = Σ − UWU' over all clusters. Here
U = [C, ΣC] and W = [[−S, Γ], [Γ, 0]], with the `middle` S = Γ(C'ΣC)Γ. Without a `middle`, Σ is J, U
is C and W is Γ. For a form with the blocks A, and with Q = Σ − 2UWU' in each cluster,

    tr AΩ = Σ tr AΣ − tr WY,    tr (AΩ)² = Σ tr AΣAQ + tr (WY)²,    Y = ΣU'AU.

A = ωθD + ωBΘB' + (ab' + ba')/2 has three parts, and each has its kernel. Sums have padded rows.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .simd cimport ADD, ADD_UPPER, OVERWRITE, padded, size
from .tiles cimport STRIP, TILE_CLUSTERS, TILE_ROWS, Places, add_dots, add_product, turn
from .window cimport Form, Window

import numpy as np

from .simd import aligned_zeros

cdef enum:
    # The blocks that `Errors.act` makes from a block V. REACH is U'V.
    V, SIGMA_V, Q_V, SIGMA_D_Q_V, REACH, N_BLOCKS

cdef enum:
    # Products of the two sides of an own part: with Σ between them, with Q, and with ΣDQ.
    A_SIGMA_A, A_SIGMA_B, B_SIGMA_B, A_Q_A, A_Q_B, B_Q_B, WITH_NOISE, N_DOTS


@cython.final
cdef class Errors:
    """Σ, Q and U for the cluster in view."""

    cdef Window view
    cdef const double[:, ::1] metric, middle
    cdef double[:, ::1] local
    cdef double[:, :, ::1] work
    cdef int64_t[::1] chosen
    cdef const double* own_metric
    cdef const double* own_middle
    cdef Form sigma, noise
    cdef size halves  # of U

    def __init__(self, Window view, double tau2, metric, middle):
        self.view = view
        self.metric = metric
        self.middle = middle
        self.halves = 1 if middle is None else 2
        self.sigma = Form(1, tau2, NULL)
        self.noise = Form(1, 0, NULL)
        self.local = np.empty((2, view.most_columns * view.most_columns))
        self.work = aligned_zeros(2, view.spare.shape[1], view.ld)
        self.chosen = np.empty(2 * view.most_columns, np.int64)

    cdef double[:, :, :, ::1] new_blocks(self, size count):
        return aligned_zeros(count, N_BLOCKS, self.halves * self.view.spare.shape[1], self.view.ld)

    cdef void look_at(self, size c) noexcept nogil:
        self.view.look_at(c)
        self.own_metric = self.view.among_columns(&self.metric[0, 0], &self.local[0, 0])
        if self.halves == 2:
            self.own_middle = self.view.among_columns(&self.middle[0, 0], &self.local[1, 0])

    cdef Places places(self) noexcept nogil:
        """Those of the cluster's columns of U."""
        cdef size half, j, m = self.view.m, whole = self.view.n_columns
        for half in range(self.halves):
            for j in range(m):
                self.chosen[half * m + j] = half * whole + self.view.columns[j]
        return Places(self.halves * m, self.halves * whole, &self.chosen[0])

    cdef void times(self, size w, const double* matrix, const double* u, double* out,
                    int mode) noexcept nogil:
        cdef size m = self.view.m, ld = self.view.ld
        self.view.simd.multiply(m, m, w, matrix, m, 1, u, ld, out, ld, mode)

    cdef void act(self, size w, double* blocks, size step) noexcept nogil:
        """From V, the other blocks, which lie `step` apart."""
        cdef size r = self.view.r, m = self.view.m, ld = self.view.ld
        cdef double* v = blocks
        cdef double* sigma_v = blocks + SIGMA_V * step
        cdef double* q_v = blocks + Q_V * step
        cdef double* last = blocks + SIGMA_D_Q_V * step
        cdef double* reach = blocks + REACH * step
        cdef double* u = &self.work[0, 0, 0]
        cdef double* fitted = &self.work[1, 0, 0]
        self.view.apply(w, &self.sigma, v, sigma_v)
        # fitted = CΓC'V
        self.view.to_columns(w, v, reach)
        self.times(w, self.own_metric, reach, u, OVERWRITE)
        self.view.from_columns(w, u, fitted, OVERWRITE)
        if self.halves == 1:
            self.view.simd.mix(r, w, ld, 1, v, -2, fitted, q_v)
            memcpy(last, q_v, r * ld * sizeof(double))
            return
        # UWU'V = ΣCΓC'V + C(ΓC'ΣV − SC'V)
        self.view.apply(w, &self.sigma, fitted, q_v)
        self.view.to_columns(w, sigma_v, reach + m * ld)
        self.times(w, self.own_middle, reach, u, OVERWRITE)
        self.view.simd.mix(m, w, ld, -1, u, 0, u, u)
        self.times(w, self.own_metric, reach + m * ld, u, ADD)
        self.view.from_columns(w, u, q_v, ADD)
        self.view.simd.mix(r, w, ld, 1, sigma_v, -2, q_v, q_v)
        self.view.apply(w, &self.noise, q_v, fitted)
        self.view.apply(w, &self.sigma, fitted, last)


def add_own_traces(Window view, size start, size stop, const double[:] omega,
                   const double[:, :] left, const double[:, :] right, bint pairs, bint with_waves,
                   double tau2, metric, middle, double[:, :, ::1] by_columns,
                   double[:, :, ::1] by_waves, double[:, ::1] totals):
    """For O = (ab' + ba')/2, where a and b are columns of `left` and `right`.

    Up to symmetry, a form's `by_columns` get Y. Its `totals` get Σ tr OΣ, Σ tr OΣOQ and
    Σω tr OΣDQ. With waves, <Θ, by_waves> is 2Σω tr OΣBΘB'Q.
    """
    cdef Errors errors = Errors(view, tau2, metric, middle)
    cdef size ld = view.ld, count = left.shape[1], n_sides = 1 + pairs
    cdef size tile = min(<size>TILE_CLUSTERS, stop - start)
    cdef size wave_ld = padded(view.most_waves * with_waves)
    cdef size column_ld = padded(errors.halves * view.most_columns)
    cdef double[:, :, :, ::1] blocks = errors.new_blocks(n_sides)
    cdef double[:, :, :, ::1] columns = aligned_zeros(n_sides, count, tile, column_ld)
    cdef double[:, :, :, :, ::1] waves = aligned_zeros(n_sides, 2, count, tile, wave_ld)
    cdef double[:, ::1] dots = aligned_zeros(N_DOTS, ld), sums = aligned_zeros(view.most_waves, ld)
    cdef double[::1] strip = aligned_zeros(STRIP * max(wave_ld, column_ld))
    cdef size step = blocks.shape[2] * ld, slot, used, side, j, h, first, w
    cdef Places in_waves, in_columns
    with nogil:
        while start < stop:
            used = view.count_alike(start, min(start + tile, stop))
            for slot in range(used):
                errors.look_at(start + slot)
                first = 0
                while first < count:
                    w = min(ld, count - first)
                    view.read(left, first, w, &blocks[0, V, 0, 0])
                    if pairs:
                        view.read(right, first, w, &blocks[1, V, 0, 0])
                    for side in range(n_sides):
                        errors.act(w, &blocks[side, V, 0, 0], step)
                        turn(view, errors.halves * view.m, w, 1, &blocks[side, REACH, 0, 0],
                             &columns[side, first, slot, 0], tile * column_ld)
                        for j in range(2 * with_waves):  # ωB'Σa, and B'Qa
                            view.to_waves(w, &blocks[side, SIGMA_V + j, 0, 0], &sums[0, 0])
                            turn(view, view.t, w, 1 if j else omega[start + slot] * 2 / n_sides,
                                 &sums[0, 0], &waves[side, j, first, slot, 0], tile * wave_ld)
                    add_local(view, w, omega[start + slot], &blocks[0, V, 0, 0],
                              &blocks[pairs, V, 0, 0], step, dots, &totals[first, 0])
                    first += w
            start += used

            in_waves = Places(view.t, view.n_waves, view.waves)
            in_columns = errors.places()
            for h in range(count):
                add_product(view, in_columns, used, &columns[0, h, 0, 0], &columns[pairs, h, 0, 0],
                            column_ld, &strip[0], &by_columns[h, 0, 0], ADD)
                for side in range(n_sides * with_waves):
                    add_product(view, in_waves, used, &waves[side, 0, h, 0, 0],
                                &waves[pairs - side, 1, h, 0, 0], wave_ld, &strip[0],
                                &by_waves[h, 0, 0], ADD)


cdef void add_local(Window view, size w, double omega, const double* a, const double* b, size step,
                    double[:, ::1] dots, double* totals) noexcept nogil:
    """One cluster's terms in the `totals` of w forms, from the blocks of their a and b."""
    cdef size j, r = view.r, ld = view.ld
    cdef size aa = A_SIGMA_B, bb = A_SIGMA_B, aqa = A_Q_B, bqb = A_Q_B
    memset(&dots[0, 0], 0, N_DOTS * ld * sizeof(double))
    add_dots(r, w, ld, a, b + SIGMA_V * step, &dots[A_SIGMA_B, 0])
    add_dots(r, w, ld, a, b + Q_V * step, &dots[A_Q_B, 0])
    add_dots(r, w, ld, a, b + SIGMA_D_Q_V * step, &dots[WITH_NOISE, 0])
    if a != b:
        aa, bb, aqa, bqb = A_SIGMA_A, B_SIGMA_B, A_Q_A, B_Q_B
        add_dots(r, w, ld, a, a + SIGMA_V * step, &dots[aa, 0])
        add_dots(r, w, ld, b, b + SIGMA_V * step, &dots[bb, 0])
        add_dots(r, w, ld, a, a + Q_V * step, &dots[aqa, 0])
        add_dots(r, w, ld, b, b + Q_V * step, &dots[bqb, 0])
        add_dots(r, w, ld, b, a + SIGMA_D_Q_V * step, &dots[WITH_NOISE, 0])
        omega /= 2
    for j in range(w):
        totals[3 * j] += dots[A_SIGMA_B, j]
        totals[3 * j + 1] += dots[A_SIGMA_B, j] * dots[A_Q_B, j] / 2
        totals[3 * j + 1] += (dots[aa, j] * dots[bqb, j] + dots[bb, j] * dots[aqa, j]) / 4
        totals[3 * j + 2] += omega * dots[WITH_NOISE, j]


def add_wave_traces(Window view, size start, size stop, const double[:] omega,
                    const double[:, :, ::1] wave_theta, double tau2, metric, middle,
                    double[:, :, ::1] by_columns, double[:, :, ::1] by_waves, double[::1] squares):
    """For L = ωBΘB', where the rows of each Θ are padded.

    A form's `by_columns` get the upper triangle of Y, and its `squares` Σ tr LΣLQ. The inner
    products of Θ with the two `by_waves` are Σ tr LΣ and Σω tr LΣDQ.
    """
    cdef Errors errors = Errors(view, tau2, metric, middle)
    cdef size ld = view.ld, most = view.most_waves, wave_ld = padded(most)
    cdef size column_ld = padded(errors.halves * view.most_columns)
    cdef size tile = min(max(TILE_ROWS // most, 1), stop - start)
    cdef double[:, :, :, ::1] blocks = errors.new_blocks(1)
    # For each cluster of the tile: F = √ωB'U; and N = ωB'ΣB and K = ωB'QB.
    cdef double[:, ::1] f = aligned_zeros(tile * most, column_ld)
    cdef double[:, ::1] theta_f = aligned_zeros(tile * most, column_ld)
    cdef double[:, :, ::1] grams = aligned_zeros(2, tile * most, wave_ld)
    cdef double[:, :, ::1] mixed = aligned_zeros(2, tile * most, wave_ld)
    cdef double[:, ::1] local = aligned_zeros(most, wave_ld), sums = aligned_zeros(most, ld)
    cdef double[::1] strip = aligned_zeros(STRIP * column_ld), dots = aligned_zeros(wave_ld)
    cdef size step = blocks.shape[2] * ld, slot, used, row, t, h, i, j, first, w, theta_ld
    cdef const double* theta
    cdef double weight
    cdef Places places
    with nogil:
        while start < stop:
            used = view.count_alike(start, min(start + tile, stop))
            for slot in range(used):
                errors.look_at(start + slot)
                weight = omega[start + slot]
                first = 0
                while first < view.t:
                    w = min(ld, view.t - first)
                    row = slot * view.t + first
                    view.wave_block(first, w, &blocks[0, V, 0, 0])
                    errors.act(w, &blocks[0, V, 0, 0], step)
                    turn(view, errors.halves * view.m, w, sqrt(weight), &blocks[0, REACH, 0, 0],
                         &f[row, 0], column_ld)
                    view.to_waves(w, &blocks[0, SIGMA_V, 0, 0], &sums[0, 0])
                    turn(view, view.t, w, weight, &sums[0, 0], &grams[0, row, 0], wave_ld)
                    view.add_waves(first, w, weight, &sums[0, 0], &by_waves[0, 0, 0])
                    view.to_waves(w, &blocks[0, Q_V, 0, 0], &sums[0, 0])
                    turn(view, view.t, w, weight, &sums[0, 0], &grams[1, row, 0], wave_ld)
                    view.to_waves(w, &blocks[0, SIGMA_D_Q_V, 0, 0], &sums[0, 0])
                    view.add_waves(first, w, weight * weight, &sums[0, 0], &by_waves[1, 0, 0])
                    first += w
            start += used

            t = view.t
            places = errors.places()
            for h in range(wave_theta.shape[0]):
                theta = &wave_theta[h, 0, 0]
                theta_ld = wave_theta.shape[2]
                if t < view.n_waves:
                    for i in range(t):
                        for j in range(t):
                            local[i, j] = wave_theta[h, view.waves[i], view.waves[j]]
                    theta = &local[0, 0]
                    theta_ld = wave_ld
                # tr ΘNΘK = <ΘN, KΘ>, and Y = F'ΘF
                view.simd.multiply(used * t, t, t, &grams[1, 0, 0], wave_ld, 1, theta, theta_ld,
                                   &mixed[1, 0, 0], wave_ld, OVERWRITE)
                for slot in range(used):
                    row = slot * t
                    view.simd.multiply(t, t, t, theta, theta_ld, 1, &grams[0, row, 0], wave_ld,
                                       &mixed[0, row, 0], wave_ld, OVERWRITE)
                    view.simd.multiply(t, t, places.count, theta, theta_ld, 1, &f[row, 0],
                                       column_ld, &theta_f[row, 0], column_ld, OVERWRITE)
                memset(&dots[0], 0, t * sizeof(double))
                add_dots(used * t, t, wave_ld, &mixed[0, 0, 0], &mixed[1, 0, 0], &dots[0])
                for j in range(t):
                    squares[h] += dots[j]
                add_product(view, places, used * t, &f[0, 0], &theta_f[0, 0], column_ld, &strip[0],
                            &by_columns[h, 0, 0], ADD_UPPER)


def add_noise_traces(Window view, size start, size stop, const double[:] omega, double tau2,
                     double[:, :, ::1] by_columns, double[::1] totals):
    """For A = ωD, and a `middle`. These rows are not padded.

    The `totals` get Σ tr AΣ and Σ tr (AΣ)², but for the terms in D alone. `by_columns` get ΣC'XC
    for X = A, ΣA and ΣAΣ, which make up Y, and for AΣA and ΣAΣA.
    """
    cdef double[:, :, ::1] work = aligned_zeros(3, view.spare.shape[1], view.ld)
    cdef double[:, ::1] dots = aligned_zeros(2, view.ld)
    cdef double* v = &work[0, 0, 0]
    cdef double* x = &work[1, 0, 0]
    cdef double* y = &work[2, 0, 0]
    cdef Form sigma = Form(1, tau2, NULL), doubled = Form(2, tau2, NULL), form
    cdef size c, j, first, w
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            form = Form(omega[c], 0, NULL)
            first = 0
            while first < view.t and tau2 != 0:
                # τ² tr B'AB, and τ² tr B'A(2D + τ²BB')AB
                w = min(view.ld, view.t - first)
                view.wave_block(first, w, v)
                view.apply(w, &form, v, x)
                view.apply(w, &doubled, x, y)
                memset(&dots[0, 0], 0, 2 * view.ld * sizeof(double))
                add_dots(view.r, w, view.ld, v, x, &dots[0, 0])
                add_dots(view.r, w, view.ld, x, y, &dots[1, 0])
                for j in range(w):
                    totals[0] += tau2 * dots[0, j]
                    totals[1] += tau2 * dots[1, j]
                first += w
            first = 0
            while first < view.m:
                w = min(view.ld, view.m - first)
                view.column_block(first, w, v)
                view.apply(w, &form, v, x)
                view.add_columns(first, w, x, &by_columns[0, 0, 0])
                view.apply(w, &sigma, x, y)
                view.add_columns(first, w, y, &by_columns[1, 0, 0])
                view.apply(w, &form, y, x)
                view.add_columns(first, w, x, &by_columns[3, 0, 0])
                view.apply(w, &sigma, x, y)
                view.add_columns(first, w, y, &by_columns[4, 0, 0])
                view.apply(w, &sigma, v, x)
                view.apply(w, &form, x, y)
                view.apply(w, &sigma, y, x)
                view.add_columns(first, w, x, &by_columns[2, 0, 0])
                first += w
