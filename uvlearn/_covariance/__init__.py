"""From moments to covariance: one module per family of estimators, and their table."""

from collections.abc import Callable
from dataclasses import dataclass

from .._moments import Design, FirstRead, Moments, Need
from .._moments.panel import check_panel
from . import cluster_effects, common_effects, linear, sandwich, unrestricted
from .base import Covariance

__all__ = ["METHODS", "Covariance", "Method"]


@dataclass(frozen=True)
class Method:
    label: str
    build: Callable[[Moments, int | None], Covariance]
    needs: Need
    default_dof: str
    assumption: str
    # Each refuses a problem that is too large, as early as its size is known.
    check_features: Callable[[int], None] = lambda n_features: None
    check_design: Callable[[Design], None] = lambda design: None

    def check_read(self, first: FirstRead) -> None:
        """Refuse all that the first read shows to be out of reach."""
        self.check_features(len(first.fit.kept) - 1)
        self.check_design(first.design)
        if Need.PANEL in self.needs and first.waves is not None:
            check_panel(len(first.waves), first.design.rank, first.straddles)


_COMMON = "Assumes one error variance and one within-cluster correlation, shared by all clusters."
_SPECIFIC = "Assumes equal variances and correlations within a cluster; clusters may differ."
_PANEL = "Assumes independent units that share one covariance matrix over the waves."
_FREE = "Assumes only that clusters are independent."
_SMALL = " Too small unless clusters are many and alike."

METHODS = {
    "uv1": Method("UV1", common_effects.CommonEffects, Need.NOTHING, "rv1", _COMMON),
    "uv2": Method(
        "UV2",
        cluster_effects.ClusterEffects,
        Need.FACTORS,
        "rv1",
        _SPECIFIC,
        check_design=cluster_effects.check_size,
    ),
    "uv3": Method(
        "UV3",
        unrestricted.Unrestricted,
        Need.FACTORS,
        "rv1",
        _FREE,
        check_features=unrestricted.check_features,
    ),
    "panel": Method("Panel", linear.PanelStructure, Need.PANEL, "rv0", _PANEL),
    "cr0": Method("CR0", sandwich.LiangZeger, Need.FACTORS, "clusters", _FREE + _SMALL),
    "cr1": Method("CR1", sandwich.Stata, Need.FACTORS, "clusters", _FREE + _SMALL),
    "cr2": Method("CR2", sandwich.BellMcCaffrey, Need.FACTORS, "ik", _FREE),
    "cr3": Method(
        "CR3", sandwich.Jackknife, Need.FACTORS, "rv0", _FREE + " Errs on the large side."
    ),
    "plugin1": Method(
        "Plug-in 1", common_effects.PlainCommonEffects, Need.NOTHING, "clusters", _COMMON + _SMALL
    ),
    "plugin2": Method(
        "Plug-in 2",
        cluster_effects.PlainClusterEffects,
        Need.FACTORS,
        "clusters",
        _SPECIFIC + _SMALL,
    ),
    "plugin_panel": Method(
        "Plug-in panel",
        linear.PlainPanelStructure,
        Need.PANEL | Need.PLAIN_PANEL,
        "clusters",
        _PANEL + _SMALL,
    ),
}
