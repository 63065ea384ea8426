"""The noise in the columns, C'DC, in the notation of window.pyx.

Before the sweep, the columns Ĉ are sparse. The sweep takes off the symmetric part of (Q'Ĉ)'(2P'Ĉ),
which the `Batches` keep. Where D is I, 2P is Q.
"""

from libc.stdint cimport int64_t

from .batches cimport Batch, Batches, address
from .simd cimport ADD, OVERWRITE, padded, size, vector

import numpy as np

from .simd import aligned_zeros, in_padded_rows

cdef enum:
    TILE_VECTORS = 96


def add_level_rows(index, const double[::1] weights, double[:, :, ::1] out):
    """Add to the levels' rows of each block Σ weights·c'c, over the rows c of Ĉ."""
    cdef const int64_t[::1] offsets = index.offsets, blocks = index.blocks
    cdef const int64_t[:, :] levels = index.row_levels
    cdef const double[:, ::1] values = index.values, entries = index.column_entries
    cdef size c, i, f, j, k = index.rank
    cdef double* row
    cdef double weight
    with nogil:
        for c in range(blocks.shape[0]):
            for f in range(levels.shape[0]):
                for i in range(offsets[c], offsets[c + 1]):
                    row = &out[blocks[c], k + levels[f, i], 0]
                    weight = weights[i] * entries[f, i]
                    for j in range(k):
                        row[j] += weight * values[i, j]
                    for j in range(levels.shape[0]):
                        row[k + levels[j, i]] += weight * entries[j, i]


def unswept_traces(index, const double[:, :, ::1] middle, const double[::1] variances):
    """(C,): Σ variances·c·middle·c' over each cluster's rows c of Ĉ. None stands for 1."""
    cdef const int64_t[::1] offsets = index.offsets, blocks = index.blocks
    cdef const int64_t[:, :] levels = index.row_levels
    cdef const double[:, ::1] values = index.values, entries = index.column_entries
    cdef size c, i, f, j, first = 0, last = 0, k = index.rank, ld = padded(k)
    cdef const double[:, ::1] corner = in_padded_rows(np.asarray(middle)[0, :k, :k])
    cdef double[:, ::1] pulled = aligned_zeros(TILE_VECTORS, ld)
    found = np.zeros(blocks.shape[0])
    cdef double[::1] out = found
    cdef const double* row
    cdef double form, of_level
    with nogil:
        for c in range(blocks.shape[0]):
            for i in range(offsets[c], offsets[c + 1]):
                if i == last and k:
                    first = i
                    last = min(i + TILE_VECTORS, values.shape[0])
                    vector().multiply(last - first, k, k, &values[i, 0], values.shape[1], 1,
                                      &corner[0, 0], ld, &pulled[0, 0], ld, OVERWRITE)
                form = 0
                for j in range(k):
                    form += pulled[i - first, j] * values[i, j]
                for f in range(levels.shape[0]):
                    row = &middle[blocks[c], k + levels[f, i], 0]
                    of_level = 0
                    for j in range(k):
                        of_level += 2 * row[j] * values[i, j]
                    for j in range(levels.shape[0]):
                        of_level += row[k + levels[j, i]] * entries[j, i]
                    form += of_level * entries[f, i]
                out[c] += form if variances is None else form * variances[i]
    return found


def sweep_gram(Batches plain, Batches noisy, const double[::1] weights, double[:, :, ::1] out):
    """Take the sweep from Σ weights·Ĉ'DĈ. The `weights` are in the batches' order."""
    cdef size j, i, s, t, slot, first, count, ld
    cdef double share = 0.5 if noisy is None else 1
    cdef Batch* batch
    cdef const double* other
    cdef double* total
    cdef double* scaled
    cdef double* row
    for j in range(plain.count):
        batch = &plain.parts[j]
        ld = batch.ld
        other = batch.swept if noisy is None else noisy.parts[j].swept
        work = aligned_zeros(batch.m + min(<size>TILE_VECTORS, batch.basis_starts[batch.n]) + 1, ld)
        total = <double*>address(work)
        scaled = total + batch.m * ld
        with nogil:
            slot = first = 0
            while first < batch.basis_starts[batch.n]:
                count = min(<size>TILE_VECTORS, batch.basis_starts[batch.n] - first)
                for i in range(count):
                    while batch.basis_starts[slot + 1] <= first + i:
                        slot += 1
                    row = batch.swept + (first + i) * ld
                    vector().mix(1, ld, ld, weights[batch.first + slot], row, 0, row,
                                 scaled + i * ld)
                vector().multiply(batch.m, count, batch.m, scaled, 1, ld, other + first * ld, ld,
                                  total, ld, ADD)
                first += count
            vector().symmetrise(batch.m, share, total, ld)
            for s in range(batch.m):
                row = &out[batch.block, batch.columns[s], 0]
                for t in range(batch.m):
                    row[batch.columns[t]] -= total[s * ld + t]


def sweep_traces(Batches plain, Batches noisy, const double[:, :, ::1] middle, double[::1] out):
    """Take the sweep from each cluster's tr(middle·Ĉ'DĈ). `out` is in the batches' order."""
    cdef size j, i, s, t, slot, first, count, ld
    cdef double share = 1 if noisy is None else 2
    cdef Batch* batch
    cdef const double* other
    cdef const double* row
    cdef double* square
    cdef double* pulled
    for j in range(plain.count):
        batch = &plain.parts[j]
        ld = batch.ld
        other = batch.swept if noisy is None else noisy.parts[j].swept
        work = aligned_zeros(batch.m + min(<size>TILE_VECTORS, batch.basis_starts[batch.n]) + 1, ld)
        square = <double*>address(work)
        pulled = square + batch.m * ld
        with nogil:
            for s in range(batch.m):
                row = &middle[batch.block, batch.columns[s], 0]
                for t in range(batch.m):
                    square[s * ld + t] = row[batch.columns[t]]
            slot = first = 0
            while first < batch.basis_starts[batch.n]:
                count = min(<size>TILE_VECTORS, batch.basis_starts[batch.n] - first)
                vector().multiply(count, batch.m, batch.m, batch.swept + first * ld, ld, 1, square,
                                  ld, pulled, ld, OVERWRITE)
                for i in range(count):
                    while batch.basis_starts[slot + 1] <= first + i:
                        slot += 1
                    vector().dots(1, 1, batch.m, -share, pulled + i * ld, ld,
                                  other + (first + i) * ld, ld, &out[batch.first + slot], 1, ADD)
                first += count
