"""The traces behind the degrees of freedom, under errors with a cluster effect or unequal rows.

The notation is that of window.pyx. `forms.pyx` has the quicker case of independent, equal rows.
"""

from .simd cimport size
from .window cimport Form, Window

import numpy as np

from .simd import aligned_zeros


cdef double inner_product(Window view, size w, const double* u, const double* v) noexcept nogil:
    cdef size i, j
    cdef double total = 0
    for i in range(view.r):
        for j in range(i * view.ld, i * view.ld + w):
            total += u[j] * v[j]
    return total


cdef double contract(Window view, const Form* form, size first, size w, const double* v,
                     double* sums) noexcept nogil:
    """For v = X[B, a][:, first:first + w], those columns' part of tr X(BΘB' + ba')."""
    cdef size i, j, waves = min(w, view.t - first) if form.shared != 0 else 0
    cdef double total = 0
    if waves > 0:
        view.to_waves(waves, v, sums)
        for i in range(view.t):
            for j in range(waves):
                total += form.wave_cov[i * view.t + first + j] * sums[i * view.ld + j]
        total *= form.shared
    if form.own != NULL and first + w > view.t:
        for i in range(view.r):
            total += form.own[2 * i + 1] * v[i * view.ld + w - 1]
    return total


def add_traces(Window view, size start, size stop, const double[:] omega, const double[:] sigma2,
               const double[:, :, ::1] wave_cov, const double[:, :] left, const double[:, :] right,
               double tau2, double[:, :, :, ::1] sums, double[:, ::1] totals):
    """For Σ = D + τ²BB' and each form A = (ab' + ba')/2 + ω(σ²D + BΛB').

    The columns of `left` and `right` are the a and b. A form's `totals` get Σ tr AΣ and
    Σ tr (AΣ)², but for the terms in D alone. Its `sums` get ΣC'XC for X = A, AΣA, ΣA, ΣAΣ and
    ΣAΣA.
    """
    cdef double[:, :, ::1] work = aligned_zeros(5, view.spare.shape[1], view.ld)
    cdef double[:, ::1] local = np.empty((1, view.most_waves * view.most_waves))
    cdef double[:, ::1] own = np.empty((view.most_rows, 2))
    cdef double* v = &work[0, 0, 0]
    cdef double* x = &work[1, 0, 0]
    cdef double* y = &work[2, 0, 0]
    cdef double* u = &work[3, 0, 0]
    cdef double* spare = &work[4, 0, 0]
    cdef bint has_own = left is not None, shared = wave_cov is not None
    cdef Form sigma = Form(1, tau2, NULL, NULL), alone = Form(1, 0, NULL, NULL)
    cdef Form doubled = Form(2, tau2, NULL, NULL), form, wider
    cdef size c, h, i, first, w
    cdef double second, fourth
    with nogil:
        for c in range(start, stop):
            view.look_at(c)
            # tr DΣ and tr (DΣ)², less tr D² and tr D⁴
            second = 0
            fourth = 0
            first = 0
            while first < view.t and tau2 != 0 and shared:
                w = min(view.ld, view.t - first)
                view.wave_block(first, w, v)
                view.apply(w, &alone, v, x)
                view.apply(w, &doubled, x, y)
                second += tau2 * inner_product(view, w, v, x)
                fourth += tau2 * inner_product(view, w, x, y)
                first += w
            for h in range(totals.shape[0]):
                form = Form(0, 0, NULL, NULL)
                if shared:
                    form.sigma2 = omega[c] * sigma2[h]
                    form.shared = omega[c]
                    form.wave_cov = view.among_waves(&wave_cov[h, 0, 0], &local[0, 0])
                if has_own:
                    form.own = &own[0, 0]
                    for i in range(view.r):
                        own[i, 0] = left[view.first + i, h]
                        own[i, 1] = right[view.first + i, h]
                # With A = αD + L, tr (AΣ)² = α² tr (DΣ)² + tr LΣ(A + αD)Σ.
                wider = form
                wider.sigma2 *= 2
                totals[h, 0] += form.sigma2 * second
                totals[h, 1] += form.sigma2 * form.sigma2 * fourth
                first = 0 if shared else view.t
                while first < view.t + has_own:
                    w = min(view.ld, view.t + has_own - first)
                    view.wave_block(first, w, v)
                    for i in range(view.r if first + w > view.t else 0):
                        v[i * view.ld + w - 1] = own[i, 0]
                    view.apply(w, &sigma, v, x)
                    totals[h, 0] += contract(view, &form, first, w, x, spare)
                    view.apply(w, &wider, x, y)
                    view.apply(w, &sigma, y, x)
                    totals[h, 1] += contract(view, &form, first, w, x, spare)
                    first += w
                first = 0
                while first < view.m:
                    w = min(view.ld, view.m - first)
                    view.column_block(first, w, v)
                    view.apply(w, &form, v, x)
                    view.add_columns(first, w, x, &sums[h, 0, 0, 0])
                    view.apply(w, &sigma, x, y)
                    view.add_columns(first, w, y, &sums[h, 2, 0, 0])
                    view.apply(w, &form, y, u)
                    view.apply(w, &sigma, u, x)
                    view.add_columns(first, w, x, &sums[h, 4, 0, 0])
                    view.apply(w, &sigma, v, x)
                    view.apply(w, &form, x, y)
                    view.apply(w, &sigma, y, x)
                    view.add_columns(first, w, x, &sums[h, 3, 0, 0])
                    view.add_columns(first, w, u, &sums[h, 1, 0, 0])
                    first += w
