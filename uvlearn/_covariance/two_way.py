"""Two clusterings G and H, with intersections I: V_G + V_H − V_I."""

import numpy as np
from scipy import special

from .._linalg.tolerances import SATURATION
from .._typing import Array, asked_for
from .._wording import list_names
from .base import Covariance, Found
from .sandwich import stata_factor

# Scores cancel by construction where they are below this share of the intersections', and are
# also that small by chance less often than this.
CANCELLED_SHARE = 0.1
CANCELLED_CHANCE = 1e-4


class TwoClusterings(Covariance):
    @property
    def if_one_cluster(self) -> str:
        counts = asked_for(self.moments.two_way).counts
        coarser, finer = (self.given.names.groups[j] for j in np.argsort(counts[:2]))
        if counts[2] == counts[:2].max():
            return (
                f"The clusters of {finer!r} are nested in those of {coarser!r}, so cluster by "
                f"{coarser!r} alone, with the default cov_type"
            )
        return (
            f"Cluster by whichever of {finer!r} and {coarser!r} names the units, with the default "
            "cov_type, and pass the other as time="
        )


class TwoWaySandwich(TwoClusterings):
    why_not = "it rests on a single row, whose residual is zero by construction. {remedy}"

    def estimate(self) -> Found:
        sums = asked_for(self.moments.two_way)
        values, axes = np.linalg.eigh(sums.dominant)
        first, second, both = sums.scores
        return Found(
            self.correction() * (first + second - both),
            unseen=sums.fitted_rows,
            doubtful=axes.swapaxes(1, 2)[values > 1 - SATURATION],
            dominant=sums.dominant,
        )

    def correction(self) -> float:
        return 1

    def doubts(self, names: list[str], contrasts: Array) -> list[str]:
        """With a dummy for each period, the periods' scores are zero, and V_I is taken off V_G."""
        sums = asked_for(self.moments.two_way)
        groups = self.given.names.groups
        variances = ((contrasts @ sums.scores.sum(axis=1)) * contrasts).sum(axis=2)
        found = []
        for blind, other in (0, 1), (1, 0):
            count = sums.informative[blind]
            by_chance = special.chdtri(count - 1, 1 - CANCELLED_CHANCE) / count
            (cancel,) = np.nonzero(
                variances[blind] < min(CANCELLED_SHARE, by_chance) * variances[2]
            )
            if len(cancel):
                found.append(
                    f"The two-way standard error of {list_names([names[j] for j in cancel])} is "
                    f"likely far too small: the residuals cancel within each {groups[blind]!r}, as "
                    f"they do where each has a dummy of its own. Cluster by {groups[other]!r} "
                    f"alone, with the default cov_type and time={groups[blind]!r}."
                )
        return found


class TwoWayStata(TwoWaySandwich):
    def correction(self) -> float:
        return stata_factor(self.moments)


class TwoWayJackknife(TwoClusterings):
    """MacKinnon, Nielsen and Webb's: a test takes the largest of this and each one-way variance."""

    why_not = "without one of the clusters it cannot be estimated. {remedy}"

    @property
    def n_clusters(self) -> int:
        return int(asked_for(self.moments.two_way).informative.min())

    def estimate(self) -> Found:
        sums = asked_for(self.moments.two_way)
        factors = (sums.informative - 1) / sums.informative
        first, second, both = asked_for(sums.changes) * factors[:, None, None, None]
        return Found(first + second - both, unseen=sums.unseen, rivals=(first, second))
