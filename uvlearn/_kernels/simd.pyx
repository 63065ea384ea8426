"""The choice of instruction set, and arrays laid out for it."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer

import numpy as np


cdef extern from "vector.h":
    const Vector* const* supported_variants()


cdef const Vector* chosen = supported_variants()[0]


cdef const Vector* vector() noexcept nogil:
    return chosen


cpdef size padded(size count) noexcept nogil:
    """The row length that holds `count` values in whole vectors."""
    return (max(count, 1) + PADDING - 1) // PADDING * PADDING


def aligned_zeros(*shape):
    """Zeros that start on a cache line, so that no vector straddles two."""
    cdef size count = 1
    for length in shape:
        count *= <size>length
    storage = np.zeros(count + PADDING)
    # A plain buffer gives the address in a fraction of a memoryview's time.
    cdef Py_buffer view
    PyObject_GetBuffer(storage, &view, PyBUF_SIMPLE)
    cdef size skip = -<size_t>view.buf % (PADDING * sizeof(double))
    PyBuffer_Release(&view)
    return np.ndarray(shape, None, storage, skip)


def in_padded_rows(array, double factor=1):
    """An aligned copy of `factor` times some matrices, with their rows padded by zeros."""
    cdef size last = array.ndim - 1, i, j, t
    found = aligned_zeros(*array.shape[:last], padded(array.shape[last]))
    if not array.size:
        return found
    cdef const double[:, :, :] given = array.reshape(-1, *array.shape[last - 1:])
    cdef double[:, :, ::1] out = found.reshape(-1, *found.shape[last - 1:])
    with nogil:
        for i in range(given.shape[0]):
            for j in range(given.shape[1]):
                for t in range(given.shape[2]):
                    out[i, j, t] = factor * given[i, j, t]
    return found


def variants():
    """Names of the instruction sets that this processor can run, best first."""
    names = []
    cdef const Vector* const* variant = supported_variants()
    while variant[0] != NULL:
        names.append(variant[0].name.decode())
        variant += 1
    return names


def use_variant(name):
    """Switch the instruction set for the whole process, so that tests can reach each one."""
    global chosen
    chosen = supported_variants()[<size>variants().index(name)]
