"""An orthonormal basis for the regressors, from Gram matrices alone.

One Gram matrix serves a well-conditioned design. Otherwise its rough basis is applied to the
rows in twice the working precision, and the Gram matrix of the result is factored again. That
is as accurate as Householder QR, and still needs only sums that merge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.basis import inverse_cholesky, judge_residuals, largest_inflation, largest_terms
from .._kernels.simd import aligned_zeros, padded
from .._typing import Array
from .gram import GramSums

# Rounding errors grow by the variance inflation factor times |y|/|e|.
MAX_GROWTH = 1e4
# A combination of columns this small, next to its terms, is rounding in the data themselves.
DATA_ROUNDING = 2.0**-45
GRAM_ROUNDING = 1e-14
MAX_REFINEMENTS = 8


class Basis(NamedTuple):
    """Z = design·transform·matrix, where `sums` are those of design·transform."""

    sums: GramSums
    refine: Array | None  # the transform and the first fit, laid out for the kernels
    transform: Array  # (d, d)
    matrix: Array  # (d, k)
    kept: Array  # (d,)
    correction: Array  # (d, m): coefficients on the transformed columns
    coef: Array  # (d, m): coefficients on the shifted columns
    residual_norm: Array  # (m,): roughly
    rounding: Array  # (m,): the residual norm that rounding alone would give
    inflation: float  # the largest variance inflation factor


class _Step(NamedTuple):
    matrix: Array  # (d, d), upper triangular
    kept: Array
    resolved: Array  # the columns that `matrix` makes orthonormal
    inflation: float


def find_basis(
    first: GramSums, candidates: Array, norms: Array, reread: Callable[[Array], GramSums]
) -> Basis:
    """Drop collinear candidates, later ones first, and orthonormalise the rest.

    `norms` are those of the columns [ι, X, Y] as given. `reread` makes a refined pass.
    """
    design = len(candidates)
    kept = candidates & (first.gram.diagonal() > 0)
    identity = np.eye(design)
    no_fit = np.zeros((design, len(first.squares)))
    sums = first
    refine = None
    transform = identity
    coef = no_fit
    for _ in range(MAX_REFINEMENTS):
        gram = sums.gram[:, :design]
        step = _cholesky(gram, kept, transform, norms) or _sweep(gram, kept, transform, norms)
        dropped = kept & ~step.kept
        kept = step.kept
        if refine is not None and dropped.any():
            # Without its collinear columns the design is often fine as it was.
            unrefined = _cholesky(first.gram[:, :design], kept, identity, norms)
            if unrefined is not None:
                basis, accurate = _solve(first, None, identity, no_fit, unrefined, norms)
                if accurate:
                    return basis
        basis, accurate = _solve(sums, refine, transform, coef, step, norms)
        leans_on_dropped = refine is not None and (
            basis.coef[~kept].any() or transform[~kept][:, kept].any()
        )
        if accurate and not leans_on_dropped:
            return basis
        transform = (transform @ step.matrix) * kept[:, None]
        coef = basis.coef * kept[:, None]
        refine = aligned_zeros(design, padded(len(norms)))
        refine[:, :design] = transform
        refine[:, design : len(norms)] = -coef
        sums = reread(refine)
    raise np.linalg.LinAlgError(
        "The columns are too close to collinear for double precision. Centre the variables "
        "before taking powers or products of them, or drop redundant columns."
    )


def _solve(
    sums: GramSums, refine: Array | None, transform: Array, coef: Array, step: _Step, norms: Array
) -> tuple[Basis, bool]:
    design = len(transform)
    matrix = step.matrix.compress(step.resolved, axis=1)
    explained = matrix.T.dot(sums.gram[:, design:])
    correction = matrix.dot(explained)
    coef = coef + transform.dot(correction)
    growth = step.inflation / MAX_GROWTH
    residual, rounding, accurate = judge_residuals(
        explained, coef, sums.squares, norms, DATA_ROUNDING, growth
    )
    basis = Basis(
        sums,
        refine,
        transform,
        matrix,
        step.kept,
        correction,
        coef,
        residual,
        rounding,
        step.inflation,
    )
    return basis, accurate and growth <= 1


def _data_rounding(combination: Array, transform: Array, norms: Array) -> Array:
    return DATA_ROUNDING * norms[: len(transform)].dot(np.abs(transform.dot(combination)))


def _cholesky(gram: Array, kept: Array, transform: Array, norms: Array) -> _Step | None:
    """The quick way, if no column is in any doubt."""
    matrix = inverse_cholesky(gram, kept)
    if matrix is None:
        return None
    inflation = largest_inflation(matrix, gram) or 1
    if not (inflation < 1e10 and DATA_ROUNDING * largest_terms(transform.dot(matrix), norms) < 1):
        return None
    return _Step(matrix, kept, kept, inflation)


def _sweep(gram: Array, kept: Array, transform: Array, norms: Array) -> _Step:
    """Gram-Schmidt in column order. What rounding hides is left for the next pass."""
    lengths = np.sqrt(gram.diagonal())
    matrix, kept, resolved = np.zeros_like(gram), kept.copy(), np.zeros_like(kept)
    for j in np.flatnonzero(kept):
        leading = gram[: j + 1, : j + 1]
        earlier = matrix[: j + 1, :j]
        column = np.zeros(j + 1)
        column[j] = 1
        for _ in range(2):  # once more, for what the first projection's rounding left
            column -= earlier @ (resolved[:j] * (column @ leading @ earlier))
        square = max(float(column @ leading @ column), 0)
        rounding = GRAM_ROUNDING * (lengths[: j + 1] @ np.abs(column)) ** 2
        if np.sqrt(square + rounding) <= _data_rounding(column, transform[: j + 1, : j + 1], norms):
            kept[j] = False
            continue
        resolved[j] = square > 100 * rounding
        matrix[: j + 1, j] = column / np.sqrt(square if resolved[j] else square + rounding)
    inflation = largest_inflation(matrix, gram) if (resolved == kept).all() else np.inf
    return _Step(matrix, kept, resolved, inflation)
