"""Rows that are ready to fit, and can be fitted again with other numbers."""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs import Data
from .._typing import Array
from .dummies import Dummies

MOST_REPEATED_VALUES = 2**29


@dataclass(frozen=True)
class Problem:
    """Checked rows with their labels as codes. No change below reads a formula or a label again."""

    data: Data  # with the names of all features, but without the columns of `dummies`
    intercept: bool
    dummies: Dummies | None = None
    instruments: Data | None = None  # the right side of a first stage
    offset: Array | None = None  # a term of each row whose coefficient is 1
    unbounded: Array | None = None  # as in `Fit`
    rows: Array | None = None  # those of a frame that these are; None is all of them
    n_missing: int = 0  # the rows that a formula dropped

    @property
    def has_intercept(self) -> bool:
        """Fixed effects take its place."""
        return self.intercept and not self.data.has_absorb

    def with_outcomes(self, Y: Array) -> "Problem":
        """Another number of outcomes than before gets the names y0, y1 and so on."""
        data = self.data.with_rows(Y=Y)
        if Y.shape[1] != len(data.names.outcomes):
            data = data.named(outcomes=[f"y{j}" for j in range(Y.shape[1])], many_outcomes=True)
        return replace(self, data=data)

    def with_columns(self, X: Array) -> "Problem":
        """Other values of the same features."""
        return replace(self, data=self.data.with_rows(X=X))

    def with_weights(self, weights: Array) -> "Problem":
        """They must be zero in the same rows as before."""
        data = self.data.with_rows(weights=weights)
        return replace(self, data=data.with_slopes(data.slope_variables))

    def repeated(self) -> "Problem":
        """With each row as often as it counts, for a study that draws noise for every one."""
        block = self.data.block
        if block.counts is None or block.weights is None:
            return self
        if block.counts.sum() * (4 + block.X.shape[1]) > MOST_REPEATED_VALUES:
            raise ValueError(
                f"This draws noise for each of {block.counts.sum():,.0f} rows, which is too many. "
                "Divide the counts by a common factor, and the variance of the noise by it too."
            )
        rows = np.repeat(np.arange(len(block.X)), block.counts.astype(np.int64))
        taken = self.take(rows)
        data = taken.data.with_rows(weights=None, counts=None)
        data = replace(data, has_counts=False).with_slopes(data.slope_variables)
        first = taken.instruments
        if first is not None:
            first = replace(
                data.with_rows(X=first.block.X), names=first.names, categorical=first.categorical
            )
        return replace(taken, data=data, instruments=first)

    def take(self, rows: Array) -> "Problem":
        """These rows in this order. With dummies, each of their levels must be among them."""
        dummies = self.dummies
        if dummies is not None:
            dummies = replace(
                dummies, of_rows=dummies.of_rows[rows], levels=dummies.levels.take(rows)
            )
        return replace(
            self,
            data=self.data.take(rows),
            dummies=dummies,
            offset=None if self.offset is None else self.offset[rows],
            instruments=self.instruments and self.instruments.take(rows),
            rows=rows if self.rows is None else self.rows[rows],
        )
