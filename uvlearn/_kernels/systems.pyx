"""The terms of the linear systems behind UV2, UV3 and the panel estimator.

Symmetric k x k matrices are packed as their upper triangles, row by row.
"""

from libc.math cimport ceil, log, sqrt
from libc.stdint cimport int64_t

from .cluster cimport load_factor, packed_scale, pair_weight, product, within_gram
from .simd cimport ADD, padded, size, vector

import numpy as np

from .simd import aligned_zeros


def effect_rows(size start, size stop, const int64_t[::1] offsets, const double[:, :] z,
                const double[:, :] means, const double[::1] within_scale, double[:, :, ::1] out):
    """UV2: out[c − start] packs Z'DZ for the cluster's within and between components D.

    These are within_scale·(H_c − ζζ') and ζζ', with ζ = z_c/√n_c a row of `means`.
    """
    cdef size k = z.shape[1], ld = padded(k), c, a, b
    cdef double[:, ::1] tile = aligned_zeros(64, ld), within = aligned_zeros(k, ld)
    cdef double[::1] mean = aligned_zeros(ld)
    cdef double* first
    cdef double* second
    cdef double scale
    with nogil:
        for c in range(start, stop):
            for a in range(k):
                mean[a] = means[c, a]
            within_gram(z, offsets[c], offsets[c + 1], mean, tile, within)
            first = &out[c - start, 0, 0]
            second = &out[c - start, 1, 0]
            scale = within_scale[c]
            for a in range(k):
                first[0] = scale * within[a, a]
                second[0] = mean[a] * mean[a]
                for b in range(a + 1, k):
                    first[b - a] = sqrt(2) * scale * within[a, b]
                    second[b - a] = sqrt(2) * mean[a] * mean[b]
                first = first + k - a
                second = second + k - a


cdef void pack_gram(size n, const double[:, ::1] rows, const double[:, ::1] columns,
                    const double[::1] weights, double[:, ::1] scaled, double[:, ::1] gram,
                    double[::1] out) noexcept nogil:
    """out = the upper triangle of F' diag(weights) F, unscaled."""
    cdef size i, a, b, at = 0, k = columns.shape[0]
    for i in range(n):
        for a in range(k):
            scaled[i, a] = weights[i] * rows[i, a]
    product(k, n, k, columns, scaled, gram)
    for a in range(k):
        for b in range(a, k):
            out[at] = gram[a, b]
            at += 1


def operator_rows(size start, size stop, const int64_t[::1] offsets, const double[:, :] factor,
                  const double[::1] leverage, double margin, double saturated,
                  double[:, ::1] left, double[:, ::1] right):
    """UV3: rows with Σ left ⊗ right = Σ_c S_c⁻¹(H_c ⊗ H_c), for as many clusters as fit.

    Returns the next cluster and the number of rows. In general a cluster gives one row per
    direction: f_i f_i' and Σ_j f_j f_j'/(1 − λ_i − λ_j). For small λ a few rows suffice, as
    1/(1 − λ_i − λ_j) = Σ_m (t_i t_j)ᵐ/((1 − λ_i)(1 − λ_j)) with t = λ/(1 − λ).
    """
    cdef size k = factor.shape[1], ld = padded(k), c = start, used = 0
    cdef size n, first, terms, i, j, a, b, at
    cdef double[:, ::1] rows = aligned_zeros(k, ld), columns = aligned_zeros(k, ld)
    cdef double[:, ::1] scaled = aligned_zeros(k, ld), gram = aligned_zeros(k, ld)
    cdef double[::1] weights = np.zeros(k)
    cdef double largest
    with nogil:
        while c < stop and used + k <= left.shape[0]:
            first = offsets[c]
            n = offsets[c + 1] - offsets[c]
            c += 1
            load_factor(factor, first, n, rows, columns)
            largest = 1e-30
            for i in range(n):
                largest = max(largest, leverage[first + i])
            terms = n
            if largest < 0.4:
                terms = <size>ceil(log(1e-17) / (2 * log(largest / (1 - largest))))
            if terms < n:
                for i in range(n):
                    weights[i] = 1 / (1 - leverage[first + i])
                for _ in range(terms):
                    pack_gram(n, rows, columns, weights, scaled, gram, left[used])
                    for at in range(left.shape[1]):
                        right[used, at] = left[used, at]
                    for i in range(n):
                        weights[i] *= leverage[first + i] / (1 - leverage[first + i])
                    used += 1
                continue
            for i in range(n):
                at = 0
                for a in range(k):
                    for b in range(a, k):
                        left[used, at] = rows[i, a] * rows[i, b]
                        at += 1
                for j in range(n):
                    weights[j] = pair_weight(leverage[first + i], leverage[first + j], margin,
                                             saturated)
                pack_gram(n, rows, columns, weights, scaled, gram, right[used])
                used += 1
    return c, used


def add_corrected_scores(size start, size stop, const int64_t[::1] offsets,
                         const double[:, :] factor, const double[::1] leverage,
                         const double[:, :] residuals, double margin, double saturated,
                         double[:, :, ::1] out):
    """UV3: out[o] += S_c⁻¹(u_c u_c') = F'[e_i e_j/(1 − λ_i − λ_j)]F for each outcome o."""
    cdef size k = factor.shape[1], ld = padded(k), c, n, first, i, j, o
    cdef double[:, ::1] weights = aligned_zeros(k, ld), scaled = aligned_zeros(k, ld)
    cdef double[:, ::1] half = aligned_zeros(k, ld)
    with nogil:
        for c in range(start, stop):
            first = offsets[c]
            n = offsets[c + 1] - offsets[c]
            for i in range(n):
                for j in range(n):
                    weights[i, j] = pair_weight(leverage[first + i], leverage[first + j], margin,
                                                saturated)
            for o in range(residuals.shape[1]):
                for i in range(n):
                    for j in range(k):
                        scaled[i, j] = residuals[first + i, o] * factor[first + i, j]
                product(n, n, k, weights, scaled, half)
                vector().multiply(k, n, ld, &scaled[0, 0], 1, ld, &half[0, 0], ld,
                                  &out[o, 0, 0], ld, ADD)


def symmetric_kron(size start, size stop, const double[:, ::1] outer,
                   const int64_t[:, ::1] place, double[:, ::1] out):
    """Rows of the packed operator Y ↦ Σ (AYB + BYA)/2, from `outer` = Σ triu(A) triu(B)'.

    Fills the rows of the pairs (a, b) with start ≤ a < stop. `place` locates a pair.
    """
    cdef size k = place.shape[0], a, b, c, d
    cdef double scale
    with nogil:
        for a in range(start, stop):
            for b in range(a, k):
                scale = 0.25 * packed_scale(a, b)
                for c in range(k):
                    for d in range(c, k):
                        out[place[a, b], place[c, d]] = scale * packed_scale(c, d) * (
                            outer[place[a, c], place[b, d]] + outer[place[b, c], place[a, d]]
                            + outer[place[b, d], place[a, c]] + outer[place[a, d], place[b, c]])


def unit_projectors(const double[:, ::1] iota, const int64_t[:, ::1] level, bint demean):
    """Panel: the upper triangle of each unit's J, unscaled. Unobserved waves have ι = 0.

    J marks the observed waves. With `demean`, it also projects ι out of each level.
    """
    cdef size waves = iota.shape[1], unit, s, t, at
    out_array = np.zeros((iota.shape[0], waves * (waves + 1) // 2))
    cdef double[:, ::1] out = out_array
    cdef double mass
    with nogil:
        for unit in range(iota.shape[0]):
            at = 0
            for s in range(waves):
                if iota[unit, s] > 0:
                    out[unit, at] = 1
                if iota[unit, s] > 0 and demean:
                    mass = 0
                    for t in range(waves):
                        if level[unit, t] == level[unit, s]:
                            mass += iota[unit, t] * iota[unit, t]
                    for t in range(s, waves):
                        if level[unit, t] == level[unit, s]:
                            out[unit, at + t - s] -= iota[unit, s] * iota[unit, t] / mass
                at += waves - s
    return out_array
