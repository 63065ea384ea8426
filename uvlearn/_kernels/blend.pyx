"""The blend with one wave, where Σ_c = σ²I + τ²ιι' and Z has no crossed effects.

F is a cluster's compressed rows of Z, P = FF', z = F'ι and n = ι'ι. T = Σzz' is diagonal. The own
part of a contrast l has the weights a = Al, with A = (I + P/2)F.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .simd cimport ADD, ADD_UPPER, OVERWRITE, Vector, padded, size, vector

import numpy as np

from .simd import aligned_zeros

cdef enum:
    # Rows or clusters that are collected for one product with the k x k sums.
    TILE = 32

cdef enum:
    # The k x k sums of `add_sums`.
    MISSED_SIGMA2, SEEN_TAU2, ROW_GRAM, SUM_GRAM

cdef enum:
    # Its tiles. Each pair is the two sides of one of those sums.
    PF, MISSED_F, A, OMEGA_A, F, WEIGHTED_F, Z, WEIGHTED_Z

cdef enum:
    # The tiles and sums of `add_traces`: n = F'a, μ and (ι'Aι)z.
    REACH, MU, WHOLE

cdef enum:
    # Its products for each contrast: n'n, n'Tn, n'z, n'Tz and a'a.
    N_N, N_T_N, N_Z, N_T_Z, A_A

cdef enum:
    P, Q, T0, T1, T2


cdef struct Scalars:
    # Of one cluster and a pair of weights a and b.
    double aa, ab, bb, ai, bi
    # For W = I and W = T: n_a'Wn_a, n_a'Wn_b, n_b'Wn_b, n_a'Wz and n_b'Wz, where n_a = F'a.
    double naa[2]
    double nab[2]
    double nbb[2]
    double naz[2]
    double nbz[2]


@cython.final
cdef class OneWave:
    """The compressed rows [z, ι, e] of all clusters, with their weights ω."""

    cdef const int64_t[::1] offsets, free_rows
    cdef const double[:, ::1] values
    cdef const double[::1] mass, omega
    cdef double[::1] between, ones, zeros
    cdef int64_t[::1] count_up
    # For each cluster tr F'F, tr F'FT, z'z and z'Tz, which `add_sums` leaves for the traces.
    cdef double[:, ::1] scalars
    cdef size k, ld, most_rows
    cdef const Vector* simd

    def __init__(self, offsets, values, free_rows, mass, between, omega):
        self.offsets = offsets
        self.values = values
        self.free_rows = free_rows
        self.mass = mass
        self.omega = omega
        self.k = len(between)
        self.simd = vector()
        self.ld = padded(self.k)
        self.scalars = np.empty((self.mass.shape[0], 4))
        cdef const double[::1] diagonal = between
        cdef size i
        for i in range(self.offsets.shape[0] - 1):
            self.most_rows = max(self.most_rows, self.offsets[i + 1] - self.offsets[i])
        self.between, self.ones, self.zeros = aligned_zeros(3, padded(max(self.k, self.most_rows)))
        self.ones[:] = 1
        self.between[:self.k] = diagonal
        self.count_up = np.arange(max(self.k, self.most_rows))

    cdef size load(self, size c, double* rows, double* iota, double* z) noexcept nogil:
        """Copy F and ι, form z, and return the number of rows."""
        cdef size i, first = self.offsets[c], r = self.offsets[c + 1] - first
        self.simd.gather(r, self.k, &self.values[first, 0], self.values.shape[1], 1,
                         &self.count_up[0], True, &self.zeros[0], 0, &self.count_up[0],
                         &self.ones[0], rows, self.ld)
        for i in range(r):
            iota[i] = self.values[first + i, self.k]
        self.simd.multiply(1, r, self.k, iota, 0, 1, rows, self.ld, z, self.ld, OVERWRITE)
        return r

    def add_sums(self, size start, size stop, double[:, :, ::1] sums, double[:, ::1] psi,
                 double[:, :, ::1] scores):
        """Add to Ψ and to the four k x k `sums`, and write each cluster's e'A to `scores`.

        The sums are what the own part misses of σ², Σ(I − A'(I − P)A) = ΣF'(¾P² + ¼P³)F; what
        it has of τ², ΣA'ΩA with Ω = vv' + F(T − zz')F' and v = ι − Pι; ΣωF'F; and Σωzz'.
        Only their upper triangles are filled.
        """
        cdef size k = self.k, ld = self.ld, outcomes = scores.shape[0], width = self.values.shape[1]
        cdef double[:, :, ::1] tiles = aligned_zeros(8, TILE + self.most_rows, ld)
        cdef double[:, :, ::1] work = aligned_zeros(5, k + 3, ld)
        cdef double[:, :, ::1] own = aligned_zeros(2, outcomes, ld)
        cdef double[::1] iota = np.zeros(self.most_rows)
        cdef double* t = &self.between[0]
        cdef const double* e
        cdef double *f
        cdef double *z
        cdef double *scalars
        cdef size c, i, j, r, used = 0, count = 0
        cdef double omega, n, zz, ztz
        cdef const Vector* simd = self.simd
        with nogil:
            for c in range(start, stop):
                f = &tiles[F, used, 0]
                z = &tiles[Z, count, 0]
                scalars = &self.scalars[c, 0]
                r = self.load(c, f, &iota[0], z)
                omega = self.omega[c]
                n = self.mass[c]
                e = &self.values[self.offsets[c], k + 1]
                if 5 * r >= 3 * k:  # about where the two ways take equally many products
                    self.add_by_columns(r, f, z, omega, work, sums, scalars)
                    # e'A = e'F(I + H/2)
                    simd.multiply(outcomes, r, k, e, 1, width, f, ld, &own[1, 0, 0], ld, OVERWRITE)
                    simd.multiply(outcomes, k, k, &own[1, 0, 0], ld, 1, &work[0, 0, 0], ld,
                                  &own[0, 0, 0], ld, OVERWRITE)
                    simd.mix(outcomes, k, ld, 1, &own[1, 0, 0], 0.5, &own[0, 0, 0], &own[0, 0, 0])
                else:
                    self.tile_by_rows(r, &iota[0], omega, work, tiles, used, scalars)
                    # e'A
                    simd.multiply(outcomes, r, k, e, 1, width, &tiles[A, used, 0], ld,
                                  &own[0, 0, 0], ld, OVERWRITE)
                    used += r
                for i in range(outcomes):
                    memcpy(&scores[i, c, 0], &own[0, i, 0], k * sizeof(double))
                zz = ztz = 0
                for j in range(k):
                    zz += z[j] * z[j]
                    ztz += z[j] * z[j] * t[j]
                scalars[2] = zz
                scalars[3] = ztz
                psi[0, 0] += omega * (self.free_rows[c] - scalars[0])
                psi[0, 1] += omega * (n - 2 * zz + scalars[1])
                psi[1, 0] += omega * (n - zz)
                psi[1, 1] += omega * ((n - zz) * (n - zz) + (ztz - zz * zz))
                simd.mix(1, k, ld, omega, z, 0, z, &tiles[WEIGHTED_Z, count, 0])
                count += 1
                if max(used, count) >= TILE or c == stop - 1:
                    for i in range(4):
                        # sums[i] += (its left tile)'(its right tile)
                        simd.multiply(k, count if i == SUM_GRAM else used, k, &tiles[2 * i, 0, 0],
                                      1, ld, &tiles[2 * i + 1, 0, 0], ld, &sums[i, 0, 0], ld,
                                      ADD_UPPER)
                    used = count = 0

    cdef void add_by_columns(self, size r, const double* f, const double* z, double omega,
                             double[:, :, ::1] work, double[:, :, ::1] sums,
                             double* traces) noexcept nogil:
        """The first three sums, for many rows, through H = F'F, which is left in work[0].

        With N = F'A = H + H²/2 they are H²(¾H + ¼H²), NTN + A'vv'A − Nzz'N and ωH.
        """
        cdef size j, k = self.k, ld = self.ld
        cdef double* h = &work[0, 0, 0]
        cdef double* square = &work[1, 0, 0]
        cdef double* left = &work[2, 0, 0]
        cdef double* right = &work[3, 0, 0]
        cdef double* t = &self.between[0]
        cdef double once, twice
        cdef const Vector* simd = self.simd
        # H = F'F
        simd.multiply(k, r, k, f, 1, ld, f, ld, h, ld, OVERWRITE)
        # With z'H as one more row of H, the square brings z'H² too.
        simd.multiply(1, k, k, z, 0, 1, h, ld, h + k * ld, ld, OVERWRITE)
        simd.multiply(k + 1, k, k, h, ld, 1, h, ld, square, ld, OVERWRITE)
        # H²(¾H + ¼H²)
        simd.mix(k, k, ld, 0.75, h, 0.25, square, right)
        simd.multiply(k, k, k, square, 1, ld, right, ld, &sums[MISSED_SIGMA2, 0, 0], ld, ADD_UPPER)
        # left = [N; z'N; v'A] and right = [TN; −z'N; v'A]
        simd.mix(k + 1, k, ld, 1, h, 0.5, square, left)
        simd.spread(k, k, left, ld, &self.count_up[0], t, 1, right, ld, OVERWRITE)
        traces[0] = traces[1] = 0
        for j in range(k):
            once = h[k * ld + j]
            twice = square[k * ld + j]
            right[k * ld + j] = -left[k * ld + j]
            left[(k + 1) * ld + j] = right[(k + 1) * ld + j] = z[j] - 0.5 * (once + twice)
            traces[0] += h[j * ld + j]
            traces[1] += h[j * ld + j] * t[j]
        simd.multiply(k, k + 2, k, left, 1, ld, right, ld, &sums[SEEN_TAU2, 0, 0], ld, ADD_UPPER)
        simd.mix(k, k, ld, 1, &sums[ROW_GRAM, 0, 0], omega, h, &sums[ROW_GRAM, 0, 0])

    cdef void tile_by_rows(self, size r, const double* iota, double omega, double[:, :, ::1] work,
                           double[:, :, ::1] tiles, size at, double* traces) noexcept nogil:
        """The two sides of the same sums, for fewer rows than columns, through P = FF'."""
        cdef size i, j, k = self.k, ld = self.ld, wide = padded(r)
        cdef double* once = &tiles[PF, at, 0]
        cdef double* missed = &tiles[MISSED_F, at, 0]
        cdef double* a = &tiles[A, at, 0]
        cdef const double* f = &tiles[F, at, 0]
        cdef double* hat = &work[0, 0, 0]
        cdef double* shared = &work[1, 0, 0]
        cdef double* columns = &work[2, 0, 0]
        cdef double* weighted = &work[3, 0, 0]
        cdef double* vectors = &work[4, 0, 0]
        cdef double* t = &self.between[0]
        cdef const Vector* simd = self.simd
        for j in range(k):
            for i in range(r):
                columns[j * wide + i] = f[i * ld + j]
                weighted[j * wide + i] = f[i * ld + j] * t[j]
        # hat = P, shared = FTF', and the second of the vectors is ι'P
        simd.multiply(r, k, r, f, ld, 1, columns, wide, hat, wide, OVERWRITE)
        simd.multiply(r, k, r, f, ld, 1, weighted, wide, shared, wide, OVERWRITE)
        simd.multiply(1, r, r, iota, 0, 1, hat, wide, vectors + wide, wide, OVERWRITE)
        traces[0] = traces[1] = 0
        for i in range(r):
            traces[0] += hat[i * wide + i]
            traces[1] += shared[i * wide + i]
            vectors[i], vectors[wide + i] = iota[i], -vectors[wide + i]
            vectors[2 * wide + i] = iota[i] + vectors[wide + i]
        # shared += vv' − Pιι'P = vι' − ιι'P. The vectors are [ι, −Pι, v], so the step of −2 rows
        # pairs v with ι and ι with −Pι.
        simd.multiply(r, 2, r, vectors + 2 * wide, 1, -2 * wide, vectors, wide, shared, wide, ADD)
        # once = PF, and missed = (¾P + ¼P²)F
        simd.multiply(r, r, k, hat, wide, 1, f, ld, once, ld, OVERWRITE)
        simd.multiply(r, r, k, hat, wide, 1, once, ld, missed, ld, OVERWRITE)
        simd.mix(r, k, ld, 0.75, once, 0.25, missed, missed)
        # A = F + PF/2, and then ΩA
        simd.mix(r, k, ld, 1, f, 0.5, once, a)
        simd.multiply(r, r, k, shared, wide, 1, a, ld, &tiles[OMEGA_A, at, 0], ld, OVERWRITE)
        simd.mix(r, k, ld, omega, f, 0, f, &tiles[WEIGHTED_F, at, 0])

    def remainders(self, const double[:, :, ::1] sums):
        """(2, k, k): what the own part misses of σ² and of τ², from the `sums` of all clusters."""
        out_array = np.empty((2, self.k, self.k))
        cdef double[:, :, ::1] out = out_array
        cdef size a, b
        for a in range(self.k):
            for b in range(a, self.k):
                out[0, a, b] = out[0, b, a] = sums[MISSED_SIGMA2, a, b]
                out[1, a, b] = out[1, b, a] = -sums[SEEN_TAU2, a, b]
            out[1, a, a] += self.between[a]
        return out_array

    def add_traces(self, size start, size stop, const double[:, :] contrasts,
                   const double[:, :] theta, double[:, :, :, ::1] sums, double[:, ::1] totals):
        """For the forms A_c = (ab' + ba')/2 + ω(θ₀I + θ₁ιι'), add what `finish_traces` needs.

        `contrasts` has a row for the a of each form, and then as many for b unless b = a.
        With μ = F'A_cι, the `sums` of a form are Σn_a n_b', Σμz' and Σ(ι'A_cι)zz'. Its `totals`
        are the terms of p, q, T₀, T₁ and T₂ that involve one cluster alone.
        """
        cdef size k = self.k, ld = padded(self.k + 1), q = theta.shape[0]
        cdef size n_vectors = contrasts.shape[0], width = self.values.shape[1]
        cdef size other = n_vectors - q, wide = padded(n_vectors + 1), step = (n_vectors + 1) * ld
        cdef size tile = max(min(TILE, stop - start), 1), c, h, i, j, r, count = 0
        cdef double[:, ::1] directions = aligned_zeros(k, wide), half = aligned_zeros(k, wide)
        cdef double[::1] rows = aligned_zeros(self.most_rows * width + ld), mask = aligned_zeros(ld)
        cdef double[:, ::1] weights = aligned_zeros(self.most_rows, wide)
        cdef double[:, :, :, ::1] tiles = aligned_zeros(3, tile, n_vectors + 1, ld)
        cdef double[:, ::1] forms = aligned_zeros(5, wide), scales = np.empty((4, q))
        cdef int64_t[::1] nowhere = np.zeros(wide, np.int64), count_up = np.arange(q)
        cdef const double* f
        cdef double* a = &weights[0, 0]
        cdef double* t = &self.between[0]
        cdef double *z
        cdef double *n
        cdef double *na
        cdef double *nb
        cdef double *mu
        cdef double alpha, beta, gamma, whole
        cdef Scalars s
        cdef const Vector* simd = self.simd
        mask[:k] = 1
        with nogil:
            for h in range(n_vectors):
                for j in range(k):
                    directions[j, h] = contrasts[h, j]
            for c in range(start, stop):
                n = &tiles[REACH, count, 0, 0]
                z = n + n_vectors * ld
                r = self.offsets[c + 1] - self.offsets[c]
                f = &self.values[self.offsets[c], 0]
                # Whole vectors run on into the next row, which the last clusters may lack.
                if (self.values.shape[0] - self.offsets[c + 1]) * width < ld:
                    memcpy(&rows[0], f, r * width * sizeof(double))
                    f = &rows[0]
                # a = F(I + F'F/2)l
                simd.multiply(r, k, n_vectors, f, width, 1, &directions[0, 0], wide, a, wide,
                              OVERWRITE)
                simd.multiply(k, r, n_vectors, f, 1, width, a, wide, &half[0, 0], wide, OVERWRITE)
                simd.mix(k, n_vectors, wide, 0.5, &half[0, 0], 1, &directions[0, 0], &half[0, 0])
                simd.multiply(r, k, n_vectors, f, width, 1, &half[0, 0], wide, a, wide, OVERWRITE)
                # [a, ι]'[F, ι] has n = F'a, a'ι and z.
                for i in range(r):
                    a[i * wide + n_vectors] = f[i * width + k]
                simd.multiply(n_vectors + 1, r, k + 1, a, 1, wide, f, width, n, ld, OVERWRITE)
                simd.row_forms(n_vectors, k, n, ld, &mask[0], t, &nowhere[0], z, ld, &forms[N_N, 0],
                               wide)
                memset(&forms[A_A, 0], 0, wide * sizeof(double))
                simd.add_squares(r, 0, n_vectors, a, wide, &forms[A_A, 0])
                for h in range(q):
                    na = n + h * ld
                    nb = n + (h + other) * ld
                    s.aa = forms[A_A, h]
                    s.bb = forms[A_A, h + other]
                    s.ai = na[k]
                    s.bi = nb[k]
                    s.ab = s.aa
                    for j in range(2):
                        s.naa[j] = s.nab[j] = forms[N_N + j, h]
                        s.nbb[j] = forms[N_N + j, h + other]
                        s.naz[j] = forms[N_Z + j, h]
                        s.nbz[j] = forms[N_Z + j, h + other]
                    if other:
                        s.ab = s.nab[0] = s.nab[1] = 0
                        for i in range(r):
                            s.ab += a[i * wide + h] * a[i * wide + h + other]
                        for j in range(k):
                            s.nab[0] += na[j] * nb[j]
                            s.nab[1] += na[j] * nb[j] * t[j]
                    alpha = self.omega[c] * theta[h, 0]
                    beta = self.omega[c] * theta[h, 1]
                    gamma = alpha + beta * self.mass[c]
                    whole = s.ai * s.bi + gamma * self.mass[c]
                    add_own_terms(&s, alpha, beta, self.mass[c], self.free_rows[c],
                                  &self.scalars[c, 0], &self.scalars[c, 2], &totals[h, 0])
                    scales[0, h] = 0.5 * s.bi
                    scales[1, h] = 0.5 * s.ai
                    scales[2, h] = gamma
                    scales[3, h] = whole
                # μ = (n_a·b'ι + n_b·a'ι)/2 + γz
                mu = &tiles[MU, count, 0, 0]
                simd.spread(q, k, n, ld, &count_up[0], &scales[0, 0], 1 if other else 2, mu, ld,
                            OVERWRITE)
                if other:
                    simd.spread(q, k, n + other * ld, ld, &count_up[0], &scales[1, 0], 1, mu, ld,
                                ADD)
                simd.spread(q, k, z, ld, &nowhere[0], &scales[2, 0], 1, mu, ld, ADD)
                simd.spread(q, k, z, ld, &nowhere[0], &scales[3, 0], 1, &tiles[WHOLE, count, 0, 0],
                            ld, OVERWRITE)
                count += 1
                if count < tile and c < stop - 1:
                    continue
                for h in range(q):
                    simd.multiply(k, count, k, &tiles[REACH, 0, h, 0], 1, step,
                                  &tiles[REACH, 0, h + other, 0], step, &sums[h, REACH, 0, 0],
                                  self.ld, ADD if other else ADD_UPPER)
                    for i in range(1, 3):
                        simd.multiply(k, count, k, &tiles[i, 0, h, 0], 1, step,
                                      &tiles[REACH, 0, n_vectors, 0], step, &sums[h, i, 0, 0],
                                      self.ld, ADD if i == 1 else ADD_UPPER)
                count = 0

    def finish_traces(self, const double[:, :] theta, const double[:, :, ::1] pooled,
                      const double[:, :, :, ::1] sums, bint pairs, double[:, ::1] totals):
        """Add the terms between clusters. `pooled` is the sums of `add_sums`, and `pairs` says
        whether b differs from a. Of a symmetric sum, only the upper triangle is filled.

        With N = ΣF'A_cF, J = Σμz' and E = Σ(ι'A_cι)zz', they are

            p: −tr N               T₀: tr N²
            q: tr NT − 2 tr J      T₁: 2 tr NJ − tr NTN
            T₂: 2 tr NE + 2 tr J² − 4 tr JNT + tr NTNT
        """
        cdef size h, a, b, low, high
        cdef double n, j
        cdef double* t = &self.between[0]
        cdef double* out
        with nogil:
            for h in range(theta.shape[0]):
                out = &totals[h, 0]
                for a in range(self.k):
                    for b in range(self.k):
                        low = min(a, b)
                        high = max(a, b)
                        j = sums[h, MU, a, b]
                        n = sums[h, REACH, low, high]
                        if pairs:
                            n = 0.5 * (n + sums[h, REACH, high, low])
                        n += theta[h, 0] * pooled[ROW_GRAM, low, high]
                        n += theta[h, 1] * pooled[SUM_GRAM, low, high]
                        if a == b:
                            out[P] -= n
                            out[Q] += n * t[a] - 2 * j
                        out[T0] += n * n
                        out[T1] += n * (2 * j - n * t[a])
                        out[T2] += 2 * (n * sums[h, WHOLE, low, high] + j * sums[h, MU, b, a])
                        out[T2] += n * t[a] * (n * t[b] - 4 * j)


cdef inline void add_own_terms(const Scalars* s, double alpha, double beta, double n, double rows,
                               const double* trace, const double* zz, double* out) noexcept nogil:
    """One cluster's terms for A = (ab' + ba')/2 + αI + βιι', with μ = F'Aι and N₂ = F'A²F:

    p: tr A       T₀: tr A² − 2 tr N₂
    q: ι'Aι       T₁: ι'A²ι − 2 ι'A²Fz + tr N₂T − μ'μ
    T₂: (ι'Aι)² − 4 (ι'Aι) μ'z + 2 μ'Tμ
    """
    cdef double gamma = alpha + beta * n, whole = s.ai * s.bi + gamma * n
    cdef double shared = (alpha + gamma) * beta
    cdef double square[2]
    cdef double mu_mu[2]
    cdef double mixed[2]
    cdef size j
    for j in range(2):
        mixed[j] = s.ai * s.nbz[j] + s.bi * s.naz[j]
        square[j] = (0.25 * (s.aa * s.nbb[j] + s.bb * s.naa[j]) + (0.5 * s.ab + 2 * alpha)
                     * s.nab[j] + beta * mixed[j] + alpha * alpha * trace[j] + shared * zz[j])
        mu_mu[j] = (0.25 * (s.bi * s.bi * s.naa[j] + s.ai * s.ai * s.nbb[j])
                    + 0.5 * s.ai * s.bi * s.nab[j] + gamma * (mixed[j] + gamma * zz[j]))
    cdef double mu_z = 0.5 * mixed[0] + gamma * zz[0]
    cdef double along_a = 0.5 * (s.aa * s.bi + s.ab * s.ai) + gamma * s.ai
    cdef double along_b = 0.5 * (s.ab * s.bi + s.bb * s.ai) + gamma * s.bi
    out[P] += s.ab + alpha * rows + beta * n
    out[Q] += whole
    out[T0] += 0.5 * (s.ab * s.ab + s.aa * s.bb) + 2 * (alpha * s.ab + beta * s.ai * s.bi)
    out[T0] += alpha * alpha * rows + shared * n - 2 * square[0]
    out[T1] += along_a * (0.5 * s.bi - s.nbz[0]) + along_b * (0.5 * s.ai - s.naz[0])
    out[T1] += (gamma - 2 * beta * zz[0]) * whole - 2 * alpha * mu_z + square[1] - mu_mu[0]
    out[T2] += whole * (whole - 4 * mu_z) + 2 * mu_mu[1]
