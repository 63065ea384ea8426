"""From the compressed rows to the `Batches` for Σ = J, in the notation of window.pyx.

J = I − QQ', so N = B'B − (Q'B)'(Q'B), and likewise F = B'C. With sampling weights,
JDJ = D − QP' − PQ'. The batches for that *noise* then have the sums under D, and P in place of Q.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .batches cimport Batch, Batches, address, find_runs, narrow
from .simd cimport padded, size

import numpy as np

from .simd import aligned_zeros


@cython.final
cdef class Basis:
    """Q or P. Row i has values[start[i]:start[i + 1]], in those `vectors` of its cluster."""

    cdef const int64_t[::1] start, vectors
    cdef const double[::1] values

    def __init__(self, start, vectors, values):
        self.start = start
        self.vectors = vectors
        self.values = values


@cython.final
cdef class WaveReader:
    """Reads an `Index`. Cluster c has ranks[c] columns of Q, and `noise` is P or None."""

    cdef const int64_t[::1] offsets, blocks, ranks, column_start, column_list, clusters
    cdef const int64_t[:] waves
    cdef const int64_t[:, :] levels
    cdef const double[:, ::1] values, entries
    cdef const double[::1] iota, row_variance
    cdef int64_t[:, ::1] level_waves
    cdef int64_t[::1] places  # of each level among the columns of the batch that is being read
    cdef Basis basis, noise
    cdef size k, n_waves

    def __init__(self, index, ranks, Basis basis, Basis noise):
        self.offsets = index.offsets
        self.blocks = index.blocks
        self.waves = index.row_waves
        self.levels = index.row_levels
        self.values = index.values
        self.entries = index.column_entries
        self.iota = index.iota
        self.row_variance = index.row_variance
        _, self.column_start, self.column_list, _ = index.columns
        self.k = index.rank
        self.n_waves = index.n_waves
        self.ranks = ranks
        self.basis = basis
        self.noise = noise
        self.places = np.zeros(index.n_columns - index.rank, np.int64)
        self.level_waves = np.full((index.metric.count, len(self.places)), -2, np.int64)
        self.find_level_waves()

    cdef void find_level_waves(self) noexcept nogil:
        """The one wave of each level, or −1 if it has several."""
        cdef size c, f, i
        cdef int64_t* wave
        for c in range(self.blocks.shape[0]):
            for f in range(self.levels.shape[0]):
                for i in range(self.offsets[c], self.offsets[c + 1]):
                    wave = &self.level_waves[self.blocks[c], self.levels[f, i]]
                    wave[0] = self.waves[i] if wave[0] == -2 or wave[0] == self.waves[i] else -1

    def read(self, clusters, list cuts):
        """The batches of the `clusters` between those cuts; and those for the noise, or None."""
        self.clusters = clusters
        cdef size j, count = len(cuts) - 1
        cdef Batches plain = Batches(clusters, count, self.n_waves, self.k), noisy = None
        if self.noise is not None:
            noisy = Batches(clusters, count, self.n_waves, self.k)
        for j in range(count):
            levels, p = self.choose_levels(cuts[j], cuts[j + 1])
            self.lay_out(plain, j, cuts[j], cuts[j + 1], levels, p)
            if noisy is not None:
                self.lay_out(noisy, j, cuts[j], cuts[j + 1], levels, p)
            self.read_batch(&plain.parts[j], NULL if noisy is None else &noisy.parts[j])
        return plain, noisy

    cdef tuple choose_levels(self, size start, size stop):
        """The levels that some clusters touch, and how many of them, the first, lie in one wave.

        In this order, their waves mostly follow each other.
        """
        cdef size place, i, c, level, wave, p = 0, block = self.blocks[self.clusters[start]]
        cdef size unused = (self.places.shape[0] + 1) * self.n_waves, count = 0
        keys_array = np.full(self.places.shape[0], unused, np.int64)
        cdef int64_t[::1] keys = keys_array, repeats = np.zeros(self.n_waves, np.int64)
        for place in range(start, stop):
            c = self.clusters[place]
            for i in range(self.column_start[c], self.column_start[c + 1]):
                level = self.column_list[i]
                wave = self.level_waves[block, level]
                if keys[level] < unused or wave == -2:
                    continue
                count += 1
                keys[level] = unused - 1
                if wave >= 0:
                    keys[level] = repeats[wave] * self.n_waves + wave
                    repeats[wave] += 1
                    p += 1
        return keys_array.argsort(kind="stable")[:count], p

    cdef int lay_out(self, Batches batches, size j, size start, size stop, levels_array,
                     size p) except -1:
        cdef const int64_t[::1] levels = levels_array.astype(np.int64, copy=False)
        cdef size i, rank, k = self.k, n_vectors = 0, block = self.blocks[self.clusters[start]]
        cdef size most = self.n_waves * (1 + (self.noise is not None))
        for i in range(start, stop):
            n_vectors += min(self.ranks[self.clusters[i]], most)
        cdef Batch* batch = batches.lay_out(j, stop - start, block, p, k + levels.shape[0] - p,
                                            n_vectors, True)
        for i in range(levels.shape[0]):
            self.places[levels[i]] = i if i < p else k + i
            batch.columns[self.places[levels[i]]] = k + levels[i]
        for i in range(k):
            batch.columns[p + i] = i
        for i in range(p):
            batch.waves[i] = self.level_waves[block, levels[i]]
        find_runs(batch)
        for i in range(batch.n):
            rank = self.ranks[self.clusters[start + i]]
            batch.basis_starts[i + 1] = batch.basis_starts[i] + rank
        batch.swept = batches.doubles(batch.basis_starts[batch.n] * batch.ld)
        return 0

    cdef int read_batch(self, Batch* plain, Batch* noisy) except -1:
        """A cluster's work rows have Q'B, any P'B, and then the same for the columns."""
        cdef size halves = 1 + (noisy != NULL), spanned = halves * plain.wave_ld
        cdef size slot, b, most = 0, ld = spanned + halves * plain.ld
        for slot in range(plain.n):
            most = max(most, plain.basis_starts[slot + 1] - plain.basis_starts[slot])
        work = aligned_zeros(2 * most + 3 + padded(most) // ld, ld)
        cdef double* rows = <double*>address(work)
        cdef double* few = rows + most * ld
        cdef double* by_column = few + spanned
        with nogil:
            for slot in range(plain.n):
                b = plain.basis_starts[slot + 1] - plain.basis_starts[slot]
                memset(rows, 0, b * ld * sizeof(double))
                self.sum_rows(plain, slot, False, rows, rows + spanned, ld)
                if noisy != NULL:
                    self.sum_rows(noisy, slot, True, rows + plain.wave_ld,
                                  rows + spanned + plain.ld, ld)
                b = narrow(b, spanned, ld, rows, few + most * ld, few)
                keep_vectors(plain, slot, b, few, by_column, ld)
                # The slopes are swept already.
                sweep_dense(plain, slot, self.k, b, few, by_column, ld)
                if noisy != NULL:
                    keep_vectors(noisy, slot, b, few + plain.wave_ld, by_column + plain.ld, ld)
                    sweep_dense(noisy, slot, 0, b, few, by_column + plain.ld, ld)
                    sweep_dense(noisy, slot, self.k, b, few + plain.wave_ld, by_column, ld)
        return 0

    cdef void sum_rows(self, Batch* batch, size slot, bint noisy, double* by_wave,
                       double* by_column, size ld) noexcept nogil:
        """Write a cluster's mass and unswept F̂, and add up its products with the basis."""
        cdef size c = self.clusters[batch.first + slot], i, j, entry, place, p = batch.p
        cdef size k = self.k, wave_ld = batch.wave_ld, n_factors = self.levels.shape[0]
        cdef double* mass = batch.mass + slot * wave_ld
        cdef double* single = batch.single + slot * batch.level_ld
        cdef double* dense = batch.dense + slot * batch.d * wave_ld
        cdef double* products
        cdef const double* z
        cdef double weight, value
        cdef int64_t wave
        cdef const int64_t* start = &self.noise.start[0] if noisy else &self.basis.start[0]
        for i in range(self.offsets[c], self.offsets[c + 1]):
            wave = self.waves[i]
            z = &self.values[i, 0]
            weight = self.iota[i] * self.row_variance[i] if noisy else self.iota[i]
            mass[wave] += weight * self.iota[i]
            for j in range(k):
                dense[j * wave_ld + wave] += weight * z[j]
            for j in range(n_factors):
                place = self.places[self.levels[j, i]]
                if place < p:
                    single[place] += weight * self.entries[j, i]
                else:
                    dense[(place - p) * wave_ld + wave] += weight * self.entries[j, i]
            for entry in range(start[i], start[i + 1]):
                place = self.noise.vectors[entry] if noisy else self.basis.vectors[entry]
                value = self.noise.values[entry] if noisy else self.basis.values[entry]
                by_wave[place * ld + wave] += value * self.iota[i]
                products = by_column + place * ld
                for j in range(k * noisy):  # Q'z is zero
                    products[p + j] += value * z[j]
                for j in range(n_factors):
                    products[self.places[self.levels[j, i]]] += value * self.entries[j, i]
        for i in range(batch.basis_starts[slot + 1] - batch.basis_starts[slot]):
            memcpy(batch.swept + (batch.basis_starts[slot] + i) * batch.ld, by_column + i * ld,
                   batch.m * sizeof(double))


cdef void keep_vectors(Batch* batch, size slot, size b, const double* by_wave,
                       const double* by_column, size ld) noexcept nogil:
    cdef size i, first = batch.starts[slot]
    batch.starts[slot + 1] = first + b
    batch.most_vectors = max(batch.most_vectors, b)
    for i in range(b):
        memcpy(batch.u + (first + i) * batch.wave_ld, by_wave + i * ld,
               batch.n_waves * sizeof(double))
        memcpy(batch.v + (first + i) * batch.level_ld, by_column + i * ld, batch.p * sizeof(double))


cdef void sweep_dense(Batch* batch, size slot, size first, size b, const double* by_wave,
                      const double* by_column, size ld) noexcept nogil:
    """Take by_column'by_wave from a cluster's dense columns, from the `first` on."""
    cdef size j, i, t
    cdef double* column
    for j in range(first, batch.d):
        column = batch.dense + (slot * batch.d + j) * batch.wave_ld
        for i in range(b):
            for t in range(batch.n_waves):
                column[t] -= by_column[i * ld + batch.p + j] * by_wave[i * ld + t]
