"""Stacks of symmetric matrices, whole and packed as `packed.py` describes."""

from libc.math cimport sqrt

from .simd cimport size, vector

import numpy as np


def symmetrise(double[:, :, :] matrices, double factor):
    """Replace each matrix by `factor` times its sum with its transpose. Rows are contiguous."""
    cdef size i, ld = matrices.strides[1] // <size>sizeof(double)
    with nogil:
        for i in range(matrices.shape[0] if matrices.shape[1] else 0):
            vector().symmetrise(matrices.shape[1], factor, &matrices[i, 0, 0], ld)


def add_multiples(const double[:] factors, const double[:, :, ::1] blocks, double[:, :, :, :] out):
    """out[i] += factors[i]·blocks. Rows are contiguous."""
    cdef size i, b, s, t, k = blocks.shape[1]
    cdef double* row
    with nogil:
        for i in range(out.shape[0]):
            for b in range(blocks.shape[0]):
                for s in range(k):
                    row = &out[i, b, s, 0]
                    for t in range(k):
                        row[t] += factors[i] * blocks[b, s, t]


def pack_stack(const double[:, :, :] matrices):
    cdef size i, s, t, place, k = matrices.shape[1]
    cdef double half_root = sqrt(0.5)
    found = np.empty((matrices.shape[0], k * (k + 1) // 2))
    cdef double[:, ::1] out = found
    with nogil:
        for i in range(out.shape[0]):
            place = 0
            for s in range(k):
                out[i, place] = matrices[i, s, s]
                for t in range(s + 1, k):
                    out[i, place + t - s] = half_root * (matrices[i, s, t] + matrices[i, t, s])
                place += k - s
    return found


def unpack_stack(const double[:, :] vectors, size k):
    cdef size i, s, t, place
    cdef double half_root = sqrt(0.5)
    found = np.empty((vectors.shape[0], k, k))
    cdef double[:, :, ::1] out = found
    with nogil:
        for i in range(out.shape[0]):
            place = 0
            for s in range(k):
                out[i, s, s] = vectors[i, place]
                for t in range(s + 1, k):
                    out[i, s, t] = out[i, t, s] = half_root * vectors[i, place + t - s]
                place += k - s
    return found
