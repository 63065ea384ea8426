cimport cython

from .batches cimport Batches
from .simd cimport size


@cython.final
cdef class Rests:
    cdef Batches batches
    cdef list owned
    cdef double** middles  # −2W over each batch's columns

    cdef double* take(self, size count) except NULL
