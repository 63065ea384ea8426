"""Slopes by level. With its constant, they give each level of a factor a small orthogonal basis."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .labels import Labels, encode

# What is left of a variable in a level, below this share of its size, is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Slope:
    """A term that is a level's dummy times a loading. The loadings are labels, so that rows which
    share them can be summed as one cell.
    """

    factor: int
    loadings: Labels

    def take(self, rows: Array) -> "Slope":
        return Slope(self.factor, self.loadings.take(rows))


@dataclass(frozen=True)
class SlopeBasis:
    """A row's loading is Σ weights·(variables − centres), with its level's weights and centres.

    Where a level has too few values for the slope, that is zero in all rows of the fit.
    """

    factor: int
    variables: list[str]  # the slope's own is the last
    centres: Array  # (L, v)
    weights: Array  # (L, v)

    def loadings(self, levels: Array, variables: Mapping[str, Array]) -> Array:
        """Of new rows, with their places among the levels."""
        values = np.column_stack([variables[name] for name in self.variables])
        return (self.weights[levels] * (values - self.centres[levels])).sum(axis=1)


def make_slopes(
    factor: int, levels: Labels, variables: dict[str, Array], weights: Array | None
) -> list[tuple[Slope, SlopeBasis]]:
    """Gram-Schmidt within each level, to loadings of mean 0 and mean square 1."""
    deleted = levels.codes < 0
    codes = np.where(deleted, 0, levels.codes)
    count = len(levels.values)
    share = np.ones(len(codes)) if weights is None else weights.copy()
    share /= np.bincount(codes, share, count)[codes]

    def level_means(values: Array) -> Array:
        return np.bincount(codes, share * values, count)

    centres = np.zeros((count, len(variables)))
    earlier: list[tuple[Array, Array]] = []
    found = []
    for place, values in enumerate(variables.values()):
        combination = np.zeros(centres.shape)
        combination[:, place] = 1
        rest = values.copy()
        for _ in range(2):  # once more, for what the first round's rounding left
            mean = level_means(rest)
            centres[:, place] += mean
            rest -= mean[codes]
            for loadings, other in earlier:
                overlap = level_means(rest * loadings)
                rest -= overlap[codes] * loadings
                combination -= overlap[:, None] * other
        spread = np.sqrt(level_means(rest**2))
        identified = spread > ROUNDING * np.sqrt(level_means(values**2))
        spread[~identified] = values[~deleted].std() or 1
        loadings = rest * (identified / spread)[codes]
        combination /= spread[:, None]
        earlier.append((loadings, combination))

        labels = encode(loadings, "absorb")
        used = slice(place + 1)
        basis = SlopeBasis(factor, list(variables)[used], centres[:, used], combination[:, used])
        found.append((Slope(factor, labels.delete(deleted) if deleted.any() else labels), basis))
    return found
