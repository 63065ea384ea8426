"""The pooled estimators' sums from M itself, for small designs with very unequal weights.

`ErrorModels` expands each product of M = J − CΓC'. Where the columns fit a heavy cluster closely,
the terms are as large as the square of its weight, and cancel. Here M is formed once, and all else
is a sum of products of its entries. So the error grows only with the ratio of the weights itself.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from .._linalg.packed import pack, triangle
from .._linalg.tables import dense, reciprocal
from .._threads import pieces
from .._typing import Array, asked_for
from .explicit_system import ExplicitSystem
from .forms import T0, T1, T2, Forms, ImplicitRows, NoiseEquations, P, Q, Ratio, Rows
from .operators import Operators

# A cell may have so many times the weight of another.
MOST_RATIO = 1e9


class ExplicitErrors:
    """It answers what `ErrorModels` does for a pooled structure, over the R compressed rows."""

    most_forms = 64

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        compressed = operators.compressed
        self.is_precise = compressed.cell_ratio() <= MOST_RATIO
        self._owners = compressed.owners()
        self._clusters = [slice(*ends) for ends in pairwise(compressed.offsets.tolist())]
        identity = np.eye(len(self._owners))
        # The second pass takes out what the rounding of Γ has left of the columns.
        maker = operators.residuals(operators.residuals(identity))
        self._maker = (maker + maker.T) / 2
        self._shocks = self._by_cell(self._maker, operators.iota)  # (R, C, T): MB
        self._variance = np.ones(len(identity))
        if compressed.row_variance is not None:
            self._variance = compressed.row_variance
        # The rows that the compression left out have noise, and nothing else.
        kept = np.bincount(self._owners, operators.swept(identity).diagonal())
        self._idle = np.round(operators.free_rows - kept)

    def _by_cell(self, matrix: Array, entries: Array) -> Array:
        """(_, C, T): a matrix over the rows, times columns that have these entries in each cell."""
        shape = len(self._clusters), self._operators.n_waves
        cells = self._owners * shape[1] + self._operators.index.row_waves
        rows = np.arange(len(cells))
        members = sparse.csr_array((entries, (cells, rows)), (shape[0] * shape[1], len(rows)))
        return np.ascontiguousarray((members @ matrix.T).T).reshape(-1, *shape)

    def _pair_sums(self, shocks: Array, entries: Array, omega: Array) -> Array:
        """The packed matrix of Λ ↦ Σ_cd ω_c G_cdΛG_dc, where G sums the `shocks` by cell."""
        n_rows, n_clusters, n_waves = shocks.shape
        blocks = self._by_cell(shocks.reshape(n_rows, -1).T, entries)
        blocks = blocks.reshape(n_clusters, n_waves, n_clusters, n_waves).swapaxes(1, 2)
        flat = (np.sqrt(omega)[:, None, None, None] * blocks).reshape(-1, n_waves**2)
        products = (flat.T @ flat).reshape((n_waves,) * 4).swapaxes(1, 2)
        return pack(pack(products).transpose(2, 0, 1)).T

    @cached_property
    def _unweighted_system(self) -> Array:
        """The wave system with a weight of 1 for each cell and each cluster.

        No weight changes which Λ the residuals show, and without them no cell is lost in rounding.
        """
        operators = self._operators
        compressed = operators.compressed
        iota = operators.iota
        largest = np.maximum.reduceat(iota, compressed.offsets[:-1])[self._owners]
        columns = np.hstack([dense(operators.rows.matrix()), dense(compressed.nested_columns[0])])
        columns /= np.where(iota > 0, iota, largest)[:, None]
        lengths = np.linalg.norm(columns, axis=0)
        rank = len(iota) - round(self._maker.trace())
        basis = qr(columns / np.where(lengths > 0, lengths, 1), mode="economic", pivoting=True)[0]
        maker = np.eye(len(iota)) - basis[:, :rank] @ basis[:, :rank].T
        seen = np.sign(iota)
        return self._pair_sums(self._by_cell(maker, seen), seen, operators.ones)

    def system(self, omega: Array) -> ExplicitSystem:
        operators = self._operators
        (counts,) = operators.by_wave(reciprocal(operators.iota)[:, None])
        sizes = (counts.T @ counts)[triangle(operators.n_waves)[:2]]
        matrix = self._pair_sums(self._shocks, operators.iota, omega)
        return ExplicitSystem(matrix, self._unweighted_system, sizes, operators.n_waves)

    @cached_property
    def _noise(self) -> Array:
        """(R,): the diagonal of MDM."""
        return self._maker**2 @ self._variance

    def noise_equations(self, omega: Array) -> NoiseEquations:
        by_row = omega[self._owners] * self._variance
        corner = float(by_row @ self._noise + omega @ self._idle)
        shocks = self._shocks
        row = np.tensordot(shocks * by_row[:, None, None], shocks, ([0, 1], [0, 1]))
        weights = np.outer(self._variance, omega)[:, :, None]
        return NoiseEquations(corner, row, np.tensordot(shocks * weights, shocks, ([0, 1], [0, 1])))

    def expect_squares(self, sigma2: Array, wave_cov: Array) -> Array:
        of_noise = np.bincount(self._owners, self._noise) + self._idle
        by_row = self._shocks.swapaxes(1, 2) @ self._shocks
        of_waves = np.add.reduceat(by_row, self._operators.compressed.offsets[:-1])
        return np.outer(sigma2, of_noise) + np.einsum("mst,cst->mc", wave_cov, of_waves)

    def _written_out(self, rows: Rows) -> Array:
        return self._operators.written_out(rows) if isinstance(rows, ImplicitRows) else rows

    def _each_cluster(self, cost: float) -> Iterator[tuple[int, slice]]:
        for start, stop in pieces((0, len(self._clusters)), cost):
            yield from enumerate(self._clusters[start:stop], start)

    def expect_own(
        self, rows: Rows, inner: Array, sigma2: float, wave_cov: Array | None, gram: Array
    ) -> Array:
        own = self._written_out(rows)
        variance = sigma2 * inner[self._owners] * self._variance
        out = np.zeros((own.shape[1],) * 2)
        for _, cluster in self._each_cluster(own.size):
            spread = own[cluster].T @ self._maker[cluster]
            out += (spread * variance) @ spread.T
            if wave_cov is not None:
                by_cell = np.tensordot(own[cluster].T, self._shocks[cluster], 1)
                out += np.tensordot(inner[:, None] * by_cell @ wave_cov, by_cell, ([1, 2], [1, 2]))
        return (out + out.T) / 2

    def missed_waves(self, sides: Array, rows: Rows | None, pairs: Array) -> tuple[Array, None]:
        operators = self._operators
        by_cell = operators.by_wave(operators.written_out(ImplicitRows(sides)))
        first, second = pairs.T
        out = by_cell[first].swapaxes(1, 2) @ by_cell[second]
        if rows is not None:
            own = self._written_out(rows)
            for _, cluster in self._each_cluster(len(pairs) * self._shocks[0].size):
                by_cell = np.tensordot(own[cluster].T, self._shocks[cluster], 1)
                out -= by_cell[first].swapaxes(1, 2) @ by_cell[second]
        return (out + out.swapaxes(1, 2)) / 2, None

    def form_traces(self, forms: Forms, ratio: Ratio, own: object = None) -> Array:
        """(h, 5): all five, whatever the ratio. The last three are sums of squares of MAM."""
        omega = asked_for(forms.omega)
        iota = self._operators.iota
        variance = self._variance
        columns = None if forms.rows is None else self._written_out(forms.rows)
        out = np.empty((len(forms.pairs), 5))
        pooled = zip(asked_for(forms.theta), asked_for(forms.wave_theta), strict=True)
        for traces, pair, (theta, wave_theta) in zip(out, forms.pairs, pooled, strict=True):
            own_pair = None if columns is None else columns[:, pair]
            whole = self._maker @ self._form_times_maker(own_pair, omega, theta, wave_theta)
            once = self._by_cell(whole, iota).reshape(len(iota), -1)
            twice = self._by_cell(once.T, iota).reshape(once.shape[1], -1)
            traces[P] = whole.diagonal() @ variance + theta * omega @ self._idle
            traces[Q] = twice.trace()
            traces[T0] = variance @ whole**2 @ variance + (theta * omega) ** 2 @ self._idle
            traces[T1] = variance @ (once**2).sum(axis=1)
            traces[T2] = np.vdot(twice, twice)
        return out

    def _form_times_maker(
        self, own: Array | None, omega: Array, theta: float, wave_theta: Array
    ) -> Array:
        """AM, for the blocks A_c = (ab' + ba')/2 + ω_c(θD + BΘB'). `own` is [a, b]."""
        iota = self._operators.iota
        waves = self._operators.index.row_waves
        out = np.empty(self._maker.shape)
        for c, rows in self._each_cluster(10 * out.size / len(omega)):
            shared = np.outer(iota[rows], iota[rows]) * wave_theta[waves[rows]][:, waves[rows]]
            block = omega[c] * (shared + np.diag(theta * self._variance[rows]))
            if own is not None:
                block += own[rows] @ own[rows, ::-1].T / 2
            out[rows] = block @ self._maker[rows]
        return out
