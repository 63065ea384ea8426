"""Each cluster's sums by wave, in the form that fixed effects give them: sparse, less a low rank.

A cluster has N = diag(mass) − u'r and F = F̂ − u'v, where u, r and v are its few vectors. F̂ has a
*single* entry for each level that lies in one wave, as a year does, and *dense* columns for the
slopes and the other levels. Clusters of one block with about the same levels form a batch. All rows
are padded with zeros.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .simd cimport ADD, OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros

# Of a column's sum of squares, this share is rounding.
cdef double ROUNDING = 1e-28


cdef class Batches:
    """`count` batches, which have the `clusters` in turn. It owns what they point to."""

    def __init__(self, clusters, size count, size n_waves, size n_slopes):
        self.clusters = clusters
        self.count = count
        self.n_waves = n_waves
        self.n_slopes = n_slopes
        self.mass = aligned_zeros(len(clusters), padded(n_waves))
        self.owned = []
        self.parts = <Batch*>self.take(count * sizeof(Batch))

    cdef void* take(self, size n_bytes) except NULL:
        """Aligned zeros, which live as long as the batches do."""
        array = aligned_zeros(n_bytes // <size>sizeof(double) + 1)
        self.owned.append(array)
        return address(array)

    cdef double* doubles(self, size count) except NULL:
        return <double*>self.take(count * sizeof(double))

    cdef Batch* lay_out(self, size j, size n, size block, size p, size d, size n_vectors,
                        bint is_plain) except NULL:
        """Make room for batch j, after those before it, with at most `n_vectors`."""
        cdef Batch* batch = &self.parts[j]
        batch.first = self.parts[j - 1].first + self.parts[j - 1].n if j else 0
        batch.n = n
        batch.block = block
        batch.p = p
        batch.d = d
        batch.m = p + d
        batch.n_waves = self.n_waves
        batch.wave_ld = padded(self.n_waves)
        batch.level_ld = padded(p)
        batch.ld = padded(p + d)
        batch.columns = <int64_t*>self.take((batch.m + 3 * p + 2 * n + 2) * sizeof(int64_t))
        batch.waves = batch.columns + batch.m
        batch.runs = batch.waves + p
        batch.lengths = batch.runs + p
        batch.starts = batch.lengths + p
        batch.basis_starts = batch.starts + n + 1
        batch.mass = <double*>address(self.mass) + batch.first * batch.wave_ld
        batch.single = self.doubles(n * batch.level_ld)
        batch.dense = self.doubles(n * d * batch.wave_ld)
        batch.u = self.doubles(n_vectors * batch.wave_ld)
        batch.r = batch.u if is_plain else self.doubles(n_vectors * batch.wave_ld)
        batch.v = self.doubles(n_vectors * batch.level_ld)
        return batch

    @property
    def sizes(self):
        """(4, count): each batch's numbers of clusters, vectors, levels and dense columns."""
        cdef Batch batch
        found = []
        for batch in self.parts[:self.count]:
            found.append((batch.n, batch.starts[batch.n], batch.p, batch.d))
        return np.array(found).T

    @property
    def slopes(self):
        """The places in a block of the first batch's dense columns."""
        cdef Batch* batch = self.parts
        return np.array([batch.columns[j] for j in range(batch.p, batch.m)], np.int64)


cdef void* address(array) except NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void* first = view.buf
    PyBuffer_Release(&view)
    return first


cdef void find_runs(Batch* batch) noexcept nogil:
    cdef size j, last = -1, rounded
    for j in range(batch.p):
        if j == 0 or batch.waves[j] != batch.waves[j - 1] + 1:
            last += 1
            batch.runs[last] = j
        batch.lengths[last] += 1
    batch.n_runs = last + 1
    if last < 0:
        return
    # The last may run on into the padding, which spares a partial vector.
    rounded = padded(batch.lengths[last])
    j = batch.runs[last]
    if j + rounded <= batch.level_ld and batch.waves[j] + rounded <= batch.wave_ld:
        batch.lengths[last] = rounded


cdef size narrow(size b, size spanned, size ld, double* rows, double* spare,
                 double* out) noexcept nogil:
    """Write the fewest rows that keep all products of the first `spanned` columns with any other.

    They are the triangle of a pivoted Gram-Schmidt, which overwrites the b `rows`. Units that are
    alike then share one. Returns their number. `spare` has room for 2·ld + b values.
    """
    cdef double* before = spare
    cdef double* after = spare + ld
    cdef double* unit = spare + 2 * ld
    cdef size rank, i, j, pivot
    cdef double share, factor
    if b < 2:
        memcpy(out, rows, b * ld * sizeof(double))
        return b
    for rank in range(min(b, spanned)):
        memset(after, 0, spanned * sizeof(double))
        vector().add_squares(b, 0, spanned, rows, ld, after)
        if rank == 0:
            memcpy(before, after, spanned * sizeof(double))
        pivot = -1
        share = ROUNDING
        for j in range(spanned):
            if after[j] > share * before[j]:
                pivot = j
                share = after[j] / before[j]
        if pivot < 0:
            return rank
        factor = 1 / sqrt(after[pivot])
        for i in range(b):
            unit[i] = factor * rows[i * ld + pivot]
        vector().multiply(1, b, ld, unit, 0, 1, rows, ld, out + rank * ld, ld, OVERWRITE)
        for i in range(b):
            unit[i] = -unit[i]
        vector().multiply(b, 1, ld, unit, 1, 0, out + rank * ld, ld, rows, ld, ADD)
        before[pivot] = 1e308  # so that its rounding is no further pivot
    return min(b, spanned)


def cut_runs(const int64_t[::1] order, const int64_t[::1] blocks, const int64_t[::1] start,
             const int64_t[::1] listed, size n_codes, size most):
    """Where to cut the clusters in `order`, so that a run has one block and at most `most` codes.

    Cluster c has the codes listed[start[c]:start[c + 1]]. The cuts include both ends.
    """
    cdef int64_t[::1] last_run = np.full(n_codes, -1, np.int64)
    cdef size place, c, i, new, count = 0, run = 0
    cuts = [0]
    for place in range(order.shape[0]):
        c = order[place]
        new = 0
        for i in range(start[c], start[c + 1]):
            new += last_run[listed[i]] != run
        if place and (count + new > most or blocks[c] != blocks[order[place - 1]]):
            cuts.append(place)
            run += 1
            count = 0
        for i in range(start[c], start[c + 1]):
            count += last_run[listed[i]] != run
            last_run[listed[i]] = run
    return [*cuts, order.shape[0]]
