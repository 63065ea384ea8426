"""Sums over all pairs of clusters, as linear maps of symmetric matrices over the waves.

The residuals' covariance by wave has the blocks B_c'ΩB_d = N_c[c = d] − F_cWF_d'. So a sum of
(B_c'ΩB_d)Λ(B_d'ΩB_c) is a local part, Σ NΛ(N − 2FWF'), and a part that goes through the columns:
Σ F'ΛF there, and Σ FSF' back. Each takes weights on the clusters, and many matrices at once.

A few matrices are worked through the sparse and low-rank parts of `Batch`. For many, it is quicker
to sum over the clusters once, into a table of the map.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._linalg.packed import kron_operator, pack, packed_size, triangle, unpack
from .._threads import Span, add_up, map_slabs
from .._typing import Array
from .couplings import Batch

CHUNK_VALUES = 2**17
STACK_VALUES = 2**20
MOST_TABLE_VALUES = 2**25
# A multiplication within a table's products costs this share of one outside it.
TABLE_COST = 0.25


class WaveSums:
    """`joined` is W, as (blocks, size, size). Matrices come and go with a leading axis."""

    def __init__(self, batches: list[Batch], joined: Array, n_threads: int | None) -> None:
        self.joined = joined
        self.n_waves = batches[0].mass.shape[1]
        self._batches = [_BatchSums(batch, joined[batch.block], n_threads) for batch in batches]
        self._n_threads = n_threads
        self._local_tables: dict[bytes, Array] = {}
        self._local_tensors: dict[bytes, Array] = {}

    def mass(self, weights: Array) -> Array:
        """(T, T): Σ weights·mm', with m the mass by wave before any sweep."""
        parts = ((part.batch.mass, weights[part.batch.clusters]) for part in self._batches)
        return np.sum([(mass.T * own) @ mass for mass, own in parts], axis=0)

    def gram(self, weights: Array) -> Array:
        """(T, T): Σ weights·N"""
        return np.sum([part.gram(weights) for part in self._batches], axis=0)

    def project(self, matrices: Array, weights: Array) -> Array:
        """(h, blocks, size, size): Σ weights·F'ΛF"""
        half = np.zeros((len(matrices), *self.joined.shape))
        for part in self._batches:
            part.add_half_projection(matrices, weights, half[:, part.batch.block])
        return half + half.swapaxes(2, 3)

    def spread(self, middles: Array, weights: Array) -> Array:
        """(h, T, T): Σ weights·FSF'"""
        half = np.zeros((len(middles), self.n_waves, self.n_waves))
        for part in self._batches:
            part.add_half_spread(middles[:, part.batch.block], weights, half)
        return half + half.swapaxes(1, 2)

    def local(self, matrices: Array, weights: Array) -> Array:
        """(h, T, T): the symmetric part of Σ weights·NΛ(N − 2FWF')."""
        n_waves = self.n_waves
        key = weights.tobytes()
        if key not in self._local_tables and self._wants_local_table(len(matrices)):
            (outer,) = add_up((part.local_outer(weights),) for part in self._batches)
            self._local_tables[key] = kron_operator(outer, n_waves, self._n_threads)
        if key in self._local_tables:
            return unpack(pack(matrices) @ self._local_tables[key], n_waves)
        if key not in self._local_tensors:
            parts = ((part.local_tensor(weights),) for part in self._batches)
            (self._local_tensors[key],) = add_up(parts)
        out = (matrices.swapaxes(0, 1) @ self._local_tensors[key]).swapaxes(0, 1)
        for part in self._batches:
            part.subtract_low_rank(matrices, weights, out)
        return (out + out.swapaxes(1, 2)) / 2

    def _wants_local_table(self, count: int) -> bool:
        size = packed_size(self.n_waves)
        n_clusters = sum(len(part.batch.clusters) for part in self._batches)
        n_vectors = sum(part.batch.left[:, :, 0].size for part in self._batches)
        by_table = TABLE_COST * size**2 * (n_clusters + 4 * count + 400)
        by_vectors = (n_clusters + count) * self.n_waves + 3 * count * n_vectors
        return size**2 <= MOST_TABLE_VALUES and by_table <= by_vectors * self.n_waves**2


class _BatchSums:
    def __init__(self, batch: Batch, joined: Array, n_threads: int | None) -> None:
        self.batch = batch
        self._joined = joined
        self._n_threads = n_threads
        self._count, self._n_vectors, self._n_waves = batch.left.shape
        self._dense = _as_slice(batch.dense_columns)
        self._levels = _as_slice(batch.level_columns)
        self._are_waves = np.array_equal(batch.level_waves, np.arange(self._n_waves))
        self._kept: dict[tuple[str, bytes], Array] = {}
        self._rest: Array | None = None

    def _keep(self, name: str, weights: Array, make: Callable[[], Array]) -> Array:
        key = name, weights.tobytes()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _sum_chunks(self, task: Callable[[int, int], Array], width: int, size: int) -> Array:
        """Add up a task over chunks of clusters that have `width` values each, in threads."""
        step = max(CHUNK_VALUES // width, min(width, 128))

        def add(span: Span) -> list[Array]:
            starts = range(*span, step)
            return list(add_up([task(start, min(start + step, span[1]))] for start in starts))

        cost = width + size / 16
        return add_up(map_slabs(add, self._count, cost, self._n_threads, 4 * size))[0]

    def _stacks(self, count: int) -> Iterator[slice]:
        """As many of the matrices at a time as keep the work in the cache."""
        batch = self.batch
        each = batch.dense.size + batch.left.size + batch.right_levels.size
        step = max(1, STACK_VALUES // (each + len(batch.columns) ** 2 + self._n_waves**2))
        return (slice(start, start + step) for start in range(0, count, step))

    def _at_levels(self, by_wave: Array, axis: int = -1) -> Array:
        return by_wave if self._are_waves else by_wave.take(self.batch.level_waves, axis=axis)

    def _to_waves(self, by_level: Array) -> Array:
        """Add up the last axis over the levels of each wave."""
        if self._are_waves:
            return by_level
        members = self.batch.level_waves[:, None] == np.arange(self._n_waves)
        return _times(by_level, members.astype(float))

    def gram(self, weights: Array) -> Array:
        batch = self.batch
        weights = weights[batch.clusters]
        left = _flat(batch.left * weights[:, None, None])
        return np.diag(weights @ batch.mass) - left.T @ _flat(batch.right_waves)

    def _table(self, count: int, weights: Array) -> Array | None:
        """(T(T + 1)/2, m²): Σ F_s'F_t for each pair of waves, if that is worth its cost."""
        batch = self.batch
        n_waves = self._n_waves
        m = len(batch.columns)
        size = (n_waves * m) ** 2
        by_table = TABLE_COST * size * ((self._count + count) / 2 + 80)
        by_vectors = self._count * (len(batch.dense) + 2 * self._n_vectors + 1) * n_waves
        by_vectors = count * (by_vectors * (n_waves + m + 100) + 100 * m * m)
        is_worth = m and size <= MOST_TABLE_VALUES and by_table <= by_vectors
        if not is_worth and ("table", weights.tobytes()) not in self._kept:
            return None
        roots = np.sqrt(weights)

        def outer(start: int, stop: int) -> Array:
            flat = batch.couplings(start, stop).reshape(stop - start, -1)
            flat *= roots[start:stop, None]
            return flat.T @ flat

        def make() -> Array:
            first, second, scale = triangle(n_waves)
            whole = self._sum_chunks(outer, n_waves * m, size).reshape(n_waves, m, n_waves, m)
            return whole[first, :, second].reshape(len(scale), -1) * scale[:, None] / 2

        return self._keep("table", weights, make)

    def _own(self, weights: Array) -> tuple[Array, float]:
        """The batch's weights, and a factor that is taken out of them so that equal ones are 1."""
        own = weights[self.batch.clusters]
        largest = own.max() or 1
        return (own / largest).round(15), largest

    def add_half_projection(self, matrices: Array, weights: Array, out: Array) -> None:
        """Add a matrix that, with its transpose, makes Σ weights·F'ΛF."""
        batch = self.batch
        weights, factor = self._own(weights)
        table = self._table(len(matrices), weights)
        if table is not None:
            m = len(batch.columns)
            found = (factor * pack(matrices) @ table).reshape(-1, m, m)
            out[_square(_as_slice(batch.columns), _as_slice(batch.columns))] += found
            return
        products = self._keep("single", weights, lambda: (batch.single.T * weights) @ batch.single)
        weights = factor * weights
        right = _flat(batch.right_levels * weights[:, None, None])
        for part in self._stacks(len(matrices)):
            stack = matrices[part]
            h = len(stack)
            # ΛF's low-rank side, uΛ, of shape (h, n, b, T)
            pulled = (_flat(batch.left) @ stack).reshape(h, *batch.left.shape)
            if len(batch.dense):
                applied = (_flat(batch.dense) @ stack).reshape(h, *batch.dense.shape)
                applied *= weights[:, None]
                flat = batch.dense.reshape(len(batch.dense), -1)
                corner = _times(applied.reshape(h, *flat.shape), flat.T)
                out[part][_square(self._dense, self._dense)] += corner / 2
                border = np.einsum("hdnp,np->hdp", self._at_levels(applied), batch.single)
                border -= _times(_against(batch.dense.swapaxes(0, 1), pulled), right)
                out[part][_square(self._dense, self._levels)] += border
            levels = self._at_levels(self._at_levels(stack), 1) * (factor / 2 * products)
            side = self._at_levels(pulled) * batch.single[:, None]
            side -= _mix(_inner(pulled, batch.left) / 2, batch.right_levels)
            levels -= right.T @ side.reshape(h, *right.shape)
            out[part][_square(self._levels, self._levels)] += levels

    def add_half_spread(self, middles: Array, weights: Array, out: Array) -> None:
        """Add a matrix that, with its transpose, makes Σ weights·FSF'."""
        batch = self.batch
        weights, factor = self._own(weights)
        table = self._table(len(middles), weights)
        if table is not None:
            own = middles[_square(_as_slice(batch.columns), _as_slice(batch.columns))]
            out += unpack(factor * (own.reshape(len(own), -1) @ table.T), self._n_waves)
            return
        products = self._keep("single", weights, lambda: (batch.single.T * weights) @ batch.single)
        weights = factor * weights
        left = _flat(batch.left * weights[:, None, None])
        for part in self._stacks(len(middles)):
            stack = middles[part]
            h = len(stack)
            levels = stack[_square(self._levels, self._levels)]
            direct = self._to_waves(levels * (factor / 2 * products))
            found = self._to_waves(direct.swapaxes(1, 2))
            pulled = (_flat(batch.right_levels) @ levels).reshape(h, *batch.right_levels.shape)
            side = self._to_waves(pulled * batch.single[:, None])
            side -= _mix(_inner(pulled, batch.right_levels) / 2, batch.left)
            if len(batch.dense):
                border = stack[_square(self._dense, self._levels)]
                through = (_flat(batch.right_levels) @ border.swapaxes(1, 2)).reshape(
                    h, self._count, self._n_vectors, len(batch.dense)
                )
                side += _mix(through, batch.dense.swapaxes(0, 1))
                flat = batch.dense.reshape(len(batch.dense), -1)
                mixed = _times(stack[_square(self._dense, self._dense)] / 2, flat)
                mixed = mixed.reshape(h, *batch.dense.shape)
                mixed += self._to_waves(border[:, :, None] * batch.single)
                mixed *= weights[:, None]
                out[part] += _flat(batch.dense).T @ mixed.reshape(h, -1, self._n_waves)
            out[part] += found - left.T @ side.reshape(h, *left.shape)

    def _rests(self, start: int, stop: int) -> Array:
        """(_, T, T): N − 2FWF' of some clusters."""
        if self._rest is not None:
            return self._rest[start:stop]
        columns = self.batch.columns
        couplings = self.batch.couplings(start, stop)
        found = _times(couplings, -2 * self._joined[columns[:, None], columns])
        found = found @ couplings.swapaxes(1, 2)
        found += self.batch.grams(start, stop)
        return found

    def local_outer(self, weights: Array) -> Array:
        """What `kron_operator` takes."""
        weights = weights[self.batch.clusters]
        first, second, _ = triangle(self._n_waves)
        places = first * self._n_waves + second

        def outer(start: int, stop: int) -> Array:
            grams, rests = (
                part.reshape(stop - start, -1).take(places, axis=1)
                for part in (self.batch.grams(start, stop), self._rests(start, stop))
            )
            return (grams * weights[start:stop, None]).T @ rests

        return self._sum_chunks(outer, self._chunk_width, len(places) ** 2)

    @property
    def _chunk_width(self) -> int:
        return self._n_waves * max(self._n_waves, len(self.batch.columns))

    def local_tensor(self, weights: Array) -> Array:
        """(T, T, T): for each wave, Σ weights·mass·(N − 2FWF'). Those last factors are kept."""
        n_waves = self._n_waves
        if self._rest is None:
            rest = np.empty((self._count, n_waves, n_waves))
            step = max(1, 4 * CHUNK_VALUES // self._chunk_width)

            def fill(span: Span) -> None:
                for start in range(*span, step):
                    stop = min(start + step, span[1])
                    rest[start:stop] = self._rests(start, stop)

            cost = self._chunk_width * (1 + len(self.batch.columns) / 8)
            list(map_slabs(fill, self._count, cost, self._n_threads))
            self._rest = rest
        mass = self.batch.mass * weights[self.batch.clusters, None]
        return (mass.T @ self._rest.reshape(self._count, -1)).reshape((n_waves,) * 3)

    def subtract_low_rank(self, matrices: Array, weights: Array, out: Array) -> None:
        """Take off Σ weights·left'right·Λ(N − 2FWF'), after `local_tensor`."""
        batch = self.batch
        left = _flat(batch.left * weights[batch.clusters, None, None])
        step = max(1, 4 * STACK_VALUES // max(batch.left.size, 1))
        for start in range(0, len(matrices) * bool(self._n_vectors), step):
            stack = matrices[start : start + step]
            pulled = (_flat(batch.right_waves) @ stack).reshape(len(stack), *batch.left.shape)
            side = _mix(pulled, self._rests(0, self._count))
            out[start : start + step] -= left.T @ side.reshape(len(stack), *left.shape)


def _flat(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one product."""
    rows = stack.reshape(np.prod(stack.shape[:-1]), stack.shape[-1])
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def _mix(stack: Array, matrices: Array) -> Array:
    """(h, n, b, _) times each cluster's own (n, _, _), with one product for each cluster."""
    h, count, n_vectors, inner = stack.shape
    if inner == 1:
        return stack * matrices
    found = stack.swapaxes(0, 1).reshape(count, h * n_vectors, inner) @ matrices
    return found.reshape(count, h, n_vectors, matrices.shape[2]).swapaxes(0, 1)


def _inner(stack: Array, vectors: Array) -> Array:
    """(h, n, b, b): each cluster's inner products of (h, n, b, _) with (n, b, _)."""
    if vectors.shape[1] == 1:
        return np.einsum("hnbt,nct->hnbc", stack, vectors)
    return _mix(stack, vectors.swapaxes(1, 2))


def _against(dense: Array, stack: Array) -> Array:
    """(h, d, n·b), from (n, d, T) and (h, n, b, T)."""
    h, count, n_vectors, _ = stack.shape
    found = _mix(stack, dense.swapaxes(1, 2))
    return found.reshape(h, count * n_vectors, dense.shape[1]).swapaxes(1, 2)


def _as_slice(places: Array) -> Any:
    """The same places, as a slice if they are consecutive."""
    if len(places) and np.array_equal(places, places[0] + np.arange(len(places))):
        return slice(places[0], places[0] + len(places))
    return places


def _square(rows: Any, columns: Any) -> tuple[Any, ...]:
    """The index of those rows and columns in a stack of matrices."""
    if isinstance(rows, slice) or isinstance(columns, slice):
        return slice(None), rows, columns
    return slice(None), rows[:, None], columns
