"""The means that absorb fixed effects: one extra read of the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inputs import Block, unite
from .._kernels.rows import Reader, add_level_means
from .._kernels.simd import padded
from .._threads import pieces
from .._typing import Array


@dataclass(frozen=True)
class Effects:
    levels: Array  # (L,)
    means: Array  # (L, 1 + p + m): Σw, then the weighted means of X and Y
    owners: Array  # (L,): the label of the cluster that holds each level

    def merge(self, other: Self) -> Self:
        levels, own, theirs = unite(self.levels, other.levels)
        clusters, own_owners, their_owners = unite(self.owners, other.owners)
        owner = np.full(len(levels), -1)
        owner[own] = own_owners
        _check_nested(other.levels, (owner[theirs] >= 0) & (owner[theirs] != their_owners))
        owner[theirs] = their_owners
        means = np.zeros((len(levels), self.means.shape[1]))
        means[own] = self.means
        means[theirs, 0] += other.means[:, 0]
        share = other.means[:, :1] / means[theirs, :1]
        means[theirs, 1:] += share * (other.means[:, 1:] - means[theirs, 1:])
        return type(self)(levels, means, clusters[owner])


def read_effects(block: Block) -> Effects:
    assert block.levels is not None
    n_levels, columns = len(block.levels.values), 1 + block.X.shape[1] + block.Y.shape[1]
    means, owner = np.zeros((n_levels, columns)), np.full(n_levels, -1)
    reader = Reader(
        block.X, block.Y, block.weights, block.clusters.codes, block.levels.codes, means, None
    )
    for start, stop in pieces((0, len(block.X)), 4 * padded(columns)):
        add_level_means(reader, start, stop, means, owner)
    _check_nested(block.levels.values, owner == -2)
    if not np.isfinite(means).all():
        block.check_values()
    return Effects(block.levels.values, means, block.clusters.values[owner])


def _check_nested(levels: Array, shared: Array) -> None:
    if shared.any():
        raise ValueError(
            f"absorb is not nested in groups: its level {levels[shared][0]} occurs in more than "
            "one cluster. Put that factor into X as dummies instead."
        )
