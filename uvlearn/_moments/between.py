"""The cluster sums in Z coordinates, and the powers of G = B'MB = diag(n_c) − [z_c'z_d]."""

import numpy as np

from .._kernels.factors import describe_clusters, transform_sums
from .._kernels.simd import aligned_zeros
from .._typing import Array


def diagonalise_between(table: Array, matrix: Array) -> tuple[Array, Array]:
    """Turn the table's rows into z_c in place. Returns the rotation of Z, and T's diagonal."""
    rank = matrix.shape[1]

    def transform(by: Array) -> Array:
        layout = aligned_zeros(max(len(by), 1), table.shape[1])
        layout[: len(by), :rank] = by
        return transform_sums(table, layout, rank)

    _, rotation = np.linalg.eigh(transform(matrix))
    return rotation, transform(rotation).diagonal().copy()


def trace_powers(table: Array, mass: Array, between: Array) -> Array:
    """tr Gʲ for j = 1..4. Also completes the table with n_c, G_cc and (G²)_cc.

    G = D − UΣU' is diagonal plus low rank. For a cluster that the regressors mostly explain,
    n_c⁴ would cancel and take the small clusters' digits with it. There are fewer than 2k
    such heavy clusters, so their block of G goes into Σ whole, and their part of D is zero.
    """
    heavy, diagonal, light = describe_clusters(table, mass, between)
    z, rank = table[heavy, : len(between)], len(between)
    count = len(z)
    # With M_j = Σ U'DʲU, where U'DʲU is Σ n_cʲ z_c z_c' beside an identity or zero block.
    m = np.zeros((6, count + rank, count + rank))
    m[:4, count:, count:] = light
    if count:
        m[:4, :count, count:] = z @ light
        m[0, :count, :count], m[0, count:, :count] = z @ z.T - np.diag(mass[heavy]), z.T
    square, one = 4, 5
    m[square], m[one] = m[0] @ m[0], np.eye(count + rank)
    tr = (m.reshape(6, -1) @ m.transpose(0, 2, 1).reshape(6, -1).T).tolist()  # tr M_i M_j
    low_rank = [
        -tr[0][one],
        tr[0][0] - 2 * tr[1][one],
        3 * (tr[1][0] - tr[2][one]) - tr[square][0],
        4 * (tr[2][0] - tr[3][one] - tr[1][square]) + 2 * tr[1][1] + tr[square][square],
    ]
    return diagonal[1:] + low_rank
