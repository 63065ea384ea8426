"""Each cluster's H_c = Z_c'Z_c as a factor with orthogonal rows."""

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .simd cimport OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros


cdef void reflect(double[:, ::1] matrix, size first, size end, size left, size right,
                  const double[::1] v, double[::1] work) noexcept nogil:
    """Apply I − vv' to rows first..end of the matrix, in columns left..right."""
    cdef size i, j
    cdef double weight
    for j in range(left, right):
        work[j] = 0
    for i in range(first, end):
        weight = v[i]
        for j in range(left, right):
            work[j] += weight * matrix[i, j]
    for i in range(first, end):
        weight = v[i]
        for j in range(left, right):
            matrix[i, j] -= weight * work[j]


cdef void tridiagonalise(double[:, ::1] a, size n, double[:, ::1] rows, size width,
                         double[::1] diagonal, double[::1] beside, double[::1] v,
                         double[::1] work) noexcept nogil:
    """Householder's reduction of the symmetric a. Each reflection also acts on `rows`."""
    cdef size step, i, j
    cdef double norm, scale, inner, v_i, work_i
    for step in range(n - 1):
        norm = 0
        for j in range(step + 1, n):
            v[j] = a[step, j]
            norm += v[j] * v[j]
        diagonal[step], beside[step] = a[step, step], v[step + 1]
        if step == n - 2 or norm < DBL_EPSILON ** 4:
            continue
        beside[step] = -copysign(sqrt(norm), v[step + 1])
        scale = 1 / sqrt(norm - beside[step] * v[step + 1])
        v[step + 1] -= beside[step]
        for j in range(step + 1, n):
            v[j] *= scale
            work[j] = 0
        # With v'v = 2 and w = av − (v'av/2)v, the reflected matrix is a − vw' − wv'.
        for i in range(step + 1, n):
            v_i = v[i]
            for j in range(step + 1, n):
                work[j] += v_i * a[i, j]
        inner = 0
        for j in range(step + 1, n):
            inner += v[j] * work[j]
        for j in range(step + 1, n):
            work[j] -= 0.5 * inner * v[j]
        for i in range(step + 1, n):
            v_i, work_i = v[i], work[i]
            for j in range(step + 1, n):
                a[i, j] -= v_i * work[j] + work_i * v[j]
        reflect(rows, step + 1, n, 0, width, v, work)
    diagonal[n - 1] = a[n - 1, n - 1]


cdef bint diagonalise(size n, double[:, ::1] rows, size width, double[::1] diagonal,
                      double[::1] beside) noexcept nogil:
    """Implicit QR steps with Wilkinson's shift on a tridiagonal matrix of trace 1.

    Each rotation also acts on `rows`. False if the steps did not converge.
    """
    cdef size low, i, j, high = n - 1, steps = 0
    cdef double gap, x, bulge, length, cos, sin, moved, upper, lower
    cdef double negligible = DBL_EPSILON / (4 * n)
    while high > 0:
        low = high
        while low > 0 and fabs(beside[low - 1]) > negligible + 0.5 * DBL_EPSILON * diagonal[low]:
            low -= 1
        if low == high:
            high -= 1
            continue
        steps += 1
        if steps > 100 * n:
            return False
        gap, x = 0.5 * (diagonal[high - 1] - diagonal[high]), beside[high - 1] ** 2
        x = diagonal[low] - diagonal[high] + x / (gap + copysign(sqrt(gap * gap + x), gap))
        bulge = beside[low]
        for i in range(low, high):
            length = sqrt(x * x + bulge * bulge)
            if length < 1e-140:
                cos, sin = 1, 0
            else:
                cos, sin = x / length, bulge / length
            if i > low:
                beside[i - 1] = length
            gap = sin * (diagonal[i + 1] - diagonal[i]) + 2 * cos * beside[i]
            moved = sin * gap
            diagonal[i] += moved
            diagonal[i + 1] -= moved
            x = beside[i] = cos * gap - beside[i]
            if i + 1 < high:
                bulge = sin * beside[i + 1]
                beside[i + 1] *= cos
            for j in range(width):
                upper, lower = rows[i, j], rows[i + 1, j]
                rows[i, j] = cos * upper + sin * lower
                rows[i + 1, j] = cos * lower - sin * upper
    return True


def factor_clusters(size start, size stop, const int64_t[::1] offsets, const int64_t[::1] slots,
                    const double[:, :, ::1] grams, const double[:, :, :] scores,
                    const double[:, :] sums, const double[:, ::1] thin,
                    const int64_t[::1] thin_order, const int64_t[::1] thin_start,
                    double[:, ::1] out, double[::1] leverage):
    """Compress each cluster to at most k rows [f, ι, e], with F'F = H_c and FF' = diag(λ).

    The new rows are V'[Z_c, ι, e] for orthonormal V that spans Z_c. A cluster with a slot has
    only its sums, and gets them from the eigenvectors of H_c. Any other has its few rows in
    `thin`, and gets them from the eigenvectors of Z_c Z_c'.
    """
    cdef size k = sums.shape[1], width = out.shape[1], c, i, j, n, slot, first
    cdef double[:, ::1] a = aligned_zeros(k, padded(k)), columns = aligned_zeros(k, padded(k))
    cdef double[:, ::1] rows = aligned_zeros(k, padded(width))
    cdef double[::1] diagonal = np.zeros(k), beside = np.zeros(k), v = np.zeros(k)
    cdef double[::1] work = np.zeros(width)
    cdef double trace, root
    cdef bint converged = True
    with nogil:
        for c in range(start, stop):
            first, n, slot = offsets[c], offsets[c + 1] - offsets[c], slots[c]
            if n == 0:
                continue
            if slot >= 0:
                for i in range(k):
                    for j in range(k):
                        a[i, j] = grams[slot, min(i, j), max(i, j)]
                        rows[i, j] = i == j
                    rows[i, k] = sums[c, i]
                    for j in range(k + 1, width):
                        rows[i, j] = scores[slot, i, j - k - 1]
            else:
                for i in range(n):
                    memcpy(&rows[i, 0], &thin[thin_order[thin_start[c] + i], 0],
                           width * sizeof(double))
                for i in range(n):
                    for j in range(k):
                        columns[j, i] = rows[i, j]
                vector().multiply(n, k, padded(n), &rows[0, 0], rows.shape[1], 1, &columns[0, 0],
                                  columns.shape[1], &a[0, 0], a.shape[1], OVERWRITE)
            trace = 0
            for i in range(n):
                trace += a[i, i]
            if trace < 1e-200:
                continue
            root = 1 / trace
            for i in range(n):
                for j in range(n):
                    a[i, j] *= root
            tridiagonalise(a, n, rows, width, diagonal, beside, v, work)
            converged &= diagonalise(n, rows, width, diagonal, beside)
            for i in range(n):
                # The floor keeps F'e = u_c exact where an eigenvalue is lost in rounding.
                leverage[first + i] = trace * max(diagonal[i], 1e-18)
                root = sqrt(leverage[first + i]) if slot >= 0 else 1
                for j in range(k):
                    out[first + i, j] = rows[i, j] * root
                for j in range(k, width):
                    out[first + i, j] = rows[i, j] / root
    if not converged:
        raise np.linalg.LinAlgError("The eigenvalues of a cluster's leverage did not converge.")
