"""One batch's part of the maps of `WaveSums`.

F is F̂ − u'V, where F̂ has the dense columns and the single entries, and u and V are the vectors of
low rank. The terms in F̂ alone are summed over the clusters once. The others cost T² for each
vector. For many matrices it is quicker to sum all of a map once, into a table.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.couplings import Coupler
from .._linalg.packed import pack, triangle, unpack
from .._threads import Span, add_up, map_slabs
from .._typing import Array
from .couplings import Batch

# The work on a few matrices is cut into this many shares of the clusters.
SHARES = 16
CHUNK_VALUES = 2**17
# Sums for further weights, such as each outcome's scales, replace each other.
MOST_KEPT = 8
MOST_TABLE_VALUES = 2**24
# A larger table is summed in strips of about so many columns, which stay in the cache.
STRIP_VALUES = 2**20
STRIP_COLUMNS = 192
# What a table's multiplications cost, relative to the others'.
TABLE_COST = 1


class Task(NamedTuple):
    """`add` takes a stack of matrices, a span of the shares, and the stack to add to.

    What it adds makes the map's result together with its transpose.
    """

    add: Callable[[Array, Span, Array], None]
    cost: float  # multiplications for each matrix


def prefers_table(size: int, n_clusters: int, count: int, otherwise: float) -> bool:
    """Whether to sum `size` values over the clusters, in order to map `count` matrices."""
    return TABLE_COST * size * (n_clusters / 2 + 0.7 * count + 50) <= otherwise


class BatchSums:
    """Without `has_corner`, the terms between two dense columns are left to another batch."""

    def __init__(
        self, batch: Batch, joined: Array, n_threads: int | None, has_corner: bool
    ) -> None:
        self.batch = batch
        self._has_corner = has_corner
        self._joined = joined
        self._n_threads = n_threads
        self._count, self._n_vectors, self._n_waves = batch.left.shape
        self._n_dense = len(batch.dense_columns)
        self._width = len(batch.columns)
        self._square = batch.square
        self._members = None  # (p, T): each level's wave, unless the levels are the waves
        if not np.array_equal(batch.level_waves, np.arange(self._n_waves)):
            self._members = 1.0 * (batch.level_waves[:, None] == np.arange(self._n_waves))
        self._kept: dict[tuple[object, bytes], Any] = {}
        self._n_mapped = 0

    def gram(self, weights: Array) -> Array:
        batch = self.batch
        weights = weights[batch.clusters]
        left = _flat(batch.left * weights[:, None, None])
        return np.diag(weights @ batch.mass) - left.T @ _flat(batch.right_waves)

    # The products of a stack of vectors, (h, n, b, _), with each cluster's F̂ and its transpose.

    def _at_levels(self, by_wave: Array, axis: int = -1) -> Array:
        return by_wave if self._members is None else by_wave.take(self.batch.level_waves, axis)

    def _to_waves(self, by_level: Array) -> Array:
        return by_level if self._members is None else _times(by_level, self._members)

    def _to_columns(self, batch: Batch, vectors: Array, low_rank: float) -> Array:
        """vectors·(F̂ − low_rank·u'V)"""
        d = self._n_dense
        out = np.empty((*vectors.shape[:3], self._width))
        out[..., :d] = _inner(vectors, batch.dense)
        np.multiply(self._at_levels(vectors), batch.single[:, None], out=out[..., d:])
        out[..., d:] -= _mix(low_rank * _inner(vectors, batch.left), batch.right_levels)
        return out

    def _from_columns(self, batch: Batch, vectors: Array, low_rank: float) -> Array:
        """vectors·(F̂ − low_rank·u'V)'"""
        d = self._n_dense
        out = self._to_waves(vectors[..., d:] * batch.single[:, None])
        out -= _mix(low_rank * _inner(vectors[..., d:], batch.right_levels), batch.left)
        if d:
            out += _mix(vectors[..., :d], batch.dense)
        return out

    def _chunks(self, weights: Array, share: Span, each: int) -> Iterator[tuple[Batch, Array]]:
        """The clusters of a share, with their weights, in chunks of `each` values a cluster."""
        start, stop = (end * self._count // SHARES for end in share)
        least = -(-self._width // (2 * max(self._n_vectors, 1)))
        step = max(CHUNK_VALUES // max(each, 1), least, 1)
        for first in range(start, stop if each else start, step):
            part = slice(first, min(first + step, stop))
            yield (
                self.batch if step >= self._count == stop - start else self.batch[part],
                weights[part],
            )

    def _vector_values(self, count: int) -> int:
        return count * self._n_vectors * max(self._n_waves, self._width)

    @property
    def _vector_cost(self) -> float:
        """Of the low-rank terms of one matrix. A pass over an array costs many multiplications."""
        length = self._n_waves + self._width
        by_vector = (
            self._n_waves**2 + self._width**2 + (self._n_dense + self._n_vectors + 150) * length
        )
        return self._count * self._n_vectors * by_vector + 100 * self._width**2

    @property
    def _corner_cost(self) -> float:
        values = self._has_corner * self._count * self._n_dense * self._n_waves
        return values * (self._n_waves + self._n_dense + 30)

    def _keep(self, name: object, weights: Array, make: Callable[[], Any]) -> Any:
        key = name, weights.tobytes()
        if key not in self._kept:
            if len(self._kept) >= MOST_KEPT:
                del self._kept[next(reversed(self._kept))]
            self._kept[key] = make()
        return self._kept[key]

    def _sum(
        self, task: Callable[[Batch, Array], Array], weights: Array, each: int, size: int
    ) -> Array:
        """Add up a task of `size` values over chunks of clusters, in threads."""
        step = max(CHUNK_VALUES // each, 4 * size // each, 1)

        def add(span: Span) -> list[Array]:
            parts = (slice(start, min(start + step, span[1])) for start in range(*span, step))
            return list(add_up([task(self.batch[part], weights[part])] for part in parts))

        cost = each * (1 + self._width / 16) + size / 16
        return add_up(map_slabs(add, self._count, cost, self._n_threads, 20 * size))[0]

    def _table(self, weights: Array, width: int, otherwise: float) -> Array | None:
        """(T(T + 1)/2, width²): Σ F_s'F_t/2 over F's first columns, if that is worth its cost."""
        n_waves = self._n_waves
        size = (n_waves * width) ** 2
        count = self._n_mapped
        is_worth = prefers_table(size, self._count, count, count * otherwise)
        if not (0 < size <= MOST_TABLE_VALUES and is_worth):
            return self._kept.get((width, weights.tobytes()))

        scale = triangle(n_waves)[2]
        step = n_waves if size <= STRIP_VALUES else max(1, STRIP_COLUMNS // width)

        def outer(batch: Batch, weights: Array) -> Array:
            whole = batch.couplings() if width > self._n_dense else batch.dense.swapaxes(1, 2)
            flat = (whole * np.sqrt(weights)[:, None, None]).reshape(len(weights), -1)
            out = np.empty((len(scale), width, width))
            done = 0
            for wave in range(0, n_waves, step):
                later = flat[:, wave * width :]
                strip = (later.T @ later[:, : step * width]).reshape(
                    n_waves - wave, width, -1, width
                )
                for place in range(strip.shape[2]):
                    part = strip[place:, :, place]
                    out[done : done + len(part)] = part
                    done += len(part)
            return out.reshape(len(scale), -1)

        def make() -> Array:
            table = self._sum(outer, weights, n_waves * width, size // 2)
            table *= scale[:, None] / 2
            if not self._has_corner:
                table.reshape(-1, width, width)[:, : self._n_dense, : self._n_dense] = 0
            return table

        return self._keep(width, weights, make)

    def _prepare(self, weights: Array, count: int) -> "_Summed":
        """Each matrix that is mapped makes a table more worth its cost."""
        batch = self.batch
        weights = weights[batch.clusters]
        factor = weights.max() or 1
        weights = (weights / factor).round(15)  # equal weights then share the sums of 1
        self._n_mapped += count
        corner_cost = self._corner_cost
        least = min(corner_cost, (self._n_waves * self._n_dense) ** 2 / 2)
        table = None
        if self._width > self._n_dense:
            table = self._table(weights, self._width, self._vector_cost + least)
        if table is not None:
            return _Summed(weights, factor, table, None, None, table.size)

        def sum_sparse() -> tuple[Array, Array]:
            """(d, T, p) and then (p, p), for F̂'s columns against its single entries."""
            weighted = batch.single * weights[:, None]
            dense = batch.dense.reshape(self._count, -1).T @ weighted
            shape = self._n_dense, self._n_waves, weighted.shape[1]
            return dense.reshape(shape), batch.single.T @ weighted / 2

        corner = self._table(weights, self._n_dense, corner_cost) if self._has_corner else None
        cost = self._vector_cost + (corner_cost if corner is None else corner.size)
        return _Summed(
            weights, factor, None, corner, self._keep("sparse", weights, sum_sparse), cost
        )

    def half_projection(self, weights: Array, count: int) -> Task:
        """Of Σ weights·F'ΛF."""
        summed = self._prepare(weights, count)
        d = self._n_dense
        m = self._width

        def add(stack: Array, share: Span, out: Array) -> None:
            h = len(stack)
            out = out[:, self.batch.block]
            if summed.table is not None:
                if not share[0]:
                    out[self._square] += (summed.factor * pack(stack) @ summed.table).reshape(
                        h, m, m
                    )
                return
            found = np.zeros((h, m, m))
            if not share[0]:
                border, products = summed.sparse
                at_levels = self._at_levels(stack)
                np.multiply(self._at_levels(at_levels, 1), products, out=found[:, d:, d:])
                found[:, :d, d:] = (at_levels.transpose(2, 0, 1) @ border.T).transpose(1, 2, 0)
                if summed.corner is not None:
                    found[:, :d, :d] = (pack(stack) @ summed.corner).reshape(h, d, d)
            each = h * d * self._n_waves * (self._has_corner and summed.corner is None)
            for batch, weights in self._chunks(summed.weights, share, each):
                dense = batch.dense.swapaxes(0, 1)
                applied = (_flat(dense * weights[:, None] / 2) @ stack).reshape(h, d, -1)
                found[:, :d, :d] += _times(applied, dense.reshape(d, -1).T)
            for batch, weights in self._chunks(summed.weights, share, self._vector_values(h)):
                side = self._to_columns(batch, _apply(batch.left, stack), 0.5)
                right = _flat(batch.right_levels * weights[:, None, None])
                found[:, d:] -= right.T @ side.reshape(h, len(right), m)
            found *= summed.factor
            out[self._square] += found

        return Task(add, summed.cost)

    def half_spread(self, weights: Array, count: int) -> Task:
        """Of Σ weights·FSF'."""
        summed = self._prepare(weights, count)
        d = self._n_dense
        n_waves = self._n_waves

        def add(middles: Array, share: Span, out: Array) -> None:
            h = len(middles)
            stack = middles[:, self.batch.block][self._square]
            if summed.table is not None:
                if not share[0]:
                    out += unpack(summed.factor * (stack.reshape(h, -1) @ summed.table.T), n_waves)
                return
            found = np.zeros(out.shape)
            if not share[0]:
                border, products = summed.sparse
                by_level = stack[:, :d, d:].transpose(2, 0, 1) @ border.transpose(2, 0, 1)
                levels = self._to_waves(stack[:, d:, d:] * products).swapaxes(1, 2)
                found += self._to_waves(levels + by_level.transpose(1, 2, 0))
                if summed.corner is not None:
                    found += unpack(stack[:, :d, :d].reshape(h, -1) @ summed.corner.T, n_waves)
            each = h * d * n_waves * (self._has_corner and summed.corner is None)
            for batch, weights in self._chunks(summed.weights, share, each):
                dense = batch.dense.swapaxes(0, 1)
                mixed = _times(stack[:, :d, :d], dense.reshape(d, -1)).reshape(h, -1, n_waves)
                found += _flat(dense * weights[:, None] / 2).T @ mixed
            for batch, weights in self._chunks(summed.weights, share, self._vector_values(h)):
                side = self._from_columns(batch, _apply(batch.right_levels, stack[:, d:]), 0.5)
                left = _flat(batch.left * weights[:, None, None])
                found -= left.T @ side.reshape(h, len(left), n_waves)
            found *= summed.factor
            out += found

        return Task(add, summed.cost)

    def _middle(self) -> Array:
        """−2W on the batch's columns."""
        return -2 * self._joined[None][self._square][0]

    def local_outer(self, weights: Array) -> Array:
        """What `kron_operator` takes for Σ weights·NΛ(N − 2FWF')."""
        first, second, _ = triangle(self._n_waves)
        places = first * self._n_waves + second
        middle = self._middle()

        def outer(batch: Batch, weights: Array) -> Array:
            both = batch.grams(), Coupler(batch).sandwiches(middle)
            grams, rests = (part.reshape(len(weights), -1).take(places, axis=1) for part in both)
            return (grams * weights[:, None]).T @ rests

        each = self._n_waves * max(self._n_waves, self._width)
        return self._sum(outer, weights[self.batch.clusters], each, len(places) ** 2)

    def local_tensor(self, weights: Array) -> Array:
        """(T, T, T): for each wave, Σ weights·mass·(N − 2FWF'). It is what N's diagonal gives."""
        n_waves = self._n_waves
        middle = self._middle()
        each = n_waves * max(n_waves, self._width)

        def product(batch: Batch, weights: Array) -> Array:
            rests = Coupler(batch).sandwiches(middle)
            return (batch.mass.T * weights) @ rests.reshape(len(weights), -1)

        found = self._sum(product, weights[self.batch.clusters], each, n_waves**3)
        return found.reshape((n_waves,) * 3)

    def rest_products(self, matrices: Array, out: Array) -> None:
        """Write each cluster's inner product of N − 2FWF' with each matrix to the (h, C) `out`."""
        middle = self._middle()
        flat = matrices.reshape(len(matrices), -1)

        def product(batch: Batch, weights: Array) -> Array:
            out[:, batch.clusters] = (
                flat @ Coupler(batch).sandwiches(middle).reshape(len(weights), -1).T
            )
            return np.zeros(1)

        self._sum(product, self.batch.clusters, self._n_waves * max(self._n_waves, self._width), 1)

    def rests_after(self, other: "BatchSums", weights: Array) -> Array:
        """(T, T): Σ weights·N₀(N − 2FWF'), with the N₀ of the same clusters in `other`."""
        middle = self._middle()
        weights = weights[self.batch.clusters]

        def product(batch: Batch, places: Array) -> Array:
            first = other.batch[places[0] : places[-1] + 1]
            rests = Coupler(batch).sandwiches(middle) * weights[places, None, None]
            low_rank = _flat(first.left).T @ _flat(first.right_waves @ rests)
            return np.einsum("ns,nst->st", first.mass, rests) - low_rank

        each = self._n_waves * max(self._n_waves, self._width)
        return self._sum(product, np.arange(self._count), each, self._n_waves**2)

    def half_low_rank(self, weights: Array) -> Task:
        """Of what N's low rank gives: −Σ weights·left'right·Λ(N − 2FWF')."""
        weights = weights[self.batch.clusters]
        middle = self._keep("middle", weights[:0], self._middle)

        def add(stack: Array, share: Span, out: Array) -> None:
            for batch, scale in self._chunks(weights, share, self._vector_values(len(stack))):
                pulled = _apply(batch.right_waves, stack)
                side = self._from_columns(
                    batch, _times(self._to_columns(batch, pulled, 1), middle), 1
                )
                side -= _mix(_inner(pulled, batch.left), batch.right_waves)
                pulled *= batch.mass[:, None]
                side += pulled
                left = _flat(batch.left * scale[:, None, None] / 2)
                out -= left.T @ side.reshape(len(stack), *left.shape)

        return Task(add, 2 * self._vector_cost)


class _Summed(NamedTuple):
    """What is summed once for some weights: a table of the whole map, or the terms in F̂."""

    weights: Array  # over `factor`
    factor: float
    table: Array | None
    corner: Array | None  # the table of the dense columns, if it is worth its cost
    sparse: Any
    cost: float


def _flat(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one product."""
    rows = stack.reshape(math.prod(stack.shape[:-1]), stack.shape[-1])
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def _apply(vectors: Array, matrices: Array) -> Array:
    """(h, n, b, _): all clusters' (n, b, _) vectors times each of h matrices."""
    return (_flat(vectors) @ matrices).reshape(len(matrices), *vectors.shape[:2], matrices.shape[2])


def _mix(stack: Array, matrices: Array) -> Array:
    """(h, n, b, _) times each cluster's own (n, _, _), with one product for each cluster."""
    h, count, n_vectors, inner = stack.shape
    if inner == 1:
        return stack * matrices
    if n_vectors >= 8:
        return stack @ matrices
    found = stack.swapaxes(0, 1).reshape(count, h * n_vectors, inner) @ matrices
    return found.reshape(count, h, n_vectors, matrices.shape[2]).swapaxes(0, 1)


def _inner(stack: Array, vectors: Array) -> Array:
    """Each cluster's inner products of a stack of vectors with its own (n, _, _)."""
    if vectors.shape[1] == 1:
        return np.einsum("hnbt,nct->hnbc", stack, vectors)
    return _mix(stack, vectors.swapaxes(1, 2))
