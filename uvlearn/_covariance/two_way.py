"""Two clusterings G and H, with intersections I: V_G + V_H − V_I."""

import numpy as np

from .._moments import SATURATION, asked_for
from .._typing import Array
from .base import Covariance
from .sandwich import stata_factor

ONE_WAY = "Cluster one way, with the default cov_type, and pass the other column as time="


class TwoWaySandwich(Covariance):
    why_not = "it rests on a single row, whose residual is zero by construction. " + ONE_WAY
    if_one_cluster = ONE_WAY
    if_negative = 'Use psd=True for a conservative one, or cov_type="cr3"'

    def estimate(self) -> Array:
        sums = asked_for(self.moments.two_way)
        values, axes = np.linalg.eigh(sums.dominant)
        self.doubtful = axes.swapaxes(1, 2)[values > 1 - SATURATION]
        self.unseen, self.dominant = sums.fitted_rows, sums.dominant
        first, second, both = sums.scores
        return first + second - both


class TwoWayStata(TwoWaySandwich):
    def estimate(self) -> Array:
        return stata_factor(self.moments) * super().estimate()


class TwoWayJackknife(Covariance):
    """MacKinnon, Nielsen and Webb's: a test takes the largest of this and each one-way variance."""

    why_not = "without one of the clusters it cannot be estimated. " + ONE_WAY

    def estimate(self) -> Array:
        sums = asked_for(self.moments.two_way)
        factors = (sums.counts - 1) / sums.counts
        first, second, both = asked_for(sums.changes) * factors[:, None, None, None]
        self.unseen, self.rivals = asked_for(sums.unseen), (first, second)
        return first + second - both
