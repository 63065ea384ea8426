"""Variance estimates as quadratic forms in the residuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array

# The columns of an estimator's traces.
P, Q, T0, T1, T2 = range(5)
# The one τ²/σ² at which the traces are wanted, or None for all.
Ratio = float | None
# The kernels work on this many contrasts at once, or as many as have so many values.
MOST_CONTRASTS = 48
ROW_VALUES = 2**24


@dataclass(frozen=True)
class ImplicitRows:
    """The q columns a_c = (I + C_c·stretch·C_c')C_c·coefficients, formed a cluster at a time.

    Both matrices are over all the columns, in blocks, or over the slopes alone.
    """

    coefficients: Array  # (blocks, size, q) or (1, k, q)
    stretch: Array | None = None  # (blocks·size, size) or (k, k)

    @property
    def shape(self) -> tuple[int, ...]:
        """It ends in q, as that of an array of the columns does."""
        return self.coefficients.shape

    def __matmul__(self, matrix: Array) -> "ImplicitRows":
        return ImplicitRows(self.coefficients @ matrix, self.stretch)


# Columns over the compressed rows.
Rows = Array | ImplicitRows


@dataclass(frozen=True)
class Forms:
    """Quadratic forms with the blocks A_c = (ab' + ba')/2 + ω_c(θD + BΘB'), one for each pair.

    The own part's a and b are that pair of the columns of `rows`. Either part may be missing.
    """

    pairs: Array  # (h, 2)
    rows: Rows | None = None
    omega: Array | None = None  # (C,)
    theta: Array | None = None  # (h,)
    wave_theta: Array | None = None  # (h, T, T)


class NoiseEquations(NamedTuple):
    """The entries of Ψ that involve σ²."""

    corner: float  # tr ωDMDM
    row: Array  # (T, T): Σ B'(MωDM)B
    column: Array  # (T, T): Σ ωB'(MDM)B


def in_batches(
    left: Array, right: Array, most_forms: int, n_rows: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Group pairs of contrasts, so that each group has few distinct ones of `n_rows` each.

    Yields a group's places among the pairs, its distinct contrasts, and its pairs of those.
    """
    most_contrasts = min(max(2, ROW_VALUES // n_rows), MOST_CONTRASTS)
    if left is right:
        step = min(most_forms, most_contrasts)
        for start in range(0, len(left), step):
            places = np.arange(start, min(start + step, len(left)))
            yield places, left[places], np.column_stack([places - start] * 2)
        return
    contrasts, codes = np.unique(np.vstack([left, right]), axis=0, return_inverse=True)
    pairs = np.sort(codes.reshape(2, -1).T, axis=1)
    side = len(contrasts) if len(contrasts) <= most_contrasts else max(1, most_contrasts // 2)
    tiles = pairs[:, 0] // side * len(contrasts) + pairs[:, 1] // side
    order = np.argsort(tiles, kind="stable")
    for tile in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
        for places in np.array_split(tile, -(-len(tile) // most_forms)):
            used, local = np.unique(pairs[places], return_inverse=True)
            yield places, contrasts[used], local.reshape(-1, 2)
