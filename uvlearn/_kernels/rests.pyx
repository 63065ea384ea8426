"""What `WaveSums` sums once over the clusters of some `Batches`, for all the matrices to come.

Weights and spans of clusters are in the batches' order, and matrices have padded rows.
"""

cimport cython
from libc.stdint cimport int64_t

from .batches cimport Batch, Batches, address
from .coupling cimport (Coupling, add_tile, end_of_tile, from_columns, most_in_tile, of_cluster,
                        scale)
from .simd cimport ADD, OVERWRITE, Vector, padded, size, vector

import numpy as np

from .simd import aligned_zeros

cdef enum:
    CORNER_CLUSTERS = 96


@cython.final
cdef class Rests:
    """The clusters' N − 2FWF'. `joined` is W, as (blocks, size, size)."""

    def __init__(self, Batches batches, const double[:, :, ::1] joined):
        cdef size j, s, t
        cdef Batch* batch
        self.batches = batches
        self.owned = []
        self.middles = <double**>self.take(batches.count)
        for j in range(batches.count):
            batch = &batches.parts[j]
            self.middles[j] = self.take(batch.m * batch.ld)
            for s in range(batch.m):
                for t in range(batch.m):
                    self.middles[j][s * batch.ld + t] = (
                        -2 * joined[batch.block, batch.columns[s], batch.columns[t]]
                    )

    cdef double* take(self, size count) except NULL:
        self.owned.append(aligned_zeros(count + 1))
        return <double*>address(self.owned[len(self.owned) - 1])

    def write(self, size start, size stop, double[:, :, ::1] out):
        """Write those of a span of clusters."""
        cdef size j, first, last, tile, b
        cdef Batch* batch
        cdef double* room
        for j in range(self.batches.count):
            batch = &self.batches.parts[j]
            first = max(start - batch.first, 0)
            last = min(stop - batch.first, batch.n)
            if first >= last:
                continue
            tile = most_in_tile(batch)
            b = batch.most_vectors
            work = aligned_zeros((batch.n_waves + tile) * batch.ld + 2 * b * batch.wave_ld)
            room = <double*>address(work)
            with nogil:
                write_rests(batch, self.middles[j], first, last, room,
                            &out[batch.first + first - start, 0, 0])


cdef void write_rests(const Batch* batch, const double* middle, size start, size stop, double* room,
                      double* rest) noexcept nogil:
    cdef const Vector* simd = vector()
    cdef size c, t, last, first = start, m = batch.m, n_waves = batch.n_waves
    cdef size ld = batch.ld, wave_ld = batch.wave_ld
    cdef double* once = room
    cdef double* pulled = once + n_waves * ld
    cdef double* less_u = pulled + most_in_tile(batch) * ld
    cdef double* coefficients = less_u + batch.most_vectors * wave_ld
    cdef Coupling f
    while first < stop:
        last = end_of_tile(batch, first, stop)
        simd.multiply(batch.starts[last] - batch.starts[first], batch.p, m,
                      of_cluster(batch, first).v, batch.level_ld, 1, middle, ld, pulled, ld,
                      OVERWRITE)
        for c in range(first, last):
            f = of_cluster(batch, c)
            scale(simd, -1, f.b * wave_ld, f.u, less_u)
            # once = −2FW
            simd.multiply(n_waves, f.b, m, less_u, 1, wave_ld,
                          pulled + (batch.starts[c] - batch.starts[first]) * ld, ld, once, ld,
                          OVERWRITE)
            if f.d:
                simd.multiply(n_waves, f.d, m, f.dense, 1, wave_ld, middle + batch.p * ld, ld, once,
                              ld, ADD)
            simd.scatter(batch.p, m, middle, ld, f.single, 1, batch.waves, once, ld)
            simd.multiply(n_waves, f.b, n_waves, less_u, 1, wave_ld,
                          batch.r + batch.starts[c] * wave_ld, wave_ld, rest, wave_ld, OVERWRITE)
            from_columns(simd, batch, f, 1, n_waves, once, coefficients, rest, ADD)
            for t in range(n_waves):
                rest[t * wave_ld + t] += batch.mass[c * wave_ld + t]
            rest += n_waves * wave_ld
        first = last


def add_grams(Batches batches, const double[::1] weights, double[:, ::1] out):
    """out += Σ weights·N"""
    cdef size j, c, t, first, last, ld = out.shape[1]
    cdef Batch* batch
    cdef double* scaled
    for j in range(batches.count):
        batch = &batches.parts[j]
        work = aligned_zeros(most_in_tile(batch) + 1, ld)
        scaled = <double*>address(work)
        with nogil:
            for c in range(batch.n):
                for t in range(batch.n_waves):
                    out[t, t] += weights[batch.first + c] * batch.mass[c * ld + t]
            first = 0
            while first < batch.n:
                last = end_of_tile(batch, first, batch.n)
                add_tile(vector(), batch, &weights[batch.first], -1, first, last, batch.u,
                         batch.n_waves, ld, ld, batch.r + batch.starts[first] * ld, scaled,
                         &out[0, 0])
                first = last


def add_grams_times(Batches batches, size start, const double[::1] weights,
                    const double[:, :, ::1] matrices, double[:, ::1] out):
    """out += Σ weights·N·matrix, with a matrix for each cluster from `start` on."""
    cdef size j, c, b, place, n_waves = batches.n_waves, ld = out.shape[1]
    cdef const int64_t[::1] count_up = np.arange(n_waves, dtype=np.int64)
    cdef double[:, ::1] once = aligned_zeros(2 * n_waves, ld)
    cdef Batch* batch
    with nogil:
        for j in range(batches.count):
            batch = &batches.parts[j]
            for c in range(max(start - batch.first, 0),
                           min(start + matrices.shape[0] - batch.first, batch.n)):
                place = batch.first + c
                b = batch.starts[c + 1] - batch.starts[c]
                vector().spread(n_waves, ld, &matrices[place - start, 0, 0], ld, &count_up[0],
                                batch.mass + c * ld, weights[place], &out[0, 0], ld, ADD)
                vector().multiply(b, n_waves, ld, batch.r + batch.starts[c] * ld, ld, 1,
                                  &matrices[place - start, 0, 0], ld, &once[0, 0], ld, OVERWRITE)
                scale(vector(), -weights[place], b * ld, &once[0, 0], &once[0, 0])
                vector().multiply(n_waves, b, ld, batch.u + batch.starts[c] * ld, 1, ld,
                                  &once[0, 0], ld, &out[0, 0], ld, ADD)


def add_mixtures(const double[:, ::1] weights, const double[:, :, ::1] matrices,
                 double[:, :, ::1] out):
    """out[i] += Σ_c weights[c, i]·matrices[c]"""
    cdef size width = out.shape[1] * out.shape[2]
    with nogil:
        vector().multiply(out.shape[0], weights.shape[0], width, &weights[0, 0], 1,
                          weights.shape[1], &matrices[0, 0, 0], width, &out[0, 0, 0], width, ADD)


def add_corner(Batches batches, const double[::1] weights, const int64_t[::1] first,
               const int64_t[::1] second, double[:, :, ::1] out):
    """Add Σ weights·ff' to a matrix for each pair of dense columns f of F."""
    cdef size j, c, pair, count, start, step, ld = padded(batches.n_waves)
    cdef double[:, ::1] scaled = aligned_zeros(min(<size>CORNER_CLUSTERS, weights.shape[0]), ld)
    cdef const double* tile
    cdef Batch* batch
    with nogil:
        for j in range(batches.count):
            batch = &batches.parts[j]
            step = batch.d * ld
            start = 0
            while start < batch.n:
                count = min(<size>CORNER_CLUSTERS, batch.n - start)
                tile = batch.dense + start * step
                for pair in range(first.shape[0]):
                    for c in range(count if pair == 0 or first[pair] != first[pair - 1] else 0):
                        scale(vector(), weights[batch.first + start + c], ld,
                              tile + c * step + first[pair] * ld, &scaled[c, 0])
                    vector().multiply(batch.n_waves, count, ld, &scaled[0, 0], 1, ld,
                                      tile + second[pair] * ld, step, &out[pair, 0, 0], ld, ADD)
                start += count
