"""Sums over all pairs of clusters, as linear maps of symmetric matrices over the waves.

The residuals' covariance by wave has the blocks B_c'ΩB_d = N_c[c = d] − F_cWF_d'. So a sum of
(B_c'ΩB_d)Λ(B_d'ΩB_c) is a local part, Σ NΛ(N − 2FWF'), and a part that goes through the columns:
Σ F'ΛF there, and Σ FSF' back. Each takes weights on the clusters, and many matrices at once.
N − 2FWF' is called a cluster's *rest*.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import waves
from .._kernels.simd import aligned_zeros, in_padded_rows, padded
from .._kernels.symmetric import symmetrise
from .._kernels.waves import Coupler, Workspace
from .._linalg.packed import multiply, pack, packed_size, unpack
from .._threads import Recent, Span, add_up, map_slabs, pieces
from .._typing import Array
from .couplings import Batch

# The kernels take this many matrices at once, and the rests of about this many clusters.
STACK = 8
REST_CLUSTERS = 64
CHUNK_VALUES = 2**16
# The rests are kept if that saves so many multiplications for each of their values.
KEPT_REST_SAVING = 3
MOST_REST_VALUES = 2**23
MOST_TABLE_VALUES = 2**25
# Sums under further weights, such as each outcome's scales, replace each other.
MOST_KEPT = 6


class _Sums(NamedTuple):
    """What is summed once for some weights."""

    by_batch: list[waves.Weighted]
    corner: Array | None  # (pairs of slopes, packed T): Σ weights·ff'


class WaveSums:
    """`joined` is W, as (blocks, size, size), and `plain` are the `batches` for Σ = J.

    Matrices come and go with a leading axis.
    """

    def __init__(
        self, batches: list[Batch], plain: list[Batch], joined: Array, n_threads: int | None
    ) -> None:
        self.joined = joined
        self._batches = batches
        self._plain = plain
        self.n_waves = n_waves = batches[0].mass.shape[1]
        self._n_threads = n_threads
        self._couplers = [Coupler(batch, joined[batch.block]) for batch in batches]
        self._clusters = np.concatenate([batch.clusters for batch in batches])
        self._starts = np.cumsum([0] + [part.n for part in self._couplers]).tolist()
        self._kept = Recent(MOST_KEPT)
        self._tabulated: set[int] = set()
        self._tensors: dict[bytes, Array] = {}
        self._slopes = batches[0].dense_columns
        n_slopes = batches[0].n_slopes
        self._pairs = np.triu_indices(n_slopes)
        self._has_table = (
            all(0 < part.d == n_slopes for part in self._couplers)
            and len(self._clusters) >= 2 * n_slopes
            and (n_slopes * n_waves) ** 2 / 4 <= MOST_TABLE_VALUES
        )
        # The cost of one map of one matrix.
        self.cost = sum(
            (part.n_vectors + part.n / 4 + 60) * (n_waves + part.m + 16) ** 2 / 60
            for part in self._couplers
        )
        self._rests: Array | None = None
        self._keep_rests()

    def gram(self, weights: Array) -> Array:
        """(T, T): the errors' covariance by wave, Σ weights·N."""
        out = np.zeros((self.n_waves,) * 2)
        for batch in self._batches:
            scale = weights[batch.clusters]
            out += np.diag(scale @ batch.mass)
            out -= _flat(batch.left * scale[:, None, None]).T @ _flat(batch.right_waves)
        return out

    def expect(self, weights: Array) -> Array:
        """(T, T): the residuals' covariance by wave, Σ weights·B'ΩB."""
        return self.gram(weights) - self.spread(self.joined[None], weights)[0]

    def prepare(self, weights: Array) -> None:
        """Prepare for many matrices under these weights, though they come a few at a time."""
        self._sums(weights, len(self._slopes))

    def project(self, matrices: Array, weights: Array, out: Array | None = None) -> Array:
        """(h, blocks, size, size): matrices taken to the columns, Σ weights·F'ΛF, plus `out`."""
        sums, factor = self._sums(weights, len(matrices))

        def add_projection(work: Workspace, few: Array, span: Span, out: Array) -> None:
            stack = in_padded_rows(few.swapaxes(0, 1))
            for j, part, start, stop in self._parts(span):
                part.project(work, start, stop, sums.by_batch[j], factor, stack, out)

        out = np.zeros((len(matrices), *self.joined.shape)) if out is None else out
        self._map(add_projection, matrices, out)
        if sums.corner is not None:
            first, second = (self._slopes[side] for side in self._pairs)
            entries = multiply(pack(matrices), sums.corner.T, self._n_threads)
            out[:, 0, first, second] += factor * entries
            out[:, 0, second, first] = out[:, 0, first, second]
        return out

    def spread(self, middles: Array, weights: Array) -> Array:
        """(h, T, T): middle matrices taken back to the waves, Σ weights·FSF'."""
        sums, factor = self._sums(weights, len(middles))

        def add_spread(work: Workspace, few: Array, span: Span, out: Array) -> None:
            half = aligned_zeros(self.n_waves, len(few), padded(self.n_waves))
            for j, part, start, stop in self._parts(span):
                part.spread(work, start, stop, sums.by_batch[j], few, half)
            out += half[..., : self.n_waves].swapaxes(0, 1)

        out = np.zeros((len(middles), self.n_waves, self.n_waves))
        if sums.corner is not None:
            first, second = (self._slopes[side] for side in self._pairs)
            entries = middles[:, 0, first, second] / (1 + (first == second))
            out = unpack(multiply(entries, sums.corner, self._n_threads), self.n_waves)
        self._map(add_spread, np.ascontiguousarray(middles), out)
        symmetrise(out, factor)
        return out

    def local(self, matrices: Array, weights: Array) -> Array:
        """(h, T, T): the symmetric part of Σ weights·NΛ(N − 2FWF')."""
        key = weights.tobytes()
        ordered = weights[self._clusters]
        if key not in self._tensors:
            self._tensors[key] = self._sum_tensor(ordered / 2)
        tensor = self._tensors[key]

        def add_local(work: Workspace, few: Array, span: Span, out: Array) -> None:
            stack = in_padded_rows(few.swapaxes(0, 1))
            half = aligned_zeros(*stack.shape)
            rows = slice(*(end * self.n_waves // len(self._clusters) for end in span))
            waves.add_by_rows(stack[rows], tensor[rows], half[rows])
            for j, part, start, stop in self._parts(span):
                top = self._starts[j]
                rests = None if self._rests is None else self._rests[top:]
                part.local(work, start, stop, ordered[top:], rests, stack, half)
            out += half[..., : self.n_waves].swapaxes(0, 1)

        out = np.zeros(matrices.shape)
        self._map(add_local, matrices, out)
        symmetrise(out, 1)
        return out

    def rest_products(self, matrices: Array) -> Array:
        """(h, C): the inner product of each matrix with each cluster's rest."""
        flat = in_padded_rows(matrices).reshape(len(matrices), -1)
        out = np.empty((len(matrices), len(self._clusters)))

        def write(j: int, places: slice, rests: Array, _: Array) -> None:
            out[:, self._batches[j].clusters[places]] = flat @ rests.reshape(len(rests), -1).T

        self._sum_rests(write, (1,))
        return out

    def rests_after_plain(self, weights: Array) -> Array:
        """(T, T): Σ weights·N₀(N − 2FWF'), where N₀ is the N of Σ = J."""

        def add(j: int, places: slice, rests: Array, out: Array) -> None:
            batch = self._plain[j]
            scale = weights[batch.clusters[places], None]
            out += np.einsum("ns,nst->st", scale * batch.mass[places], rests)
            left = _flat(scale[:, None] * batch.left[places])
            out -= left.T @ _flat(batch.right_waves[places] @ rests)

        return self._sum_rests(add, (self.n_waves, padded(self.n_waves)))[:, : self.n_waves]

    def _sum_tensor(self, weights: Array) -> Array:
        """(T, T, padded T): for each wave, Σ weights·mass·rest. N's diagonal acts through it."""

        def add(j: int, places: slice, rests: Array, out: Array) -> None:
            scale = weights[self._starts[j] :][places, None]
            waves.add_mixtures(scale * self._batches[j].mass[places], rests, out)

        return self._sum_rests(add, (self.n_waves, self.n_waves, padded(self.n_waves)))

    def _sums(self, weights: Array, count: int) -> tuple[_Sums, float]:
        """Those of the weights over a factor, and that factor. `count` matrices are to come."""
        factor = weights.max() or 1
        is_equal = np.ptp(weights) <= 1e-14 * factor  # then they share the sums of 1
        relative = np.full(len(weights), weights.max() / factor) if is_equal else weights / factor
        key = relative.tobytes()
        # The table costs as much as to map half as many matrices as there are slopes.
        if self._has_table and 2 * count >= len(self._slopes):
            self._tabulated.add(hash(key))
        tabulates = hash(key) in self._tabulated

        def make() -> _Sums:
            ordered = relative[self._clusters]
            parts = zip(self._couplers, self._starts, strict=False)
            by_batch = [part.weigh(ordered[start:], tabulates) for part, start in parts]
            return _Sums(by_batch, self._sum_corner(ordered) if tabulates else None)

        return self._kept.get((key, tabulates), make), factor

    def _sum_corner(self, weights: Array) -> Array:
        first, second = self._pairs
        n_waves = self.n_waves
        table = np.empty((len(first), packed_size(n_waves)))
        cost = len(weights) * n_waves * padded(n_waves) / 40
        step = max(1, CHUNK_VALUES // n_waves**2)

        def fill(span: Span) -> None:
            for start in range(*span, step):
                pairs = slice(start, min(start + step, span[1]))
                whole = aligned_zeros(pairs.stop - start, n_waves, padded(n_waves))
                for part, place in zip(self._couplers, self._starts, strict=False):
                    part.add_corner(weights[place:], first[pairs], second[pairs], whole)
                table[pairs] = pack(whole)

        list(map_slabs(fill, len(first), cost, self._n_threads, len(first) * cost / 60))
        return table

    def _parts(self, span: Span) -> Iterator[tuple[int, Coupler, int, int]]:
        """Each batch that has clusters in a span of all, with its number and its own span."""
        for j, part in enumerate(self._couplers):
            start = max(span[0] - self._starts[j], 0)
            stop = min(span[1] - self._starts[j], part.n)
            if start < stop:
                yield j, part, start, stop

    def _map(
        self, add: Callable[[Workspace, Array, Span, Array], None], matrices: Array, out: Array
    ) -> None:
        """Add to `out`. Threads share the matrices if there are enough, or else the clusters."""
        count = len(matrices)
        n_clusters = len(self._clusters)
        cost = count * self.cost

        def run(chosen: Span, clusters: Span, total: Array) -> list[Array]:
            work = Workspace(self._couplers, min(STACK, count))
            for first in range(*chosen, STACK):
                few = slice(first, min(first + STACK, chosen[1]))
                for span in pieces(clusters, min(STACK, count) * self.cost / n_clusters):
                    add(work, matrices[few], span, total[few])
            return [total]

        def share_clusters(span: Span) -> list[Array]:
            return run((0, count), span, np.zeros(out.shape) if span[0] else out)

        if count < STACK:
            each = cost / n_clusters
            add_up(map_slabs(share_clusters, n_clusters, each, self._n_threads, cost / 30))
        else:
            share_matrices = partial(run, clusters=(0, n_clusters), total=out)
            list(map_slabs(share_matrices, count, self.cost, self._n_threads, cost / 30))

    def _keep_rests(self) -> None:
        """Keep all rests, if they take little room and save more than it costs to read them."""
        shape = len(self._clusters), self.n_waves, padded(self.n_waves)
        saved = sum(part.n_vectors * part.m**2 for part in self._couplers)
        if math.prod(shape) > MOST_REST_VALUES or KEPT_REST_SAVING * math.prod(shape) > saved:
            return
        kept = aligned_zeros(*shape)

        def write(j: int, places: slice, rests: Array, _: Array) -> None:
            kept[self._starts[j] :][places] = rests

        self._sum_rests(write, (1,))
        self._rests = kept

    def _sum_rests(
        self, add: Callable[[int, slice, Array, Array], None], shape: tuple[int, ...]
    ) -> Array:
        """`add` takes a batch's number, some of its clusters, their padded rests, and a total."""
        n_waves = self.n_waves
        n_clusters = len(self._clusters)
        step = max(REST_CLUSTERS, CHUNK_VALUES // n_waves**2)
        cost = self.cost / n_clusters * 8 + math.prod(shape) / 40

        def run(span: Span) -> list[Array]:
            work = Workspace(self._couplers, 1)
            room = aligned_zeros(min(step, span[1] - span[0]), n_waves, padded(n_waves))
            total = aligned_zeros(*shape)
            for piece in pieces(span, cost):
                for j, part, start, stop in self._parts(piece):
                    for first in range(start, stop, step):
                        last = min(first + step, stop)
                        rests = room
                        if self._rests is None:
                            part.write_rests(work, first, last, room)
                        else:
                            rests = self._rests[self._starts[j] + first :]
                        add(j, slice(first, last), rests[: last - first], total)
            return [total]

        slab_cost = max(n_clusters * cost / 30, 10 * math.prod(shape))
        return add_up(map_slabs(run, n_clusters, cost, self._n_threads, slab_cost))[0]


def _flat(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])
