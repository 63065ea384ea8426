"""The operators where many clusters have the same rows, as the units of one cohort do.

With dummies alone and no weights, a few clusters stand for all. Each sum over clusters is then one
over those, times how many each stands for. Only the residuals differ between all of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._kernels.cells import cluster_products
from .._kernels.simd import aligned_zeros
from .._kernels.window import Window
from .._moments.sums import CompressedRows
from .._regression.fit import Design
from .._typing import Array, asked_for
from .operators import Operators

# Relative to their spread, fingerprints that are closer than this differ by rounding alone.
SAME = 1e-12


def find_kinds(compressed: CompressedRows, design: Design) -> Array | None:
    """(C,): a number for each kind of cluster, if all have one unweighted row in each of their
    waves, and at most their own effect within them.

    Clusters are told apart by random sums over their rows, which do not depend on the order.
    """
    if compressed.waves is None or compressed.row_variance is not None:
        return None
    if compressed.further is not None or compressed.loadings is not None:
        return None
    if len(compressed.values) != design.rows.sum() or np.ptp(compressed.iota) > 1e-14:
        return None
    owners = compressed.owners()
    if np.bincount(owners * compressed.n_waves + compressed.waves).max() > 1:
        return None
    if (design.rows - design.free_rows).max() > 1:
        return None

    rng = np.random.default_rng(0)
    k = compressed.rank
    marks = compressed.z @ rng.normal(size=(k, 2)) * math.sqrt(len(owners) / k) + 1
    for levels in () if compressed.crossed is None else compressed.crossed:
        marks += rng.normal(size=(compressed.n_columns, 2))[levels]
    marks *= rng.normal(size=(compressed.n_waves, 2))[compressed.waves]
    prints = np.add.reduceat(marks, compressed.offsets[:-1])
    order = np.argsort(prints[:, 0])
    is_new = (np.abs(np.diff(prints[order], axis=0)) > SAME * np.abs(prints).max()).any(axis=1)
    kinds = np.empty(len(order), np.int64)
    kinds[order] = np.append(0, np.cumsum(is_new))
    return kinds


class AlikeOperators(Operators):
    """Its clusters are one of each kind, free of leaks. The own weights must be z itself."""

    def __init__(self, everyone: Operators, design: Design, kinds: Array) -> None:
        self._everyone = everyone
        self._kinds = kinds
        _, firsts, self._counts = np.unique(kinds, return_index=True, return_counts=True)
        whole = everyone.compressed
        rows = np.concatenate([np.arange(*whole.offsets[c : c + 2]) for c in firsts])
        compressed = replace(
            whole,
            offsets=np.append(0, np.cumsum(design.rows[firsts])),
            values=whole.values[rows],
            mass=whole.mass[firsts],
            waves=asked_for(whole.waves)[rows],
            nested=None if whole.nested is None else whole.nested[rows],
            crossed=None if whole.crossed is None else np.ascontiguousarray(whole.crossed[:, rows]),
        )
        own = replace(design, labels=design.labels[firsts], free_rows=design.free_rows[firsts])
        super().__init__(compressed, own, True, None)
        compressed.z[:] = self.residuals(compressed.z, slopes=slice(0))

    def for_all(self, values: Array) -> Array:
        return values[self._kinds]

    def from_all(self, values: Array) -> Array:
        return np.bincount(self._kinds, values) / self._counts

    def wave_products(self, omega: Array) -> Array:
        return self._everyone.wave_products(self.for_all(omega))

    def scores(self, rows: Array) -> Array:
        whole = self._everyone.compressed
        return cluster_products(whole.offsets, whole.residuals, whole.z)

    def sum(
        self,
        kernel: Callable[..., None],
        width: int,
        work: float,
        shapes: Sequence[tuple[int, ...]],
        *arguments: object,
    ) -> list[Array]:
        view = Window(self.index, width)
        totals = [np.zeros(shape) for shape in shapes]
        for kind, count in enumerate(self._counts):
            parts = [aligned_zeros(*shape) for shape in shapes]
            kernel(view, kind, kind + 1, *arguments, *parts)
            for total, part in zip(totals, parts, strict=True):
                part *= count
                total += part
        return totals
