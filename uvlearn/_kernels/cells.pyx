"""Compressed rows [z, ι, e]: how a large cluster gets them, and sums over them."""

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .simd cimport ADD_UPPER, padded, size, vector

import numpy as np

from .simd import aligned_zeros


cdef bint factor_upper(double[:, ::1] a, size k, size width, double ridge) noexcept nogil:
    """Overwrite [A, b] with [U, U⁻ᵀb], where U'U = A + ridge·I. False if a pivot is too small."""
    cdef size i, j, row
    cdef double pivot, weight
    for i in range(k):
        pivot = a[i, i] + ridge
        if not pivot > ridge / 4:
            return False
        a[i, i] = pivot
        weight = 1 / sqrt(pivot)
        for j in range(i):
            a[i, j] = 0
        for j in range(i, width):
            a[i, j] *= weight
        for row in range(i + 1, k):
            weight = a[i, row]
            for j in range(row, width):
                a[row, j] -= weight * a[i, j]
    return True


def rows_from_grams(grams, const double[:, :] matrix, const double[:] scale, size k,
                    double iota_scale):
    """From each cluster's Gram matrix of [ι, X, Y], what `complete_clusters` takes for one cell.

    `matrix` and `scale` are those of a `Projection`. Returns the Gram matrices of [z, ι, e], the
    rows, their offsets, and each cluster's e'e and ι'e.
    """
    cdef size c, i, j, d = matrix.shape[0], m = scale.shape[0], count = len(grams)
    to_rows_array = np.zeros((d + m, k + 1 + m))
    cdef double[:, ::1] to_rows = to_rows_array
    for i in range(d):
        for j in range(k):
            to_rows[i, j] = matrix[i, j]
        for j in range(m):
            to_rows[i, k + 1 + j] = matrix[i, d + j] * scale[j]
    to_rows[0, k] = iota_scale
    for j in range(m):
        to_rows[d + j, k + 1 + j] = scale[j]
    turned_array = to_rows_array.T @ grams @ to_rows_array

    values_array = np.zeros((count * (k + 1), k + 1 + m))
    totals_array = np.empty((2, count, m))
    cdef const double[:, :, :] turned = turned_array
    cdef double[:, ::1] values = values_array
    cdef double[:, :, ::1] totals = totals_array
    for c in range(count):
        for j in range(k + 1 + m):
            values[c * (k + 1), j] = turned[c, k, j]
        for j in range(m):
            totals[0, c, j] = max(turned[c, k + 1 + j, k + 1 + j], 0)
            totals[1, c, j] = turned[c, k, k + 1 + j]
    offsets = np.arange(0, (count + 1) * (k + 1), k + 1)
    return turned_array, values_array, offsets, totals_array[0], totals_array[1]


def complete_clusters(size start, size stop, const int64_t[::1] clusters,
                      const int64_t[::1] offsets, const double[:, :, :] grams,
                      const double[:, :, :] scores, double[:, ::1] values):
    """Finish clusters[start:stop], whose rows hold Σι·[z, ι, e] of each cell and then k zeros.

    A cell's row is scaled to ι = √Σι². The last k rows get ι = 0 and what varies within cells,
    so that all the rows together have the cluster's `grams` (upper triangles) and `scores`.
    """
    cdef size k = grams.shape[1], width = values.shape[1], ld = padded(width)
    cdef size slot, first, cells, i, j, _attempt
    cdef double[:, ::1] within = aligned_zeros(k + 1, ld), work = aligned_zeros(k + 1, ld)
    cdef double[:, ::1] tile = aligned_zeros(64, ld)
    cdef double scale, trace, ridge
    cdef size done, count
    cdef bint sound = True
    with nogil:
        for slot in range(start, stop):
            first = offsets[clusters[slot]]
            cells = offsets[clusters[slot] + 1] - first - k
            memset(&within[0, 0], 0, k * ld * sizeof(double))
            done = 0
            while done < cells:
                count = min(64, cells - done)
                for i in range(count):
                    scale = values[first + done + i, k]
                    scale = 1 / sqrt(scale) if scale > 0 else 0
                    for j in range(width):
                        values[first + done + i, j] *= scale
                        tile[i, j] = values[first + done + i, j]
                vector().multiply(k, count, width, &tile[0, 0], 1, ld, &tile[0, 0], ld,
                                  &within[0, 0], ld, ADD_UPPER)
                done += count
            trace = 0
            for i in range(k):
                trace += grams[slot, i, i]
                for j in range(i, k):
                    within[i, j] = grams[slot, i, j] - within[i, j]
                within[i, k] = 0
                for j in range(k + 1, width):
                    within[i, j] = scores[slot, i, j - k - 1] - within[i, j]
            if trace < 1e-200:
                continue
            # The ridge is as small as the rounding that is already in the difference allows.
            ridge = 2 * DBL_EPSILON * trace
            for _attempt in range(20):
                memcpy(&work[0, 0], &within[0, 0], k * ld * sizeof(double))
                if factor_upper(work, k, width, ridge):
                    break
                ridge *= 4
            else:
                sound = False
            for i in range(k):
                memcpy(&values[first + cells + i, 0], &work[i, 0], width * sizeof(double))
    if not sound:
        raise ValueError(
            "The rows changed between two reads of the data. "
            "Make the data deterministic, or persist them first."
        )


def cluster_products(const int64_t[::1] offsets, const double[:, :] left,
                     const double[:, :] right):
    """(m, C, q): left_c'right_c for each of the m columns of `left` and each cluster."""
    cdef size q = right.shape[1], c, i, o, a
    out_array = np.zeros((left.shape[1], offsets.shape[0] - 1, q))
    cdef double[:, :, ::1] out = out_array
    cdef double weight
    with nogil:
        for c in range(offsets.shape[0] - 1):
            for o in range(left.shape[1]):
                for i in range(offsets[c], offsets[c + 1]):
                    weight = left[i, o]
                    for a in range(q):
                        out[o, c, a] += weight * right[i, a]
    return out_array


def cluster_squares(const int64_t[::1] offsets, const double[:, :] rows):
    """Each cluster's sum of the squares of all entries."""
    cdef size c, i, a
    out_array = np.empty(offsets.shape[0] - 1)
    cdef double[::1] out = out_array
    cdef double total, row
    with nogil:
        for c in range(out.shape[0]):
            total = 0
            for i in range(offsets[c], offsets[c + 1]):
                row = 0
                for a in range(rows.shape[1]):
                    row += rows[i, a] * rows[i, a]
                total += row
            out[c] = total
    return out_array


def wave_sums(const int64_t[::1] offsets, const int64_t[:] waves, size n_waves,
              const double[:] iota, const double[:, :] rows):
    """(q, C, T): Σι·rows in each cluster and wave, for each of the q columns."""
    cdef size c, i, a
    out_array = np.zeros((rows.shape[1], offsets.shape[0] - 1, n_waves))
    cdef double[:, :, ::1] out = out_array
    with nogil:
        for c in range(offsets.shape[0] - 1):
            for i in range(offsets[c], offsets[c + 1]):
                for a in range(rows.shape[1]):
                    out[a, c, waves[i]] += iota[i] * rows[i, a]
    return out_array
