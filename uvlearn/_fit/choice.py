"""Which estimator and which degrees of freedom, and what each must refuse."""

from dataclasses import dataclass

from .._covariance.blend import has_floor
from .._covariance.table import METHODS
from .._effects.layout import TOO_MANY_LEVELS, Layout
from .._exceptions import check_option
from .._inference.dof import FIXED_RULES, RANDOM_EFFECTS_RULES, RULES
from .._inputs import Data
from .._moments.panel import check_panel
from .._moments.second_read import Need
from .._regression.first_read import FirstRead
from .._regression.fit import Design
from .._routes import Engine
from .._wording import list_options

BLENDS = ("blend", "scaled_blend")
# What "auto" usually is, by whether there is a time.
DEFAULTS = {False: "blend", True: "scaled_blend"}
POOLED_WARNING = (
    'cov_type="{}" cannot tell the cluster effect from the noise here, because the clusters have '
    "fixed effects or single rows. It then takes the errors to be uncorrelated, which overstates "
    'significance where they are not. Use the default cov_type with time=, or "cr2".'
)


@dataclass(frozen=True)
class Choice:
    """A covariance estimator and a d.f. rule. Either may still be "auto"."""

    cov_type: str
    dof: str

    def check(self, data: Data) -> None:
        """Refuse what can be refused before any pass over the rows."""
        check_option("cov_type", self.cov_type, ("auto", *METHODS))
        check_option("dof", self.dof, ("auto", *RULES))
        if self.dof == "fitted" and self.cov_type not in ("auto", *BLENDS):
            raise ValueError(
                f'dof="fitted" goes with cov_type="blend" or "scaled_blend" only. For '
                f'"{self.cov_type}", leave dof="auto".'
            )
        if self.cov_type == "classical" and data.sampling:
            raise ValueError(
                'cov_type="classical" takes weights as precisions or frequencies. With '
                'weight_type="sampling", use "hc1".'
            )
        if not data.has_groups:
            return
        if data.two_way:
            return self._check_two_way()
        cov_type = self.cov_type
        if cov_type == "auto":
            cov_type = DEFAULTS[data.has_time]
        method = METHODS[cov_type]
        method.check_features(len(data.names.features))
        if data.sampling and not method.is_general:
            raise ValueError(
                f'cov_type="{cov_type}" takes weights as precisions only. With '
                'weight_type="sampling", use the default cov_type or "cr2".'
            )
        if Need.PANEL in method.needs and not data.has_time:
            raise ValueError(f'cov_type="{cov_type}" needs time=, the wave of each row.')
        uses_time = data.has_time and method.needs & (Need.PANEL | Need.WAVES)
        if uses_time and self.dof in RANDOM_EFFECTS_RULES:
            valid = ["fitted", "rv0"] if cov_type in BLENDS else ["rv0"]
            raise ValueError(
                f'With time, cov_type="{cov_type}" does not support dof="{self.dof}", which rests '
                f"on random cluster effects. Use one of {list_options([*valid, *FIXED_RULES])}."
            )

    def _check_two_way(self) -> None:
        method = METHODS["cr3" if self.cov_type == "auto" else self.cov_type]
        if method.clustered and Engine.TWO_WAY not in method.builds:
            able = [name for name, other in METHODS.items() if Engine.TWO_WAY in other.builds]
            raise ValueError(
                f'groups has two columns, but cov_type="{self.cov_type}" takes one clustering. '
                f"For two, use one of {list_options(able)}."
            )
        if method.clustered and self.dof not in ("auto", *FIXED_RULES):
            raise ValueError(
                f'dof="{self.dof}" takes one clustering. For two, use one of '
                f"{list_options(FIXED_RULES)}."
            )

    def check_layout(self, data: Data, layout: Layout | None) -> None:
        """Refuse, before any sweep, what needs leverages that are out of reach."""
        method = METHODS.get(self.cov_type)
        if layout is None or layout.is_exact(
            data.has_groups if method is None else method.clustered
        ):
            return
        if method is not None and method.needs_leverages:
            raise ValueError(
                f'cov_type="{self.cov_type}" is out of reach: {TOO_MANY_LEVELS}. Use "cr1" or '
                '"cr0" with groups, or "hc1" without.'
            )
        if self.dof not in ("auto", *FIXED_RULES):
            raise ValueError(
                f'dof="{self.dof}" is out of reach: {TOO_MANY_LEVELS}. Use one of '
                f"{list_options(FIXED_RULES)}."
            )

    def check_size(self, first: FirstRead, dummy_terms: tuple[int, ...]) -> None:
        """Refuse all that the first read shows to be too large."""
        method = METHODS[self.cov_type]
        rank = first.design.rank
        dummies = 0
        if first.layout is not None and dummy_terms:
            dummies = len(first.layout.independent_levels(dummy_terms))
        try:
            method.check_features(len(first.fit.kept) - 1 + dummies)
            method.check_size(rank + dummies, first.design.n_clusters)
            if Need.PANEL in method.needs and first.waves is not None:
                check_panel(len(first.waves), rank + dummies, False)
        except ValueError:
            if not dummies:
                raise
            raise ValueError(
                f'cov_type="{self.cov_type}" needs a column for each of {dummies:,} levels of '
                'fixed effects, and is then too large. Use the default, or "cr2".'
            ) from None
        if Need.PANEL in method.needs:
            check_panel(0, 0, first.straddles)

    def resolve(self, data: Data, first: FirstRead) -> "Choice":
        cov_type = _choose(data, first) if self.cov_type == "auto" else self.cov_type
        if self.dof == "auto" or (self.dof == "fitted" and cov_type not in BLENDS):
            return Choice(cov_type, default_dof(cov_type, data))
        return Choice(cov_type, self.dof)

    def cautions(self, design: Design) -> list[str]:
        pooled = self.cov_type in ("uv1", "uv2") and not design.identifies_tau
        return [POOLED_WARNING.format(self.cov_type)] if pooled and design.residual_dof else []


def _choose(data: Data, first: FirstRead) -> str:
    """What "auto" means. It looks at the design, and never at y."""
    exact = first.effects is None or first.effects.exact
    if not data.has_groups:
        return "hc2" if exact else "hc1"
    if not exact:
        return "cr1"
    if data.two_way:
        return "cr3"
    if data.has_time:
        return "scaled_blend"
    # Without waves, fixed effects or single rows leave no cluster effect to borrow.
    single_rows = data.sampling and first.design.rows.max() == 1
    design = first.design
    if single_rows or not design.identifies_tau:
        return "cr2"
    # In thin clusters the blend has no floor, and so often no answer.
    return "blend" if has_floor(design.n_rows, design.n_clusters) else "scaled_blend"


def default_dof(cov_type: str, data: Data) -> str:
    method = METHODS[cov_type]
    if data.two_way and method.clustered:
        return "clusters"
    if data.sampling and cov_type == "cr2":
        return "rv0"
    return method.default_dof
