"""(I − H_c)^−s times the rows of each cluster, where H_c includes any crossed effects."""

from typing import NamedTuple

import numpy as np

from .._kernels.cells import cluster_squares
from .._linalg.spectra import batches, inverse_power, loadings
from .._typing import Array, asked_for
from .operators import Operators

# Up to this trace, a series in H_c reaches working precision in 30 terms.
LIGHT = 0.25
MOST_TERMS = 30
LARGEST_SPECTRUM = 6_000


class Adjusted(NamedTuple):
    rows: Array
    lost: Array  # (_, k): the slopes' loadings on the directions that one cluster determines
    losers: Array  # the cluster of each


def adjust(
    operators: Operators, rows: Array, exponent: float, middle: Array | None = None
) -> Adjusted:
    """`middle` replaces Γ, for the hat matrix of fewer regressors."""
    compressed = operators.compressed
    unseen, losers = [np.empty((0, compressed.rank))], [np.empty(0, np.int64)]
    leverage = cluster_squares(compressed.offsets, compressed.z)
    if compressed.crossed is not None:
        leverage += len(compressed.crossed) * compressed.mass * operators.metric.effects_bound
        if leverage.max() > (1e-3 if exponent else 0.999):
            leverage = operators.leverages()
    heavy, out = leverage > (LIGHT if exponent else 0.999), rows
    if not exponent and not heavy.any():
        return Adjusted(out, unseen[0], losers[0])
    middle = operators.whole_metric if middle is None else middle
    if exponent:
        needed = np.ceil(np.log(1e-17) / np.log(np.clip(leverage, 1e-17, LIGHT)))
        steps = np.arange(MOST_TERMS)
        coefficients = np.append(1, np.cumprod((exponent + steps) / (1 + steps)))
        out = operators.series(
            rows, middle, coefficients, np.where(heavy, 1, needed).astype(np.int64)
        )
    index = operators.index
    for batch, r, m in batches(np.flatnonzero(heavy), index.row_counts, index.column_counts):
        own = compressed.offsets[batch, None] + np.arange(r)
        columns, places = operators.columns(batch, r, m)
        plain = compressed.crossed is None and middle is operators.whole_metric
        local = None if plain else middle[places[:, :, None], places[:, None]]
        adjusted, lost = inverse_power(columns, local, out[own], exponent)
        found, places = loadings(lost, compressed.z[own])
        unseen.append(found)
        losers.append(batch[places])
        if exponent:
            out[own] = adjusted
    return Adjusted(out, np.vstack(unseen), np.concatenate(losers))


def adjust_for_sampling(operators: Operators) -> tuple[Array, Array]:
    """CR2's rows where the unscaled errors are alike, as in estimatr and clubSandwich.

    The unscaled residuals of a cluster have covariance D^−½(MDM)D^−½ = I − U[[0, Γ], [Γ, −S]]U',
    where U = [D^½X, D^−½X], S = Γ(X'DX)Γ, and X has the nested dummies too.
    """
    compressed, index = operators.compressed, operators.index
    noise, middle = asked_for(compressed.row_variance), operators.metric.around(operators.row_gram)
    out, unseen = np.empty(compressed.z.shape), [np.empty((0, compressed.rank))]
    everyone = np.arange(len(index.row_counts))
    for batch, r, m in batches(everyone, index.row_counts, index.column_counts):
        own = compressed.offsets[batch, None] + np.arange(r)
        (columns, places), d = operators.columns(batch, r, m), noise[own, None]
        levels = (
            index.levels[0][0, own] if compressed.nested is not None else np.full(own.shape, -1)
        )
        size = m + int(levels.max()) + 1
        if min(r, 2 * size) > LARGEST_SPECTRUM:
            raise ValueError(
                f'With sampling weights, cov_type="cr2" takes at most {LARGEST_SPECTRUM // 2:,} '
                'levels of absorb in one cluster. Use cov_type="cr3" or "blend".'
            )
        nested = (levels[:, :, None] == np.arange(size - m)) * index.iota[own, None]
        nested /= np.maximum(np.linalg.norm(nested, axis=1, keepdims=True), 1e-300)
        x, local = np.concatenate([columns, nested], axis=2), (places[:, :, None], places[:, None])

        both = np.zeros((len(batch), 2 * size, 2 * size))
        metric, shared = both[:, :size, size:], both[:, size:, size:]
        metric[:] = np.eye(size)
        metric[:, :m, :m], shared[:, :m, :m] = operators.whole_metric[local], -middle[local]
        shared[:, :, m:] = -metric @ (x.swapaxes(1, 2) @ (d * nested))
        shared[:, m:, :m], both[:, size:, :size] = shared[:, :m, m:].swapaxes(1, 2), metric
        root = np.sqrt(d)
        factor = np.concatenate([x * root, x / root], axis=2)
        adjusted, lost = inverse_power(factor, both, compressed.z[own] * root, 0.5)
        out[own], lost = adjusted / root, lost / root
        lengths = np.maximum(np.linalg.norm(lost, axis=1, keepdims=True), 1e-300)
        unseen.append(loadings(lost / lengths, compressed.z[own])[0])
    return operators.polynomial(out, 1), np.vstack(unseen)
