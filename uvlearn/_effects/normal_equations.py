"""The normal equations of absorbed terms, after one factor and its slopes are swept out."""

from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._kernels.labels import rows_by_code
from .._linalg.spectra import batches
from .._linalg.tables import Table, dense, reciprocal, scale_rows
from .._typing import Array, asked_for
from .levels import LevelSums

# A level with less than this share of its weight left, after the others, is redundant.
REDUNDANT = 1e-10


class _SweptDummies:
    """G = D'D − T'T/mass, for the columns D of `terms` and their table T with `swept`."""

    def __init__(self, sums: LevelSums, swept: tuple[int, ...], terms: tuple[int, ...]) -> None:
        self.sums = sums
        self.swept = swept
        self.terms = terms
        self.starts = [0, *accumulate(len(sums.labels[f]) for f in terms)]
        self.mass = sums.mass(terms)
        swept_mass = sums.mass(swept)
        self.table = np.empty((len(swept_mass), len(self.mass)))
        if swept and terms:
            self.table = sums.gram(swept, terms)
        self.shares = scale_rows(self.table, reciprocal(swept_mass))

    @cached_property
    def dummy_gram(self) -> Table:
        """D'D"""
        return self.sums.gram(self.terms, self.terms)


class InnerEquations(_SweptDummies):
    """For terms within the clusters, G has a block for each. `owners` is each level's cluster.

    `root` is a sparse R for which RR' is a generalised inverse of G.
    """

    def __init__(
        self, sums: LevelSums, swept: tuple[int, ...], terms: tuple[int, ...], owners: Array
    ) -> None:
        super().__init__(sums, swept, terms)
        scale = np.sqrt(reciprocal(self.mass))
        linked = sparse.csr_array(self.table).T @ sparse.csr_array(self.shares)
        gram = sparse.csr_array(sparse.csr_array(self.dummy_gram) - linked)
        order, start = rows_by_code(owners.astype(np.int64), int(owners.max()) + 1)
        sizes = np.diff(start)
        place = np.empty(len(order), np.int64)
        place[order] = np.arange(len(order)) - start[owners[order]]

        roots = []
        root_owners = []
        for batch, size, _ in batches(np.flatnonzero(sizes), sizes, sizes):
            levels = order[start[batch, None] + np.arange(size)]
            entries = sparse.coo_array(gram[levels.ravel()])
            blocks = np.zeros((levels.size, size))
            blocks[entries.row, place[entries.col]] = entries.data
            blocks = blocks.reshape(-1, size, size) * scale[levels, None] * scale[levels][:, None]
            values, axes = np.linalg.eigh(blocks)
            block, axis = np.nonzero(values > REDUNDANT)
            columns = axes[block, :, axis] * scale[levels[block]]
            columns /= np.sqrt(values[block, axis, None])
            parts = columns.ravel(), levels[block].ravel(), np.arange(len(block) + 1) * size
            roots.append(sparse.csc_array(parts, (len(order), len(block))))
            root_owners.append(batch[block])
        self.root = sparse.csr_array(sparse.hstack(roots))
        self.root_owners = np.concatenate(root_owners)


class NormalEquations(_SweptDummies):
    """G is what the swept terms and any `inner` ones leave. It is dense, and factored on demand."""

    def __init__(
        self,
        sums: LevelSums,
        swept: tuple[int, ...],
        terms: tuple[int, ...],
        inner: InnerEquations | None,
    ) -> None:
        super().__init__(sums, swept, terms)
        self.inner = inner

    @cached_property
    def _border(self) -> Array:
        """R'G between the inner terms and these."""
        inner = asked_for(self.inner)
        if not self.terms:
            return np.empty((inner.root.shape[1], 0))
        shared = dense(self.sums.gram(inner.terms, self.terms)) - dense(inner.table.T @ self.shares)
        return inner.root.T @ shared

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """A largest set of independent levels, and the inverse Cholesky factor of their G."""
        nothing = np.empty(0, np.int64), np.empty((0, 0))
        if not self.terms:
            return nothing
        gram = dense(self.dummy_gram) - dense(self.table.T @ self.shares)
        if self.inner is not None:
            gram -= self._border.T @ self._border
        scale = np.sqrt(reciprocal(self.mass))
        gram *= scale * scale[:, None]
        if not gram.diagonal().max() > REDUNDANT:  # LAPACK always takes a first pivot
            return nothing
        upper, order, rank, _ = lapack.dpstrf(gram.T, tol=REDUNDANT, overwrite_a=True)
        kept = order[:rank].astype(np.int64) - 1
        return kept, scale[kept, None] * np.triu(lapack.dtrtri(upper[:rank, :rank])[0])

    @property
    def is_diagonal(self) -> bool:
        return not self.swept and len({self.sums.parents[term] for term in self.terms}) == 1

    @property
    def independent(self) -> Array:
        return np.flatnonzero(self.mass) if self.is_diagonal else self._factor[0]

    @property
    def rank(self) -> int:
        """With the inner terms."""
        return len(self.independent) + (0 if self.inner is None else self.inner.root.shape[1])

    @property
    def inflation(self) -> float:
        """The largest variance of a level's effect, over what it would be without the others."""
        if self.is_diagonal:
            return 1
        kept, inverse = self._factor
        return float((np.einsum("ij,ij->i", inverse, inverse) * self.mass[kept]).max(initial=1))

    def root(self) -> Array:
        """(L, rank): R for which RR' is a generalised inverse of G."""
        kept, inverse = self._factor
        root = np.zeros((len(self.mass), len(kept)))
        root[kept] = inverse
        return root

    def inverse(self) -> Array:
        """A generalised inverse of G, as a vector if it is diagonal."""
        if self.is_diagonal:
            return reciprocal(self.mass)
        root = self.root()
        return root @ root.T

    def from_swept(self, effects: Array) -> Array:
        """What effects of the swept terms add to the right side. Any inner terms come first."""
        parts = [self] if self.inner is None else [self.inner, self]
        return np.vstack([part.table.T @ effects for part in parts])

    def to_swept(self, solution: Array) -> Array:
        """The means of a solution's effects, for the swept terms."""
        split = len(solution) - len(self.mass)
        means = self.shares @ solution[split:]
        return means if self.inner is None else means + self.inner.shares @ solution[:split]

    def solve(self, rhs: Array) -> Array:
        if self.inner is None:
            return self._solve_dense(rhs)
        split = len(self.inner.mass)
        within = self.inner.root.T @ rhs[:split]
        crossed = self._solve_dense(rhs[split:] - self._border.T @ within)
        return np.vstack([self.inner.root @ (within - self._border @ crossed), crossed])

    def _solve_dense(self, rhs: Array) -> Array:
        kept, inverse = self._factor
        solution = np.zeros(rhs.shape)
        solution[kept] = inverse @ (inverse.T @ rhs[kept])
        return solution
