"""The estimators by name: what each needs, assumes and can take."""

from collections.abc import Callable
from dataclasses import dataclass

from .._engines.given import Given
from .._moments.second_read import Need
from . import blend, hc, panel, pooled, sandwich, two_way, uv1, uv2, uv3
from .base import Covariance

Build = Callable[[Given], Covariance]


@dataclass(frozen=True)
class Method:
    label: str
    build: Build
    needs: Need
    default_dof: str
    assumption: str
    clustered: bool = True
    two_way: Build | None = None
    # Whether it takes crossed effects without their dummies, and sampling weights.
    general: bool = True
    needs_leverages: bool = True
    # Each refuses a problem that is too large, as early as its size is known.
    check_features: Callable[[int], None] = lambda n_features: None
    check_size: Callable[[int, int], None] = lambda rank, n_clusters: None


def _blend(given: Given) -> Covariance:
    one_wave = given.compressed.z_is_all and given.compressed.waves is None
    return blend.OneWaveBlend(given) if one_wave else pooled.Blend(given)


def _uv1(given: Given) -> Covariance:
    plain = given.moments.compressed is None or given.compressed.z_is_all
    return uv1.UV1(given) if plain else pooled.PooledEffects(given)


_BLEND = (
    "Assumes independent clusters. What a cluster's own residuals cannot show is borrowed from "
    "the others."
)
_COMMON = "Assumes one error variance and one within-cluster correlation, shared by all clusters."
_SPECIFIC = "Assumes equal variances and correlations within a cluster; clusters may differ."
_PANEL = "Assumes independent units that share one covariance matrix over the waves."
_FREE = "Assumes only that clusters are independent."
_ROWS = "Assumes only that rows are independent."
_SMALL = " Too small unless clusters are many and alike."
_LARGE = " Errs on the large side."
_SCORES = Need.COMPRESSED | Need.FITTED_ROWS

METHODS = {
    "blend": Method("Blend", _blend, Need.COMPRESSED | Need.WAVES, "fitted", _BLEND),
    "uv1": Method("UV1", _uv1, Need.NOTHING, "rv1", _COMMON),
    "uv2": Method(
        "UV2",
        uv2.UV2,
        Need.COMPRESSED,
        "rv1",
        _SPECIFIC,
        general=False,
        check_size=uv2.check_size,
    ),
    "uv3": Method(
        "UV3",
        uv3.UV3,
        Need.COMPRESSED,
        "rv1",
        _FREE,
        general=False,
        check_features=uv3.check_features,
    ),
    "panel": Method("Panel", panel.PanelStructure, Need.PANEL, "rv0", _PANEL, general=False),
    "cr0": Method(
        "CR0",
        sandwich.LiangZeger,
        _SCORES,
        "clusters",
        _FREE + _SMALL,
        two_way=two_way.TwoWaySandwich,
        needs_leverages=False,
    ),
    "cr1": Method(
        "CR1",
        sandwich.Stata,
        _SCORES,
        "clusters",
        _FREE + _SMALL,
        two_way=two_way.TwoWayStata,
        needs_leverages=False,
    ),
    "cr2": Method("CR2", sandwich.BellMcCaffrey, Need.COMPRESSED, "ik", _FREE),
    "cr3": Method(
        "CR3",
        sandwich.Jackknife,
        Need.COMPRESSED | Need.JACKKNIFE,
        "rv0",
        _FREE + _LARGE,
        two_way=two_way.TwoWayJackknife,
    ),
    "hc0": Method(
        "HC0", hc.White, Need.HC0, "residual", _ROWS, clustered=False, needs_leverages=False
    ),
    "hc1": Method(
        "HC1", hc.Hinkley, Need.HC0, "residual", _ROWS, clustered=False, needs_leverages=False
    ),
    "hc2": Method("HC2", hc.HornHornDuncan, Need.HC2, "rv0", _ROWS, clustered=False),
    "hc3": Method("HC3", hc.RowJackknife, Need.HC3, "residual", _ROWS + _LARGE, clustered=False),
    "plugin1": Method(
        "Plug-in 1",
        uv1.PlugIn1,
        Need.NOTHING,
        "clusters",
        _COMMON + _SMALL,
        general=False,
    ),
    "plugin2": Method(
        "Plug-in 2",
        uv2.PlugIn2,
        _SCORES,
        "clusters",
        _SPECIFIC + _SMALL,
        general=False,
    ),
    "plugin_panel": Method(
        "Plug-in panel",
        panel.PlugInPanel,
        Need.PANEL | Need.PLUG_IN_PANEL,
        "clusters",
        _PANEL + _SMALL,
        general=False,
    ),
}
