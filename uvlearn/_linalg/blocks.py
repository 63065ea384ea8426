"""Symmetric matrices over k slopes and many levels, where the levels fall into blocks.

Such a matrix is held as (..., blocks, size, size): a square for each block, over the slopes and
then that block's levels. The slopes' corner is in every square. In a *sum* over clusters each
square has its own clusters' part of it. In a *middle* factor, such as the metric, each has all of
it. So the trace of a middle times a sum is their plain inner product.

A sum is zero between the levels of two blocks. So is a middle, unless they are of one *family*. A
*linked* middle has a padded square for every pair of blocks in a family, row by row.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._kernels.metric import Multiplier
from .._kernels.simd import aligned_zeros, in_padded_rows, padded
from .._threads import Span, map_slabs, pieces
from .._typing import Array
from .tables import reciprocal

# Products with the metric take tiles of at most so many columns.
TILE = 96
# From this size on, a block's metric is tried as a diagonal plus a low rank: a share of the size.
LEAST_FACTORED = 48
RANK_SHARE = 1 / 3
MOST_RANK = 256
FACTOR_ROUNDING = 1e-13


class Blocks:
    """The metric Γ in blocks. `effects` is its part for the levels, or the diagonal of that.

    `members` and `family_starts` are those of an `Arrangement`. `level_mass` is the sum of squares
    in each place.
    """

    def __init__(
        self,
        rank: int,
        effects: Array,
        members: Array,
        family_starts: Array,
        n_threads: int | None,
        level_mass: Array | None = None,
    ) -> None:
        self.rank = rank
        self._n_threads = n_threads
        self._level_mass = level_mass
        _, self.count, width = members.shape
        self.size = rank + width
        self.family_sizes = sizes = np.diff(family_starts)
        self._family_starts = family_starts
        self._members = members
        self._is_diagonal = effects.ndim == 1
        # For each block: the first of its family, their number, and its first pair.
        firsts = np.repeat(family_starts[:-1], sizes)
        counts = np.repeat(sizes, sizes)
        self._pair_starts = np.cumsum(counts) - counts
        self._partners = np.array([firsts, counts, self._pair_starts], np.int64)
        self._own_pairs = self._pair_starts + np.arange(self.count) - firsts
        self._second_blocks = np.arange(counts.sum()) - np.repeat(
            self._pair_starts - firsts, counts
        )
        self._linked = self._link(effects)
        self.metric = self.own_squares(self._linked)

    def _link(self, effects: Array) -> Array:
        """Γ as a linked middle."""
        k = self.rank
        out = aligned_zeros(len(self._second_blocks), self.size, padded(self.size))
        out[:, np.arange(k), np.arange(k)] = 1
        if self._is_diagonal:
            places = np.arange(k, self.size)
            levels = self._members[0]
            out[self._own_pairs[:, None], places, places] = effects[levels] * (levels >= 0)
            return out
        for blocks, pairs, count in self._families():
            levels = self._members[:, blocks].reshape(len(self._members), -1)
            used = levels[0] >= 0
            rows = sum(effects.take(part, axis=0) for part in levels) * used[:, None]
            whole = sum(rows.take(part, axis=1) for part in levels) * used
            out[pairs, k:, k : self.size] = _by_pair(whole, count)
        return out

    def _families(self) -> Iterator[tuple[slice, slice, int]]:
        """Each family's blocks, its pairs, and its number of blocks."""
        for start, stop in pairwise(self._family_starts.tolist()):
            first = self._pair_starts[start]
            yield slice(start, stop), slice(first, first + (stop - start) ** 2), stop - start

    def own_squares(self, linked: Array) -> Array:
        """A linked middle's square for each block."""
        return linked[self._own_pairs, :, : self.size]

    def split(self, vectors: Array) -> Array:
        """(K, q) to (blocks, size, q), with the slopes' rows in every block."""
        out = np.zeros((self.count, self.size, vectors.shape[1]))
        out[:, : self.rank] = vectors[: self.rank]
        if len(vectors) > self.rank:
            for levels in self._members:
                out[:, self.rank :] += vectors[self.rank + levels] * (levels >= 0)[:, :, None]
        return out

    def form(self, total: Array, vectors: Array) -> Array:
        """(q, q): vectors'·total·vectors, for a sum and (blocks, size, q) vectors."""
        return (vectors.swapaxes(1, 2) @ total @ vectors).sum(axis=0)

    def times(self, sums: Array) -> Array:
        """Γ times (blocks, size, q) vectors, of which each block has a part of the slopes' rows."""
        by_pair = self._linked[..., : self.size] @ sums[self._second_blocks]
        out = np.add.reduceat(by_pair, self._pair_starts)
        out[:, : self.rank] = sums[:, : self.rank].sum(axis=0)
        return out

    def around(self, total: Array) -> Array:
        """The middle ΓSΓ, for a sum S or a stack of them."""
        k = self.rank
        out = np.empty(total.shape)
        if not total.size:
            return out
        shape = -1, *self.metric.shape
        totals = _in_rows(total).reshape(shape)
        self._run(self._multiplier.around, len(totals), 2, totals, out.reshape(shape))
        if len(self.family_sizes) > 1:
            out[..., :k, :k] = total[..., :k, :k].sum(axis=-3, keepdims=True)
        return out

    def linked_around(self, total: Array) -> Array:
        """The same for one sum, as a linked middle."""
        size = self.size
        k = self.rank
        if len(self._linked) == self.count:
            return in_padded_rows(self.around(total))
        out = aligned_zeros(*self._linked.shape)
        for blocks, pairs, count in self._families():
            squares = self._linked[pairs, :, :size].reshape(count, count, size, size)
            metric = squares.swapaxes(1, 2).reshape(count * size, -1)
            once = total[blocks] @ metric.reshape(count, size, -1)
            out[pairs, :, :size] = _by_pair(metric @ once.reshape(metric.shape), count)
        out[:, :k, :k] = total[:, :k, :k].sum(axis=0)
        return out

    def joined(self, middle: Array | None) -> Array:
        """W, which is Γ without a middle S, and otherwise [[−S, Γ], [Γ, 0]]."""
        if middle is None:
            return self.metric
        size = self.size
        out = np.zeros((self.count, 2 * size, 2 * size))
        out[:, :size, :size] = -middle
        out[:, :size, size:] = out[:, size:, :size] = self.metric
        return out

    def product_traces(self, joined: Array, linked: Array | None, totals: Array) -> Array:
        """(q, 2): tr WY and tr (WY)² for each of q sums Y. `linked` is the middle of `joined`."""
        count = len(totals)
        if not totals.size:
            return np.zeros((count, 2))
        multiplier = self._multiplier
        parts = np.empty(count * self.count * multiplier.n_tiles)
        totals = _in_rows(totals)
        self._run(
            multiplier.square_traces, count, 1 if linked is None else 4, totals, linked, parts
        )
        twice = parts.reshape(count, -1).sum(axis=1)
        if len(self.family_sizes) > 1 and self.rank:
            twice += self._across_families(joined, totals)
        return np.column_stack([np.einsum("qbij,bij->q", totals, joined), twice])

    def _across_families(self, joined: Array, totals: Array) -> Array:
        """The terms of tr (WY)² between two families, which only the slopes link.

        Between their blocks b and c, W is EL_c' + L_bE'. E has the slopes' unit vectors, and L
        their columns of W with the corner halved. So the terms are 2 tr E'YLE'YL + 2 tr E'YEL'YL.
        """
        k = self.rank
        border = joined[:, :, :k].copy()
        border[:, :k] /= 2
        reach = totals @ border
        by_block = [reach[:, :, :k], totals[..., :k, :k], border.swapaxes(1, 2) @ reach]
        by_family = np.add.reduceat(by_block, self._family_starts[:-1], axis=2)
        others = by_family.sum(axis=2, keepdims=True) - by_family
        mixed = np.einsum("qbij,qbji->q", by_family[0], others[0])
        return 2 * (mixed + np.einsum("qbij,qbij->q", by_family[1], others[2]))

    def _run(self, kernel: Callable[..., None], count: int, products: int, *arrays: object) -> None:
        """Share the tasks of `count` matrices among threads."""
        n_tiles = self._multiplier.n_tiles
        n_tasks = count * self.count * n_tiles
        n_linked = len(self._linked) / self.count
        cost = products * n_linked * self.size**2 * (self.size + 60) / 60 / n_tiles

        def run(span: Span) -> None:
            for start, stop in pieces(span, cost):
                kernel(start, stop, *arrays)

        list(map_slabs(run, n_tasks, cost, self._n_threads, n_tasks * cost / 200))

    @cached_property
    def _multiplier(self) -> Multiplier:
        """A few clusters, or alike ones, take only a low rank from the levels' own mass."""
        factors = None
        is_large = self.size >= LEAST_FACTORED and len(self._linked) == self.count
        diagonal = self.metric.diagonal(axis1=1, axis2=2)
        if is_large and self._is_diagonal:
            factors = np.zeros((2, self.count, self.size, 1))
        elif is_large and self._level_mass is not None:
            mass = np.hstack([np.ones((self.count, self.rank)), self._level_mass])
            diagonal = reciprocal(mass)
            factors = _low_rank(self.metric, diagonal)
        if factors is None:
            return Multiplier(self.size, TILE, self._partners, self._linked)
        parts = diagonal, factors[0], factors[1].swapaxes(1, 2)
        return Multiplier(self.size, TILE, self._partners, None, *map(in_padded_rows, parts))


def stacked(blocks: Array) -> Array:
    """As most kernels take them, one below the other."""
    return blocks.reshape(len(blocks) * blocks.shape[1], blocks.shape[2])


def _in_rows(matrices: Array) -> Array:
    return matrices if matrices.strides[-1] == matrices.itemsize else matrices.copy()


def _by_pair(whole: Array, count: int) -> Array:
    """A family's matrix as a square for each pair of its `count` blocks."""
    size = len(whole) // count
    return whole.reshape(count, size, count, size).swapaxes(1, 2).reshape(count**2, size, size)


def _low_rank(metric: Array, diagonal: Array) -> Array | None:
    """(2, blocks, size, _): L and R with metric = diag(diagonal) + LR', if few columns will do."""
    size = metric.shape[1]
    root = np.sqrt(diagonal)[:, :, None]
    inverse = 1 / np.where(root > 0, root, 1)
    rest = inverse * metric * inverse.swapaxes(1, 2)
    np.einsum("bii->bi", rest)[...] -= diagonal > 0
    draws = np.random.default_rng(0).standard_normal((size, min(int(RANK_SHARE * size), MOST_RANK)))
    space = np.linalg.qr(rest @ draws)[0]
    values, axes = np.linalg.eigh(space.swapaxes(1, 2) @ rest @ space)
    rounding = FACTOR_ROUNDING * max(np.abs(values).max(), 1)
    count = max(int((np.abs(values) > rounding).sum(axis=1).max()), 1)
    largest = np.argsort(-np.abs(values), axis=1)[:, None, :count]
    left = space @ np.take_along_axis(axes, largest, axis=2)
    right = left * np.take_along_axis(values[:, None], largest, axis=2)
    if not np.abs(rest - left @ right.swapaxes(1, 2)).max() <= rounding:
        return None
    return np.array([left, right]) / inverse
