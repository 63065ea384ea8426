"""Symmetric matrices over k slopes and many levels, where the levels fall into unlinked blocks.

Such a matrix is held as (..., blocks, size, size): a square for each block, over the slopes and
then that block's levels. The slopes' corner is in every square. In a *sum* over clusters each
square has its own clusters' part of it. In a *middle* factor, such as the metric, each has all of
it. So the trace of a middle times a sum is their plain inner product.
"""

import numpy as np

from .._threads import Span, map_slabs
from .._typing import Array


class Blocks:
    """The metric Γ in blocks. `effects` is its part for the levels, or the diagonal of that.

    `roots` gives the levels that must share a block the same number.
    """

    def __init__(self, rank: int, effects: Array, roots: Array, n_threads: int | None) -> None:
        self.rank = rank
        self._n_threads = n_threads
        self.of_levels, self.places = _pack(roots)
        self.count = int(self.of_levels.max(initial=0)) + 1
        self.size = rank + int(self.places.max(initial=-1)) + 1
        self.metric = np.zeros((self.count, self.size, self.size))
        self.metric[:, np.arange(rank), np.arange(rank)] = 1
        self._is_diagonal = effects.ndim == 1
        if self._is_diagonal:
            self.metric[self.of_levels, rank + self.places, rank + self.places] = effects
        elif self.count == 1:
            self.metric[0, rank:, rank:] = effects
        else:
            order = np.lexsort([self.places, self.of_levels])
            ends = np.cumsum(np.bincount(self.of_levels))
            for square, levels in zip(self.metric, np.split(order, ends[:-1]), strict=True):
                stop = rank + len(levels)
                square[rank:stop, rank:stop] = effects[levels[:, None], levels]

    def split(self, vectors: Array) -> Array:
        """(K, q) to (blocks, size, q), with the slopes' rows in every block."""
        out = np.zeros((self.count, self.size, vectors.shape[1]))
        out[:, : self.rank] = vectors[: self.rank]
        if len(vectors) > self.rank:
            out[self.of_levels, self.rank + self.places] = vectors[self.rank :]
        return out

    def form(self, total: Array, vectors: Array) -> Array:
        """(q, q): vectors'·total·vectors, for a sum and (blocks, size, q) vectors."""
        return (vectors.swapaxes(1, 2) @ total @ vectors).sum(axis=0)

    def times(self, matrix: Array) -> Array:
        """Γ times each square."""
        if self._is_diagonal:
            return self.metric.diagonal(axis1=1, axis2=2)[:, :, None] * matrix
        return self._multiply(self.metric, matrix)

    def _multiply(self, middle: Array, matrix: Array) -> Array:
        """Threads share the rows."""
        out = np.empty(matrix.shape)

        def fill(span: Span) -> None:
            np.matmul(middle[:, slice(*span)], matrix, out=out[..., slice(*span), :])

        cost = matrix.size / 32
        list(map_slabs(fill, self.size, cost, self._n_threads, self.size * cost / 30))
        return out

    def around(self, total: Array) -> Array:
        """The middle ΓSΓ, for a sum S."""
        k = self.rank
        out = np.ascontiguousarray(self.times(self.times(total).swapaxes(-1, -2)))
        if self.count > 1:
            out[..., :k, :k] = out[..., :k, :k].sum(axis=-3, keepdims=True)
        return out

    def joined(self, middle: Array | None) -> Array:
        """W, which is Γ without a middle S, and otherwise [[−S, Γ], [Γ, 0]]."""
        if middle is None:
            return self.metric
        return np.block([[-middle, self.metric], [self.metric, np.zeros(middle.shape)]])

    def product_traces(self, middle: Array | None, totals: Array) -> Array:
        """(q, 2): tr WY and tr (WY)² for each of q sums Y, with the W of `joined`."""
        size = self.size
        if middle is None:
            product = self.times(totals)
            once = np.einsum("qbii->q", product)
            twice = _trace(product, product)
        else:
            # Y = [[form, mixed'], [mixed, outer]]
            form = totals[..., :size, :size]
            mixed = self.times(totals[..., size:, :size])
            first = mixed - self._multiply(middle, form)
            once = np.einsum("qbii->q", first) + np.einsum("qbii->q", mixed)
            twice = 2 * _trace(first, first) - _trace(first - mixed, first - mixed)
            twice += 2 * _trace(self.times(totals[..., size:, size:]), self.times(form))
        if self.count > 1 and self.rank:
            twice += self._across_blocks(self.joined(middle), totals)
        return np.column_stack([once, twice])

    def _across_blocks(self, joined: Array, totals: Array) -> Array:
        """The terms of tr (WY)² between two blocks, which only the slopes link.

        Between blocks b and c, W is L_b[[0, I], [I, 0]]L_c'. L has the slopes' unit vectors, and
        then their columns of W with the corner halved.
        """
        slopes = (np.arange(0, joined.shape[1], self.size)[:, None] + np.arange(self.rank)).ravel()
        border = joined[:, :, slopes]
        border[:, slopes] /= 2
        units = np.broadcast_to(np.eye(joined.shape[1])[:, slopes], border.shape)
        linked = np.dstack([border, units]).swapaxes(1, 2) @ (totals @ np.dstack([units, border]))
        whole = linked.sum(axis=1, keepdims=True)
        return _trace(whole, whole) - _trace(linked, linked)


def _trace(left: Array, right: Array) -> Array:
    return np.einsum("qbij,qbji->q", left, right)


def _pack(roots: Array) -> tuple[Array, Array]:
    """Each level's block and its place there. Small sets share one, up to the largest's size."""
    _, sets, sizes = np.unique(roots, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        return np.zeros(len(roots), np.int64), np.arange(len(roots))
    room = sizes.max()
    of_sets = []
    block = filled = 0
    for size in sizes.tolist():
        if filled + size > room:
            block += 1
            filled = 0
        of_sets.append(block)
        filled += size
    blocks = np.array(of_sets, np.int64)[sets]
    order = np.argsort(blocks, kind="stable")
    places = np.empty(len(roots), np.int64)
    places[order] = np.arange(len(roots)) - np.searchsorted(blocks[order], blocks[order])
    return blocks, places
