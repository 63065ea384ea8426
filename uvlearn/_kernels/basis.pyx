"""The small algebra between the Gram matrix and the coefficients.

Factorisations and matrix products are LAPACK's and BLAS's, so one implementation serves all sizes.
There are d columns of the design, with ι first, and m outcomes.
"""

from libc.math cimport fabs, frexp, ldexp, sqrt
from libc.stdint cimport uint8_t

from .simd cimport size

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri


def inverse_cholesky(const double[:, :] gram, const uint8_t[::1] kept):
    """The (d, d) upper triangle that makes the kept columns orthonormal, or None if there is none.

    The other columns' rows and columns are zero.
    """
    cdef size i, j, count = 0, d = kept.shape[0]
    cdef size[::1] columns = np.empty(d, np.intp)
    for j in range(d):
        columns[count] = j
        count += kept[j]
    matrix_array = np.zeros((d, d))
    if not count:
        return matrix_array
    block_array = np.empty((count, count), order="F")
    cdef double[::1, :] block = block_array
    for j in range(count):
        for i in range(count):
            block[i, j] = gram[columns[j], columns[i]]
    factor, failed = dpotrf(block_array, 0, 1, 1)
    if failed:
        return None
    block = dtrtri(factor, 0, 0, 1)[0]
    cdef double[:, ::1] matrix = matrix_array
    for i in range(count):
        for j in range(i, count):
            matrix[columns[i], columns[j]] = block[i, j]
    return matrix_array


def largest_inflation(const double[:, :] matrix, const double[:, :] gram):
    """The largest variance inflation factor, from the matrix of `inverse_cholesky`."""
    cdef size i, j
    cdef double total, largest = 0
    for i in range(matrix.shape[0]):
        total = 0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * matrix[i, j]
        total *= gram[i, i]
        if not total <= largest:
            largest = total
    return largest


def largest_terms(const double[:, :] combinations, const double[::1] norms):
    """Over some combinations of columns with these norms, the largest sum of its terms' sizes."""
    cdef size i, j
    cdef double total, largest = 0
    for j in range(combinations.shape[1]):
        total = 0
        for i in range(combinations.shape[0]):
            total += norms[i] * fabs(combinations[i, j])
        if not total <= largest:
            largest = total
    return largest


def judge_residuals(const double[:, :] explained, const double[:, :] coef,
                    const double[:] squares, const double[::1] norms, double data_rounding,
                    double growth):
    """Each outcome's residual norm, what rounding alone would leave, and whether all are accurate.

    They are if `growth` times the outcome's norm is below the larger of the two.
    """
    cdef size i, o, d = coef.shape[0]
    found = np.empty((2, squares.shape[0]))
    cdef double[:, ::1] out = found
    cdef double fitted, terms
    cdef bint accurate = True
    for o in range(squares.shape[0]):
        fitted = 0
        for i in range(explained.shape[0]):
            fitted += explained[i, o] * explained[i, o]
        terms = norms[d + o]
        for i in range(d):
            terms += norms[i] * fabs(coef[i, o])
        out[0, o] = sqrt(max(squares[o] - fitted, 0))
        out[1, o] = data_rounding * terms
        accurate &= not growth * sqrt(squares[o]) > max(out[0, o], out[1, o])
    return found[0], found[1], accurate


def uncentre(const double[:, :] coef, const double[:, :] matrix, const double[::1] origin,
             const double[::1] shift):
    """The (m, d) coefficients and the (d, k) basis of the columns as given, the intercept last.

    The coefficients are about `origin`, and the basis is about `shift`.
    """
    cdef size i, j, d = coef.shape[0]
    coef_array = np.empty((coef.shape[1], d))
    basis_array = np.empty((d, matrix.shape[1]))
    cdef double[:, ::1] moved = coef_array, basis = basis_array
    cdef double total
    for j in range(coef.shape[1]):
        total = 0
        for i in range(1, d):
            moved[j, i - 1] = coef[i, j]
            total += origin[i] * coef[i, j]
        moved[j, d - 1] = coef[0, j] + (origin[d + j] - total)
    for j in range(matrix.shape[1]):
        basis[d - 1, j] = matrix[0, j]
    for i in range(1, d):
        for j in range(matrix.shape[1]):
            basis[i - 1, j] = matrix[i, j]
            basis[d - 1, j] -= shift[i] * matrix[i, j]
    return coef_array, basis_array


def describe_outcomes(const double[:, :] gram, const double[:] squares, const double[:] residual,
                      const double[:] rounding, const double[::1] origin, double n_rows,
                      bint centred):
    """(4, m): each outcome's unit, its squares of rounding and in all in that unit, and its mean.

    The unit is the power of two nearest to the size of a residual.
    """
    cdef size o, d = gram.shape[0]
    cdef int exponent
    found = np.empty((4, squares.shape[0]))
    cdef double[:, ::1] out = found
    cdef double unit, mean
    for o in range(squares.shape[0]):
        frexp(max(residual[o], rounding[o]) / sqrt(n_rows) / sqrt(2), &exponent)
        unit = ldexp(1, exponent)
        mean = gram[0, d + o] / gram[0, 0]
        out[0, o] = unit
        out[1, o] = (rounding[o] / unit) ** 2
        out[2, o] = (squares[o] - centred * mean * gram[0, d + o]) / unit / unit
        out[3, o] = origin[d + o] + mean
    return found
