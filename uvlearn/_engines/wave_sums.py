"""Sums over all pairs of clusters, as linear maps of symmetric matrices over the waves.

The residuals' covariance by wave has the blocks B_c'ΩB_d = N_c[c = d] − F_cWF_d'. So a sum of
(B_c'ΩB_d)Λ(B_d'ΩB_c) is a local part, Σ NΛ(N − 2FWF'), and a part that goes through the columns:
Σ F'ΛF there, and Σ FSF' back. Each takes weights on the clusters, and many matrices at once.
N − 2FWF' is called a cluster's *rest*.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import rests as kernels
from .._kernels.batches import Batches
from .._kernels.simd import aligned_zeros, in_padded_rows, padded
from .._kernels.symmetric import symmetrise
from .._kernels.waves import Local, Mapper, Weighted
from .._linalg.packed import multiply, pack, packed_size, triangle, unpack
from .._threads import Recent, Span, add_up, even_parts, map_slabs, pieces
from .._typing import Array
from .couplings import in_proportion

# The kernels take this many matrices at once, and the rests of about this many clusters.
STACK = 16
REST_CLUSTERS = 64
CHUNK_VALUES = 2**16
# The rests are kept if that saves so many multiplications for each of their values.
KEPT_REST_SAVING = 3
MOST_REST_VALUES = 2**23
MOST_TABLE_VALUES = 2**25
# Sums under further weights, such as each outcome's scales, replace each other.
MOST_KEPT = 6


class _Sums(NamedTuple):
    """What `project` and `spread` sum once for some weights."""

    weighted: Weighted
    corner: Array | None  # (pairs of slopes, packed T): Σ weights·ff'


class _RestSums(NamedTuple):
    """What one pass over the rests gives for some weights."""

    local: Local
    total: Array  # (T, T): Σ weights·rest
    after_plain: Array  # (T, T): Σ weights·N₀·rest, unless Σ is J


class WaveSums:
    """`joined` is W, as (blocks, size, size), and `plain` are the `batches` for Σ = J.

    Matrices come and go with a leading axis.
    """

    def __init__(
        self, batches: Batches, plain: Batches, joined: Array, n_threads: int | None
    ) -> None:
        self.joined = joined
        self.n_waves = n_waves = batches.n_waves
        self._batches = batches
        self._plain = plain
        self._n_threads = n_threads
        self._rests = kernels.Rests(batches, joined)
        self._clusters = batches.clusters
        self._kept = Recent(MOST_KEPT)
        self._kept_rest_sums = Recent(2)
        self._tabulated: set[int] = set()
        self._slopes = batches.slopes
        n_clusters, n_vectors, n_levels, n_dense = batches.sizes
        n_slopes = batches.n_slopes
        self._has_table = (
            (n_dense == n_slopes).all()
            and 0 < 2 * n_slopes <= len(self._clusters)
            and (n_slopes * n_waves) ** 2 / 4 <= MOST_TABLE_VALUES
        )
        # The cost of one map of one matrix.
        widths = n_levels + n_dense
        self.cost = float((n_vectors + n_clusters / 4 + 60) @ (n_waves + widths + 16) ** 2) / 60
        self._kept_rests: Array | None = None
        self._keep_rests(saved=n_vectors @ widths**2)

    def gram(self, weights: Array) -> Array:
        """(T, T): the errors' covariance by wave, Σ weights·N."""
        out = aligned_zeros(self.n_waves, padded(self.n_waves))
        kernels.add_grams(self._batches, weights[self._clusters], out)
        return out[:, : self.n_waves]

    def rest(self, weights: Array) -> Array:
        """(T, T): Σ weights·(N − 2FWF')."""
        sums, factor = self._rest_sums(weights)
        return factor * sums.total

    def rests_after_plain(self, weights: Array) -> Array:
        """(T, T): Σ weights·N₀(N − 2FWF'), where N₀ is the N of Σ = J, and this Σ is another."""
        sums, factor = self._rest_sums(weights)
        return factor * sums.after_plain

    def expect(self, weights: Array) -> Array:
        """(T, T): the residuals' covariance by wave, Σ weights·B'ΩB."""
        return self.gram(weights) - self.spread(self.joined[None], weights)[0]

    def prepare(self, weights: Array) -> None:
        """Prepare for many matrices under these weights, though they come a few at a time."""
        self._sums(weights, len(self._slopes) + 1)

    def project(self, matrices: Array, weights: Array, out: Array | None = None) -> Array:
        """(h, blocks, size, size): matrices taken to the columns, Σ weights·F'ΛF, plus `out`."""
        return self._project(matrices, weights, out, None)[0]

    def project_with_local(
        self, matrices: Array, weights: Array, local_weights: Array, out: Array | None = None
    ) -> tuple[Array, Array]:
        """What `project` gives, and the symmetric part of Σ local_weights·NΛ(N − 2FWF')."""
        sums, factor = self._rest_sums(local_weights)
        out, local = self._project(matrices, weights, out, sums.local)
        symmetrise(local, factor)
        return out, local

    def _project(
        self, matrices: Array, weights: Array, out: Array | None, local: Local | None
    ) -> Sequence[Array]:
        sums, factor = self._sums(weights, len(matrices))

        def add(mapper: Mapper, span: Span, few: Array, out: Array, *half: Array) -> None:
            mapper.project(*span, few, sums.weighted, factor, out, local, *half)

        out = np.zeros((len(matrices), *self.joined.shape)) if out is None else out
        totals = [out] if local is None else [out, np.zeros(matrices.shape)]
        self._map(add, matrices, totals)
        if sums.corner is not None:
            first, second = self._slopes[np.array(triangle(len(self._slopes))[:2])]
            entries = multiply(pack(matrices), sums.corner.T, self._n_threads)
            out[:, 0, first, second] += factor * entries
            out[:, 0, second, first] = out[:, 0, first, second]
        return totals

    def spread(self, middles: Array, weights: Array) -> Array:
        """(h, T, T): middle matrices taken back to the waves, Σ weights·FSF'."""
        sums, factor = self._sums(weights, len(middles))

        def add(mapper: Mapper, span: Span, few: Array, out: Array) -> None:
            mapper.spread(*span, few, sums.weighted, out)

        if sums.corner is None:
            out = np.zeros((len(middles), self.n_waves, self.n_waves))
        else:
            first, second = self._slopes[np.array(triangle(len(self._slopes))[:2])]
            entries = middles[:, 0, first, second] / (1 + (first == second))
            out = unpack(multiply(entries, sums.corner, self._n_threads), self.n_waves)
        self._map(add, middles, [out])
        symmetrise(out, factor)
        return out

    def rest_products(self, matrices: Array) -> Array:
        """(h, C): the inner product of each matrix with each cluster's rest."""
        flat = in_padded_rows(matrices).reshape(len(matrices), -1)
        out = np.empty((len(matrices), len(self._clusters)))

        def write(places: slice, rests: Array, _: Array) -> None:
            out[:, self._clusters[places]] = flat @ rests.reshape(len(rests), -1).T

        self._sum_rests(write, (1,))
        return out

    def _rest_sums(self, weights: Array) -> tuple[_RestSums, float]:
        """The sums over the rests for weights whose largest is 1, and the largest of these."""
        relative, factor = in_proportion(weights)
        ordered = relative[self._clusters]
        n_waves = self.n_waves

        def add(places: slice, rests: Array, out: Array) -> None:
            # N's diagonal acts through a tensor, which has Σ weights·mass·rest for each wave.
            mixtures = np.ones((len(rests), n_waves + 1))
            mixtures[:, :-1] = self._batches.mass[places, :n_waves] / 2
            kernels.add_mixtures(ordered[places, None] * mixtures, rests, out[:-1])
            if self._batches is not self._plain:
                kernels.add_grams_times(self._plain, places.start, ordered, rests, out[-1])

        def make() -> _RestSums:
            found = self._sum_rests(add, (n_waves + 2, n_waves, padded(n_waves)))
            return _RestSums(Local(ordered, found[:-2], self._kept_rests), *found[-2:, :, :n_waves])

        return self._kept_rest_sums.get(relative.tobytes(), make), factor

    def _sums(self, weights: Array, count: int) -> tuple[_Sums, float]:
        """What `project` and `spread` need to map `count` matrices, and the largest weight."""
        relative, factor = in_proportion(weights)
        key = relative.tobytes()
        # The table costs as much as to map half as many matrices as there are slopes.
        if self._has_table and 2 * count > len(self._slopes) + 1:
            self._tabulated.add(hash(key))
        tabulates = hash(key) in self._tabulated

        def make() -> _Sums:
            ordered = relative[self._clusters]
            weighted = Weighted(self._batches, ordered, tabulates)
            return _Sums(weighted, self._sum_corner(ordered) if tabulates else None)

        return self._kept.get((key, tabulates), make), factor

    def _sum_corner(self, weights: Array) -> Array:
        first, second, _ = triangle(len(self._slopes))
        n_waves = self.n_waves
        table = np.empty((len(first), packed_size(n_waves)))
        cost = len(weights) * n_waves * padded(n_waves) / 40
        step = max(1, CHUNK_VALUES // n_waves**2)

        def fill(span: Span) -> None:
            for start in range(*span, step):
                pairs = slice(start, min(start + step, span[1]))
                whole = aligned_zeros(pairs.stop - start, n_waves, padded(n_waves))
                kernels.add_corner(self._batches, weights, first[pairs], second[pairs], whole)
                table[pairs] = pack(whole)

        list(map_slabs(fill, len(first), cost, self._n_threads, len(first) * cost / 60))
        return table

    def _map(self, add: Callable[..., None], matrices: Array, totals: list[Array]) -> None:
        """Add to the totals. Threads share the matrices if there are enough, or else the clusters.

        `add` takes a mapper, a span of clusters, a few of the matrices, and their totals.
        """
        matrices = np.ascontiguousarray(matrices)
        count = len(matrices)
        n_clusters = len(self._clusters)
        cost = count * self.cost

        def run(chosen: Span, clusters: Span, totals: list[Array]) -> list[Array]:
            stack = min(STACK, chosen[1] - chosen[0])
            mapper = Mapper(self._rests, stack)
            for few in even_parts(chosen, STACK):
                for span in pieces(clusters, stack * self.cost / n_clusters):
                    add(mapper, span, matrices[few], *(total[few] for total in totals))
            return totals

        def share_clusters(span: Span) -> list[Array]:
            own = [np.zeros(total.shape) for total in totals] if span[0] else totals
            return run((0, count), span, own)

        def share_matrices(span: Span) -> list[Array]:
            return run(span, (0, n_clusters), totals)

        if count < STACK:
            each = cost / n_clusters
            add_up(map_slabs(share_clusters, n_clusters, each, self._n_threads, cost / 30))
        else:
            list(map_slabs(share_matrices, count, self.cost, self._n_threads, cost / 30))

    def _keep_rests(self, saved: int) -> None:
        """Keep all rests, if they are small and a map saves more than it costs to read them."""
        shape = len(self._clusters), self.n_waves, padded(self.n_waves)
        if math.prod(shape) > MOST_REST_VALUES or KEPT_REST_SAVING * math.prod(shape) > saved:
            return
        kept = aligned_zeros(*shape)

        def write(span: Span) -> None:
            for start, stop in pieces(span, self._rest_cost):
                self._rests.write(start, stop, kept[start:stop])

        list(map_slabs(write, len(kept), self._rest_cost, self._n_threads))
        self._kept_rests = kept

    @property
    def _rest_cost(self) -> float:
        return 8 * self.cost / len(self._clusters)

    def _sum_rests(
        self, add: Callable[[slice, Array, Array], None], shape: tuple[int, ...]
    ) -> Array:
        """`add` takes some places among the clusters, their padded rests, and a total."""
        n_waves = self.n_waves
        n_clusters = len(self._clusters)
        step = max(REST_CLUSTERS, CHUNK_VALUES // n_waves**2)
        kept = self._kept_rests
        cost = self._rest_cost * (kept is None) + (math.prod(shape) + n_waves**2) / 20

        def run(span: Span) -> list[Array]:
            count = min(step, span[1] - span[0]) * (kept is None)
            room = aligned_zeros(count, n_waves, padded(n_waves))
            total = aligned_zeros(*shape)
            for start, stop in pieces(span, cost):
                for first in range(start, stop, step):
                    last = min(first + step, stop)
                    if kept is None:
                        self._rests.write(first, last, room)
                    rests = room[: last - first] if kept is None else kept[first:last]
                    add(slice(first, last), rests, total)
            return [total]

        slab_cost = max(n_clusters * cost / 30, 10 * math.prod(shape))
        return add_up(map_slabs(run, n_clusters, cost, self._n_threads, slab_cost))[0]
