"""The second read of the rows: residuals row by row, and the sums that estimators need."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inputs import Block
from .._kernels.residuals import ResidualPass
from .._linalg.tolerances import SATURATION
from .._regression.projection import Projection
from .._threads import Span, add_up, map_slabs, pieces
from .._typing import Array
from .cell_sums import CellSums, Compression, find_places
from .distinct import DistinctValues, read_distinct
from .panel import PanelPlan, read_panel
from .sums import Residuals


@dataclass(frozen=True)
class ReadTask:
    """What every block must know for the second read."""

    projection: Projection
    iota_scale: float
    labels: Array
    table: Array  # see ResidualPass
    between: Array
    wants_fourth: bool
    cells: Compression | None
    panel: PanelPlan | None
    wants_distinct: bool


@dataclass(frozen=True)
class ResidualSums:
    """The first seven are those of ResidualPass."""

    squares: Array  # (C, m): Σe²
    weighted: Array  # (C, m): Σιe
    weighted_squares: Array  # (C, m): Σι²e²
    fourth: Array
    products: Array
    grams: Array
    scores: Array
    panel: tuple[Array, ...]
    fitted_rows: tuple[Array, ...]
    cells: CellSums | None
    distinct: DistinctValues | None

    def merge(self, other: Self) -> Self:
        return type(self)(
            self.squares + other.squares,
            self.weighted + other.weighted,
            self.weighted_squares + other.weighted_squares,
            self.fourth + other.fourth,
            self.products + other.products,
            self.grams + other.grams,
            self.scores + other.scores,
            tuple(map(np.add, self.panel, other.panel)),
            self.fitted_rows + other.fitted_rows,
            self.cells.merge(other.cells) if self.cells and other.cells else None,
            self.distinct.merge(other.distinct) if self.distinct and other.distinct else None,
        )


def read_residuals(block: Block, plan: ReadTask) -> ResidualSums:
    projection = plan.projection
    codes = block.clusters.codes_in(plan.labels)
    readers = projection.view.readers(block, codes)
    rank = projection.rank
    outcomes = len(projection.scale)
    slots = None
    n_slots = 0
    places = None
    n_cells = 0
    if plan.cells is not None:
        slots = np.where(plan.cells.large, np.cumsum(plan.cells.large) - 1, -1)
        places = find_places(plan.cells, codes, plan.cells.labels(block))
        n_slots = int(slots.max()) + 1
        n_cells = len(places.cell_places)
        values = np.zeros((places.offsets[-1], rank + 1 + outcomes))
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
            plan.iota_scale,
            plan.wants_fourth,
            slots,
            n_slots,
            SATURATION,
        )
        if places is not None and places.kept is not None:
            sums.keep_rows(places.kept, values)
        if places is not None and places.cells is not None and n_cells:
            sums.sum_cells(places.cells, n_cells)
        for start, stop in pieces(span, cost):
            sums.add(start, stop)
        fitted.append(sums.fitted_rows())
        return sums.totals()

    slab_cost = 4 * (
        3 * outcomes * len(plan.labels) + (n_slots * rank + n_cells) * (rank + outcomes)
    )
    slabs = map_slabs(read, len(codes), cost, block.n_threads, slab_cost)
    clusters, fourth, products, grams, scores, cell_sums = add_up(slabs)
    cells = None
    if plan.cells is not None and places is not None:
        if n_cells:
            values[places.cell_places] = cell_sums
        cells = CellSums(plan.cells, places.offsets, places.labels, values)
        cells = cells.weigh() if plan.cells.sampling else cells
    alone = np.sort(np.concatenate(fitted))
    if block.counts is not None:  # a row's copies share its leverage
        alone = alone[block.counts[alone] == 1]
    squares, weighted, weighted_squares = clusters.swapaxes(0, 1)
    return ResidualSums(
        squares,
        weighted,
        weighted_squares,
        fourth,
        products,
        grams,
        scores,
        () if plan.panel is None else read_panel(readers, projection, plan.panel),
        (projection.rows(readers, alone)[:, :rank],),
        cells,
        read_distinct(block) if plan.wants_distinct else None,
    )


def summarise_residuals(
    sums: ResidualSums, quartic: Array, wants_fourth: bool, absorbs: bool
) -> Residuals:
    """`quartic` is each cluster's Σι⁴."""
    totals = np.zeros_like(sums.weighted) if absorbs else sums.weighted
    if not wants_fourth:
        return Residuals(sums.squares, totals, None, None)
    # The paper's ε̃_i is ι_i times its cluster's total.
    shared = totals**2
    mixed = np.einsum("cm,cm->m", shared, sums.weighted_squares)
    observed = [sums.fourth, mixed, np.einsum("c,cm,cm->m", quartic, shared, shared)]
    return Residuals(sums.squares, totals, fourth_system(sums.products), np.array(observed))


def fourth_system(products: Array) -> Array:
    """Appendix C's matrix, from the upper Gram matrix of its six vectors."""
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
    return np.array(system)
