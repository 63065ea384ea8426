"""Appendix C's fourth moments where Z has crossed effects, or the noise is that of sampling
weights. They need what the cells show of the whole design, and so one more read.

For a component Σ of the errors, with S = Γ(C'ΣC)Γ, the covariance of u'e and v'e is
u'Σv − u'ΣCΓC'v − u'CΓC'Σv + u'CSC'v. Here u and v are a single row and its cluster's ι.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from .._effects.crossing import Crossing, cross
from .._inputs import Block, Data
from .._linalg.sparse_rows import SparseRows
from .._linalg.tables import Table, dense
from .._regression.first_read import FirstRead
from .._regression.projection import Projection
from .._typing import Array
from .residuals import fourth_system
from .sums import CompressedRows, Residuals, sparse_rows

CHUNK_VALUES = 2**19


@dataclass(frozen=True)
class _Plan:
    projection: Projection
    crossing: Crossing
    labels: Array
    sampling: bool
    metric: Array
    middles: tuple[Array, Array]  # S for D and for BB'
    sums: Table  # (C, K): C_c'ι
    noise_sums: Table  # (C, K): C_c'Dι
    mass: Array  # (C,): ι'ι
    noise_mass: Array  # (C,): ι'Dι
    totals: Array  # (C, m): ι'e


@dataclass(frozen=True)
class _Sums:
    products: Array
    observed: Array

    def merge(self, other: Self) -> Self:
        return type(self)(self.products + other.products, self.observed + other.observed)


def add_fourth_moments(
    data: Data, first: FirstRead, compressed: CompressedRows, residuals: Residuals
) -> Residuals:
    (rows, metric) = sparse_rows(compressed)
    owners = compressed.owners()
    row_variance = (
        np.ones(len(owners)) if compressed.row_variance is None else compressed.row_variance
    )
    matrix = rows.matrix()
    places = (owners, np.arange(len(owners)))
    sums, noise_sums = (
        sparse.csr_array((compressed.iota * d, places)) @ matrix for d in (1, row_variance)
    )
    plan = _Plan(
        first.projection,
        cross(first.layout, first.layout.crossed if first.layout else ()),
        first.design.labels,
        compressed.row_variance is not None,
        metric.matrix(),
        (metric.around(rows.gram(row_variance)), metric.around(dense(sums.T @ sums))),
        sums,
        noise_sums,
        compressed.mass,
        np.bincount(owners, compressed.iota**2 * row_variance),
        residuals.sums,
    )
    found = data.source.reduce(partial(_read, plan=plan))
    return replace(
        residuals, fourth_system=fourth_system(found.products), fourth_sums=found.observed
    )


def _read(block: Block, plan: _Plan) -> _Sums:
    codes = block.clusters.codes_in(plan.labels)
    k = plan.projection.rank
    order = np.argsort(codes, kind="stable")[(codes < 0).sum() :]
    levels = plan.crossing.columns(block)
    products = np.zeros((6, 6))
    observed = np.zeros((3, plan.totals.shape[1]))
    step = max(256, CHUNK_VALUES // (len(plan.metric) + plan.totals.shape[1]))
    for index, values in plan.projection.chunks(block, order, step):
        counts = np.ones(len(index)) if block.counts is None else block.counts[index]
        values /= np.sqrt(counts)[:, None]  # those of one copy
        rows = plan.crossing.rows(levels.take(index), values[:, :k], values[:, k])
        vectors = _vectors(plan, rows, *np.unique(codes[index], return_inverse=True))
        products += (vectors * counts) @ vectors.T
        squares = values[:, k + 1 :] ** 2
        shared = (values[:, k, None] * plan.totals[codes[index]]) ** 2
        observed += counts @ np.array([squares * squares, squares * shared, shared**2])
    return _Sums(products, observed)


def _vectors(plan: _Plan, rows: SparseRows, clusters: Array, place: Array) -> Array:
    """m₁₀, m₂₁, m₁₁, m₂₂, m₁₂ and m₂₃: variances and covariances of e_i and ι_i·ι'e_c."""

    def by_row(table: Array) -> Array:
        k = rows.z.shape[1]
        slopes = np.einsum("ij,ij->i", rows.z, table[place, :k])
        return slopes + (rows.entries * table[place, k + rows.levels]).sum(axis=0)

    def by_cluster(first: Table, second: Array) -> Array:
        return np.einsum("ck,ck->c", dense(first), second)[place]

    iota = rows.iota
    s = plan.sums[clusters]
    t = plan.noise_sums[clusters]
    d = iota**2 if plan.sampling else 1
    n = plan.mass[clusters][place]
    pulled = s @ plan.metric
    (noisy, shared) = (s @ middle for middle in plan.middles)
    along = by_row(pulled)
    leverage = by_cluster(s, pulled)
    noise_mass = plan.noise_mass[clusters][place]
    return np.array(
        [
            d * (1 - 2 * rows.forms(plan.metric)) + rows.forms(plan.middles[0]),
            iota * (iota - 2 * along) + rows.forms(plan.middles[1]),
            iota * (d * (iota - along) + by_row(noisy - t @ plan.metric)),
            iota * (iota * (n - leverage) - n * along + by_row(shared)),
            iota**2 * (noise_mass - 2 * by_cluster(t, pulled) + by_cluster(s, noisy)),
            iota**2 * (n * (n - 2 * leverage) + by_cluster(s, shared)),
        ]
    )
