"""The traces behind the degrees of freedom, in the notation of window.pyx.

The errors have covariance Σ = σ²D + τ²BB', and the residuals Ω = Σ − UWU' over all clusters. Here
U = [C, ΣC] and W = [[−S, Γ], [Γ, 0]], with the `middle` S = Γ(C'ΣC)Γ. Without a `middle`, Σ is J, U
is C and W is Γ. For a form with the blocks A, and with Q = Σ − 2UWU' in each cluster,

    tr AΩ = Σ tr AΣ − tr WY,    tr (AΩ)² = Σ tr AΣAQ + tr (WY)²,    Y = ΣU'AU.

A = ωθD + ωBΘB' + (ab' + ba')/2 has three parts. The kernels here sum what involves the first or the
last. Sums have padded rows.
"""

cimport cython
from libc.stdint cimport int64_t

from .simd cimport ADD, OVERWRITE, padded, size
from .tiles cimport STRIP, TILE_CLUSTERS, Places, add_product, turn
from .window cimport Form, Rows, Window

import numpy as np

from .simd import aligned_zeros

cdef enum:
    # The blocks that `Errors.act` makes from a block V. REACH is U'V.
    V, SIGMA_V, Q_V, D_Q_V, REACH, N_BLOCKS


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
    cdef size sigma_block, noise_block  # where ΣV and DQV are, as neither may need its own

    def __init__(self, Window view, double sigma2, double tau2, metric, middle):
        self.view = view
        self.metric = metric
        self.middle = middle
        self.halves = 1 if middle is None else 2
        self.sigma_block = V if middle is None else SIGMA_V
        self.noise_block = D_Q_V if view.unequal and middle is not None else Q_V
        self.sigma = Form(sigma2, tau2, NULL)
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
        cdef double* reach = blocks + REACH * step
        cdef double* u = &self.work[0, 0, 0]
        cdef double* fitted = &self.work[1, 0, 0]
        # fitted = CΓC'V
        self.view.to_columns(w, v, reach)
        self.times(w, self.own_metric, reach, u, OVERWRITE)
        self.view.from_columns(w, u, fitted, OVERWRITE)
        if self.halves == 1:
            self.view.simd.mix(r, w, ld, 1, v, -2, fitted, q_v)
            return
        # UWU'V = ΣCΓC'V + C(ΓC'ΣV − SC'V)
        self.view.apply(w, &self.sigma, v, sigma_v)
        self.view.apply(w, &self.sigma, fitted, q_v)
        self.view.to_columns(w, sigma_v, reach + m * ld)
        self.times(w, self.own_middle, reach, u, OVERWRITE)
        self.view.simd.mix(m, w, ld, -1, u, 0, u, u)
        self.times(w, self.own_metric, reach + m * ld, u, ADD)
        self.view.from_columns(w, u, q_v, ADD)
        self.view.simd.mix(r, w, ld, 1, sigma_v, -2, q_v, q_v)
        if self.noise_block == D_Q_V:
            self.view.apply(w, &self.noise, q_v, blocks + D_Q_V * step)


def add_own_traces(Window view, size start, size stop, const double[:] omega,
                   rows, const int64_t[:, ::1] pairs, bint with_waves,
                   tuple structure, double[:, :, ::1] by_columns, double[:, :, ::1] by_waves,
                   double[:, ::1] totals):
    """For each O = (ab' + ba')/2, where a and b are one of the `pairs` of the `Rows`' columns.

    Those columns are one block of the window, and each is worked on once for all its pairs. Up to
    symmetry, a form's `by_columns` get Y and its `by_waves` get Σω B'ΣOQB, or half of it where
    a is b. Its `totals` get Σ tr OΣ, Σ tr OΣOQ and Σω tr OΣDQ.
    The clusters are taken in the window's order.
    """
    cdef Errors errors = Errors(view, *structure)
    cdef Rows source = Rows(view, rows)
    cdef size ld = view.ld, w = source.count, tile = min(<size>TILE_CLUSTERS, stop - start)
    cdef size wave_ld = padded(view.most_waves * with_waves)
    cdef size column_ld = padded(errors.halves * view.most_columns)
    cdef double[:, :, :, ::1] blocks = errors.new_blocks(1)
    cdef double[:, :, ::1] columns = aligned_zeros(w, tile, column_ld)
    cdef double[:, :, :, ::1] waves = aligned_zeros(2, w, tile, wave_ld)
    cdef double[:, :, ::1] dots = aligned_zeros(3, w, ld)
    cdef double[:, ::1] sums = aligned_zeros(view.most_waves, ld)
    cdef double[::1] strip = aligned_zeros(STRIP * max(wave_ld, column_ld))
    cdef double* v = &blocks[0, V, 0, 0]
    cdef size step = blocks.shape[2] * ld, slot, used, c, j, h, a, b
    cdef Places in_waves, in_columns
    cdef bint mixed = False
    if w > ld:
        raise ValueError("The contrasts must fit one block of the window.")
    for h in range(pairs.shape[0]):
        mixed |= pairs[h, 0] != pairs[h, 1]
    with nogil:
        while start < stop:
            used = view.count_alike(start, min(start + tile, stop))
            for slot in range(used):
                c = view.order[start + slot]
                errors.look_at(c)
                source.read(0, w, v)
                errors.act(w, v, step)
                turn(view, errors.halves * view.m, w, 1, v + REACH * step, &columns[0, slot, 0],
                     tile * column_ld)
                for j in range(2 * with_waves):  # ωB'Σa/2, and B'Qa
                    view.to_waves(w, v + (<size>Q_V if j else errors.sigma_block) * step,
                                  &sums[0, 0])
                    turn(view, view.t, w, 1 if j else omega[c] / 2, &sums[0, 0],
                         &waves[j, 0, slot, 0], tile * wave_ld)
                add_local(errors, w, omega[c], v, step, mixed, pairs, dots, totals)
            start += used
            in_waves = Places(view.t, view.n_waves, view.waves)
            in_columns = errors.places()
            for h in range(pairs.shape[0]):
                a = pairs[h, 0]
                b = pairs[h, 1]
                add_product(view, in_columns, used, &columns[a, 0, 0], &columns[b, 0, 0], column_ld,
                            &strip[0], &by_columns[h, view.block * in_columns.whole, 0], ADD)
                for j in range(with_waves * (1 + (a != b))):
                    add_product(view, in_waves, used, &waves[0, pairs[h, j], 0, 0],
                                &waves[1, pairs[h, 1 - j], 0, 0], wave_ld, &strip[0],
                                &by_waves[h, 0, 0], ADD)


cdef inline void multiply_columns(Window view, size w, bint mixed, const double* a, const double* b,
                                  double* out) noexcept nogil:
    """out = a'b; or only its diagonal, in a row, unless the pairs are `mixed`."""
    if mixed:
        view.simd.multiply(w, view.r, w, a, 1, view.ld, b, view.ld, out, view.ld, OVERWRITE)
    else:
        view.simd.column_dots(view.r, w, view.ld, a, b, out)


cdef void add_local(Errors errors, size w, double omega, const double* v, size step, bint mixed,
                    const int64_t[:, ::1] pairs, double[:, :, ::1] dots,
                    double[:, ::1] totals) noexcept nogil:
    """One cluster's terms in the `totals`, from V'ΣV, V'QV and V'ΣDQV."""
    cdef size h, a, b, down = errors.view.ld * mixed
    cdef const double* sigma_v = v + errors.sigma_block * step
    cdef double* sigma = &dots[0, 0, 0]
    cdef double* q = &dots[1, 0, 0]
    cdef double* last = q
    multiply_columns(errors.view, w, mixed, v, sigma_v, sigma)
    multiply_columns(errors.view, w, mixed, v, v + Q_V * step, q)
    if errors.halves == 2:
        last = &dots[2, 0, 0]
        multiply_columns(errors.view, w, mixed, sigma_v, v + errors.noise_block * step, last)
    for h in range(pairs.shape[0]):
        a = pairs[h, 0]
        b = pairs[h, 1]
        totals[h, 0] += sigma[a * down + b]
        totals[h, 1] += sigma[a * down + b] * q[a * down + b] / 2
        totals[h, 1] += sigma[a * down + a] * q[b * down + b] / 4
        totals[h, 1] += sigma[b * down + b] * q[a * down + a] / 4
        totals[h, 2] += omega * (last[a * down + b] + last[b * down + a]) / 2


def add_noise_by_waves(Window view, size start, size stop, const double[:] omega, tuple structure,
                       double[:, ::1] out):
    """out += Σω² B'ΣDQB, whose inner product with Θ is the local term between ωBΘB' and ωD."""
    cdef Errors errors = Errors(view, *structure)
    cdef double[:, :, :, ::1] blocks = errors.new_blocks(1)
    cdef double[:, ::1] sums = aligned_zeros(view.most_waves, view.ld)
    cdef size c, first, w
    with nogil:
        for c in range(start, stop):
            errors.look_at(c)
            first = 0
            while first < view.t:
                w = min(view.ld, view.t - first)
                view.wave_block(first, w, &blocks[0, V, 0, 0])
                errors.act(w, &blocks[0, V, 0, 0], blocks.shape[2] * view.ld)
                view.apply(w, &errors.sigma, &blocks[0, errors.noise_block, 0, 0],
                           &blocks[0, V, 0, 0])
                view.to_waves(w, &blocks[0, V, 0, 0], &sums[0, 0])
                view.add_waves(first, w, omega[c] * omega[c], &sums[0, 0], &out[0, 0])
                first += w


def add_noise_traces(Window view, size start, size stop, const double[:] omega, double sigma2,
                     double tau2, double[:, :, ::1] by_columns, double[::1] totals):
    """For A = ωD, and a `middle`. These rows are not padded.

    The `totals` get Σ tr AΣ and Σ tr (AΣ)², but for the terms in D alone. `by_columns` get ΣC'XC
    for X = A, ΣA and ΣAΣ, which make up Y, and for AΣA and ΣAΣA.
    """
    cdef double[:, :, ::1] work = aligned_zeros(3, view.spare.shape[1], view.ld)
    cdef double[:, ::1] dots = aligned_zeros(2, view.ld)
    cdef double* v = &work[0, 0, 0]
    cdef double* x = &work[1, 0, 0]
    cdef double* y = &work[2, 0, 0]
    cdef Form sigma = Form(sigma2, tau2, NULL), doubled = Form(2 * sigma2, tau2, NULL), form
    cdef size c, j, first, w
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            form = Form(omega[c], 0, NULL)
            first = 0
            while first < view.t and tau2 != 0:
                # τ² tr B'AB, and τ² tr B'A(2σ²D + τ²BB')AB
                w = min(view.ld, view.t - first)
                view.wave_block(first, w, v)
                view.apply(w, &form, v, x)
                view.apply(w, &doubled, x, y)
                view.simd.column_dots(view.r, w, view.ld, v, x, &dots[0, 0])
                view.simd.column_dots(view.r, w, view.ld, x, y, &dots[1, 0])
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
