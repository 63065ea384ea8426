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
                     double stays, double[:, :, :, ::1] by_waves, double[:, :, ::1] by_columns):
    """For `count` contrasts l, or pairs of them, with g = zl, a = own·l and n = C'a.

    `directions` has l in its columns, and then the second of each pair. Up to symmetry, a form's
    `by_waves` get ΣB'gg'B and ΣB'(2CΓn − stays·a)a'B, and its `by_columns` get Σnn'.
    `stays` is below 1 where effects that have no columns take a share of a.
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
                    view.simd.mix(view.r, w, ld, -0.5 * stays, v, 0, v, v)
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


cdef inline void to_both_sides(Window view, size w, double scale, const double* v,
                               const double* metric, double* sums, double* rows, size rows_ld,
                               double* reach, size reach_ld) noexcept nogil:
    """For a block v: `rows` gets scale·v'C, and `reach` gets ΓC'v."""
    view.to_columns(w, v, sums)
    turn(view, view.m, w, scale, sums, rows, rows_ld)
    view.simd.multiply(view.m, view.m, w, metric, view.m, 1, sums, view.ld, reach, reach_ld,
                       OVERWRITE)


cdef void load_waves(Window view, double root, const double* metric, double* v, double* sums,
                     double[:, ::1] f, double[:, ::1] reach,
                     double[:, :, ::1] grams) noexcept nogil:
    """For U = root·JB, the first t rows of `f` become F, and those of `grams` N and K."""
    cdef size w, first = 0, t = view.t, ld = grams.shape[2]
    while first < t:
        w = min(view.ld, t - first)
        view.wave_block(first, w, v)
        to_both_sides(view, w, root, v, metric, sums, &f[first, 0], f.shape[1], &reach[0, first],
                      reach.shape[1])
        view.to_waves(w, v, sums)
        turn(view, t, w, root * root, sums, &grams[0, first, 0], ld)
        first += w
    view.simd.multiply(t, view.m, t, &f[0, 0], f.shape[1], 1, &reach[0, 0], reach.shape[1],
                       &grams[1, 0, 0], ld, OVERWRITE)
    view.simd.mix(t, t, ld, 1, &grams[0, 0, 0], -2 * root, &grams[1, 0, 0], &grams[1, 0, 0])


cdef struct Side:
    # For each column a of a form's own part: a row of U'a and of C'a, and a column of ΓC'a and of
    # FΓC'a. Here U has only the waves.
    double *by_wave
    double *by_column
    double *reach
    double *fitted


cdef void load_side(Window view, const double[:, :] own, size t, double root, const double* metric,
                    double* v, double* sums, const double[:, ::1] f, Side side,
                    size wave_ld) noexcept nogil:
    cdef size w, first = 0, count = own.shape[1], ld = f.shape[1], wide = padded(count)
    while first < count:
        w = min(view.ld, count - first)
        view.read(own, first, w, v)
        to_both_sides(view, w, 1, v, metric, sums, side.by_column + first * ld, ld,
                      side.reach + first, wide)
        if t:
            view.to_waves(w, v, sums)
            turn(view, t, w, root, sums, side.by_wave + first * wave_ld, wave_ld)
        first += w
    view.simd.multiply(t, view.m, count, &f[0, 0], ld, 1, side.reach, wide, side.fitted, wide,
                       OVERWRITE)


cdef inline void weigh(Window view, size t, size n, size width, const double* waves,
                       const double* rows, size ld, double* out) noexcept nogil:
    """out = W·rows. W is Θ on the first t rows, and then 1 for aa' or [[0, ½], [½, 0]] for ab'."""
    cdef size i
    if t:
        view.simd.multiply(t, t, width, waves, t, 1, rows, ld, out, ld, OVERWRITE)
    for i in range(t, n):
        view.simd.mix(1, width, ld, 1.0 / (n - t), rows + i * ld, 0, rows + i * ld,
                      out + (t + n - 1 - i) * ld)


def add_plain_traces(Window view, size start, size stop, const double[:] omega,
                     const double[:] sigma2, const double[:, :, ::1] wave_cov,
                     const double[:, :] left, const double[:, :] right, bint pairs,
                     const double[:, ::1] metric, double[:, :, ::1] sums, double[:, ::1] totals):
    """What variances.add_traces gives for Σ = J, but for the terms in J alone.

    A form is A = αJ + UWU', with α = ωσ² and U = [√ω JB, a, b], where b is left out unless
    there are `pairs`. With F = U'C, N = U'U and K = N − 2FΓF', its `totals` get tr WN and
    2α tr WK + tr WKWN, and its `sums` F'WF.
    """
    cdef size count = totals.shape[0], most = view.most_waves + 2, wide = padded(count)
    cdef size wave_ld = padded(most), ld = padded(view.most_columns)
    cdef double[:, :, ::1] work = aligned_zeros(2, view.spare.shape[1], view.ld)
    cdef double[:, ::1] f, weighted_f, reach = aligned_zeros(view.most_columns, wave_ld)
    cdef double[:, :, ::1] grams, weighted
    f, weighted_f = aligned_zeros(2, most, ld)
    grams, weighted = aligned_zeros(2, 2, most, wave_ld)
    cdef double[:, :, ::1] room = aligned_zeros(2, 4, wide * max(wave_ld, ld))
    cdef double[::1] strip = aligned_zeros(STRIP * ld), local = np.empty(most * most)
    cdef double[::1] local_metric = np.empty(view.most_columns * view.most_columns)
    cdef double* v = &work[0, 0, 0]
    cdef double* spare = &work[1, 0, 0]
    cdef const double* theta = NULL
    cdef const double* own_metric
    cdef const double* given
    cdef bint shared = wave_cov is not None
    cdef size c, h, i, j, s, t, n, m, n_sides = 0 if left is None else 1 + pairs
    cdef Side sides[2]
    cdef Places places
    cdef double root, alpha = 0, plain, fitted, trace, square, row
    for s in range(2):
        sides[s] = Side(&room[s, 0, 0], &room[s, 1, 0], &room[s, 2, 0], &room[s, 3, 0])
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            t = view.t * shared
            m = view.m
            root = sqrt(omega[c])
            n = t + n_sides
            places = Places(m, view.n_columns, &view.columns[0])
            own_metric = view.among_columns(&metric[0, 0], &local_metric[0])
            if shared:
                load_waves(view, root, own_metric, v, spare, f, reach, grams)
            if n_sides:
                load_side(view, left, t, root, own_metric, v, spare, f, sides[0], wave_ld)
            if n_sides == 2:
                load_side(view, right, t, root, own_metric, v, spare, f, sides[1], wave_ld)
            for h in range(count):
                if shared:
                    alpha = omega[c] * sigma2[h]
                    theta = view.among_waves(&wave_cov[h, 0, 0], &local[0])
                for s in range(n_sides):
                    given = sides[s].by_column + h * ld
                    view.simd.mix(1, m, ld, 1, given, 0, given, &f[t + s, 0])
                    for i in range(t):
                        enter(grams, t + s, i, sides[s].by_wave[h * wave_ld + i],
                              sides[s].fitted[i * wide + h])
                    for j in range(s + 1):
                        plain = fitted = 0
                        for i in range(view.first, view.first + view.r):
                            plain += (right[i, h] if s else left[i, h]) * (
                                right[i, h] if j else left[i, h])
                        for i in range(m):
                            fitted += given[i] * sides[j].reach[i * wide + h]
                        enter(grams, t + s, t + j, plain, fitted)

                for s in range(2):
                    weigh(view, t, n, n, theta, &grams[s, 0, 0], wave_ld, &weighted[s, 0, 0])
                trace = square = 0
                for i in range(n):
                    row = 2 * alpha * weighted[1, i, i]
                    for j in range(n):
                        row += weighted[1, i, j] * weighted[0, j, i]
                    trace += weighted[0, i, i]
                    square += row
                totals[h, 0] += trace
                totals[h, 1] += square
                weigh(view, t, n, m, theta, &f[0, 0], ld, &weighted_f[0, 0])
                add_product(view, places, n, &f[0, 0], &weighted_f[0, 0], ld, &strip[0],
                            &sums[h, 0, 0])


cdef inline void enter(double[:, :, ::1] grams, size i, size j, double plain,
                       double fitted) noexcept nogil:
    """An entry of N and of K, from those of U'U and FΓF'."""
    grams[0, i, j] = grams[0, j, i] = plain
    grams[1, i, j] = grams[1, j, i] = plain - 2 * fitted
