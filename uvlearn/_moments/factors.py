"""Each cluster's H_c = Z_c'Z_c in its eigenvectors, never larger than the cluster's rows."""

import numpy as np

from .._kernels.factors import factor_clusters
from .._kernels.labels import rows_by_code
from .._threads import Span, map_slabs, pieces
from .._typing import Array
from .residuals import ResidualSums
from .sums import Design, Factors


def assign_slots(design: Design) -> Array:
    """Number the clusters that have more rows than columns; the others get −1."""
    thick = design.rows > design.rank
    return np.where(thick, np.cumsum(thick) - 1, -1)


def factorise(design: Design, sums: ResidualSums, slots: Array, n_threads: int | None) -> Factors:
    rank, (grams, scores) = design.rank, sums.totals[3:]
    thin = sums.thin_rows[0] if len(sums.thin_rows) == 1 else np.concatenate(sums.thin_rows)
    order, start = rows_by_code(np.concatenate(sums.thin_clusters), design.n_clusters)
    if not np.array_equal(np.diff(start), np.where(slots < 0, design.rows, 0)):
        raise ValueError(
            "The rows changed between two reads of the data. "
            "Make the data deterministic, or persist them first."
        )
    sizes = np.minimum(design.rows, rank)
    offsets = np.append(0, np.cumsum(sizes))
    out, leverage = np.zeros((offsets[-1], thin.shape[1])), np.zeros(offsets[-1])
    cost = 2 * float(np.mean(sizes**2.0)) * (20 + thin.shape[1])

    def compress(span: Span) -> None:
        for first, stop in pieces(span, cost):
            factor_clusters(
                first, stop, offsets, slots, grams, scores, design.sums, thin, order, start,
                out, leverage,
            )  # fmt: skip

    list(map_slabs(compress, design.n_clusters, cost, n_threads))
    fitted_rows = np.concatenate(sums.fitted_rows)
    return Factors(offsets, out[:, :rank], leverage, out[:, rank], out[:, rank + 1 :], fitted_rows)
