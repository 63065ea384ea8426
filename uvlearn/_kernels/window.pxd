cimport cython
from libc.stdint cimport int64_t

from .simd cimport Vector, size


cdef struct Form:
    # J(σ²D + shared·BΘB')J on one cluster.
    double sigma2, shared
    const double* wave_cov  # Θ on the cluster's own waves, or NULL for I


@cython.final
cdef class Window:
    cdef const int64_t[::1] offsets, wave_start, wave_list, level_start, column_start, column_list
    cdef const int64_t[::1] inner_start, inner_inverse_start, blocks, order
    cdef const int64_t[:, ::1] wave_of, level_of, inner_of, column_of
    cdef const double[:, ::1] values, level_entries, inner_entries, column_entries
    cdef const double[::1] iotas, row_variances, inner_inverses
    cdef const Vector* simd
    cdef size k, n_waves, n_columns, n_factors, most_rows, most_waves, most_columns, ld
    cdef bint unequal
    # The cluster in view: its block and first row, and its numbers of rows, waves, columns and
    # levels.
    cdef size block, first, r, t, m, levels, inner_levels
    cdef const double* inner_inverse
    cdef const double* z
    cdef const double* iota
    cdef const int64_t* waves
    cdef int64_t[::1] columns, count_up
    cdef double[:, :, ::1] spare

    cdef void look_at(self, size c) noexcept nogil
    cdef size count_alike(self, size start, size stop) noexcept nogil
    cdef const double* among_columns(self, const double* matrix, double* out) noexcept nogil
    cdef const double* among_waves(self, const double* matrix, double* out) noexcept nogil
    cdef void read(self, const double[:, :] rows, size first, size w, double* out) noexcept nogil
    cdef void write(self, const double* v, size first, size w, double[:, :] rows) noexcept nogil
    cdef void column_block(self, size first, size w, double* out) noexcept nogil
    cdef void wave_block(self, size first, size w, double* out) noexcept nogil
    cdef void sweep(self, size w, double* v) noexcept nogil
    cdef void sweep_levels(self, size w, double* v) noexcept nogil
    cdef void to_columns(self, size w, const double* v, double* out) noexcept nogil
    cdef void from_columns(self, size w, const double* u, double* out, int mode) noexcept nogil
    cdef void to_waves(self, size w, const double* v, double* out) noexcept nogil
    cdef void apply(self, size w, const Form* form, const double* v, double* out) noexcept nogil
    cdef void add_columns(self, size first, size w, const double* v, double* out) noexcept nogil
    cdef void add_waves(self, size first, size w, double scale, const double* sums,
                        double* out) noexcept nogil


@cython.final
cdef class Rows:
    cdef Window view
    cdef const double[:, :] given
    cdef const double[:, :, :] coefficients
    cdef const double[:, ::1] stretch
    cdef double[:, :, ::1] work
    cdef double[::1] local
    cdef size count
    cdef bint is_given, is_stretched, has_levels, stretches_levels

    cdef void read(self, size first, size w, double* out) noexcept nogil
    cdef void combine(self, bint with_levels, size w, const double* u, double* out,
                      int mode) noexcept nogil
