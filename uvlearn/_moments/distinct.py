"""Which columns of X take at most two values, as dummies do."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inputs import Block
from .._kernels.gram import collect_values
from .._typing import Array


@dataclass(frozen=True)
class DistinctValues:
    found: Array  # (p, 3): up to three values of each column, and then NaN

    def merge(self, other: Self) -> Self:
        found = self.found.copy()
        collect_values(other.found.T, None, found)
        return type(self)(found)

    @property
    def continuous(self) -> Array:
        return ~np.isnan(self.found[:, 2])


def read_distinct(block: Block) -> DistinctValues:
    found = np.full((block.X.shape[1], 3), np.nan)
    collect_values(block.X, block.weights, found)
    return DistinctValues(found)
