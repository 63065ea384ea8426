"""What is absorbed within the clusters, as it bears on their compressed rows.

J = I − QQ' takes it out. Q has ι for each level of the nested factor, then that factor's slopes,
and then what these leave of the inner terms.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._kernels.labels import rows_by_code
from .._linalg.tables import Table, reciprocal, scale_rows, sparse_columns
from .._typing import Array


@dataclass(frozen=True)
class FurtherTerms:
    """The terms within the clusters beside the nested factor, on R rows."""

    slopes: Array  # (b, R): the loadings of its slopes
    places: Array  # (f, R): among the levels of the inner terms
    loadings: Array  # (f, R)
    # The three arrays of the sparse root of `InnerEquations`, by rows.
    root_values: Array
    root_columns: Array
    root_starts: Array

    def root(self) -> Table:
        shape = len(self.root_starts) - 1, int(self.root_columns.max(initial=-1)) + 1
        return sparse.csr_array((self.root_values, self.root_columns, self.root_starts), shape)


def level_basis(levels: Array, further: FurtherTerms | None, iota: Array) -> Array:
    """(1 + b, R): each row's entries in its level's orthonormal columns of Q."""
    entries = iota[None] if further is None else np.vstack([iota, further.slopes * iota])
    scales = [np.sqrt(reciprocal(np.bincount(levels, row**2)))[levels] for row in entries]
    return entries * scales


def nested_basis(
    levels: Array, further: FurtherTerms | None, iota: Array, entries: Array | None = None
) -> Table:
    """Q, as a sparse matrix. Each column lies in one cluster. `entries` are `level_basis`."""
    entries = level_basis(levels, further, iota) if entries is None else entries
    places = levels * len(entries) + np.arange(len(entries))[:, None]
    basis = sparse_columns(places, entries, int(places.max()) + 1)
    if further is None or not len(further.places):
        return basis
    root = further.root()
    inner = sparse_columns(further.places, further.loadings * iota, root.shape[0]) @ root
    return sparse.hstack([basis, inner - basis @ (basis.T @ inner)], format="csr")


def column_owners(basis: Table, owners: Array) -> Array:
    """The cluster of each column of Q, from that of each row. A column of zeros has −1."""
    rows = sparse.csr_array(basis)
    found = np.full(basis.shape[1], -1)
    found[rows.indices] = np.repeat(owners, np.diff(rows.indptr))
    return found


def places_in_clusters(basis: Table, owners: Array) -> tuple[Array, Array]:
    """The place of each column of Q among those of its cluster, and each cluster's count."""
    of_columns = column_owners(basis, owners)
    (used,) = (of_columns >= 0).nonzero()
    order, start = rows_by_code(of_columns[used], int(owners[-1]) + 1)
    places = np.zeros(len(of_columns), np.int64)
    places[used[order]] = np.arange(len(used)) - start[of_columns[used[order]]]
    return places, np.diff(start)


def swept_variance_traces(basis: Table, row_variance: Array, owners: Array) -> Array:
    """(2, C): what J takes from tr D² and tr D⁴ in each cluster, by the moments Mⱼ = Q'DʲQ."""
    m1, m2, m3, m4 = (basis.T @ scale_rows(basis, row_variance**j) for j in (1, 2, 3, 4))

    def product(first: Table, second: Table) -> Array:
        return np.asarray(first.multiply(second).sum(axis=1)).ravel()

    square = m1 @ m1
    second = 2 * m2.diagonal() - square.diagonal()
    fourth = 4 * m4.diagonal() - 4 * product(m1, m3) - 2 * product(m2, m2)
    fourth += 4 * product(square, m2) - product(square, square)
    columns = np.maximum(column_owners(basis, owners), 0)
    return np.array([np.bincount(columns, part, owners[-1] + 1) for part in (second, fourth)])
