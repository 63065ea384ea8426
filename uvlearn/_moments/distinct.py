"""Which columns of X take at most two values, as dummies do, up to rounding."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inputs import Block
from .._kernels.gram import collect_values
from .._regression.basis import DATA_ROUNDING
from .._typing import Array


@dataclass(frozen=True)
class DistinctValues:
    found: Array  # (p, 3): each column's least and greatest value, and the farthest from both

    def merge(self, other: Self) -> Self:
        found = self.found.copy()
        collect_values(other.found.T, None, found)
        return type(self)(found)

    @property
    def continuous(self) -> Array:
        low, high, inner = self.found.T
        return np.minimum(inner - low, high - inner) > DATA_ROUNDING * np.maximum(high, -low)


def read_distinct(block: Block) -> DistinctValues:
    found = np.full((block.X.shape[1], 3), np.nan)
    collect_values(block.X, block.weights, found)
    return DistinctValues(found)
