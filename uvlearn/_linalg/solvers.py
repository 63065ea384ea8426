"""Linear systems that may be singular. Their null vectors decide which estimates exist."""

from functools import partial

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from .._threads import interruptible
from .._typing import Array
from .packed import unpack
from .tolerances import FORM_ROUNDING, SATURATION

# Systems are scaled so that their diagonal is about 1 without the regressors.
SINGULAR = 1e-10
# An unknown whose own term is below this is not divided by; it joins the border.
MARGIN = 0.05
ONE_STEP = 2500
BLOCK = 256
LONG_QR = 1000


class SemidefiniteSystem:
    """Solves Sx = b for b in the range of a positive semidefinite S, which it overwrites."""

    def __init__(self, matrix: Array) -> None:
        order, rank = _pivoted_cholesky(matrix)
        self.pivots = order[:rank]
        self._lower = np.asfortranarray(matrix[:rank, :rank].T)
        self.null = np.zeros((len(order), len(order) - rank))
        self.null[order[rank:], np.arange(len(order) - rank)] = 1
        if 0 < rank < len(order):
            self.null[self.pivots] = -solve_triangular(
                self._lower, matrix[:rank, rank:], trans="T", lower=True, check_finite=False
            )
            self.null = np.linalg.qr(self.null)[0]

    def solve(self, rhs: Array) -> Array:
        solution = np.zeros(rhs.shape)
        if len(self.pivots):
            step = max(1, 10**10 // self._lower.size)  # LAPACK holds off Ctrl-C
            for start in range(0, rhs.shape[1], step):
                part = self.pivots, slice(start, start + step)
                solution[part] = lapack.dpotrs(self._lower, rhs[part], lower=True)[0]
        return solution


def _pivoted_cholesky(a: Array) -> tuple[Array, int]:
    """Overwrite the first `rank` rows with U, where U'U is `a` in the returned order.

    In a large matrix, pivots are taken a block at a time from the largest that remain, so that
    the work is matrix products, between which an interrupt takes effect.
    """
    if 0 < len(a) <= ONE_STEP:
        if a.diagonal().max() <= SINGULAR:  # LAPACK always takes a first pivot
            return np.arange(len(a)), 0
        lower, pivots, rank, _ = lapack.dpstrf(a.T, tol=SINGULAR, lower=True, overwrite_a=True)
        a[:] = lower.T
        return pivots - 1, rank
    order = np.arange(len(a))
    remaining = a.diagonal().copy()
    rank = 0
    while rank < len(a) and remaining[rank:].max() > SINGULAR:
        block = rank + np.argsort(-remaining[rank:], kind="stable")[:BLOCK]
        done = a[:rank, block]
        corner = a[np.ix_(block, block)] - done.T @ done
        remaining[block] = corner.diagonal()
        if remaining[block].max() <= SINGULAR:
            continue
        threshold = SINGULAR if len(block) == len(a) - rank else remaining[block].max() / 100
        upper, pivots, count, _ = lapack.dpstrf(corner, tol=max(threshold, SINGULAR))
        chosen = block[pivots[:count] - 1]
        end = rank + count
        taken = np.zeros(len(a), bool)
        taken[chosen] = True
        source = np.append(chosen, rank + np.flatnonzero(~taken[rank:end]))
        target = np.append(np.arange(rank, end), chosen[chosen >= end])
        for values in a, a.T, order, remaining:
            values[target] = values[source]
        upper = a[rank:end, rank:end] = np.triu(upper[:count, :count])
        if end < len(a):
            rest = a[rank:end, end:] - a[:rank, rank:end].T @ a[:rank, end:]
            a[rank:end, end:] = rest = lapack.dtrtri(upper)[0].T @ rest
            remaining[end:] -= np.einsum("ij,ij->j", rest, rest)
        rank = end
    return order, rank


class SquareSystem:
    """Solves Ax = b and A'x = b for b in their ranges, by a pivoted QR that overwrites A.

    The columns of `null` span the solutions of Ax = 0. A pivot up to `rounding` counts as zero.
    """

    def __init__(self, matrix: Array, rounding: float = SINGULAR) -> None:
        size = len(matrix)
        basis, upper, order = _pivoted_qr(matrix)
        rank = int((np.abs(upper.diagonal()) > rounding).sum())
        self._basis = basis[:, :rank]
        self._upper = np.ascontiguousarray(upper[:rank, :rank])
        self._pivots = order[:rank]
        self.null = np.zeros((size, size - rank))
        self.null[order[rank:], np.arange(size - rank)] = 1
        self.null[self._pivots] = -self._back(upper[:rank, rank:], "N")

    def solve(self, rhs: Array) -> Array:
        solution = np.zeros(rhs.shape)
        solution[self._pivots] = self._back(self._basis.T @ rhs, "N")
        return solution

    def solve_transposed(self, rhs: Array) -> Array:
        return self._basis @ self._back(rhs[self._pivots], "T")

    def _back(self, rhs: Array, trans: str) -> Array:
        if not rhs.size:
            return rhs
        return solve_triangular(self._upper, rhs, trans=trans, check_finite=False)


def _pivoted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """LAPACK holds off Ctrl-C, so a large one runs beside the thread that hears it."""
    factor = partial(qr, matrix, overwrite_a=True, pivoting=True, check_finite=False)
    return factor() if len(matrix) < LONG_QR else interruptible(factor)


def invert_pair(psi: Array, size: float) -> tuple[Array, Array | None]:
    """For the 2 x 2 system of (σ², τ²): a generalised inverse, and what the system does not see.

    `size` is what Ψ₁₁ would be without regressors.
    """
    (a, b), (c, d) = psi.tolist()
    if not d > SINGULAR * size:
        return np.array([[1 / a, 0], [0, 0]]), np.array([0.0, 1])
    determinant = a * d - b * c
    if not abs(determinant) > SATURATION * a * d:
        return np.array([[0, 0], [0, 1 / d]]), np.array([1, -c / d])
    return np.array([[d, -b], [-c, a]]) / determinant, None


def null_forms(packed: Array, rows: Array, rank: int) -> Array:
    """Unpack the columns of `packed`, relative to the `rows` they combine, less mere rounding."""
    largest = np.sqrt(np.einsum("ij,ij->i", rows, rows).max(initial=0))
    real = np.linalg.norm(packed, axis=0) > FORM_ROUNDING * largest
    return unpack(packed.T[real] / largest, rank)


class BorderedSystem:
    """(diag(d) + FF')r = Fb, with one row of F for each of very many unknowns r.

    With Y = b − F'r, the unknowns whose d is safely positive are r = FY/d. That leaves the
    `operator` I + ΣF'F/d for Y (None where it is I), bordered by the few other unknowns, whose
    `rows` and `diagonal` are given. This is the paper's Woodbury form, without its divisions
    by zero.
    """

    def __init__(self, operator: Array | None, rows: Array, diagonal: Array, rank: int) -> None:
        self._operator = None if operator is None else SemidefiniteSystem(operator)
        self._reach = self._reduce(rows.T)
        schur = rows @ self._reach
        schur[np.diag_indices_from(schur)] += diagonal
        self._border = SemidefiniteSystem(schur)
        self.null = self._border.null
        self.null_reach = self._reach @ self.null
        self.null_forms = null_forms(self.null_reach, rows, rank)

    def _reduce(self, rhs: Array) -> Array:
        return rhs if self._operator is None else self._operator.solve(rhs)

    def weights(self, forms: Array) -> tuple[Array, Array]:
        """Y and the border's r, for each column b."""
        border = self._border.solve(self._reach.T @ forms)
        return self._reduce(forms) - self._reach @ border, border

    def estimate(self, scores: Array, observed: Array) -> tuple[Array, Array]:
        """The packed covariance and the border's components, from the statistics s = e'De.

        `scores` is ΣF's/d over the eliminated unknowns, and `observed` is the border's s.
        """
        border = self._border.solve(observed - self._reach.T @ scores)
        return self._reduce(scores) + self._reach @ border, border
