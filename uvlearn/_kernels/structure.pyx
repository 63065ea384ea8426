"""Sums over clusters for errors with covariance Σ = σ²D + BΛB', in the notation of window.pyx.

The residual maker is M = J − CΓC', with Γ the `metric`. Its sandwich of Σ has, for one cluster,
the block Ω = Σ − ΣCΓC' − CΓC'Σ + CSC', where the `middle` S is Γ(C'ΣC)Γ over all clusters.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .simd cimport ADD, OVERWRITE, size
from .window cimport Form, Rows, Window

import numpy as np

from .simd import aligned_zeros


cdef double[:, :, ::1] blocks(Window view, size count):
    return aligned_zeros(count, view.spare.shape[1], view.ld)


cdef double[:, ::1] squares(size count, size length):
    return np.empty((count, length * length))


cdef inline void times(Window view, size w, const double* matrix, const double* u, double* out,
                       int mode) noexcept nogil:
    view.simd.multiply(view.m, view.m, w, matrix, view.m, 1, u, view.ld, out, view.ld, mode)


def sum_series(Window view, size start, size stop, const double[:, :] rows,
               const double[:, ::1] middle, const double[::1] coefficients,
               const int64_t[:] terms, double[:, :] out):
    """out_c = Σ_j coefficients[j]·(C middle C')ʲ J rows_c, with terms[c] terms."""
    cdef double[:, :, ::1] work = blocks(view, 4)
    cdef double[:, ::1] local = squares(1, view.most_columns)
    cdef double* power = &work[0, 0, 0]
    cdef double* total = &work[1, 0, 0]
    cdef const double* matrix
    cdef size c, j, first, w, ld = view.ld
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            matrix = view.among_columns(&middle[0, 0], &local[0, 0]) if terms[c] > 1 else NULL
            first = 0
            while first < rows.shape[1]:
                w = min(ld, rows.shape[1] - first)
                view.read(rows, first, w, power)
                view.sweep(w, power)
                view.simd.mix(view.r, w, ld, coefficients[0], power, 0, power, total)
                for j in range(1, terms[c]):
                    view.to_columns(w, power, &work[2, 0, 0])
                    times(view, w, matrix, &work[2, 0, 0], &work[3, 0, 0], OVERWRITE)
                    view.from_columns(w, &work[3, 0, 0], power, OVERWRITE)
                    view.simd.mix(view.r, w, ld, 1, total, coefficients[j], power, total)
                view.write(total, first, w, out)
                first += w


def add_column_sums(Window view, size start, size stop, double[:, :] rows, double[:, ::1] out):
    """rows = J rows, in place, and out += C'rows."""
    cdef double[:, :, ::1] work = blocks(view, 2)
    cdef double* block = &work[0, 0, 0]
    cdef double* sums = &work[1, 0, 0]
    cdef size c, i, j, first, w, top
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            top = view.block * view.n_columns
            first = 0
            while first < rows.shape[1]:
                w = min(view.ld, rows.shape[1] - first)
                view.read(rows, first, w, block)
                view.sweep(w, block)
                view.write(block, first, w, rows)
                view.to_columns(w, block, sums)
                for i in range(view.m):
                    for j in range(w):
                        out[top + view.columns[i], first + j] += sums[i * view.ld + j]
                first += w


def add_rows(Window view, size start, size stop, rows, double[:, :] out):
    """out += the `Rows`"""
    cdef Rows source = Rows(view, rows)
    cdef double[:, :, ::1] work = blocks(view, 1)
    cdef size c, i, j, first, w
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            first = 0
            while first < source.count:
                w = min(view.ld, source.count - first)
                source.read(first, w, &work[0, 0, 0])
                for i in range(view.r):
                    for j in range(w):
                        out[view.first + i, first + j] += work[0, i, j]
                first += w


def write_products(Window view, size start, size stop, rows, double[:, :, :] scores,
                   double[:, ::1] squares):
    """For each column a of the `Rows`: e_c'a_c for the first few outcomes, and a_c'a_c.

    `scores` is (outcomes, C, q), and `squares` is (C, q).
    """
    cdef Rows source = Rows(view, rows)
    cdef size c, o, j, first, w, m = scores.shape[0], ld = view.ld
    cdef double[:, :, ::1] work = blocks(view, 1)
    cdef double[:, ::1] sums = aligned_zeros(m + 1, ld)
    cdef double* block = &work[0, 0, 0]
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            first = 0
            while first < source.count:
                w = min(ld, source.count - first)
                source.read(first, w, block)
                view.simd.column_dots(view.r, w, ld, block, block, &sums[m, 0])
                memcpy(&squares[c, first], &sums[m, 0], w * sizeof(double))
                view.simd.multiply(m, view.r, w, view.z + view.k + 1, 1, view.values.shape[1],
                                   block, ld, &sums[0, 0], ld, OVERWRITE)
                for o in range(m):
                    for j in range(w):
                        scores[o, c, first + j] = sums[o, j]
                first += w


def write_columns(Window view, const int64_t[::1] clusters, double[:, :, ::1] out,
                  int64_t[:, ::1] places):
    """C itself, and the places of its columns, for clusters of one shape."""
    cdef double[:, :, ::1] work = blocks(view, 1)
    cdef size h, i, j, first, w
    with nogil:
        for h in range(clusters.shape[0]):
            view.look_at(clusters[h])
            first = 0
            while first < view.m:
                w = min(view.ld, view.m - first)
                view.column_block(first, w, &work[0, 0, 0])
                for j in range(w):
                    places[h, first + j] = view.columns[first + j]
                    for i in range(view.r):
                        out[h, i, first + j] = work[0, i, j]
                first += w


def add_own_expectation(Window view, size start, size stop, rows, const double[:] inner,
                        double sigma2, const double[:, ::1] wave_cov, const double[:, ::1] pull,
                        const double[:, ::1] middle, double[:, ::1] out):
    """Add Σ a_c'Ωa_c to a padded `out`, up to symmetry, for the `Rows` a.

    With n = C'a, that is a'Σa + n'(pull·C'Σa + Sn), where Σ = inner·(σ²D + BΛB') and `pull` is −2Γ.
    Without a `middle`, Σ is J and `pull` is −Γ.
    """
    cdef Rows source = Rows(view, rows)
    cdef size c, i, j, w, ld = view.ld, q = source.count, n_blocks = (q + ld - 1) // ld
    # A block has a, and below it n. `product` has what multiplies those.
    cdef double[:, :, ::1] own = aligned_zeros(n_blocks + 2, view.most_rows + view.most_columns, ld)
    cdef double* product = &own[n_blocks, 0, 0]
    cdef double* reach = &own[n_blocks + 1, 0, 0]
    cdef double[:, ::1] local = squares(2, view.most_columns), waves = squares(1, view.most_waves)
    cdef Form form = Form(0, 0, NULL)
    cdef bint shared = wave_cov is not None, plain = middle is None
    cdef const double* own_pull
    cdef const double* own_middle = NULL
    cdef double* a
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            own_pull = view.among_columns(&pull[0, 0], &local[0, 0])
            if not plain:
                own_middle = view.among_columns(&middle[0, 0], &local[1, 0])
            form.sigma2 = inner[c] * sigma2
            if shared:
                form.shared = inner[c]
                form.wave_cov = view.among_waves(&wave_cov[0, 0], &waves[0, 0])
            for j in range(n_blocks):
                a = &own[j, 0, 0]
                source.read(j * ld, min(ld, q - j * ld), a)
                view.to_columns(min(ld, q - j * ld), a, a + view.r * ld)
            for j in range(n_blocks):
                a = &own[j, 0, 0]
                w = min(ld, q - j * ld)
                if plain:
                    memcpy(product, a, view.r * ld * sizeof(double))
                    times(view, w, own_pull, a + view.r * ld, product + view.r * ld, OVERWRITE)
                else:
                    view.apply(w, &form, a, product)
                    view.to_columns(w, product, reach)
                    times(view, w, own_pull, reach, product + view.r * ld, OVERWRITE)
                    times(view, w, own_middle, a + view.r * ld, product + view.r * ld, ADD)
                for i in range(n_blocks):
                    view.simd.multiply(min(ld, q - i * ld), view.r + view.m, w, &own[i, 0, 0], 1,
                                       ld, product, ld, &out[i * ld, j * ld], out.shape[1], ADD)
