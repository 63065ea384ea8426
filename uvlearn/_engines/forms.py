"""Variance estimates as quadratic forms in the residuals, and their traces."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.sparse_rows import Metric
from .._typing import Array, asked_for

# The columns of an estimator's traces.
P, Q, T0, T1, T2 = range(5)
# The one τ²/σ² at which the traces are wanted, or None for all.
Ratio = float | None


@dataclass(frozen=True)
class Forms:
    """q quadratic forms, each with the blocks A_c = (ab' + ba')/2 + ω_c(θD + BΘB').

    Either part may be missing. The kernels do half the work where a and b are one object.
    """

    left: Array | None = None  # (R, q): a
    right: Array | None = None  # (R, q): b
    omega: Array | None = None  # (C,)
    theta: Array | None = None  # (q,)
    wave_theta: Array | None = None  # (q, T, T)

    def __len__(self) -> int:
        return asked_for(self.left).shape[1] if self.theta is None else len(self.theta)


def between_clusters(
    sums: Sequence[Array], metric: Metric, middle: Array | None
) -> tuple[float, float]:
    """−tr WY and tr (WY)², in the notation of `variances.pyx`.

    `sums` are the blocks of Y: C'XC for X = A, and with a `middle` also for ΣA and ΣAΣ.
    """
    form = metric @ sums[0]
    if middle is None:
        return -form.trace(), float(np.vdot(form, form.T))
    once, around = sums[1:]
    mixed = sums[0] @ middle
    pulled = metric @ once.T
    square = (
        2 * np.vdot(form.T, metric @ around)
        + 2 * np.vdot(pulled, pulled.T)
        - 4 * np.vdot(once, metric @ mixed)
        + np.vdot(mixed, mixed.T)
    )
    return mixed.trace() - 2 * pulled.trace(), square
