"""Rows that are ready to fit, and can be fitted again with other numbers."""

from dataclasses import dataclass, replace

from .._inputs import Data
from .._typing import Array
from .dummies import Dummies


@dataclass(frozen=True)
class Problem:
    """Checked rows with their labels as codes. No change below reads a formula or a label again."""

    data: Data  # with the names of all features, but without the columns of `dummies`
    intercept: bool
    dummies: Dummies | None = None
    instruments: Data | None = None  # the right side of a first stage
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
