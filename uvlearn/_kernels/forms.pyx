"""Sums over clusters that need only a cluster's sums by wave and by column.

The notation is that of window.pyx. Results are square matrices with padded rows.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from .simd cimport ADD, OVERWRITE, padded, size
from .window cimport Window

import numpy as np

from .simd import aligned_zeros

cdef enum:
    STRIP = 12


cdef struct Places:
    # The `count` rows and columns that a cluster has of a matrix with `whole` of them.
    size count, whole
    const int64_t* chosen


cdef inline void add_product(Window view, Places places, size inner, const double* a,
                             const double* b, size ld, double* strip, double* out) noexcept nogil:
    """Add a'b to the cluster's part of `out`. `strip` has room for STRIP rows like those of b."""
    cdef size i, j, rows, first = 0, count = places.count, out_ld = padded(places.whole)
    cdef double* row
    if count == places.whole:
        view.simd.multiply(count, inner, count, a, 1, ld, b, ld, out, out_ld, ADD)
        return
    while first < count:
        rows = min(STRIP, count - first)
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


def add_missed_waves(Window view, size start, size stop, const double[:, ::1] directions,
                     size count, bint pairs, const double[:, ::1] own, const double[:, ::1] metric,
                     double[:, :, :, ::1] by_waves, double[:, :, ::1] by_columns):
    """For `count` contrasts l, or pairs of them, with g = zl, a = own·l and n = C'a.

    `directions` has l in its columns, and then the second of each pair. Up to symmetry, a form's
    `by_waves` get ΣB'gg'B and ΣB'(2CΓn − a)a'B, and its `by_columns` get Σnn'.
    """
    cdef size ld = view.ld, k = view.k, other = count * pairs, n_vectors = count + other
    cdef size wave_ld = padded(view.most_waves), column_ld = padded(view.most_columns)
    cdef double[:, :, ::1] work = aligned_zeros(4, view.spare.shape[1], ld)
    cdef double[:, :, ::1] waves = aligned_zeros(3, n_vectors, wave_ld)
    cdef double[:, ::1] columns = aligned_zeros(n_vectors, column_ld)
    cdef double[::1] strip = aligned_zeros(STRIP * max(wave_ld, column_ld))
    cdef double[::1] local = np.empty(view.most_columns * view.most_columns)
    cdef double* v = &work[0, 0, 0]
    cdef double* sums = &work[1, 0, 0]
    cdef double* reach = &work[2, 0, 0]
    cdef double* fitted = &work[3, 0, 0]
    cdef const double* own_metric
    cdef bint has_own = own is not None
    cdef Places in_waves, in_columns
    cdef size c, h, first, w
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            own_metric = view.among_columns(&metric[0, 0], &local[0]) if has_own else NULL
            first = 0
            while first < n_vectors:
                w = min(ld, n_vectors - first)
                view.simd.multiply(view.r, k, w, view.z, view.values.shape[1], 1,
                                   &directions[0, first], directions.shape[1], v, ld, OVERWRITE)
                view.to_waves(w, v, sums)
                turn(view, view.t, w, 1, sums, &waves[0, first, 0], wave_ld)
                if has_own:
                    view.simd.multiply(view.r, k, w, &own[view.first, 0], k, 1,
                                       &directions[0, first], directions.shape[1], v, ld, OVERWRITE)
                    view.to_waves(w, v, sums)
                    turn(view, view.t, w, 1, sums, &waves[1, first, 0], wave_ld)
                    view.to_columns(w, v, reach)
                    turn(view, view.m, w, 1, reach, &columns[first, 0], column_ld)
                    view.simd.multiply(view.m, view.m, w, own_metric, view.m, 1, reach, ld, fitted,
                                       ld, OVERWRITE)
                    view.simd.mix(view.r, w, ld, -0.5, v, 0, v, v)
                    view.from_columns(w, fitted, v, ADD)
                    view.to_waves(w, v, sums)
                    turn(view, view.t, w, 1 if pairs else 2, sums, &waves[2, first, 0], wave_ld)
                first += w
            in_waves = Places(view.t, view.n_waves, view.waves)
            in_columns = Places(view.m, view.n_columns, &view.columns[0])
            for h in range(count):
                add_product(view, in_waves, 1, &waves[0, h, 0], &waves[0, h + other, 0], wave_ld,
                            &strip[0], &by_waves[h, 0, 0, 0])
                if not has_own:
                    continue
                add_product(view, in_waves, 1, &waves[2, h, 0], &waves[1, h + other, 0], wave_ld,
                            &strip[0], &by_waves[h, 1, 0, 0])
                if pairs:
                    add_product(view, in_waves, 1, &waves[2, h + other, 0], &waves[1, h, 0],
                                wave_ld, &strip[0], &by_waves[h, 1, 0, 0])
                add_product(view, in_columns, 1, &columns[h, 0], &columns[h + other, 0], column_ld,
                            &strip[0], &by_columns[h, 0, 0])


cdef void load_waves(Window view, double root, double* v, double* sums, double[:, ::1] couplings,
                     double[:, ::1] gram) noexcept nogil:
    """The first t rows of `couplings` and `gram` become U'C and U'U, for U = root·JB."""
    cdef size w, first = 0, ld = view.ld
    while first < view.t:
        w = min(ld, view.t - first)
        view.wave_block(first, w, v)
        view.to_columns(w, v, sums)
        turn(view, view.m, w, root, sums, &couplings[first, 0], couplings.shape[1])
        view.to_waves(w, v, sums)
        turn(view, view.t, w, root * root, sums, &gram[first, 0], gram.shape[1])
        first += w


cdef void load_own(Window view, const double[:, :] rows, size t, double root, double* v,
                   double* sums, double[:, ::1] by_wave, double[:, ::1] by_column) noexcept nogil:
    """A row of root·B'a and of C'a for each column a of `rows`."""
    cdef size w, first = 0
    while first < rows.shape[1]:
        w = min(view.ld, rows.shape[1] - first)
        view.read(rows, first, w, v)
        view.to_columns(w, v, sums)
        turn(view, view.m, w, 1, sums, &by_column[first, 0], by_column.shape[1])
        if t:
            view.to_waves(w, v, sums)
            turn(view, t, w, root, sums, &by_wave[first, 0], by_wave.shape[1])
        first += w


cdef inline void weigh(Window view, size t, size n, size width, const double* waves,
                       const double* rows, size ld, double* out) noexcept nogil:
    """out = W·rows, where W is Θ for the first t rows and swaps and halves any other two."""
    if t:
        view.simd.multiply(t, t, width, waves, t, 1, rows, ld, out, ld, OVERWRITE)
    if n > t:
        rows, out = rows + t * ld, out + t * ld
        view.simd.mix(1, width, ld, 0.5, rows + ld, 0, rows, out)
        view.simd.mix(1, width, ld, 0.5, rows, 0, rows, out + ld)


def add_plain_traces(Window view, size start, size stop, const double[:] omega,
                     const double[:] noise, const double[:, :, ::1] waves,
                     const double[:, :] left, const double[:, :] right, bint pairs,
                     double[:, :, :, ::1] sums, double[:, ::1] totals):
    """What structure.add_traces gives for Σ = J, but for the terms in J alone.

    A form is A = αJ + UWU', with α = ω·noise and U = [√ω JB, a, b]. With F = U'C, N = U'U and
    P = WF, its `totals` get tr WN and 2α tr WN + tr (WN)², and its `sums` F'P and P'(2αF + NP).
    """
    cdef size count = totals.shape[0], most = view.most_waves + 2
    cdef size wave_ld = padded(most), ld = padded(view.most_columns)
    cdef double[:, :, ::1] work = aligned_zeros(2, view.spare.shape[1], view.ld)
    cdef double[:, ::1] f, p, q, gram, weighted
    f, p, q = aligned_zeros(3, most, ld)
    gram, weighted = aligned_zeros(2, most, wave_ld)
    cdef double[:, :, ::1] by_wave = aligned_zeros(2, count, wave_ld)
    cdef double[:, :, ::1] by_column = aligned_zeros(2, count, ld)
    cdef double[::1] strip = aligned_zeros(STRIP * ld), local = np.empty(most * most)
    cdef double* v = &work[0, 0, 0]
    cdef double* spare = &work[1, 0, 0]
    cdef const double* theta = NULL
    cdef const double* given
    cdef bint has_own = left is not None, shared = waves is not None
    cdef Places places
    cdef size c, h, i, j, side, t, n, m
    cdef double root, alpha = 0, aa, ab, bb, trace, square, row
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            t, m, root = view.t * shared, view.m, sqrt(omega[c])
            n, places = t + 2 * has_own, Places(m, view.n_columns, &view.columns[0])
            if shared:
                load_waves(view, root, v, spare, f, gram)
            if has_own:
                load_own(view, left, t, root, v, spare, by_wave[0], by_column[0])
            if has_own and pairs:
                load_own(view, right, t, root, v, spare, by_wave[1], by_column[1])
            for h in range(count):
                if shared:
                    alpha, theta = omega[c] * noise[h], view.among_waves(&waves[h, 0, 0], &local[0])
                if has_own:
                    for side in range(2):
                        given = &by_column[side * pairs, h, 0]
                        view.simd.mix(1, m, ld, 1, given, 0, given, &f[t + side, 0])
                        for i in range(t):
                            gram[i, t + side] = gram[t + side, i] = by_wave[side * pairs, h, i]
                    aa = ab = bb = 0
                    for i in range(view.first, view.first + view.r):
                        aa += left[i, h] * left[i, h]
                        ab += left[i, h] * right[i, h]
                        bb += right[i, h] * right[i, h]
                    gram[t, t], gram[t + 1, t + 1] = aa, bb
                    gram[t, t + 1] = gram[t + 1, t] = ab

                weigh(view, t, n, n, theta, &gram[0, 0], wave_ld, &weighted[0, 0])
                trace = square = 0
                for i in range(n):
                    row = 0
                    for j in range(i):
                        row += weighted[i, j] * weighted[j, i]
                    trace += weighted[i, i]
                    square += 2 * row + weighted[i, i] * weighted[i, i]
                totals[h, 0] += trace
                totals[h, 1] += 2 * alpha * trace + square

                weigh(view, t, n, m, theta, &f[0, 0], ld, &p[0, 0])
                view.simd.multiply(n, n, m, &gram[0, 0], wave_ld, 1, &p[0, 0], ld, &q[0, 0], ld,
                                   OVERWRITE)
                if alpha != 0:
                    view.simd.mix(n, m, ld, 1, &q[0, 0], 2 * alpha, &f[0, 0], &q[0, 0])
                add_product(view, places, n, &f[0, 0], &p[0, 0], ld, &strip[0], &sums[h, 0, 0, 0])
                add_product(view, places, n, &p[0, 0], &q[0, 0], ld, &strip[0], &sums[h, 1, 0, 0])
