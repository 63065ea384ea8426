"""(I − H_c)^−s times the rows of each cluster, where H_c includes any crossed effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.cells import cluster_squares
from .._linalg.spectra import batches, inverse_power, loadings
from .._typing import Array, asked_for
from .operators import Operators

# Up to this trace, a series in H_c reaches working precision in 30 terms.
LIGHT = 0.25
MOST_TERMS = 30
QUICK_TERMS = 12
LARGEST_SPECTRUM = 6_000
# Up to this bound on the traces the series is so short that finding them would cost more.
NEGLIGIBLE = 1e-3
# Below this trace no eigenvalue can be 1, whatever the rounding.
UNSATURATED = 0.999


class Adjusted(NamedTuple):
    rows: Array
    lost: Array  # (_, q): the given rows' loadings on the directions that one cluster determines
    losers: Array  # the cluster of each


def adjust(
    operators: Operators, rows: Array, exponent: float, middle: Array | None = None
) -> Adjusted:
    """`middle` replaces Γ, for the hat matrix of fewer regressors."""
    leverage = _leverage_bounds(operators, NEGLIGIBLE)
    hat = operators.metric.metric if middle is None else middle
    # (1 − λ)^−s = Σ s(s + 1)…(s + j − 1)λʲ/j!
    steps = np.arange(MOST_TERMS)
    coefficients = np.append(1, np.cumprod((exponent + steps) / (1 + steps)))
    terms = np.ceil(np.log(1e-17) / np.log(np.clip(leverage, 1e-17, LIGHT))).astype(np.int64)
    heavy = leverage > LIGHT
    quick = _vanishes_quickly(operators, heavy, rows, hat)
    terms[heavy] = np.where(quick[heavy], QUICK_TERMS, 1)
    out = operators.series(rows, hat, coefficients, terms)
    return _by_spectrum(operators, heavy & ~quick, middle, out, exponent)


def saturated_directions(operators: Operators, rows: Callable[[], Array]) -> Array | None:
    """(_, q): the loadings of some rows on the directions that one cluster determines, if any."""
    heavy = _leverage_bounds(operators, UNSATURATED) > UNSATURATED
    if not heavy.any():
        return None
    found = rows()
    heavy &= ~_vanishes_quickly(operators, heavy, found, operators.metric.metric)
    return _by_spectrum(operators, heavy, None, found, 0).lost


def _vanishes_quickly(operators: Operators, heavy: Array, rows: Array, middle: Array) -> Array:
    """(C,): the heavy clusters in which a power of H_c leaves only rounding of the rows.

    With many levels the trace of H_c is large, though each eigenvalue may be small.
    """
    index = operators.index
    tried = heavy & (
        np.minimum(index.row_counts, index.column_widths) > QUICK_TERMS * rows.shape[1]
    )
    if not tried.any():
        return tried
    power = np.eye(QUICK_TERMS + 1)[-1]
    remaining = operators.series(rows, middle, power, np.where(tried, len(power), 1))
    before, after = (np.add.reduceat(part**2, index.offsets[:-1]) for part in (rows, remaining))
    return tried & (after <= 1e-30 * before).all(axis=1)


def _leverage_bounds(operators: Operators, enough: float) -> Array:
    """(C,): at least tr H_c, and exactly that unless all bounds are below `enough`."""
    compressed = operators.compressed
    leverage = cluster_squares(compressed.offsets, compressed.z)
    if compressed.crossed is None:
        return leverage
    squares = len(compressed.crossed) * compressed.mass
    if compressed.loadings is not None:
        squares = cluster_squares(compressed.offsets, operators.rows.entries.T)
    leverage += squares * operators.whole_metric.effects_bound
    return leverage if leverage.max() <= enough else operators.leverages


def _by_spectrum(
    operators: Operators, chosen: Array, middle: Array | None, rows: Array, exponent: float
) -> Adjusted:
    """Adjust the rows of the chosen clusters in place."""
    compressed = operators.compressed
    index = operators.index
    is_identity = compressed.crossed is None and middle is None
    middle = operators.metric.metric if middle is None else middle
    unseen = [np.empty((0, rows.shape[1]))]
    losers = [np.empty(0, np.int64)]
    for batch, r, m in batches(np.flatnonzero(chosen), index.row_counts, index.column_widths):
        places = compressed.offsets[batch, None] + np.arange(r)
        columns, among = operators.columns(batch, r, m)
        local = None if is_identity else middle[among]
        adjusted, lost = inverse_power(columns, local, rows[places], exponent)
        found, members = loadings(lost, rows[places])
        unseen.append(found)
        losers.append(batch[members])
        if exponent:
            rows[places] = adjusted
    return Adjusted(rows, np.vstack(unseen), np.concatenate(losers))


def adjust_for_sampling(operators: Operators, given: Array) -> tuple[Array, Array]:
    """CR2's adjustment of the `given` rows for sampling weights, as in estimatr and clubSandwich.

    The unscaled residuals of a cluster have covariance D^−½(MDM)D^−½ = I − U[[0, Γ], [Γ, −S]]U',
    where U = [D^½X, D^−½X], S = Γ(X'DX)Γ, and X has the nested dummies too.
    """
    compressed = operators.compressed
    index = operators.index
    variance = asked_for(compressed.row_variance)
    middle = operators.metric.around(operators.row_gram)
    basis, places_in_cluster, _ = compressed.nested_columns
    out = np.empty(given.shape)
    unseen = [np.empty((0, given.shape[1]))]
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
                'levels of fixed effects in one cluster. Use cov_type="cr3" or "scaled_blend".'
            )
        nested = np.zeros((len(batch), r, size - m))
        nested[*np.divmod(entries.row, r), places_in_cluster[entries.col]] = entries.data
        x = np.concatenate([columns, nested], axis=2)

        # both = [[0, Γ], [Γ, −S]], in which Γ is I for the nested columns
        both = np.zeros((len(batch), 2 * size, 2 * size))
        metric = both[:, :size, size:]
        metric[:] = np.eye(size)
        metric[:, :m, :m] = operators.metric.metric[among]
        both[:, size:, :size] = metric
        shared = both[:, size:, size:]
        shared[:, :m, :m] = -middle[among]
        shared[:, :, m:] = -metric @ (x.swapaxes(1, 2) @ (d * nested))
        shared[:, m:, :m] = shared[:, :m, m:].swapaxes(1, 2)

        root = np.sqrt(d)
        factor = np.concatenate([x * root, x / root], axis=2)
        adjusted, lost = inverse_power(factor, both, given[rows] * root, 0.5)
        out[rows] = adjusted / root
        lost = lost / root
        lengths = np.maximum(np.linalg.norm(lost, axis=1, keepdims=True), 1e-300)
        unseen.append(loadings(lost / lengths, given[rows])[0])
    return operators.swept(out), np.vstack(unseen)
