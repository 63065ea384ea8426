"""The second read of the rows: residuals row by row, and the sums that estimators need."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inputs import Block
from .._kernels.labels import rows_by_code
from .._kernels.rows import ResidualPass
from .._threads import Span, add_up, map_slabs, pieces
from .._typing import Array
from .panel import PanelPlan, read_panel
from .projection import Projection
from .sums import SATURATION, Residuals


@dataclass(frozen=True)
class Plan:
    """What every block must know for the second read."""

    projection: Projection
    labels: Array
    table: Array  # see ResidualPass
    between: Array
    wants_fourth: bool
    slots: Array | None  # each cluster's place among those kept as H_c, or −1 to keep its rows
    panel: PanelPlan | None


@dataclass(frozen=True)
class ResidualSums:
    totals: tuple[Array, ...]  # clusters, fourth, products, grams and scores of ResidualPass
    panel: tuple[Array, ...]
    fitted_rows: tuple[Array, ...]
    thin_clusters: tuple[Array, ...]
    thin_rows: tuple[Array, ...]

    def merge(self, other: Self) -> Self:
        return type(self)(
            tuple(map(np.add, self.totals, other.totals)),
            tuple(map(np.add, self.panel, other.panel)),
            self.fitted_rows + other.fitted_rows,
            self.thin_clusters + other.thin_clusters,
            self.thin_rows + other.thin_rows,
        )


def read_residuals(block: Block, plan: Plan) -> ResidualSums:
    projection, slots = plan.projection, plan.slots
    codes = block.clusters.codes_in(plan.labels)
    readers = projection.view.readers(block, codes)
    rank, outcomes = projection.rank, len(projection.scale)
    n_slots = 0 if slots is None else int(slots.max()) + 1
    cost = readers.row_cost * 2 + (rank * (rank + 2 * outcomes) / 8 if n_slots else 0)
    fitted: list[Array] = []

    def read(span: Span) -> list[Array]:
        sums = ResidualPass(
            readers.new(),
            projection.matrix,
            projection.scale,
            rank,
            plan.table,
            plan.between,
            projection.iota_scale,
            plan.wants_fourth,
            slots,
            n_slots,
            SATURATION,
        )
        for start, stop in pieces(span, cost):
            sums.add(start, stop)
        fitted.append(sums.fitted_rows())
        return sums.totals()

    slab_cost = 4 * (3 * outcomes * len(plan.labels) + n_slots * rank * (rank + outcomes))
    totals = add_up(map_slabs(read, len(codes), cost, block.n_threads, slab_cost))
    thin = np.empty(0, np.int64)
    if slots is not None and n_slots < len(slots):
        thin_codes = np.append(np.where(slots < 0, np.arange(len(slots)), -1), -1)
        thin = rows_by_code(thin_codes[codes] if n_slots else codes, len(slots))[0]
    found = np.concatenate(fitted)
    found.sort()
    return ResidualSums(
        tuple(totals),
        () if plan.panel is None else read_panel(readers, projection, plan.panel),
        (projection.rows(readers, found)[:, :rank],),
        (codes[thin],),
        (projection.rows(readers, thin),),
    )


def summarise_residuals(sums: ResidualSums, quartic: Array, wants_fourth: bool) -> Residuals:
    """`quartic` is each cluster's Σι⁴."""
    clusters, fourth, products = sums.totals[:3]
    squares, totals, weighted_squares = clusters.swapaxes(0, 1)
    if not wants_fourth:
        return Residuals(squares, totals, None, None)
    # The paper's ε̃_i is ι_i times its cluster's total.
    shared = totals**2
    observed = [fourth, (shared * weighted_squares).sum(axis=0), quartic @ shared**2]
    m10, m21, m11, m22, m12, m23 = range(6)
    p = products
    system = [
        [3 * p[m10, m10], 6 * p[m10, m21], 3 * p[m21, m21]],
        [
            p[m10, m12] + 2 * p[m11, m11],
            p[m10, m23] + p[m21, m12] + 4 * p[m11, m22],
            p[m21, m23] + 2 * p[m22, m22],
        ],
        [3 * p[m12, m12], 6 * p[m12, m23], 3 * p[m23, m23]],
    ]
    return Residuals(squares, totals, np.array(system), np.array(observed))
