"""Absorbed terms as sparse columns of a block's rows."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._inputs import Block
from .._linalg.sparse_rows import SparseRows
from .._typing import Array
from .layout import Layout


@dataclass(frozen=True)
class Crossing:
    """Eigenrows whose levels are numbered one after the other."""

    factors: tuple[int, ...]
    levels: tuple[Array, ...]

    def codes(self, block: Block) -> list[Array]:
        return [
            block.factors[f].codes_in(v) for f, v in zip(self.factors, self.levels, strict=True)
        ]

    def places(self, codes: list[Array], index: Array) -> Array:
        starts = [0, *accumulate(map(len, self.levels))]
        places = [column[index] + start for column, start in zip(codes, starts, strict=False)]
        return np.array(places, np.int64).reshape(len(codes), len(index))

    def rows(self, codes: list[Array], index: Array, z: Array, iota: Array) -> SparseRows:
        return SparseRows(z, iota, self.places(codes, index), sum(map(len, self.levels)))


def cross(layout: Layout | None, factors: tuple[int, ...]) -> Crossing:
    return Crossing(
        factors, () if layout is None else tuple(layout.sums.labels[f] for f in factors)
    )
