"""The normal equations of more levels than can be factored, as of workers and firms."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from .._linalg.tables import Table, reciprocal
from .._typing import Array
from .normal_equations import REDUNDANT, NormalEquations

MAX_ITERATIONS = 20_000
CONVERGED = 1e-12
TRUE_RESIDUAL = 1e-9
MOST_BAND_VALUES = 2**25


def iterate(equations: NormalEquations, rhs: Array, norms: Array) -> Array:
    """Solve by preconditioned conjugate gradients, for columns of the given lengths."""
    table = sparse.csr_array(equations.table)
    shares = sparse.csr_array(equations.shares)
    diagonal = equations.mass - np.asarray(table.multiply(shares).sum(axis=0)).ravel()
    scale = np.sqrt(reciprocal(np.where(diagonal > REDUNDANT * equations.mass, diagonal, 0)))
    scaling = sparse.diags_array(scale, format="csr")
    dummies = scaling @ sparse.csr_array(equations.dummy_gram) @ scaling
    back = (table @ scaling).T
    shares = shares @ scaling
    # Formed whole, G loses the swept levels that link nothing, such as workers who stay.
    if (np.diff(table.indptr).astype(float) ** 2).sum() <= 8 * table.nnz:
        gram = sparse.csr_array(dummies - back @ shares)
        inverse = _banded_inverse(gram)
    else:
        gram = LinearOperator(dummies.shape, lambda v: dummies @ v - back @ (shares @ v))
        inverse = None

    solution = np.empty(rhs.shape)
    columns = _without_rounding(equations, rhs).T
    for j, (column, goal) in enumerate(zip(columns, norms, strict=True)):
        limits = {"rtol": 0, "atol": max(CONVERGED * goal, 1e-300), "maxiter": MAX_ITERATIONS}
        with np.errstate(all="ignore"):
            found, failed = cg(gram, scale * column, M=inverse, **limits)
            # The recurrence's own residual goes on falling where rounding has taken over.
            left_over = np.linalg.norm(gram @ found - scale * column)
        if failed or not left_over <= TRUE_RESIDUAL * goal:
            raise ValueError(
                "The sweep of the fixed effects did not converge: their levels are "
                "too weakly connected. Keep the largest connected set of levels, trim extreme "
                "weights, or absorb fewer factors."
            )
        solution[:, j] = scale * found
    return solution


def _without_rounding(equations: NormalEquations, rhs: Array) -> Array:
    """Over a factor's connected levels the right side adds up to zero, or there is no solution."""
    sums = equations.sums
    rhs = rhs.copy()
    for start, term in zip(equations.starts, equations.terms, strict=False):
        if sums.parents[term] != term:
            continue
        component = _connect(sums.table(term, equations.swept[0]))
        mass = sums.mass((term,))
        share = mass / np.bincount(component, mass)[component]
        for column in rhs[start : start + len(mass)].T:
            column -= share * np.bincount(component, column)[component]
    return rhs


def rank_by_links(equations: NormalEquations) -> int:
    """Exact for one factor beside the swept one. Each further factor is compared with the others
    one at a time, so a redundancy that takes three of them, or a slope, is missed.
    """
    sums = equations.sums
    rank = 0
    earlier = [equations.swept[0]]
    for term in equations.terms:
        rank += int(np.count_nonzero(sums.mass((term,))))
        if sums.parents[term] == term:
            rank -= max(int(_connect(sums.table(term, other)).max()) + 1 for other in earlier)
            earlier.append(term)
    return rank


def _banded_inverse(gram: Table) -> Any:
    """Nearly G⁻¹, if the levels can be ordered in a narrow band. Those are the poorly connected
    designs, on which plain iteration is slowest.
    """
    count = gram.shape[0]
    order = reverse_cuthill_mckee(sparse.csr_matrix(gram), symmetric_mode=True)
    place = np.argsort(order)
    entries = sparse.coo_array(gram)
    rows = place[entries.row]
    columns = place[entries.col]
    width = int(np.abs(rows - columns).max(initial=0))
    lower = rows >= columns
    if count * width > MOST_BAND_VALUES or count * width**2 > 2000 * gram.nnz:
        return None
    band = np.zeros((width + 1, count), order="F")
    band[(rows - columns)[lower], columns[lower]] = entries.data[lower]
    band[0] += 1e-8
    factor, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    if failed:
        return None
    return LinearOperator(
        gram.shape, lambda v: lapack.dpbtrs(factor, v[order], lower=True)[0][place]
    )


def _connect(table: Table) -> Array:
    """Number the sets of rows that the columns link."""
    links = sparse.coo_array(table)
    (first, second) = table.shape
    ends = links.row.astype(np.int32), (first + links.col).astype(np.int32)
    graph = sparse.csr_array((links.data, ends), (first + second,) * 2)
    return connected_components(graph, directed=False)[1][:first]
