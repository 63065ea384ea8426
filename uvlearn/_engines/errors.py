"""What the residuals show of errors with covariance σ²D + τ²BB', as variances.pyx writes it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels.simd import padded
from .._kernels.symmetric import add_multiples, symmetrise
from .._kernels.variances import add_noise_by_waves, add_noise_traces, add_own_traces
from .._linalg.blocks import stacked
from .._threads import Recent
from .._typing import Array, asked_for
from .forms import T0, T1, T2, Forms, NoiseEquations, P, Q, Ratio, Rows
from .operators import AnySums, Operators

STACK_VALUES = 2**23
MOST_KEPT = 4
# Beyond this many steps of τ², the traces of D would be lost beside those of τ²BB'.
MOST_STEPS = 100
# Where τ²BB' leaves an estimate less variance than this, those of D may have to stand in.
LEAST_SHARED = 1e-10


class OwnSums(NamedTuple):
    """What `add_own_traces` gives for h own parts, made symmetric."""

    by_columns: Array  # (h, blocks, size, size): Y
    by_waves: Array  # (h, T, T): Σω B'ΣOQB
    totals: Array  # (h, 3)

    def weighted(self, omega: float) -> "OwnSums":
        """The sums for one ω in all clusters, from these for ω = 1."""
        return OwnSums(self.by_columns.copy(), omega * self.by_waves, self.totals * [1, 1, omega])


class Errors:
    """Σ has the `variances` σ² and τ². Without them it is J whatever the weights, and Ω is M."""

    def __init__(self, operators: Operators, variances: tuple[float, float] | None) -> None:
        self.operators = operators
        self.variances = sigma2, tau2 = variances or (1, 0)
        self._metric = metric = operators.metric
        self._linked = self._middle = None
        if variances is not None:
            gram = sigma2 * operators.row_gram + tau2 * operators.wave_gram
            self._linked = metric.linked_around(gram)
            self._middle = metric.own_squares(self._linked)
        self._joined = metric.joined(self._middle)
        self._size = self._joined.shape[1]
        middle = None if self._middle is None else stacked(self._middle)
        self._structure = sigma2, tau2, stacked(metric.metric), middle
        self._noises = Recent(MOST_KEPT)

    @cached_property
    def sums(self) -> AnySums:
        if self._middle is None:
            return self.operators.wave_sums
        return self.operators.sum_by_wave(self.variances, self._joined)

    @property
    def stack_size(self) -> int:
        """How many matrices over the waves or the columns to take at once."""
        each = self._metric.count * self._size**2 + self.operators.n_waves**2
        return max(1, STACK_VALUES // each)

    def expect_weighted_noise(self, weights: Array, gram: Array) -> Array:
        """(T, T): Σ B'(M·weights·D·M)B, where `gram` is C'·weights·DC. These errors must be D."""
        metric = self._metric
        if self._middle is None:
            local = self.sums.rest(weights)
        else:
            local = self.sums.expect(weights)
            local -= self.operators.wave_sums.spread(self._middle[None], weights)[0]
        middle = metric.around(gram)[None]
        return local + self.operators.wave_sums.spread(middle, self.operators.ones)[0]

    def noise_trace(self, omega: Array, weighted: Array) -> float:
        """tr ωDMDM = tr ωD² − 2 tr ΓC'ωD²C + tr (ΓC'ωDC)(ΓC'DC). These errors must be D.

        `weighted` is C'ωDC.
        """
        metric = self._metric
        middle = metric.metric
        twice = weighted
        if self._middle is not None:
            middle = self._middle
            twice = self._unit_noise(omega)[1][:, metric.size :, : metric.size]
        local = omega @ self.operators.variance_traces[0]
        return local - 2 * np.vdot(metric.metric, twice) + np.vdot(weighted, middle)

    def own_sums(self, rows: Rows, pairs: Array, omega: Array, with_waves: bool) -> OwnSums:
        operators = self.operators
        count = len(pairs)
        q = rows.shape[-1]
        size = self._size
        n_waves = operators.n_waves * with_waves
        shapes = [
            (count, self._metric.count * size, padded(size)),
            (count, n_waves, padded(n_waves)),
            (count, 3),
        ]
        given = omega, rows, np.ascontiguousarray(pairs), with_waves, self._structure
        by_columns, by_waves, totals = operators.run(
            add_own_traces, q, 6 + count / q, given, shapes
        )
        by_columns = by_columns.reshape(-1, size, padded(size))[..., :size]
        by_waves = by_waves[..., :n_waves] * (1 + (pairs[:, 0] == pairs[:, 1]))[:, None, None]
        symmetrise(by_columns, 0.5)
        symmetrise(by_waves, 0.5)
        return OwnSums(by_columns.reshape(count, -1, size, size), by_waves, totals)

    def traces(self, forms: Forms, own: OwnSums | None = None) -> Array:
        """(h, 2): tr AΩ and tr (AΩ)² for each form A. `own` are its sums, if they are known."""
        count = len(forms.pairs)
        omega = self.operators.ones if forms.omega is None else forms.omega
        has_waves = forms.wave_theta is not None and bool(forms.wave_theta.any())
        local = np.zeros((count, 2))
        if forms.rows is None:
            by_columns = np.zeros((count, *self._joined.shape))
        else:
            own = own or self.own_sums(forms.rows, forms.pairs, omega, has_waves)
            local += own.totals[:, :2]
            by_columns = own.by_columns

        if has_waves:
            wave_theta = asked_for(forms.wave_theta)
            _, applied = self.sums.project_with_local(wave_theta, omega, omega**2, by_columns)
            if own is not None:
                applied += 2 * own.by_waves
            local[:, 0] += np.tensordot(wave_theta, self.sums.gram(omega))
            local[:, 1] += np.einsum("hst,hst->h", wave_theta, applied)

        if forms.theta is not None and forms.theta.any():
            theta = forms.theta
            unit_local, unit_columns, with_waves = self._unit_noise(omega)
            mixed = np.tensordot(asked_for(forms.wave_theta), with_waves)
            if own is not None:
                mixed += own.totals[:, 2]
            local[:, 0] += theta * unit_local[0]
            local[:, 1] += theta * (2 * mixed + theta * unit_local[1])
            add_multiples(theta, unit_columns, by_columns)
        return local + self._metric.product_traces(self._joined, self._linked, by_columns) * [-1, 1]

    def _unit_noise(self, omega: Array) -> tuple[Array, Array, Array]:
        """For A = ωD: its local traces, its Y, and what meets Θ in its local term with ωBΘB'."""
        return self._noises.get(omega.tobytes(), lambda: self._sum_noise(omega))

    def _sum_noise(self, omega: Array) -> tuple[Array, Array, Array]:
        operators = self.operators
        metric = self._metric
        sigma2, tau2 = self.variances
        variances, fourths = operators.variance_traces
        local = np.array([sigma2 * omega @ variances, (sigma2 * omega) ** 2 @ fourths])
        if operators.compressed.row_variance is not None:
            return self._sum_unequal_noise(omega, local)
        squared = omega**2
        form, squared_form = (operators.project(weights, 1, None) for weights in (omega, squared))
        rest = self.sums.rest(squared)
        if self._middle is None:
            local[1] -= 2 * np.vdot(metric.metric, squared_form)
            return local, form, rest

        # With D = I, each further power of Σ between the columns adds a block of τ²U'BB'U.
        size = metric.size
        (by_columns,) = self.sums.project(tau2 * np.eye(operators.n_waves)[None], omega)
        once = sigma2 * form + by_columns[:, :size, :size]
        by_columns[:, size:, size:] = sigma2 * once + by_columns[:, size:, :size]
        by_columns[:, :size, size:] = by_columns[:, size:, :size] = once
        by_columns[:, :size, :size] = form

        # tr ΣQ = σ² tr Q + τ² tr B'QB
        plain = operators.wave_sums
        of_noise = float(np.vdot(2 * self._middle - 4 * sigma2 * metric.metric, squared_form))
        of_noise += tau2 * (4 * plain.expect(squared) - 3 * plain.gram(squared)).trace()
        local[0] += tau2 * plain.gram(omega).trace()
        local[1] += sigma2 * of_noise + tau2 * rest.trace()
        return local, by_columns, sigma2 * rest + tau2 * self.sums.rests_after_plain(squared)

    def _sum_unequal_noise(self, omega: Array, local: Array) -> tuple[Array, Array, Array]:
        """The same from the rows, as D and J do not commute. `local` has the terms in D alone."""
        operators = self.operators
        metric = self._metric
        shapes = [(5, metric.count * metric.size, metric.size), (2,)]
        width = max(operators.index.most_columns, operators.index.most_waves)
        sums, totals = operators.run(add_noise_traces, width, 8, (omega, *self.variances), shapes)
        form, once, around, squared, twice = sums.reshape(5, *metric.metric.shape)
        local += totals
        local[1] += 2 * np.vdot(asked_for(self._middle), squared)
        local[1] -= 4 * np.vdot(metric.metric, twice)
        shapes = [(operators.n_waves,) * 2]
        (with_waves,) = operators.run(
            add_noise_by_waves, width, 8, (omega, self._structure), shapes
        )
        return local, np.block([[form, once.swapaxes(1, 2)], [once, around]]), with_waves


class ErrorModels:
    """The `Errors` of one design, of which a few are kept for the next test."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self.plain = Errors(operators, None)
        self.expect_own = operators.expect_own
        self.expect_squares = operators.expect_squares
        self._kept = Recent(MOST_KEPT)

    @property
    def most_forms(self) -> int:
        return max(1, self.plain.stack_size // 2)

    def at(self, sigma2: float, tau2: float) -> Errors:
        key = sigma2, tau2
        if key == (1, 0) and self._operators.compressed.row_variance is None:
            return self.plain
        return self._kept.get(key, lambda: Errors(self._operators, key))

    def noise_equations(self, omega: Array) -> NoiseEquations:
        noise = self.at(1, 0)
        weighted = self._operators.project(omega, 1, None)
        row = noise.expect_weighted_noise(omega, weighted)
        return NoiseEquations(noise.noise_trace(omega, weighted), row, noise.sums.expect(omega))

    def missed_waves(
        self, sides: Array, rows: Rows | None, pairs: Array
    ) -> tuple[Array, OwnSums | None]:
        """(h, T, T): the weights of Λ in a covariance, less those in its own part's expectation.

        It is that of a pair of the columns C·sides, whose own part has the same pair of `rows`.
        Also returns the own part's sums.
        """
        operators = self._operators
        sides = sides.transpose(2, 0, 1)
        products = sides[pairs[:, 0], :, :, None] * sides[pairs[:, 1], :, None, :]
        middles = (products + products.swapaxes(2, 3)) / 2
        if rows is None:
            return operators.wave_sums.spread(middles, operators.ones), None
        own = self.plain.own_sums(rows, pairs, operators.ones, with_waves=True)
        # M spreads a_c over all clusters as a_c − CΓn_c, where n_c = C_c'a_c.
        middles -= operators.metric.around(own.by_columns)
        return operators.wave_sums.spread(middles, operators.ones) - own.by_waves, own

    def form_traces(self, forms: Forms, ratio: Ratio, own: OwnSums | None) -> Array:
        """(h, 5), for forms with a pooled part. `own` are the sums that `missed_waves` gave."""
        omega = asked_for(forms.omega)

        def traces_at(reference: Errors) -> Array:
            # Where all clusters weigh the same, those sums are the ones under D too.
            if own is not None and reference is self.plain and not np.ptp(omega):
                return reference.traces(forms, own.weighted(omega[0]))
            return reference.traces(forms)

        return self.five_traces(traces_at, ratio)

    def five_traces(self, traces: Callable[[Errors], Array], ratio: Ratio) -> Array:
        """(h, 5): p, q, T₀, T₁ and T₂, from the `traces` under one kind of errors, or under three.

        The traces are σ²p + τ²q and σ⁴T₀ + 2σ²τ²T₁ + τ⁴T₂. Those are quadratics, so differences are
        exact for any step. The step makes τ²BB' about as large as D, so that nothing cancels.
        """
        step = 1 / self._operators.cell_mass
        if ratio is not None and ratio <= MOST_STEPS * step:
            return _place(traces(self.at(1, ratio)), P, T0)
        if ratio is not None and self._operators.n_waves > 1:
            shared = traces(self.at(step / ratio, step))
            if shared[:, 1].min() > LEAST_SHARED:
                return _place(shared / [step, step**2], Q, T2)
        level, above, below = (traces(self.at(1, tau2)) for tau2 in (0, step, -step))
        out = _place(level, P, T0)
        out[:, Q] = (above - below)[:, 0] / (2 * step)
        out[:, T1] = (above - below)[:, 1] / (4 * step)
        out[:, T2] = (above + below - 2 * level)[:, 1] / (2 * step**2)
        return out


def _place(traces: Array, *columns: int) -> Array:
    """Two of the five traces, where the others need not be told from them."""
    out = np.zeros((len(traces), 5))
    out[:, columns] = traces
    return out
