"""Slopes by level. With its constant, they give each level of a factor a small orthogonal basis."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .labels import Labels, encode

# What is left of a variable in a level is rounding below this share of its spread there, or below
# that share of its size.
ROUNDING = 1e-12
LAST_DIGITS = 2.0**-50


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
    for place, (name, given) in enumerate(variables.items()):
        # In a unit of its own, and about one of each level's values. Both steps are exact.
        unit = np.ldexp(1.0, np.frexp(np.abs(given[~deleted]).max())[1])
        values = np.where(deleted, 0, given / unit)
        origins = np.zeros(count)
        origins[codes[~deleted]] = values[~deleted]
        rest = np.where(deleted, 0, values - origins[codes])
        noise = ROUNDING * np.sqrt(level_means(rest**2)) + LAST_DIGITS * np.abs(origins)
        centres[:, place] = origins * unit
        combination = np.zeros(centres.shape)
        combination[:, place] = 1 / unit
        for _ in range(2):  # once more, for what the first round's rounding left
            mean = level_means(rest)
            centres[:, place] += mean * unit
            rest -= mean[codes]
            for loadings, other in earlier:
                overlap = level_means(rest * loadings)
                rest -= overlap[codes] * loadings
                combination -= overlap[:, None] * other
        spread = np.sqrt(level_means(rest**2))
        identified = spread > noise
        if not identified.any() and not earlier and rest.any():
            raise ValueError(
                f"The slope on {name!r} varies only in its last digits, which may be rounding. "
                "Subtract a typical value from it, or drop the slope if it is constant."
            )
        spread[~identified] = values[~deleted].std() or 1
        loadings = rest * (identified / spread)[codes]
        combination /= spread[:, None]
        earlier.append((loadings, combination))

        labels = encode(loadings, "absorb")
        used = slice(place + 1)
        basis = SlopeBasis(factor, list(variables)[used], centres[:, used], combination[:, used])
        found.append((Slope(factor, labels.delete(deleted) if deleted.any() else labels), basis))
    return found
