cimport cython
from libc.stdint cimport int64_t

from .simd cimport PADDING, Vector, prefetch, size

cdef enum:
    TILE = 64
    MAX_FACTORS = 32


@cython.final
cdef class Reader:
    cdef const double[:, :] X, Y
    cdef const double[::1] weights
    cdef const int64_t[::1] clusters, levels
    cdef const double[:, ::1] center, refine
    cdef double[:, ::1] raw, tile
    cdef const Vector* simd
    cdef size design, outcomes, width, capacity, count, n_others
    cdef const double* next_rows
    cdef size next_bytes
    cdef bint weighted, absorbed, refined, consecutive
    cdef int64_t index[TILE]
    cdef int64_t cluster[TILE]
    cdef int64_t level[TILE]
    cdef double iota[TILE]
    cdef object others
    cdef const int64_t* other_levels[MAX_FACTORS]
    cdef const double* other_effects[MAX_FACTORS]
    cdef const double* other_loadings[MAX_FACTORS]  # NULL where all are 1

    cdef size select(self, size start, size stop) noexcept nogil
    cdef void look_ahead(self, size row, size count) noexcept nogil
    cdef void gather(self, const double[:, :] data, size column) noexcept nogil
    cdef void load(self) noexcept nogil
    cdef void prefetch_clusters(self, const double* table, size rows, size ld) noexcept nogil
    cdef void project(self, const double[:, ::1] basis, const double[::1] scale,
                      double[:, ::1] z, double[:, ::1] e) noexcept nogil


cdef inline void prefetch_row(const double* row, size length) noexcept nogil:
    cdef size j
    for j in range(min((length + PADDING - 1) // PADDING, 4)):
        prefetch(row + j * PADDING)
