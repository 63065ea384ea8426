"""A few rows for each cell, which have the same sums of products as the cell's own.

Every clustered estimator of second moments gives the same on them, so a study that only changes
which columns a cell has need not read the rows again.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from .._kernels.labels import rows_by_code
from .._moments.cell_sums import number_cells
from .._typing import Array
from .problem import Problem


def condense(problem: Problem, columns: Array) -> tuple[Problem, Array] | None:
    """The problem on fewer rows, and these (n, d) columns there. None if few rows would go.

    The problem's own X and Y are left for the caller to replace.
    """
    block = problem.data.block
    labels = [block.clusters, *block.factors, *([block.waves] if block.waves else [])]
    cells, first = number_cells([column.codes for column in labels])
    size = columns.shape[1] + 1
    if 2 * size * len(first) > len(columns):
        return None
    weights = np.ones(len(columns)) if block.weights is None else block.weights
    counts = np.ones(len(columns)) if block.counts is None else block.counts
    # Orthonormal, and orthogonal to the constant.
    spread = helmert(size).T * size**0.5
    order, start = rows_by_code(cells, len(first))
    parts = []
    for rows in np.split(order, start[1:-1]):
        if len(rows) <= size:
            parts.append((rows, columns[rows], weights[rows], counts[rows]))
            continue
        mass = weights[rows].sum()
        shares = weights[rows] / mass
        moved = columns[rows] - columns[rows[0]]  # a constant stays exact
        mean = shares @ moved
        root = np.linalg.qr((moved - mean) * np.sqrt(shares)[:, None], mode="r")
        values = columns[rows[0]] + (mean + spread @ root)
        each = np.full(size, 1 / size)
        parts.append((rows[:size], values, mass * each, counts[rows].sum() * each))
    rows, values, weights, counts = map(np.concatenate, zip(*parts, strict=True))
    few = problem.take(rows)
    data = replace(few.data.with_rows(weights=weights, counts=counts), has_counts=True)
    return replace(few, data=data), values
