from libc.stdint cimport int64_t

from .simd cimport size


cdef struct Batch:
    # n clusters of one block from place `first` on. Their m columns are p levels and d dense ones.
    size first, n, block, p, d, m, n_waves, most_vectors
    size wave_ld, level_ld, ld
    int64_t* columns  # their places in the block
    int64_t* waves  # the wave of each level
    # Levels in consecutive waves form a run, which is one vector operation.
    size n_runs
    int64_t* runs
    int64_t* lengths
    int64_t* starts  # cluster c has the vectors from starts[c] to starts[c + 1]
    double* mass  # (n, T)
    double* single  # (n, p)
    double* dense  # (n, d, T)
    double* u  # (vectors, T)
    double* r  # the same, and u itself for Σ = J
    double* v  # (vectors, p)
    # For each column of a cluster's nested basis, its product with the m columns before the sweep.
    int64_t* basis_starts
    double* swept


cdef class Batches:
    cdef Batch* parts
    cdef list owned
    cdef readonly size count, n_waves, n_slopes
    cdef readonly object clusters, mass

    cdef void* take(self, size n_bytes) except NULL
    cdef double* doubles(self, size count) except NULL
    cdef Batch* lay_out(self, size j, size n, size block, size p, size d, size n_vectors,
                        bint is_plain) except NULL


cdef void* address(array) except NULL
cdef void find_runs(Batch* batch) noexcept nogil
cdef size narrow(size b, size spanned, size ld, double* rows, double* spare,
                 double* out) noexcept nogil
