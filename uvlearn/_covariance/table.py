"""The estimators by name: what each needs, assumes and can take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .._engines.given import Given
from .._moments.second_read import Need
from .._routes import Engine, Route
from . import blend, hc, panel, sandwich, scaled_blend, two_way, uv1, uv2, uv3
from .base import Covariance

Build = Callable[[Given, Route], Covariance]


@dataclass(frozen=True)
class Method:
    """Every default is the safe one. What a method does not declare is refused, or is done by a
    route that is right for any method.

    Without `Engine.OPERATORS`, crossed effects become columns of Z and sampling weights are
    refused. Without `Engine.TWO_WAY`, so are two clusterings.
    """

    label: str
    builds: dict[Engine, Build]
    needs: Need
    default_dof: str
    assumption: str
    # Without it, the method is refused where absorb has too many levels for leverages.
    needs_leverages: bool = True
    # Whether it takes any nested effects as swept. If not, all but one factor's become columns.
    sweeps_all_nested: bool = False
    # Whether each cluster's Gram matrix is all that it needs of the rows, where there are no waves.
    takes_grams: bool = False
    # Whether it solves for a structure of the errors, which very unequal weights make inexact.
    pools: bool = False
    # Each refuses a problem that is too large, as early as its size is known.
    check_features: Callable[[int], None] = lambda n_features: None
    check_size: Callable[[int, int], None] = lambda rank, n_clusters: None

    @property
    def clustered(self) -> bool:
        return Engine.SINGLE_ROWS not in self.builds

    @property
    def is_general(self) -> bool:
        """Whether it takes crossed effects without their dummies, and sampling weights."""
        return Engine.OPERATORS in self.builds or not self.clustered


_BLEND = (
    "Assumes independent clusters. What a cluster's own residuals cannot show is borrowed from "
    "the others."
)
_SCALED = (
    "Assumes independent clusters. What a cluster's own residuals cannot show is borrowed from "
    "the others, and scaled to its own noise."
)
_COMMON = "Assumes one error variance and one within-cluster correlation, shared by all clusters."
_SPECIFIC = "Assumes equal variances and correlations within a cluster; clusters may differ."
_PANEL = "Assumes independent units that share one covariance matrix over the waves."
_FREE = "Assumes only that clusters are independent."
_ROWS = "Assumes only that rows are independent."
_SMALL = " Too small unless clusters are many and alike."
_LARGE = " Errs on the large side."
_SCORES = Need.COMPRESSED | Need.FITTED_ROWS


def _sandwiches(kind: sandwich.Kind) -> dict[Engine, Build]:
    return {
        Engine.ONE_WAVE: partial(sandwich.EigenrowSandwich, kind=kind),
        Engine.OPERATORS: partial(sandwich.OperatorSandwich, kind=kind),
    }


def _robust(label: str, build: Build, needs: Need, dof: str, remark: str = "") -> Method:
    builds = {Engine.SINGLE_ROWS: build}
    return Method(label, builds, needs, dof, _ROWS + remark, needs_leverages=needs != Need.HC0)


METHODS = {
    "blend": Method(
        label="Blend",
        pools=True,
        builds={Engine.ONE_WAVE: blend.OneWaveBlend, Engine.OPERATORS: blend.Blend},
        needs=Need.COMPRESSED | Need.WAVES,
        default_dof="fitted",
        assumption=_BLEND,
        takes_grams=True,
        sweeps_all_nested=True,
    ),
    "scaled_blend": Method(
        label="Scaled blend",
        pools=True,
        builds={Engine.OPERATORS: scaled_blend.ScaledBlend},
        needs=Need.COMPRESSED | Need.WAVES | Need.DISTINCT,
        default_dof="fitted",
        assumption=_SCALED,
        sweeps_all_nested=True,
    ),
    "uv1": Method(
        label="UV1",
        pools=True,
        builds={Engine.CLUSTER_SUMS: uv1.UV1, Engine.OPERATORS: uv1.GeneralUV1},
        needs=Need.NOTHING,
        default_dof="rv1",
        assumption=_COMMON,
        sweeps_all_nested=True,
    ),
    "uv2": Method(
        label="UV2",
        pools=True,
        builds={Engine.ONE_WAVE: uv2.UV2},
        needs=Need.COMPRESSED,
        default_dof="rv1",
        assumption=_SPECIFIC,
        sweeps_all_nested=True,
        check_size=uv2.check_size,
    ),
    "uv3": Method(
        label="UV3",
        pools=True,
        builds={Engine.ONE_WAVE: uv3.UV3},
        needs=Need.COMPRESSED,
        default_dof="rv1",
        assumption=_FREE,
        sweeps_all_nested=True,
        check_features=uv3.check_features,
    ),
    "panel": Method(
        label="Panel",
        pools=True,
        builds={Engine.PANEL_SUMS: panel.PanelStructure},
        needs=Need.PANEL,
        default_dof="rv0",
        assumption=_PANEL,
    ),
    "cr0": Method(
        label="CR0",
        builds={**_sandwiches(sandwich.CR0), Engine.TWO_WAY: two_way.TwoWaySandwich},
        needs=_SCORES,
        default_dof="clusters",
        assumption=_FREE + _SMALL,
        needs_leverages=False,
        sweeps_all_nested=True,
    ),
    "cr1": Method(
        label="CR1",
        builds={**_sandwiches(sandwich.CR1), Engine.TWO_WAY: two_way.TwoWayStata},
        needs=_SCORES,
        default_dof="clusters",
        assumption=_FREE + _SMALL,
        needs_leverages=False,
        sweeps_all_nested=True,
    ),
    "cr2": Method(
        label="CR2",
        builds=_sandwiches(sandwich.CR2),
        needs=Need.COMPRESSED,
        default_dof="ik",
        takes_grams=True,
        assumption=_FREE,
        sweeps_all_nested=True,
    ),
    "cr3": Method(
        label="CR3",
        builds={**_sandwiches(sandwich.CR3), Engine.TWO_WAY: two_way.TwoWayJackknife},
        needs=Need.COMPRESSED | Need.JACKKNIFE,
        default_dof="rv0",
        assumption=_FREE + _LARGE,
        takes_grams=True,
        sweeps_all_nested=True,
    ),
    "hc0": _robust("HC0", hc.White, Need.HC0, "residual"),
    "hc1": _robust("HC1", hc.Hinkley, Need.HC0, "residual"),
    "hc2": _robust("HC2", hc.HornHornDuncan, Need.HC2, "rv0"),
    "hc3": _robust("HC3", hc.RowJackknife, Need.HC3, "residual", _LARGE),
    "classical": Method(
        label="Classical",
        builds={Engine.SINGLE_ROWS: hc.Classical},
        needs=Need.HC0,
        default_dof="residual",
        assumption="Assumes that rows are independent and have one variance.",
        needs_leverages=False,
    ),
    "plugin1": Method(
        label="Plug-in 1",
        builds={Engine.CLUSTER_SUMS: uv1.PlugIn1},
        needs=Need.NOTHING,
        default_dof="clusters",
        assumption=_COMMON + _SMALL,
    ),
    "plugin2": Method(
        label="Plug-in 2",
        builds={Engine.ONE_WAVE: uv2.PlugIn2},
        needs=_SCORES,
        default_dof="clusters",
        assumption=_SPECIFIC + _SMALL,
    ),
    "plugin_panel": Method(
        label="Plug-in panel",
        builds={Engine.PANEL_SUMS: panel.PlugInPanel},
        needs=Need.PANEL | Need.PLUG_IN_PANEL,
        default_dof="clusters",
        assumption=_PANEL + _SMALL,
    ),
}
