"""A validated block of rows: all the data in memory, or one partition of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from .._typing import Array
from .._wording import OF_ARRAYS, Words
from .arrays import as_counts, as_matrix, as_outcomes, as_weights, check_values
from .columns import split_columns
from .labels import Labels, encode
from .slopes import Slope


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self:
        """The sums of both blocks of rows. Neither operand is changed."""
        ...


Sums = TypeVar("Sums", bound=Mergeable)


class Source(Protocol):
    """Rows that can be read several times."""

    def reduce(self, task: Callable[["Block"], Sums]) -> Sums:
        """Run the task on every block, and merge the results."""
        ...


@dataclass(frozen=True)
class Block:
    """Rows with zero weight stay in the arrays, and have code −1 in the labels."""

    X: Array
    Y: Array
    weights: Array | None
    clusters: Labels
    clusterings: tuple[Labels, ...]  # the columns of groups; with one, that is `clusters`
    waves: Labels | None
    factors: tuple[Labels, ...]  # the columns of absorb
    n_threads: int | None
    slopes: tuple[Slope, ...] = ()
    words: Words = OF_ARRAYS
    # How many identical rows each stands for, where that is not 1. `weights` is their sum.
    counts: Array | None = None

    @property
    def parents(self) -> tuple[int, ...]:
        """The absorbed terms are the factors and then the slopes. This is the factor of each."""
        return (*range(len(self.factors)), *(slope.factor for slope in self.slopes))

    def levels(self, term: int) -> Labels:
        return self.factors[self.parents[term]]

    def loading_labels(self, term: int) -> Labels | None:
        """None for a factor, whose loadings are all 1."""
        return None if term < len(self.factors) else self.slopes[term - len(self.factors)].loadings

    def loadings(self, term: int) -> Array | None:
        labels = self.loading_labels(term)
        return None if labels is None else labels.values[labels.codes]

    def reduce(self, task: Callable[["Block"], Sums]) -> Sums:
        return task(self)

    def take(self, rows: Array) -> "Block":
        """A copy of some rows, none of them deleted."""
        return Block(
            self.X[rows],
            self.Y[rows],
            None if self.weights is None else self.weights[rows],
            self.clusters.take(rows),
            tuple(labels.take(rows) for labels in self.clusterings),
            None if self.waves is None else self.waves.take(rows),
            tuple(labels.take(rows) for labels in self.factors),
            self.n_threads,
            tuple(slope.take(rows) for slope in self.slopes),
            self.words,
            None if self.counts is None else self.counts[rows],
        )

    def check_values(self) -> None:
        """Find out why a sum was not finite. Sound data never pay for this scan."""
        check_values(self.X, self.words.regressors)
        check_values(self.Y, self.words.outcome)


def check_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise ValueError(
            f"X has {n_rows} rows but {name} has {length}. Rows are matched by position, so "
            "drop the same rows from every argument."
        )


def make_block(
    X: Any,
    y: Any,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    absorb: Any = None,
    n_threads: int | None = None,
    are_counts: bool = False,
) -> Block:
    """Validate the arguments of a fit. Without `groups`, all rows form one cluster."""
    X = as_matrix(X)
    y = as_outcomes(y)
    Y = y[:, None] if y.ndim == 1 else y
    n_rows = len(X)
    check_length("y", len(Y), n_rows)
    weights = None if sample_weight is None else as_weights(sample_weight, n_rows)
    if weights is not None:
        check_length("sample_weight", len(weights), n_rows)
    deleted = None if weights is None or weights.all() else weights == 0

    known: dict[int, tuple[Any, Labels]] = {}

    def read(column: Any, name: str) -> Labels:
        """A column that is given twice, as in absorb=groups, gets one set of codes."""
        if id(column) not in known:
            labels = encode(column, name)
            check_length(name, len(labels.codes), n_rows)
            known[id(column)] = column, labels if deleted is None else labels.delete(deleted)
        return known[id(column)][1]

    def read_all(value: Any, name: str) -> tuple[Labels, ...]:
        return () if value is None else tuple(read(c, name) for c in split_columns(value, n_rows))

    clusterings = read_all(groups, "groups")
    factors = read_all(absorb, "absorb")
    clusters = clusterings[0] if clusterings else read(np.zeros(n_rows, np.int64), "groups")
    waves = None if time is None else read(time, "time")
    counts = as_counts(weights) if are_counts and weights is not None else None
    block = Block(X, Y, weights, clusters, clusterings, waves, factors, n_threads, counts=counts)
    # The passes skip deleted rows, so they would not notice.
    if deleted is not None and not (np.isfinite(X[deleted]).all() & np.isfinite(Y[deleted]).all()):
        block.check_values()
    return block
