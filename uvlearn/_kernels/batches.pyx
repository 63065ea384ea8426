"""Which clusters share a batch, and the fewest vectors that a batch needs."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from .simd cimport ADD, OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros


def cut_runs(const int64_t[::1] order, const int64_t[::1] kinds, const int64_t[::1] start,
             const int64_t[::1] listed, size n_codes, size most):
    """Where to cut the clusters in `order`, so that a run has one kind and at most `most` codes.

    Cluster c has the codes listed[start[c]:start[c + 1]].
    """
    cdef int64_t[::1] last_run = np.full(n_codes, -1, np.int64)
    cdef size place, c, i, new, count = 0, run = 0
    cuts = []
    for place in range(order.shape[0]):
        c = order[place]
        new = 0
        for i in range(start[c], start[c + 1]):
            new += last_run[listed[i]] != run
        if place and (count + new > most or kinds[c] != kinds[order[place - 1]]):
            cuts.append(place)
            run += 1
            count = 0
        for i in range(start[c], start[c + 1]):
            count += last_run[listed[i]] != run
            last_run[listed[i]] = run
    return cuts


def column_spaces(const double[:, :, :] matrices, double rounding):
    """(n, _, b): orthonormal rows that span the columns of each (b, T) matrix, and then zeros.

    Returns None as soon as one matrix needs b of them.
    """
    cdef size b = matrices.shape[1], ld = padded(b), c, i, t, _, rank, most = 0
    found = aligned_zeros(matrices.shape[0], min(b, matrices.shape[2]) + 1, ld)
    cdef double[:, :, ::1] spaces = found
    cdef double[::1] along = np.empty(b)
    cdef double before, after
    cdef double* column
    with nogil:
        for c in range(matrices.shape[0]):
            rank = 0
            for t in range(matrices.shape[2]):
                column = &spaces[c, rank, 0]
                for i in range(b):
                    column[i] = matrices[c, i, t]
                vector().dots(1, 1, b, 1, column, ld, column, ld, &before, 1, OVERWRITE)
                for _ in range(2):  # once more for what rounding leaves
                    vector().dots(1, rank, b, -1, column, ld, &spaces[c, 0, 0], ld, &along[0], 1,
                                  OVERWRITE)
                    vector().multiply(1, rank, b, &along[0], 0, 1, &spaces[c, 0, 0], ld, column, ld,
                                      ADD)
                vector().dots(1, 1, b, 1, column, ld, column, ld, &after, 1, OVERWRITE)
                after = 1 / sqrt(after) if after > rounding * rounding * before else 0
                vector().mix(1, b, ld, after, column, 0, column, column)
                rank += after > 0
                if rank == b:
                    with gil:
                        return None
            most = max(most, rank)
    return found[:, :most, :b]
