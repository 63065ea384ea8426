"""From an estimate and its traces to a test's d.f. and standard error, for every outcome."""

from libc.math cimport NAN, fabs, sqrt
from libc.stdint cimport int8_t, uint8_t

from .simd cimport size

from types import SimpleNamespace

import numpy as np

# In order of gravity. ONE_CLUSTER is the only problem that leaves the test standing.
cdef enum:
    NONE, ONE_CLUSTER, NO_DOF, NEGATIVE, ZERO, NO_ESTIMATOR, PERFECT_FIT, COLLINEAR, ABSORBED

# Plain integers, because NumPy is slow to convert an IntEnum.
Flaw = SimpleNamespace(
    NONE=NONE, ONE_CLUSTER=ONE_CLUSTER, NO_DOF=NO_DOF, NEGATIVE=NEGATIVE, ZERO=ZERO,
    NO_ESTIMATOR=NO_ESTIMATOR, PERFECT_FIT=PERFECT_FIT, COLLINEAR=COLLINEAR, ABSORBED=ABSORBED,
)


def match_chi_square(const double[:, :] products, const double[:, :] mean_squared,
                     const double[:, :] spread, double mean_mass):
    """The d.f. for each row of products (σ⁴, σ²τ², τ⁴) and each form: a ratio of two of their
    combinations, whose weights are that form's rows of `mean_squared` and `spread`.

    Where the reference leaves an estimate no variance beyond rounding, such as a pure cluster
    effect does for a contrast within clusters, independent errors stand in.
    """
    df_array = np.empty((products.shape[0], spread.shape[0]))
    cdef double[:, ::1] df = df_array
    cdef size o, s, j
    cdef double above, below
    with nogil:
        for o in range(df.shape[0]):
            for s in range(df.shape[1]):
                above = below = 0
                for j in range(3):
                    above += products[o, j] * mean_squared[s, j]
                    below += products[o, j] * spread[s, j]
                if not fabs(below) > 1e-13 * mean_mass * spread[s, 0]:
                    above = mean_squared[s, 0]
                    below = spread[s, 0]
                df[o, s] = above / below
    return df_array


def match_traces(products, const double[:, :] traces, double mean_mass):
    """`match_chi_square` for single contrasts, from their rows (p, q, T₀, T₁, T₂)."""
    cdef double[:, :, ::1] terms = np.empty((2, traces.shape[0], 3))
    cdef size s
    cdef double p, q
    for s in range(traces.shape[0]):
        p = traces[s, 0]
        q = traces[s, 1]
        terms[0, s, 0] = p * p
        terms[0, s, 1] = 2 * p * q
        terms[0, s, 2] = q * q
        terms[1, s, 0] = traces[s, 2]
        terms[1, s, 1] = 2 * traces[s, 3]
        terms[1, s, 2] = traces[s, 4]
    return match_chi_square(products, terms[0], terms[1], mean_mass)


cpdef int8_t judge_variance(double variance, double floor, bint perfect) noexcept nogil:
    """The problem of a variance for a contrast of unit length, where `floor` is rounding."""
    if perfect:
        return PERFECT_FIT
    if variance < -floor:
        return NEGATIVE
    return ZERO if variance <= floor else NONE


cdef inline bint vanishes(int8_t problem) noexcept nogil:
    return problem == ZERO or problem == PERFECT_FIT


def settle(double[:, :, ::1] cov, const double[:, :] variance, double[:, ::1] df,
           const int8_t[:] flaws, const uint8_t[:, :] exists, const double[:] lengths,
           const double[:] unit, const double[:] floor, const uint8_t[:] perfect):
    """Each outcome's standard errors and gravest problems, given the `flaws` of the design.

    `cov` and `variance` are for contrasts of unit length, and `cov` leaves in the data's units.
    What cannot be trusted in it or in `df` becomes NaN.
    """
    cdef size o, s, t, m = df.shape[0], q = df.shape[1]
    stderr_array = np.empty((m, q))
    problems_array = np.empty((m, q), np.int8)
    cdef double[:, ::1] stderr = stderr_array
    cdef int8_t[:, ::1] problems = problems_array
    cdef int8_t problem
    cdef double scale, value
    with nogil:
        for o in range(m):
            for s in range(q):
                problem = max(flaws[s], judge_variance(variance[o, s], floor[o], perfect[o]))
                if vanishes(problem) or not df[o, s] > 0:
                    df[o, s], problem = NAN, max(problem, <int8_t>NO_DOF)
                problems[o, s] = problem
                scale = unit[o] * lengths[s]
                stderr[o, s] = sqrt(variance[o, s]) * scale if problem <= NO_DOF else NAN
                for t in range(s + 1):
                    value = (cov[o, s, t] + cov[o, t, s]) / 2 * scale * (unit[o] * lengths[t])
                    if vanishes(problem) or vanishes(problems[o, t]):
                        value = 0
                    if not exists[s, t] or max(flaws[s], flaws[t]) >= NO_ESTIMATOR:
                        value = NAN
                    cov[o, s, t] = cov[o, t, s] = value
    return stderr_array, problems_array
