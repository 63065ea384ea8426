"""From the `Batches` for Σ = J to those for Σ = J(σ²D + τ²BB')J, where U is [C, ΣC].

B'Σ = σ²B'JDJ + τ²N·B'. With the plain N = diag(mass) − u'u, the second term brings one more vector
for each of u, and the first brings P'B, which is u/2 where D is I.
"""

from libc.string cimport memcpy

from .batches cimport Batch, Batches, address, find_runs, narrow
from .simd cimport ADD, OVERWRITE, padded, size, vector

from .simd import aligned_zeros


cdef struct Shocks:
    double sigma2, tau2
    double share  # of the noise's vectors, in P'B


def with_shocks(Batches plain, Batches noisy, double sigma2, double tau2, size n_columns):
    """`noisy` has the sums under D, or is None where that is I. C has `n_columns` in a block."""
    cdef Batches found = Batches(plain.clusters, plain.count, plain.n_waves, 2 * plain.n_slopes)
    cdef Shocks shocks = Shocks(sigma2, tau2, 0.5 if noisy is None else 1)
    cdef size j, slot, b
    cdef Batch* given
    cdef Batch* noise
    cdef Batch* batch
    cdef double* room
    for j in range(plain.count):
        given = &plain.parts[j]
        noise = given if noisy is None else &noisy.parts[j]
        batch = found.lay_out(j, given.n, given.block, 2 * given.p, 2 * given.d,
                              2 * given.starts[given.n], False)
        double_columns(given, n_columns, batch)
        b = max(given.most_vectors, 1)
        work = aligned_zeros((4 * b + 2) * (2 * batch.wave_ld + batch.level_ld)
                             + padded(b * max(b, given.d, 2)))
        room = <double*>address(work)
        with nogil:
            for slot in range(given.n):
                write_entries(given, noise, shocks, slot, room, batch)
                write_vectors(given, noise, shocks, slot, room, batch)
    return found


cdef void double_columns(const Batch* given, size n_columns, Batch* batch) noexcept nogil:
    cdef size half, j, p = given.p, d = given.d
    for half in range(2):
        for j in range(p):
            batch.columns[half * p + j] = half * n_columns + given.columns[j]
            batch.waves[half * p + j] = given.waves[j]
        for j in range(d):
            batch.columns[2 * p + half * d + j] = half * n_columns + given.columns[p + j]
    find_runs(batch)


cdef void write_entries(const Batch* given, const Batch* noise, Shocks shocks, size slot,
                        double* room, Batch* batch) noexcept nogil:
    """A cluster's mass, single entries and dense columns."""
    cdef size j, t, p = given.p, d = given.d, ld = given.wave_ld, first = given.starts[slot]
    cdef size b = given.starts[slot + 1] - first
    cdef const double* mass = given.mass + slot * ld
    cdef const double* single = given.single + slot * given.level_ld
    cdef const double* dense = given.dense + slot * d * ld
    cdef const double* u = given.u + first * ld
    cdef const double* noisy = noise.mass + slot * ld
    cdef double* out = batch.mass + slot * ld
    for t in range(ld):
        out[t] = shocks.sigma2 * noisy[t] + shocks.tau2 * mass[t] * mass[t]

    noisy = noise.single + slot * given.level_ld
    out = batch.single + slot * batch.level_ld
    for j in range(p):
        out[j] = single[j]
        out[p + j] = shocks.sigma2 * noisy[j] + shocks.tau2 * single[j] * mass[given.waves[j]]

    out = batch.dense + 2 * slot * d * ld
    memcpy(out, dense, d * ld * sizeof(double))
    out += d * ld
    # out = dense·N, and then the mixture with the noise's
    vector().scale_columns(d, ld, dense, ld, mass, out, ld, OVERWRITE)
    vector().dots(d, b, ld, -1, dense, ld, u, ld, room, b, OVERWRITE)
    vector().multiply(d, b, ld, room, b, 1, u, ld, out, ld, ADD)
    vector().mix(d, ld, ld, shocks.tau2, out, shocks.sigma2, noise.dense + slot * d * ld, out)


cdef void write_vectors(const Batch* given, const Batch* noise, Shocks shocks, size slot,
                        double* room, Batch* batch) noexcept nogil:
    """With x = σ²P'B + τ²u·mass, the vectors are [u, x] and [x − τ²uu'u, u], and then narrowed."""
    cdef size i, j, t, p = given.p, wave_ld = given.wave_ld, level_ld = given.level_ld
    cdef size first = given.starts[slot], b = given.starts[slot + 1] - first
    cdef size ld = 2 * wave_ld + batch.level_ld
    cdef double of_noise = shocks.sigma2 * shocks.share, tau2 = shocks.tau2
    cdef const double* mass = given.mass + slot * wave_ld
    cdef const double* single = given.single + slot * level_ld
    cdef const double* u = given.u + first * wave_ld
    cdef const double* v = given.v + first * level_ld
    cdef const double* noisy_u = noise.u + first * wave_ld
    cdef const double* noisy_v = noise.v + first * level_ld
    # The rows have u, r and v side by side: b of them above, and b below.
    cdef double* rows = room
    cdef double* few = rows + 2 * b * ld
    cdef double* overlap = few + 2 * b * ld
    cdef double* above
    cdef double* below
    cdef double* taken
    vector().dots(b, b, wave_ld, tau2, u, wave_ld, u, wave_ld, overlap, b, OVERWRITE)
    vector().multiply(b, b, wave_ld, overlap, b, 1, u, wave_ld, few, ld, OVERWRITE)
    vector().multiply(b, b, p, overlap, b, 1, v, level_ld, few + wave_ld, ld, OVERWRITE)
    for i in range(b):
        above = rows + i * ld
        below = rows + (b + i) * ld
        taken = few + i * ld
        for t in range(wave_ld):
            above[t] = below[wave_ld + t] = u[t]
            below[t] = of_noise * noisy_u[t] + tau2 * u[t] * mass[t]
            above[wave_ld + t] = below[t] - taken[t]
        above += 2 * wave_ld
        below += 2 * wave_ld
        for j in range(p):
            above[j] = below[p + j] = v[j]
            above[p + j] = (of_noise * noisy_v[j] + tau2 * u[given.waves[j]] * single[j]
                            - taken[wave_ld + j])
            below[j] = 0
        u += wave_ld
        v += level_ld
        noisy_u += wave_ld
        noisy_v += level_ld

    b = narrow(2 * b, wave_ld, ld, rows, overlap, few)
    first = batch.starts[slot]
    batch.starts[slot + 1] = first + b
    batch.most_vectors = max(batch.most_vectors, b)
    for i in range(b):
        memcpy(batch.u + (first + i) * wave_ld, few + i * ld, wave_ld * sizeof(double))
        memcpy(batch.r + (first + i) * wave_ld, few + i * ld + wave_ld, wave_ld * sizeof(double))
        memcpy(batch.v + (first + i) * batch.level_ld, few + i * ld + 2 * wave_ld,
               2 * p * sizeof(double))
