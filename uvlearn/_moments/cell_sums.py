"""The rows behind `CompressedRows`, while blocks are still being read and merged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._effects.crossing import Crossing, TermColumns
from .._inputs import Block
from .._kernels.labels import hash_rows, places_by_code
from .._time.merging import merge_waves
from .._typing import Array, asked_for
from .quadrature import compress_weighted


@dataclass(frozen=True)
class Compression:
    """The labels of a cell are its period, if there are waves, its level of each term, and then its
    loading of each slope.
    """

    rank: int
    large: Array  # (C,): the clusters that are summed by cell; the others keep their rows
    sampling: bool
    has_counts: bool
    waves: Array | None
    nested: Crossing
    inner: Crossing
    crossed: Crossing
    loading_values: dict[int, Array]  # all loadings of each slope, by its term

    @property
    def terms(self) -> tuple[int, ...]:
        return self.nested.terms + self.inner.terms + self.crossed.terms

    @property
    def is_bare(self) -> bool:
        """Whether a cluster is one cell, about which the first read knows enough."""
        return self.waves is None and not self.terms and not self.sampling

    def describe(self) -> str:
        if self.sampling:
            return "quadrature"
        return "by cell" if self.large.any() else "rows kept"

    def periods(self, waves: Array) -> Array:
        """Neighbouring waves share a period, where there are too many."""
        return merge_waves(waves, 0 if self.waves is None else len(self.waves))

    def labels(self, block: Block) -> list[Array]:
        columns = []
        if self.waves is not None:
            columns.append(self.periods(asked_for(block.waves).codes_in(self.waves)))
        for crossing in self.nested, self.inner, self.crossed:
            columns += crossing.codes(block)
        for term, values in self.loading_values.items():
            columns.append(asked_for(block.loading_labels(term)).codes_in(values))
        return columns

    def split(self, labels: Array) -> list[TermColumns]:
        """The nested, inner and crossed terms, from the labels of some rows."""
        rest = list(labels[self.waves is not None :])
        codes = {term: rest.pop(0) for term in self.terms}
        loadings = {term: values[rest.pop(0)] for term, values in self.loading_values.items()}
        return [
            part.number(
                [codes[f] for f in part.terms], list(map(loadings.get, part.terms)), len(labels.T)
            )
            for part in (self.nested, self.inner, self.crossed)
        ]


@dataclass(frozen=True)
class Places:
    """Where the given rows go. A large cluster has its cells, and then k rows left empty."""

    offsets: Array  # (C + 1,)
    labels: Array  # (columns, R)
    kept: Array | None  # each given row's place, or −1
    cells: Array | None  # each given row's cell, or −1
    cell_places: Array


def find_places(plan: Compression, clusters: Array, labels: list[Array]) -> Places:
    large = plan.large
    kept = None
    cells = None
    first = np.empty(0, np.int64)
    if labels and large.any():
        cells, first = number_cells([clusters, *labels])
        wanted = np.append(large, False)[clusters[first]]
        if not wanted.all():
            cells = np.where(wanted, np.cumsum(wanted) - 1, -1)[cells]
            first = first[wanted]
    sizes = np.bincount(clusters[first], minlength=len(large)) if labels else large.astype(np.int64)
    sizes += plan.rank * (sizes > 0)
    if not large.all():
        live = clusters if clusters.min(initial=0) >= 0 else clusters[clusters >= 0]
        sizes = np.where(large, sizes, np.bincount(live, minlength=len(large)))
    offsets = np.append(0, np.cumsum(sizes))
    if not large.all():
        kept = places_by_code(clusters, np.where(large, -1, offsets[:-1]))
    cell_places = places_by_code(clusters[first], offsets[:-1].copy())

    out = np.empty((len(labels), offsets[-1] + 1), np.int64)  # place −1 is the spare last one
    filled = np.flatnonzero(large & (sizes > 0)) if labels else first
    empty = offsets[filled + 1, None] - 1 - np.arange(plan.rank)
    for row, column in zip(out, labels, strict=True):
        if kept is not None:
            row[kept] = column
        row[cell_places] = column[first]
        row[empty] = row[offsets[filled], None]
    return Places(offsets, out[:, :-1], kept, cells, cell_places)


def number_cells(columns: list[Array]) -> tuple[Array, Array]:
    """A code for each combination of the columns' codes, and the first row of each."""
    distinct = list({id(column): column for column in columns}.values())
    key = distinct[0]
    count = int(distinct[0].max(initial=0)) + 2
    for column in distinct[1:]:
        size = int(column.max(initial=0)) + 2
        if count * size > 2**62:
            key, first = hash_rows(key.view(np.uint64)[:, None])
            count = len(first) + 1
        key = key * size + column
        count = count * size
    return hash_rows(key.view(np.uint64)[:, None])


@dataclass(frozen=True)
class CellSums:
    """The cells of a large cluster hold Σι·[z, ι, e]."""

    plan: Compression
    offsets: Array
    labels: Array
    values: Array
    row_variance: Array | None = None  # (R,), for sampling weights
    spare: Array | None = None  # (2, C): the part of Σd² and Σd⁴ that no row carries

    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def merge(self, other: Self) -> Self:
        plan = self.plan
        owners = np.append(self._in_use(), other._in_use())
        labels = list(np.hstack([self.labels, other.labels]))
        places = find_places(plan, owners, labels)
        given = np.vstack([self.values, other.values])
        values = np.zeros((places.offsets[-1] + 1, given.shape[1]))
        if places.kept is not None:
            values[places.kept] = given
        if places.cells is not None:
            np.add.at(values, np.append(places.cell_places, -1)[places.cells], given)
        if self.row_variance is None or other.row_variance is None or places.kept is None:
            return type(self)(plan, places.offsets, places.labels, values[:-1])
        row_variance = np.empty(len(values) - 1)
        row_variance[places.kept] = np.append(self.row_variance, other.row_variance)
        spare = np.add(self.spare, other.spare)  # type: ignore[arg-type]
        return type(self)(
            plan, places.offsets, places.labels, values[:-1], row_variance, spare
        ).weigh()

    def _in_use(self) -> Array:
        """Each row's cluster, or −1 for the rows left empty."""
        owners = self.owners()
        last = np.arange(len(owners)) >= self.offsets[owners + 1] - self.plan.rank
        return np.where(last & self.plan.large[owners], -1, owners)

    def weigh(self) -> Self:
        """For sampling weights: note each row's noise, and compress the large cells."""
        count = len(self.offsets) - 1
        owners = self.owners()
        k = self.plan.rank
        row_variance = self.values[:, k] ** 2 if self.row_variance is None else self.row_variance
        spare = np.zeros((2, count)) if self.spare is None else self.spare
        cells, first = number_cells([owners, *self.labels])
        source, values, nodes = compress_weighted(cells, len(first), self.values, row_variance, k)
        spare = spare + [
            np.bincount(owners, row_variance**power, count)
            - np.bincount(owners[source], nodes**power, count)
            for power in (2, 4)
        ]
        offsets = np.append(0, np.cumsum(np.bincount(owners[source], minlength=count)))
        return type(self)(self.plan, offsets, self.labels[:, source], values, nodes, spare)
