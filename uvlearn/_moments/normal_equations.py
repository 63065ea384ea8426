"""The normal equations of several factors' dummies, after one factor is swept out of them."""

from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from .._typing import Array
from .levels import LevelSums, Table, dense, scale_rows

# A level with less than this share of its weight left, after the others, is redundant.
REDUNDANT = 1e-10
MAX_ITERATIONS = 20_000
CONVERGED = 1e-12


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
        explained = np.asarray(table.multiply(shares).sum(axis=0)).ravel()
        left = self.mass - explained
        weights = np.where(left > REDUNDANT * self.mass, 1 / np.maximum(left, 1e-300), 0)[:, None]
        # Formed whole, G loses the levels of `swept` that link nothing, such as workers who stay.
        whole = (np.diff(table.indptr).astype(float) ** 2).sum() <= 8 * table.nnz
        gram, back = self._own - table.T @ shares if whole else self._own, table.T.tocsr()

        rhs = self._without_rounding(rhs)
        solution, active = np.zeros(rhs.shape), np.arange(rhs.shape[1])
        found, residual, step = solution.copy(), rhs.copy(), weights * rhs
        size = np.einsum("lj,lj->j", residual, step)
        for _ in range(MAX_ITERATIONS):
            done = size <= (CONVERGED * norms[active]) ** 2
            if done.any():
                solution[:, active[done]] = found[:, done]
                active, size = active[~done], size[~done]
                found, residual, step = (v.compress(~done, 1) for v in (found, residual, step))
            if not len(active):
                return solution
            change = gram @ step if whole else gram @ step - back @ (shares @ step)
            curvature = np.einsum("lj,lj->j", step, change)
            if not curvature.min() > 0:
                break
            found += step * (size / curvature)
            residual -= change * (size / curvature)
            direction, before = weights * residual, size
            size = np.einsum("lj,lj->j", residual, direction)
            step *= size / before
            step += direction
        raise np.linalg.LinAlgError(
            "The sweep of the fixed effects in absorb did not converge: their levels are too "
            "weakly connected. Keep the largest connected set of levels, trim extreme weights, "
            "or absorb fewer factors."
        )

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


def _connect(table: Table) -> Array:
    """Number the sets of rows that the columns link."""
    links, (first, second) = sparse.coo_array(table), table.shape
    ends = links.row.astype(np.int32), (first + links.col).astype(np.int32)
    graph = sparse.csr_array((links.data, ends), (first + second,) * 2)
    return connected_components(graph, directed=False)[1][:first]
