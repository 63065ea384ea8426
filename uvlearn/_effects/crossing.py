"""Absorbed terms as sparse columns of a block's rows."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._inputs.block import Block
from .._linalg.sparse_rows import SparseRows
from .._typing import Array
from .layout import Layout


class TermColumns(NamedTuple):
    """Each term's level and loading in some rows."""

    places: Array  # (f, rows): among the levels of all the terms
    loadings: Array | None  # (f, rows), or None where all are 1

    def take(self, rows: Array) -> "TermColumns":
        loadings = None if self.loadings is None else self.loadings[:, rows]
        return TermColumns(self.places[:, rows], loadings)


@dataclass(frozen=True)
class Crossing:
    """Terms whose levels are numbered one after the other."""

    terms: tuple[int, ...]
    levels: tuple[Array, ...]

    @property
    def n_levels(self) -> int:
        return sum(map(len, self.levels))

    def codes(self, block: Block) -> list[Array]:
        return [block.levels(f).codes_in(v) for f, v in zip(self.terms, self.levels, strict=True)]

    def number(self, codes: list[Array], loadings: list[Array | None], n_rows: int) -> TermColumns:
        starts = np.array([0, *accumulate(map(len, self.levels))])[:-1, None]
        places = np.array(codes, np.int64).reshape(len(codes), n_rows) + starts
        if all(part is None for part in loadings):
            return TermColumns(places, None)
        return TermColumns(
            places, np.array([np.ones(n_rows) if v is None else v for v in loadings])
        )

    def columns(self, block: Block) -> TermColumns:
        loadings = [block.loadings(term) for term in self.terms]
        return self.number(self.codes(block), loadings, len(block.X))

    def rows(self, columns: TermColumns, z: Array, iota: Array) -> SparseRows:
        return SparseRows(z, iota, columns.places, self.n_levels, columns.loadings)


_NO_TERMS = Crossing((), ())


def cross(layout: Layout | None, terms: tuple[int, ...]) -> Crossing:
    if layout is None or not terms:
        return _NO_TERMS
    return Crossing(terms, tuple(layout.sums.labels[f] for f in terms))
