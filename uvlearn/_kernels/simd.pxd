from libc.stdint cimport int64_t


cdef extern from "vector.h" nogil:
    ctypedef Py_ssize_t size

    enum:
        PADDING
        OVERWRITE
        ADD
        ADD_UPPER

    void prefetch(const void*)

    ctypedef struct Vector:
        const char* name
        void (*gather)(size, size, const double*, size, size, const int64_t*, bint, const double*,
                       size, const int64_t*, const double*, double*, size) noexcept nogil
        void (*multiply)(size, size, size, const double*, size, size, const double*, size,
                         double*, size, int) noexcept nogil
        void (*multiply_tile)(size, size, size, size, const double*, size, size, const double*,
                              double*, int, const void*, size) noexcept nogil
        void (*precise_multiply)(size, size, size, const double*, const double*,
                                 double*) noexcept nogil
        void (*add_squares)(size, size, size, const double*, size, double*) noexcept nogil
        void (*column_dots)(size, size, size, const double*, const double*, double*) noexcept nogil
        void (*scatter)(size, size, const double*, size, const double*, size, const int64_t*,
                        double*, size) noexcept nogil
        void (*spread)(size, size, const double*, size, const int64_t*, const double*, double,
                       double*, size, int) noexcept nogil
        void (*mix)(size, size, size, double, const double*, double, const double*,
                    double*) noexcept nogil
        void (*dots)(size, size, size, double, const double*, size, const double*, size, double*,
                     size, int) noexcept nogil
        void (*scale_columns)(size, size, const double*, size, const double*, double*, size,
                              int) noexcept nogil
        void (*symmetrise)(size, double, double*, size) noexcept nogil
        void (*scatter_outer)(size, size, size, const double*, size, const int64_t*,
                              double*) noexcept nogil
        void (*row_forms)(size, size, const double*, size, const double*, const double*,
                          const int64_t*, const double*, size, double*, size) noexcept nogil
        void (*add_products)(size, const double*, size, double*) noexcept nogil
        void (*cross_traces)(size, size, const double*, const double*, const double*, double,
                             const double*, double*, double*) noexcept nogil


cdef const Vector* vector() noexcept nogil
cpdef size padded(size count) noexcept nogil
