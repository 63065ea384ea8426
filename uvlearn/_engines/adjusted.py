"""(I − H_c)^−s times the rows of each cluster, where H_c includes any crossed effects."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._effects.nested import column_owners, nested_basis
from .._kernels.cells import cluster_squares
from .._kernels.labels import rows_by_code
from .._linalg.spectra import batches, inverse_power, loadings
from .._linalg.tables import Table
from .._moments.sums import CompressedRows
from .._typing import Array, asked_for
from .operators import Operators

# Up to this trace, a series in H_c reaches working precision in 30 terms.
LIGHT = 0.25
MOST_TERMS = 30
LARGEST_SPECTRUM = 6_000
# Up to this bound on the traces the series is so short that finding them would cost more.
NEGLIGIBLE = 1e-3
# Below this trace no eigenvalue can be 1, whatever the rounding.
UNSATURATED = 0.999


class Adjusted(NamedTuple):
    rows: Array
    lost: Array  # (_, k): the slopes' loadings on the directions that one cluster determines
    losers: Array  # the cluster of each


def adjust(
    operators: Operators, rows: Array, exponent: float, middle: Array | None = None
) -> Adjusted:
    """`middle` replaces Γ, for the hat matrix of fewer regressors."""
    leverage = _leverage_bounds(operators, NEGLIGIBLE)
    heavy = leverage > LIGHT
    middle = operators.whole_metric if middle is None else middle
    # (1 − λ)^−s = Σ s(s + 1)…(s + j − 1)λʲ/j!
    steps = np.arange(MOST_TERMS)
    coefficients = np.append(1, np.cumprod((exponent + steps) / (1 + steps)))
    needed = np.ceil(np.log(1e-17) / np.log(np.clip(leverage, 1e-17, LIGHT)))
    out = operators.series(rows, middle, coefficients, np.where(heavy, 1, needed).astype(np.int64))
    return _by_spectrum(operators, heavy, middle, out, exponent)


def saturated_directions(operators: Operators) -> Array:
    """(_, k): the slopes' loadings on the directions that one cluster determines."""
    heavy = _leverage_bounds(operators, UNSATURATED) > UNSATURATED
    if not heavy.any():
        return np.empty((0, operators.compressed.rank))
    return _by_spectrum(operators, heavy, operators.whole_metric, operators.compressed.z, 0).lost


def _leverage_bounds(operators: Operators, enough: float) -> Array:
    """(C,): at least tr H_c, and exactly that unless all bounds are below `enough`."""
    compressed = operators.compressed
    leverage = cluster_squares(compressed.offsets, compressed.z)
    if compressed.crossed is None:
        return leverage
    squares = len(compressed.crossed) * compressed.mass
    if compressed.loadings is not None:
        squares = cluster_squares(compressed.offsets, operators.rows.entries.T)
    leverage += squares * operators.metric.effects_bound
    return leverage if leverage.max() <= enough else operators.leverages()


def _by_spectrum(
    operators: Operators, chosen: Array, middle: Array, rows: Array, exponent: float
) -> Adjusted:
    """Adjust the rows of the chosen clusters in place."""
    compressed = operators.compressed
    index = operators.index
    is_identity = compressed.crossed is None and middle is operators.whole_metric
    unseen = [np.empty((0, compressed.rank))]
    losers = [np.empty(0, np.int64)]
    for batch, r, m in batches(np.flatnonzero(chosen), index.row_counts, index.column_widths):
        places = compressed.offsets[batch, None] + np.arange(r)
        columns, among = operators.columns(batch, r, m)
        local = None if is_identity else middle[among[:, :, None], among[:, None]]
        adjusted, lost = inverse_power(columns, local, rows[places], exponent)
        found, members = loadings(lost, compressed.z[places])
        unseen.append(found)
        losers.append(batch[members])
        if exponent:
            rows[places] = adjusted
    return Adjusted(rows, np.vstack(unseen), np.concatenate(losers))


def adjust_for_sampling(operators: Operators) -> tuple[Array, Array]:
    """CR2's rows where the unscaled errors are alike, as in estimatr and clubSandwich.

    The unscaled residuals of a cluster have covariance D^−½(MDM)D^−½ = I − U[[0, Γ], [Γ, −S]]U',
    where U = [D^½X, D^−½X], S = Γ(X'DX)Γ, and X has the nested dummies too.
    """
    compressed = operators.compressed
    index = operators.index
    variance = asked_for(compressed.row_variance)
    middle = operators.metric.around(operators.row_gram)
    basis, places_in_cluster = _local_basis(compressed)
    out = np.empty(compressed.z.shape)
    unseen = [np.empty((0, compressed.rank))]
    everyone = np.arange(len(index.row_counts))
    for batch, r, m in batches(everyone, index.row_counts, index.column_widths):
        rows = compressed.offsets[batch, None] + np.arange(r)
        columns, among = operators.columns(batch, r, m)
        d = variance[rows, None]
        entries = sparse.coo_array(basis[rows.ravel()])
        size = m + int(places_in_cluster[entries.col].max(initial=-1)) + 1
        zeros = m - compressed.rank - index.columns.counts[batch].max()
        if min(r, 2 * (size - zeros)) > LARGEST_SPECTRUM:
            raise ValueError(
                f'With sampling weights, cov_type="cr2" takes at most {LARGEST_SPECTRUM // 2:,} '
                'levels of absorb in one cluster. Use cov_type="cr3" or "scaled_blend".'
            )
        nested = np.zeros((len(batch), r, size - m))
        nested[*np.divmod(entries.row, r), places_in_cluster[entries.col]] = entries.data
        x = np.concatenate([columns, nested], axis=2)

        # both = [[0, Γ], [Γ, −S]], in which Γ is I for the nested columns
        local = among[:, :, None], among[:, None]
        both = np.zeros((len(batch), 2 * size, 2 * size))
        metric = both[:, :size, size:]
        metric[:] = np.eye(size)
        metric[:, :m, :m] = operators.whole_metric[local]
        both[:, size:, :size] = metric
        shared = both[:, size:, size:]
        shared[:, :m, :m] = -middle[local]
        shared[:, :, m:] = -metric @ (x.swapaxes(1, 2) @ (d * nested))
        shared[:, m:, :m] = shared[:, :m, m:].swapaxes(1, 2)

        root = np.sqrt(d)
        factor = np.concatenate([x * root, x / root], axis=2)
        adjusted, lost = inverse_power(factor, both, compressed.z[rows] * root, 0.5)
        out[rows] = adjusted / root
        lost = lost / root
        lengths = np.maximum(np.linalg.norm(lost, axis=1, keepdims=True), 1e-300)
        unseen.append(loadings(lost / lengths, compressed.z[rows])[0])
    return operators.polynomial(out, 1), np.vstack(unseen)


def _local_basis(compressed: CompressedRows) -> tuple[Table, Array]:
    """Q, and the place of each of its columns among those of its cluster."""
    if compressed.nested is None:
        return sparse.csr_array((len(compressed.values), 0)), np.empty(0, np.int64)
    basis = nested_basis(compressed.nested, compressed.further, compressed.iota)
    owners = column_owners(basis, compressed.owners())
    order, start = rows_by_code(owners, len(compressed.mass))
    places = np.empty(len(owners), np.int64)
    places[order] = np.arange(len(owners)) - start[owners[order]]
    return basis, places
