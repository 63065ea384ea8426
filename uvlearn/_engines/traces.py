"""The traces of forms at one τ², from the three kernels of `variances.pyx` and in its notation."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._kernels.simd import aligned_zeros, padded
from .._kernels.variances import add_noise_traces, add_own_traces, add_wave_traces
from .._threads import add_up
from .._typing import Array, asked_for
from .forms import Forms, between_clusters

if TYPE_CHECKING:
    from .operators import Operators


class Part(NamedTuple):
    """What one part of q forms adds."""

    local: Array  # (q, 2): to Σ tr AΣ and to Σ tr AΣAQ
    by_columns: Array  # (q, _, _): to Y


class TracesAt:
    def __init__(self, operators: "Operators", tau2: float) -> None:
        self.tau2 = tau2
        self._middle = None
        self._size = operators.metric.size  # of U
        if tau2 or operators.compressed.row_variance is not None:
            gram = operators.row_gram + (tau2 * operators.wave_gram if tau2 else 0)
            self._middle = np.ascontiguousarray(operators.metric.around(gram))
            self._size *= 2
        self._errors = tau2, operators.whole_metric, self._middle
        self._noise: tuple[Array, Part] | None = None

    def of(self, operators: "Operators", forms: Forms) -> Array:
        """(q, 2): tr AΩ and tr (AΩ)²."""
        parts = []
        if forms.left is not None:
            parts.append(self._own_part(operators, forms))
        if forms.wave_theta is not None and forms.wave_theta.any():
            parts.append(self._wave_part(operators, forms))
        if forms.theta is not None and forms.theta.any():
            parts.append(self._noise_part(operators, forms))
        if not parts:
            return np.zeros((len(forms), 2))
        local, by_columns = add_up(iter(parts))
        return local + [self._between_clusters(operators, y) for y in by_columns]

    def _between_clusters(self, operators: "Operators", y: Array) -> tuple[float, float]:
        size = operators.metric.size
        blocks = y[:size, :size], y[size:, :size], y[size:, size:]
        return between_clusters(blocks, operators.metric, self._middle)

    def _own_part(self, operators: "Operators", forms: Forms) -> Part:
        """With its terms against the other two."""
        count = len(forms)
        size = self._size
        n_waves = 0 if forms.wave_theta is None else operators.n_waves
        omega = operators.ones if forms.omega is None else forms.omega
        shapes = [(count, size, padded(size)), (count, n_waves, padded(n_waves)), (count, 3)]
        sides = forms.left, forms.right, forms.left is not forms.right
        by_columns, by_waves, totals = operators.sum(
            add_own_traces, count, 6, shapes, omega, *sides, n_waves > 0, *self._errors
        )
        local = totals[:, :2]
        if forms.wave_theta is not None:
            local[:, 1] += np.einsum("qst,qst->q", forms.wave_theta, by_waves[..., :n_waves])
            local[:, 1] += 2 * asked_for(forms.theta) * totals[:, 2]
        by_columns = by_columns[..., :size]
        return Part(local, (by_columns + by_columns.swapaxes(1, 2)) / 2)

    def _wave_part(self, operators: "Operators", forms: Forms) -> Part:
        """With its terms against the noise."""
        count = len(forms)
        size = self._size
        n_waves = operators.n_waves
        wave_theta = aligned_zeros(count, n_waves, padded(n_waves))
        wave_theta[..., :n_waves] = forms.wave_theta
        shapes = [(count, size, padded(size)), (2, n_waves, n_waves), (count,)]
        work = 4 + count * size / operators.metric.size
        by_columns, by_waves, squares = operators.sum(
            add_wave_traces, operators.index.most_waves, work, shapes,
            forms.omega, wave_theta, *self._errors,
        )  # fmt: skip
        traces, with_noise = np.einsum("qst,jst->jq", wave_theta[..., :n_waves], by_waves)
        local = np.column_stack([traces, squares + 2 * asked_for(forms.theta) * with_noise])
        upper = by_columns[..., :size]
        return Part(local, np.where(np.tri(size, dtype=bool), upper.swapaxes(1, 2), upper))

    def _noise_part(self, operators: "Operators", forms: Forms) -> Part:
        omega = asked_for(forms.omega)
        if self._noise is None or self._noise[0] is not omega:
            self._noise = omega, self._unit_noise(operators, omega)
        unit = self._noise[1]
        theta = asked_for(forms.theta)[:, None]
        return Part(unit.local * theta ** [1, 2], unit.by_columns * theta[:, None])

    def _unit_noise(self, operators: "Operators", omega: Array) -> Part:
        """For θ = 1, which serves every form."""
        metric = operators.metric
        variances, fourths = operators.variance_traces
        local = np.array([omega @ variances, omega**2 @ fourths])
        if self._middle is None:
            local[1] -= 2 * metric.trace(operators.project(omega**2, 1, None))
            return Part(local, operators.project(omega, 1, None))
        width = max(operators.index.most_columns, operators.index.most_waves)
        shapes = [(5, metric.size, metric.size), (2,)]
        sums, totals = operators.sum(add_noise_traces, width, 8, shapes, omega, self.tau2)
        form, once, around, squared, twice = sums
        local += totals
        local[1] += 2 * np.vdot(self._middle, squared) - 4 * metric.trace(twice)
        return Part(local, np.block([[form, once.T], [once, around]]))
