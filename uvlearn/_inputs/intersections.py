"""Two clusterings as one, whose clusters are their intersections."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, cast

from .._typing import Array
from .block import Block, Source, Sums
from .labels import encode, unite


@dataclass(frozen=True)
class _LabelSets:
    sets: tuple[Array, ...]

    def merge(self, other: Self) -> Self:
        pairs = zip(self.sets, other.sets, strict=True)
        return type(self)(tuple(unite(ours, theirs)[0] for ours, theirs in pairs))


class Intersections:
    """With H clusters in the second clustering, the intersection of g and h has label gH + h."""

    def __init__(self, source: Source) -> None:
        self._source = source
        if isinstance(source, Block):
            self._source = _intersect(source, self.labels)

    @property
    def block(self) -> Block:
        """Of data in memory."""
        return cast(Block, self._source)

    def with_block(self, block: Block) -> Self:
        """For other columns in `block`, whose labels are already intersected."""
        other = copy.copy(self)
        other._source = block
        return other

    @cached_property
    def labels(self) -> tuple[Array, ...]:
        """Those of each clustering. Partitions cost a read to find them."""
        return self._source.reduce(_read_labels).sets

    def reduce(self, task: Callable[[Block], Sums]) -> Sums:
        if isinstance(self._source, Block):
            return task(self._source)
        return self._source.reduce(partial(_run, task, self.labels))


def _read_labels(block: Block) -> _LabelSets:
    return _LabelSets(tuple(labels.values for labels in block.clusterings))


def _intersect(block: Block, labels: tuple[Array, ...]) -> Block:
    first, second = (
        labels_given.codes_in(known)
        for labels_given, known in zip(block.clusterings, labels, strict=True)
    )
    both = encode(first * len(labels[1]) + second, "groups")
    deleted = first < 0
    return replace(block, clusters=both.delete(deleted) if deleted.any() else both)


def _run(task: Callable[[Block], Sums], labels: tuple[Array, ...], block: Block) -> Sums:
    return task(_intersect(block, labels))
