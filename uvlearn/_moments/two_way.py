"""Sums over two clusterings and their intersections, from the cells of the intersections."""

import numpy as np

from .._inputs import Data
from .._inputs.intersections import Intersections
from .._kernels.cells import cluster_products, cluster_squares
from .._linalg.tables import add_by
from .._regression.first_read import FirstRead, check_two_clusters
from .._typing import Array
from .idle import fitted_exactly
from .refit import Refit
from .sums import CompressedRows, Residuals, TwoWay

# A cluster with this share of a contrast's variation decides it nearly alone.
DOMINANT = 0.9


def sum_two_way(
    data: Data, first: FirstRead, compressed: CompressedRows, residuals: Residuals, jackknife: bool
) -> TwoWay:
    if not isinstance(data.source, Intersections):
        raise TypeError("Two clusterings are read as their intersections.")
    for labels in data.source.labels:
        check_two_clusters(labels)
    both = first.design.labels
    clusterings = [*np.divmod(both, len(data.source.labels[1])), np.arange(len(both))]
    counts = np.array([codes.max() + 1 for codes in clusterings])
    # Leaving such an intersection out changes nothing, whether effects or dummies in X fit it.
    active = ~fitted_exactly(first.fit, residuals)
    informative = np.array([max(2, np.count_nonzero(np.bincount(c[active]))) for c in clusterings])
    by_cell = cluster_products(compressed.offsets, compressed.residuals, compressed.z)
    scores = [
        add_by(codes, by_cell.swapaxes(0, 1), codes.max() + 1).swapaxes(0, 1)
        for codes in clusterings[:2]
    ]
    squares = np.array([part.swapaxes(1, 2) @ part for part in (*scores, by_cell)])
    dominant = np.concatenate(
        [dominant_grams(compressed, codes, first.layout is not None) for codes in clusterings[:2]]
    )
    if not jackknife:
        return TwoWay(counts, squares, dominant, compressed.fitted_rows, None, None, informative)
    refit = Refit(compressed, first.layout)
    owners = compressed.owners()
    changes, unseen = zip(
        *(refit.without_each(codes[owners]) for codes in clusterings), strict=True
    )
    return TwoWay(
        counts,
        squares,
        dominant,
        compressed.fitted_rows,
        np.array(changes),
        np.vstack(unseen),
        informative,
    )


def dominant_grams(compressed: CompressedRows, clustering: Array, has_effects: bool) -> Array:
    """(_, k, k): the slopes' H_c where its trace is large. `clustering` groups the cells' own.

    Effects that cross C clusters take about 1/C of each one's leverage, so H_c is scaled up to
    what the slopes could have.
    """
    traces = np.bincount(clustering, cluster_squares(compressed.offsets, compressed.z))
    room = 1 - has_effects / len(traces)
    large = np.flatnonzero(traces > DOMINANT * room)
    owners = clustering[compressed.owners()] if len(large) else large
    rows = (compressed.z[owners == cluster] for cluster in large)
    return np.array([z.T @ z / room for z in rows]).reshape(-1, compressed.rank, compressed.rank)
