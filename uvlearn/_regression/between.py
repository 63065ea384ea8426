"""The cluster sums in Z coordinates, and the powers of G = B'MB = diag(n_c) − [z_c'z_d]."""

import numpy as np
from scipy.linalg import lapack

from .._kernels.between import describe_clusters, power_traces, transform_sums
from .._kernels.simd import aligned_zeros
from .._typing import Array


def diagonalise_between(table: Array, matrix: Array) -> tuple[Array, Array]:
    """Turn the table's rows into z_c in place. Returns the rotation of Z, and T's diagonal."""
    rank = matrix.shape[1]

    def transform(by: Array) -> Array:
        layout = aligned_zeros(max(len(by), 1), table.shape[1])
        layout[: len(by), :rank] = by
        return transform_sums(table, layout, rank)

    _, rotation, failed = lapack.dsyevd(transform(matrix)) if rank else (None, np.eye(0), False)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of the cluster sums did not converge.")
    return rotation, transform(rotation).diagonal().copy()


def trace_powers(table: Array, mass: Array, between: Array) -> tuple[float, ...]:
    """tr Gʲ for j = 1..4. Also completes the table with n_c, G_cc and (G²)_cc.

    G = D − UΣU' is diagonal plus low rank. For a cluster that the regressors mostly explain,
    n_c⁴ would cancel and take the small clusters' digits with it. There are fewer than 2k
    such heavy clusters, so their block of G goes into Σ whole, and their part of D is zero.
    """
    heavy, diagonal, light = describe_clusters(table, mass, between)
    rank = len(between)
    z = table[heavy, :rank]
    count = len(z)
    # With M_j = Σ U'DʲU, where U'DʲU is Σ n_cʲ z_c z_c' beside an identity or zero block.
    m = np.zeros((4, count + rank, count + rank))
    m[:, count:, count:] = light
    if count:
        m[:, :count, count:] = z @ light
        m[0, :count, :count] = z @ z.T - np.diag(mass[heavy])
        m[0, count:, :count] = z.T
    return power_traces(diagonal, m, m[0].dot(m[0]))
