"""Rows of [z, ι·loadings·dummies], which hold each dummy as the place of its one entry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._typing import Array
from .packed import pack_outer, unpack
from .tables import Table, dense, sparse_columns

MOST_PRODUCTS = 2**23


@dataclass(frozen=True)
class SparseRows:
    """R rows of K = k + L columns."""

    z: Array  # (R, k)
    iota: Array  # (R,)
    levels: Array  # (f, R): each factor's place among the L levels
    n_levels: int
    loadings: Array | None = None  # (f, R), or None where all are 1

    def __getitem__(self, rows: slice | Array) -> "SparseRows":
        iota = self.iota[rows] if self.n_levels else self.iota
        loadings = None if self.loadings is None else self.loadings[:, rows]
        return SparseRows(self.z[rows], iota, self.levels[:, rows], self.n_levels, loadings)

    @property
    def entries(self) -> Array:
        """(f, R): each row's entry in the column of its level."""
        if self.loadings is not None:
            return self.iota * self.loadings
        return np.broadcast_to(self.iota if self.n_levels else 0.0, self.levels.shape)

    def dummies(self) -> Table:
        return sparse_columns(self.levels, self.entries, self.n_levels)

    def matrix(self) -> Table:
        return sparse.hstack([sparse.csr_array(self.z), self.dummies()], format="csr")

    def times(self, matrix: Array) -> Array:
        k = self.z.shape[1]
        return self.z @ matrix[:k] + (self.dummies() @ matrix[k:] if self.n_levels else 0)

    def collect(self, columns: Array) -> Array:
        """The transpose times the columns."""
        top = self.z.T @ columns
        return np.vstack([top, self.dummies().T @ columns]) if self.n_levels else top

    def by_cluster(self, offsets: Array, vector: Array) -> Table:
        """Each cluster's products of a vector with the columns. Its rows start at its offset."""
        members = sparse.csr_array((vector, np.arange(len(vector)), offsets))
        slopes = members @ self.z
        if not self.n_levels:
            return slopes
        levels = members @ self.dummies()
        if 4 * levels.nnz >= levels.shape[0] * self.n_levels:
            return np.hstack([slopes, levels.toarray()])
        return sparse.hstack([sparse.csr_array(slopes), levels], format="csr")

    def gram(self, weights: Array) -> Array:
        left = self.collect(self.z * weights[:, None])
        if not self.n_levels:
            return left
        dummies = self.dummies()
        k = self.z.shape[1]
        corner = dense(dummies.T @ (sparse.diags_array(weights) @ dummies))
        return np.hstack([left, np.vstack([left[k:].T, corner])])

    def grams(self, weights: Array) -> Array:
        """(h, K, K): one for each row of weights. Many share the products of the columns."""
        count, k = self.z.shape
        if self.n_levels or 2 * len(weights) < k or count * k * k > MOST_PRODUCTS:
            return np.array([self.gram(row) for row in weights])
        return unpack(weights @ pack_outer(self.z, self.z), k)

    def forms(self, middle: Array) -> Array:
        """x'(middle)x for each row x."""
        k = self.z.shape[1]
        out = np.einsum("ij,ij->i", self.z @ middle[:k, :k], self.z)
        entries = self.entries
        for places, entry in zip(k + self.levels, entries, strict=True):
            out += 2 * entry * np.einsum("ij,ij->i", middle[places, :k], self.z)
            out += entry * (middle[places, k + self.levels] * entries).sum(axis=0)
        return out


class Metric:
    """Γ, for which the hat matrix of rows C is CΓC'. It is I for the slopes."""

    def __init__(self, rank: int, effects: Array) -> None:
        self.rank = rank
        self.size = rank + len(effects)
        self._effects = effects

    def matrix(self) -> Array:
        out = np.eye(self.size)
        k = self.rank
        out[k:, k:] = np.diag(self._effects) if self._effects.ndim == 1 else self._effects
        return out

    def __matmul__(self, matrix: Array) -> Array:
        if self.size == self.rank:
            return matrix
        out = np.array(matrix, order="C")
        k = self.rank
        if self._effects.ndim == 1:
            out[k:] *= self._effects[:, None]
        else:
            out[k:] = self._table @ out[k:]
        return out

    @cached_property
    def _table(self) -> Table:
        """Effects that fall into blocks, as industry^year does, are mostly zero."""
        count = len(self._effects)
        is_sparse = count > 200 and np.count_nonzero(self._effects) < count**2 / 16
        return sparse.csr_array(self._effects) if is_sparse else self._effects

    @property
    def effects_bound(self) -> float:
        """At least the largest eigenvalue of the effects' part."""
        sizes = np.abs(self._effects)
        return float((sizes if sizes.ndim == 1 else sizes.sum(axis=1)).max(initial=0))

    def trace(self, matrix: Array) -> float:
        """tr Γ·matrix"""
        k = self.rank
        corner = matrix[self.rank :, self.rank :]
        corner = corner.diagonal() if self._effects.ndim == 1 else corner
        return matrix[:k, :k].trace() + np.vdot(self._effects, corner)

    def around(self, matrix: Array) -> Array:
        """ΓSΓ for a symmetric S."""
        return self @ (self @ matrix).T
