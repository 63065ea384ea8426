"""The normal equations of several factors' dummies, after one factor is swept out of them."""

from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from .._linalg.tables import Table, dense, scale_rows
from .._typing import Array
from .levels import LevelSums

# A level with less than this share of its weight left, after the others, is redundant.
REDUNDANT = 1e-10
MAX_ITERATIONS = 20_000
CONVERGED = 1e-12
TRUE_RESIDUAL = 1e-9
MOST_BAND_VALUES = 2**25


class NormalEquations:
    """G = D'D − T'T/mass, for the dummies D of `factors` and their table T with `swept`."""

    def __init__(self, sums: LevelSums, swept: int | None, factors: tuple[int, ...]) -> None:
        self._sums, self._swept, self.factors = sums, swept, factors
        self.starts = [0, *accumulate(len(sums.labels[f]) for f in factors)]
        self.mass = np.concatenate([sums.means[f][:, 0] for f in factors])
        if swept is None:
            self.table = self.shares = np.empty((0, len(self.mass)))
            return
        tables = [sums.table(swept, f) for f in factors]
        self.table = tables[0]
        if len(tables) > 1:
            self.table = sparse.hstack(list(map(sparse.csr_array, tables)), format="csr")
        self.shares = scale_rows(self.table, 1 / sums.means[swept][:, 0])

    @cached_property
    def _own(self) -> Table:
        """D'D"""
        if len(self.factors) == 1:
            return sparse.diags_array(self.mass, format="csr")
        blocks = [
            [
                sparse.diags_array(self._sums.means[f][:, 0])
                if f == g
                else sparse.csr_array(self._sums.table(f, g))
                for g in self.factors
            ]
            for f in self.factors
        ]
        return sparse.block_array(blocks, format="csr")

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """A largest set of independent levels, and the inverse Cholesky factor of their G."""
        scale = 1 / np.sqrt(self.mass)
        gram = (dense(self._own) - dense(self.table.T @ self.shares)) * scale * scale[:, None]
        if not gram.diagonal().max() > REDUNDANT:  # LAPACK always takes a first pivot
            return np.empty(0, np.int64), np.empty((0, 0))
        upper, order, rank, _ = lapack.dpstrf(gram.T, tol=REDUNDANT, overwrite_a=True)
        kept = order[:rank].astype(np.int64) - 1
        return kept, scale[kept, None] * np.triu(lapack.dtrtri(upper[:rank, :rank])[0])

    @property
    def is_diagonal(self) -> bool:
        return self._swept is None and len(self.factors) == 1

    @property
    def independent(self) -> Array:
        return np.arange(len(self.mass)) if self.is_diagonal else self._factor[0]

    def root(self) -> Array:
        """(L, rank): R for which RR' is a generalised inverse of G."""
        kept, inverse = self._factor
        root = np.zeros((len(self.mass), len(kept)))
        root[kept] = inverse
        return root

    def inverse(self) -> Array:
        """A generalised inverse of G, as a vector if it is diagonal."""
        if self.is_diagonal:
            return 1 / self.mass
        root = self.root()
        return root @ root.T

    def solve(self, rhs: Array) -> Array:
        kept, inverse = self._factor
        solution = np.zeros(rhs.shape)
        solution[kept] = inverse @ (inverse.T @ rhs[kept])
        return solution

    def iterate(self, rhs: Array, norms: Array) -> Array:
        """`solve` by preconditioned conjugate gradients, for columns of the given lengths."""
        table, shares = sparse.csr_array(self.table), sparse.csr_array(self.shares)
        left = self.mass - np.asarray(table.multiply(shares).sum(axis=0)).ravel()
        scale = np.where(left > REDUNDANT * self.mass, np.maximum(left, 1e-300) ** -0.5, 0)
        scaling = sparse.diags_array(scale, format="csr")
        own, back, shares = scaling @ self._own @ scaling, (table @ scaling).T, shares @ scaling
        # Formed whole, G loses the levels of `swept` that link nothing, such as workers who stay.
        if (np.diff(table.indptr).astype(float) ** 2).sum() <= 8 * table.nnz:
            gram = sparse.csr_array(own - back @ shares)
            inverse = _banded_inverse(gram)
        else:
            gram, inverse = LinearOperator(own.shape, lambda v: own @ v - back @ (shares @ v)), None

        solution = np.empty(rhs.shape)
        for j, (column, goal) in enumerate(zip(self._without_rounding(rhs).T, norms, strict=True)):
            limits = {"rtol": 0, "atol": max(CONVERGED * goal, 1e-300), "maxiter": MAX_ITERATIONS}
            with np.errstate(all="ignore"):
                found, failed = cg(gram, scale * column, M=inverse, **limits)
                # The recurrence's own residual goes on falling where rounding has taken over.
                left_over = np.linalg.norm(gram @ found - scale * column)
            if failed or not left_over <= TRUE_RESIDUAL * goal:
                raise ValueError(
                    "The sweep of the fixed effects in absorb did not converge: their levels are "
                    "too weakly connected. Keep the largest connected set of levels, trim extreme "
                    "weights, or absorb fewer factors."
                )
            solution[:, j] = scale * found
        return solution

    @cached_property
    def _components(self) -> list[Array]:
        """For each factor, which of its levels are connected through the swept one."""
        return [_connect(self._sums.table(f, self._swept or 0)) for f in self.factors]

    def _without_rounding(self, rhs: Array) -> Array:
        """Over connected levels the right side adds up to zero, or there is no solution."""
        rhs = rhs.copy()
        for start, component in zip(self.starts, self._components, strict=False):
            rows = slice(start, start + len(component))
            share = self.mass[rows] / np.bincount(component, self.mass[rows])[component]
            for column in rhs[rows].T:
                column -= share * np.bincount(component, column)[component]
        return rhs

    def rank_by_links(self) -> int:
        """Exact for one factor beside the swept one. Each further factor is compared with the
        others one at a time, so a redundancy that takes three of them is missed.
        """
        rank = 0
        for place, f in enumerate(self.factors):
            links = [_connect(self._sums.table(f, other)) for other in self.factors[:place]]
            own = self._components[place]
            rank += len(own) - max(int(component.max()) + 1 for component in [own, *links])
        return rank


def _banded_inverse(gram: Table) -> Any:
    """Nearly G⁻¹, if the levels can be ordered in a narrow band. Those are the poorly connected
    designs, on which plain iteration is slowest.
    """
    count = gram.shape[0]
    order = reverse_cuthill_mckee(sparse.csr_matrix(gram), symmetric_mode=True)
    place, entries = np.argsort(order), sparse.coo_array(gram)
    rows, columns = place[entries.row], place[entries.col]
    width, lower = int(np.abs(rows - columns).max(initial=0)), rows >= columns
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
    links, (first, second) = sparse.coo_array(table), table.shape
    ends = links.row.astype(np.int32), (first + links.col).astype(np.int32)
    graph = sparse.csr_array((links.data, ends), (first + second,) * 2)
    return connected_components(graph, directed=False)[1][:first]
