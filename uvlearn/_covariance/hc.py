"""Independent rows: the classical estimate, and the sandwiches HC0 to HC3."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._engines.forms import T0, P, Ratio
from .._kernels.simd import in_padded_rows
from .._linalg.blocks import Blocks
from .._linalg.sparse_rows import Metric, SparseRows
from .._moments.single_rows import stretch
from .._typing import Array, asked_for
from .base import SINGLE_ROW, Covariance, Found

CHUNK_VALUES = 2**16
# A row whose squared residual is stretched beyond this would cancel in the traces.
STRETCHED = 1e3


class _Chunk(NamedTuple):
    start: int
    rows: SparseRows
    copies: Array
    leverage: Array
    spread: Array | float  # what the other rows' unequal noise adds to each residual's variance
    stretch: Array


class Classical(Covariance):
    """s²I, as Z is orthonormal."""

    def estimate(self) -> Found:
        variances = self.moments.residuals.totals[0] / self.moments.design.residual_dof
        return Found(variances[:, None, None] * np.eye(self.rank))

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        out = np.zeros((len(left), 5))
        out[:, P] = (left * right).sum(axis=1)
        out[:, T0] = out[:, P] ** 2 / self.moments.design.residual_dof
        return out


class White(Covariance):
    kind = "hc0"
    why_not = SINGLE_ROW

    def estimate(self) -> Found:
        self._sums = asked_for(self.moments.rows)
        return Found(
            self.correction() * self._sums.squares[self.kind], unseen=self._sums.fitted_rows
        )

    def correction(self) -> float:
        return 1

    @cached_property
    def _rows(self) -> tuple[SparseRows, Metric, list[slice]]:
        sums = self._sums
        metric = Metric(self.rank, self._sums.metric)
        z = asked_for(sums.z)
        iota = asked_for(sums.iota)
        levels = asked_for(sums.levels)
        step = max(256, CHUNK_VALUES // self.rank, 2 * metric.size**2 // self.rank)
        chunks = [slice(start, start + step) for start in range(0, len(z), step)]
        return SparseRows(z, iota, levels, len(sums.metric), sums.loadings), metric, chunks

    @cached_property
    def _copies(self) -> Array:
        """A row of z has the sums of products of so many identical ones."""
        counts = self._sums.counts
        return np.ones(len(asked_for(self._sums.z))) if counts is None else counts

    def _chunks(self) -> Iterator[_Chunk]:
        (rows, metric, chunks) = self._rows
        middle = self._sums.middle
        whole = metric.matrix()
        for chunk in chunks:
            part = rows[chunk]
            copies = self._copies[chunk]
            leverage = part.forms(whole) / copies
            spread = 0 if middle is None else part.forms(middle)
            factor = stretch(part, leverage, middle, self.kind)
            yield _Chunk(chunk.start, part, copies, leverage, spread, factor)

    @cached_property
    def _expected(self) -> Array | None:
        """(k, k): Σ stretch·E(e²)·zz'; or None where some row's E(e²) would cancel."""
        total = np.zeros((self.rank,) * 2)
        for _, part, _, leverage, spread, factor in self._chunks():
            if factor.max() > STRETCHED:
                return None
            shown = 1 - leverage
            if self._sums.middle is not None:
                shown = part.iota**2 * (1 - 2 * leverage) + spread
            total += (part.z.T * (factor * shown)) @ part.z
        return total

    def means(self, left: Array, right: Array, ratio: Ratio) -> Array:
        if self._expected is None:
            return super().means(left, right, ratio)
        of_noise = ((left @ self._expected) * right).sum(axis=1)
        return np.column_stack([of_noise, np.zeros(len(left))])

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """Only p and T₀, for A = diag(c) with c = stretch·(Z left)(Z right)."""
        out = np.zeros((len(left), 5))
        step = max(1, 2**22 // (5 * self._rows[1].size ** 2))
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            out[part, P], out[part, T0] = self._traces(left[part], right[part]).T
        return out

    def _traces(self, left: Array, right: Array) -> Array:
        middle = self._sums.middle
        size = self._rows[1].size
        totals = np.zeros((len(left), 2))
        sums = np.zeros((len(left), 1 if middle is None else 3, size, size))
        stretched: list[int] = []
        for start, part, copies, leverage, spread, factor in self._chunks():
            stretched += list(start + np.flatnonzero(factor > STRETCHED))
            forms = (left @ part.z.T) * (right @ part.z.T) * np.where(factor > STRETCHED, 0, factor)
            c = forms / copies
            sums[:, 0] += part.grams(c)
            if middle is None:
                totals[:, 0] += c @ copies
                totals[:, 1] += c**2 @ (copies * (1 - 2 * leverage))
                continue
            d = part.iota**2
            totals[:, 0] += c @ d
            totals[:, 1] += c**2 @ (d * (d - 4 * d * leverage + 2 * spread))
            sums[:, 1] += part.grams(c * d)
            sums[:, 2] += part.grams(c * d * d)
        by_columns = sums[:, :1]
        if middle is not None:
            form, once, around = sums.swapaxes(0, 1)
            by_columns = np.block([[form, once], [once, around]])[:, None]
        levels = np.arange(len(self._sums.metric)).reshape(1, 1, -1)
        blocks = Blocks(self.rank, self._sums.metric, levels, np.arange(2), 1)
        linked = None if middle is None else in_padded_rows(middle[None])
        totals += blocks.product_traces(blocks.joined(middle), linked, by_columns) * [-1, 1]
        return totals + self._stretched_traces(stretched, left, right) if stretched else totals

    def _stretched_traces(self, stretched: list[int], left: Array, right: Array) -> Array:
        """These rows are taken one by one, against every row."""
        (rows, metric, _) = self._rows
        middle = self._sums.middle
        factor = stretch(rows, rows.forms(metric.matrix()) / self._copies, middle, self.kind)
        counts = np.where(factor > STRETCHED, 1, 2)
        factor /= self._copies
        out = np.zeros((len(left), 2))
        for i in stretched:
            column = np.zeros((len(factor), 1))
            column[i] = 1
            column -= rows.times(metric @ rows.collect(column))
            if middle is not None:
                column *= rows.iota[:, None] ** 2
                column -= rows.times(metric @ rows.collect(column))
            for first, second, total in zip(left, right, out, strict=True):
                c = (rows.z @ first) * (rows.z @ second) * factor
                total += c[i] * column[i, 0], c[i] * (counts * c) @ column[:, 0] ** 2
        return out


class Hinkley(White):
    def correction(self) -> float:
        return self.moments.n_rows / self.moments.design.residual_dof


class HornHornDuncan(White):
    kind = "hc2"


class RowJackknife(White):
    kind = "hc3"
