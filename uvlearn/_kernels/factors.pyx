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
        diagonal[step] = a[step, step]
        beside[step] = v[step + 1]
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
            v_i = v[i]
            work_i = work[i]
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
        gap = 0.5 * (diagonal[high - 1] - diagonal[high])
        x = beside[high - 1] ** 2
        x = diagonal[low] - diagonal[high] + x / (gap + copysign(sqrt(gap * gap + x), gap))
        bulge = beside[low]
        for i in range(low, high):
            length = sqrt(x * x + bulge * bulge)
            if length < 1e-140:
                cos = 1
                sin = 0
            else:
                cos = x / length
                sin = bulge / length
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
                upper = rows[i, j]
                lower = rows[i + 1, j]
                rows[i, j] = cos * upper + sin * lower
                rows[i + 1, j] = cos * lower - sin * upper
    return True


def factor_clusters(size start, size stop, const int64_t[::1] bounds, const double[:, ::1] values,
                    size k, const int64_t[::1] offsets, double[:, ::1] out, double[::1] leverage,
                    size largest):
    """Turn each cluster's rows [z, ι, e] into at most k with F'F = H_c and FF' = diag(λ).

    The new rows are V'[Z_c, ι, e] for orthonormal V that spans Z_c. They come from the
    eigenvectors of H_c or of Z_c Z_c', whichever is smaller. If that is above `largest`, the
    cluster is skipped.
    """
    cdef size width = out.shape[1], c, i, j, n, first, count
    cdef bint tall
    cdef const double* given
    cdef double[:, ::1] copy = aligned_zeros(np.diff(bounds[start:stop + 1]).max(), padded(width))
    cdef double[:, ::1] a = aligned_zeros(k, padded(k)), columns = aligned_zeros(k, padded(k))
    cdef double[:, ::1] rows = aligned_zeros(k, padded(width))
    cdef double[::1] diagonal = np.zeros(k), beside = np.zeros(k), v = np.zeros(k)
    cdef double[::1] work = np.zeros(width)
    cdef double trace, root
    cdef bint converged = True
    with nogil:
        for c in range(start, stop):
            first = offsets[c]
            n = offsets[c + 1] - offsets[c]
            if n == 0 or n > largest:
                continue
            given = &values[bounds[c], 0]
            count = bounds[c + 1] - bounds[c]
            tall = count > k
            if tall:
                for i in range(count):
                    memcpy(&copy[i, 0], given + i * width, width * sizeof(double))
                vector().multiply(k, count, width, given, 1, width, &copy[0, 0], copy.shape[1],
                                  &rows[0, 0], rows.shape[1], OVERWRITE)
                for i in range(k):
                    for j in range(k):
                        a[i, j] = rows[i, j]
                        rows[i, j] = i == j
            else:
                for i in range(n):
                    memcpy(&rows[i, 0], given + i * width, width * sizeof(double))
                    for j in range(k):
                        columns[j, i] = rows[i, j]
                vector().multiply(n, k, n, &rows[0, 0], rows.shape[1], 1, &columns[0, 0],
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
                root = sqrt(leverage[first + i]) if tall else 1
                for j in range(k):
                    out[first + i, j] = rows[i, j] * root
                for j in range(k, width):
                    out[first + i, j] = rows[i, j] / root
    if not converged:
        raise np.linalg.LinAlgError("The eigenvalues of a cluster's leverage did not converge.")
