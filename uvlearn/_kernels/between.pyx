"""Algebra on the cluster sums z_c, and on G = B'MB = diag(n_c) − [z_c'z_d]."""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from .simd cimport ADD, OVERWRITE, Vector, padded, size, vector

import numpy as np
from scipy.linalg.lapack import dsyevd

from .simd import aligned_zeros

cdef enum:
    TILE = 64


def diagonalise_between(double[:, ::1] table, matrix, double scale):
    """Turn the table's rows s into z_c = scale·s·matrix·rotation, in place.

    Returns the rotation of Z that makes T = Σ z_c z_c' diagonal, and that diagonal.
    """
    gram = transform_sums(table, matrix, scale)
    rotation = np.eye(0)
    if len(gram):
        _, rotation, failed = dsyevd(gram)
        if failed:
            raise np.linalg.LinAlgError("The eigenvalues of the cluster sums did not converge.")
    return rotation, transform_sums(table, rotation, 1).diagonal().copy()


cdef transform_sums(double[:, ::1] table, const double[:, :] matrix, double scale):
    """Replace each row s of the table by scale·s·matrix. Returns the new rows' Gram matrix."""
    cdef size i, j, count, start = 0, ld = table.shape[1], rank = matrix.shape[1]
    cdef double[:, ::1] tile = aligned_zeros(TILE, ld)
    cdef double[:, ::1] basis = aligned_zeros(max(matrix.shape[0], 1), ld)
    for i in range(matrix.shape[0]):
        for j in range(rank):
            basis[i, j] = scale * matrix[i, j]
    gram_array = aligned_zeros(ld, ld)
    cdef double[:, ::1] gram = gram_array
    cdef const Vector* simd = vector()
    with nogil:
        while start < table.shape[0]:
            count = min(TILE, table.shape[0] - start)
            simd.multiply(count, basis.shape[0], ld, &table[start, 0], ld, 1, &basis[0, 0], ld,
                          &tile[0, 0], ld, OVERWRITE)
            simd.multiply(rank, count, ld, &tile[0, 0], 1, ld, &tile[0, 0], ld, &gram[0, 0], ld,
                          ADD)
            memcpy(&table[start, 0], &tile[0, 0], count * ld * sizeof(double))
            start += count
    return gram_array[:rank, :rank]


def trace_powers(table, mass, between):
    """tr Gʲ for j = 1..4. Also completes the table with n_c, G_cc and (G²)_cc.

    G = D − UΣU' is diagonal plus low rank. For a cluster that the regressors mostly explain,
    n_c⁴ would cancel and take the small clusters' digits with it. There are fewer than 2k
    such heavy clusters, so their block of G goes into Σ whole, and their part of D is zero.
    """
    heavy, diagonal, light = describe_clusters(table, mass, between)
    cdef size count = len(heavy), rank = len(between)
    if not count:
        moments = np.ascontiguousarray(light)
        return power_traces(diagonal, moments, moments[0].dot(moments[0]))
    # With M_j = Σ U'DʲU, where U'DʲU is Σ n_cʲ z_c z_c' beside an identity or zero block.
    z = table[heavy, :rank]
    moments = np.zeros((4, count + rank, count + rank))
    moments[:, count:, count:] = light
    moments[:, :count, count:] = z @ light
    moments[0, :count, :count] = z @ z.T - np.diag(mass[heavy])
    moments[0, count:, :count] = z.T
    return power_traces(diagonal, moments, moments[0].dot(moments[0]))


cdef describe_clusters(double[:, ::1] table, const double[::1] mass, const double[::1] between):
    """Write n_c, G_cc and (G²)_cc after each z_c, and sum powers of n_c over light clusters.

    A cluster is heavy if z_c'z_c > n_c/2. Returns their places, and for j = 0..4 the light
    clusters' Σ n_cʲ and, up to j = 3, Σ n_cʲ z_c z_c'.
    """
    cdef size k = between.shape[0], width = padded(k), last = table.shape[1] - 1
    cdef size c, a, j, count, start = 0
    heavy_array = np.zeros(table.shape[0], np.bool_)
    totals_array = np.zeros(5)
    grams_array = aligned_zeros(width, 4, width)
    cdef uint8_t[::1] heavy = heavy_array.view(np.uint8)
    cdef double[::1] totals = totals_array
    cdef double[:, :, ::1] grams = grams_array, tile = aligned_zeros(TILE, 4, width)
    cdef double n, zz, ztz, power
    with nogil:
        while start < table.shape[0]:
            count = min(TILE, table.shape[0] - start)
            for c in range(start, start + count):
                n = mass[c]
                zz = 0
                ztz = 0
                for a in range(k):
                    zz += table[c, a] * table[c, a]
                    ztz += table[c, a] * table[c, a] * between[a]
                table[c, last - 2] = n
                table[c, last - 1] = n - zz
                table[c, last] = (n - zz) * (n - zz) + (ztz - zz * zz)
                heavy[c] = 2 * zz > n
                power = not heavy[c]
                for j in range(4):
                    totals[j] += power
                    for a in range(k):
                        tile[c - start, j, a] = power * table[c, a]
                    power *= n
                totals[4] += power
            vector().multiply(k, count, 4 * width, &tile[0, 0, 0], 1, 4 * width, &tile[0, 0, 0],
                              4 * width, &grams[0, 0, 0], 4 * width, ADD)
            start += count
    return heavy_array.nonzero()[0], totals_array, grams_array[:k, :, :k].transpose(1, 0, 2)


cdef double trace(const double[:, ::1] a) noexcept nogil:
    cdef size i
    cdef double total = 0
    for i in range(a.shape[0]):
        total += a[i, i]
    return total


cdef double product_trace(const double[:, ::1] a, const double[:, ::1] b) noexcept nogil:
    cdef size i, j
    cdef double total = 0
    for i in range(a.shape[0]):
        for j in range(a.shape[0]):
            total += a[i, j] * b[j, i]
    return total


cdef power_traces(const double[::1] diagonal, const double[:, :, ::1] m,
                  const double[:, ::1] square):
    """tr (D − UΣU')ʲ for j = 1..4, from diagonal[j] = tr Dʲ, m[j] = ΣU'DʲU and m[0]²."""
    return (
        diagonal[1] - trace(m[0]),
        diagonal[2] - 2 * trace(m[1]) + trace(square),
        diagonal[3] + 3 * (product_trace(m[1], m[0]) - trace(m[2])) - product_trace(square, m[0]),
        diagonal[4] + 4 * (product_trace(m[2], m[0]) - trace(m[3]) - product_trace(m[1], square))
        + 2 * product_trace(m[1], m[1]) + product_trace(square, square),
    )


def common_traces(const double[:, :] both, const double[:] between, const double[:, :] inverse,
                  const double[:] g):
    """UV1's p, q, T₀, T₁ and T₂, for each elementwise product of two contrasts in `both`.

    A = r₁I + r₂BB', so every trace is a combination of tr M = g[0] and tr Gʲ = g[j].
    """
    out_array = np.empty((both.shape[0], 5))
    cdef double[:, ::1] out = out_array
    cdef size s, a, j
    cdef double plain, shared, r1, r2
    for s in range(both.shape[0]):
        plain = shared = 0
        for a in range(both.shape[1]):
            plain += both[s, a]
            shared += both[s, a] * between[a]
        r1 = inverse[0, 0] * plain + inverse[0, 1] * shared
        r2 = inverse[1, 0] * plain + inverse[1, 1] * shared
        for j in range(2):
            out[s, j] = r1 * g[j] + r2 * g[j + 1]
        for j in range(3):
            out[s, 2 + j] = r1 * r1 * g[j] + 2 * r1 * r2 * g[j + 1] + r2 * r2 * g[j + 2]
    return out_array
