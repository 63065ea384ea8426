"""Sums over the clusters of a balanced panel, in the notation of `_engines/balanced.py`."""

from .simd cimport ADD, OVERWRITE, padded, size
from .window cimport Form, Window

from .simd import aligned_zeros


def add_own_expectation(Window view, size start, size stop, const double[:, ::1] rows,
                        const double[:] inner, const double[:] alpha, double sigma2,
                        const double[:, ::1] wave_cov, const double[:, ::1] mean,
                        const double[:, ::1] gram, double[:, ::1] out):
    """Half of Σ a'Ω_cc a, with Ω_cc = αS − zu'S − Suz' + z·gram·z' and u = inner·z − mean.

    `rows` has a, and `out` is padded. Add the transpose.
    """
    cdef size c, first, w, k = view.k, q = rows.shape[1], ld = view.ld
    cdef double[:, :, ::1] work = aligned_zeros(5, view.spare.shape[1], ld)
    cdef double* a = &work[0, 0, 0]
    cdef double* applied = &work[1, 0, 0]
    cdef double* reach = &work[2, 0, 0]
    cdef double* mixed = &work[3, 0, 0]
    cdef double* shared = &work[4, 0, 0]
    cdef Form form = Form(sigma2, 0, NULL)
    if wave_cov is not None:
        form = Form(sigma2, 1, &wave_cov[0, 0])
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            first = 0
            while first < q:
                w = min(ld, q - first)
                view.read(rows, first, w, a)
                view.apply(w, &form, a, applied)
                # mixed = gram·z'a/2 − u'Sa
                view.to_columns(w, a, reach)
                view.simd.multiply(k, k, w, &gram[0, 0], k, 1, reach, ld, mixed, ld, OVERWRITE)
                view.to_columns(w, applied, shared)
                view.simd.mix(k, w, ld, 0.5, mixed, -inner[c], shared, mixed)
                view.simd.multiply(k, view.r, w, &mean[0, 0], 1, k, applied, ld, mixed, ld, ADD)
                # out += a'(αSa/2 + z·mixed)
                view.simd.mix(view.r, w, ld, 0.5 * alpha[c], applied, 0, applied, applied)
                view.from_columns(w, mixed, applied, ADD)
                view.simd.multiply(q, view.r, w, &rows[view.first, 0], 1, q, applied, ld,
                                   &out[0, first], padded(q), ADD)
                first += w
