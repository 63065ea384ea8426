# What the kernels that work on a cluster's factor F have in common.

from libc.math cimport sqrt

from .simd cimport ADD, OVERWRITE, padded, size, vector


cdef inline void load_factor(const double[:, :] factor, size first, size n,
                             double[:, ::1] rows, double[:, ::1] columns) noexcept nogil:
    """Copy F and F' to padded scratch space."""
    cdef size i, a
    for i in range(n):
        for a in range(factor.shape[1]):
            rows[i, a] = columns[a, i] = factor[first + i, a]


cdef inline void product(size n, size inner, size width, const double[:, ::1] a,
                         const double[:, ::1] b, double[:, ::1] out) noexcept nogil:
    """out[:n, :width] = a[:n, :inner] b[:inner, :width]"""
    vector().multiply(n, inner, padded(width), &a[0, 0], a.shape[1], 1, &b[0, 0], b.shape[1],
                      &out[0, 0], out.shape[1], OVERWRITE)


cdef inline void within_gram(const double[:, :] z, size first, size end, const double[::1] mean,
                             double[:, ::1] tile, double[:, ::1] out) noexcept nogil:
    """out = H_c − ζζ', from the cluster's rows of z. `mean` is ζ = z_c/√n_c, padded."""
    cdef size i, a, count, k = z.shape[1], ld = tile.shape[1]
    for a in range(k):
        tile[0, a] = -mean[a]
    vector().multiply(k, 1, k, &mean[0], 1, 0, &tile[0, 0], ld, &out[0, 0], ld, OVERWRITE)
    while first < end:
        count = min(tile.shape[0], end - first)
        for i in range(count):
            for a in range(k):
                tile[i, a] = z[first + i, a]
        vector().multiply(k, count, k, &tile[0, 0], 1, ld, &tile[0, 0], ld, &out[0, 0], ld, ADD)
        first += count


cdef inline double pair_weight(double first, double second, double margin,
                               double saturated) noexcept nogil:
    """An eigenvalue of S_c⁻¹, or 0 for a pair that is left to the bordered system or dropped."""
    cdef double gap = 1 - (first + second)
    return 1 / gap if gap > margin and max(first, second) <= saturated else 0


cdef inline double packed_scale(size a, size b) noexcept nogil:
    """Off-diagonal entries count twice in a trace, so a packed triangle holds them times √2."""
    return 1 if a == b else sqrt(2)
