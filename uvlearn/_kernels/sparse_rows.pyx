"""Products of sparse rows with matrices in blocks."""

from libc.stdint cimport int64_t

from .simd cimport size

import numpy as np


def sparse_forms(const int64_t[::1] start, const int64_t[::1] columns, const double[::1] values,
                 const double[:, ::1] middle):
    """x·middle·x' for each sparse row x, which has `values` in `columns` from start[i] on.

    A matrix has a square for each block, one below the other. A row lies in one block.
    """
    found = np.zeros(start.shape[0] - 1)
    cdef double[::1] out = found
    cdef size c, i, j, top
    cdef double total
    with nogil:
        for c in range(out.shape[0]):
            for i in range(start[c], start[c + 1]):
                top = columns[i] - columns[i] % middle.shape[1]
                total = 0
                for j in range(start[c], start[c + 1]):
                    total += middle[columns[i], columns[j] - top] * values[j]
                out[c] += values[i] * total
    return found


def add_sparse_outer(const int64_t[::1] start, const int64_t[::1] columns,
                     const double[::1] values, const double[::1] weights, double[:, ::1] out):
    """out += Σ weights·x'x, for those same rows."""
    cdef size c, i, j, top
    with nogil:
        for c in range(weights.shape[0]):
            for i in range(start[c], start[c + 1]):
                top = columns[i] - columns[i] % out.shape[1]
                for j in range(start[c], start[c + 1]):
                    out[columns[i], columns[j] - top] += weights[c] * values[i] * values[j]
