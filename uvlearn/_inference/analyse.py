"""Choosing methods, and reading the data once for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._covariance import METHODS, Covariance
from .._exceptions import check_option
from .._inputs import Data
from .._moments import Design, FirstRead, Moments, Need, first_read, second_read
from .dof import RANDOM_EFFECTS_RULES, RULES, fit_reference
from .estimates import Inference

POOLED_WARNING = (
    'cov_type="{}" cannot tell the cluster effect from the noise here, because the clusters have '
    "fixed effects or single rows. It then takes the errors to be uncorrelated, which overstates "
    'significance where they are not. Use cov_type="panel" with time=, or "cr2".'
)


@dataclass(frozen=True)
class Choice:
    """A covariance estimator and a d.f. rule. Either may still be "auto"."""

    cov_type: str
    dof: str

    def check(self, data: Data) -> None:
        """Refuse what can be refused before any pass over the rows."""
        check_option("cov_type", self.cov_type, ["auto", *METHODS])
        check_option("dof", self.dof, ["auto", *RULES])
        cov_type = "panel" if self.cov_type == "auto" and data.has_time else self.cov_type
        if cov_type == "auto" or not data.has_groups:
            return
        if Need.PANEL not in METHODS[cov_type].needs:
            return
        if not data.has_time:
            raise ValueError(f'cov_type="{cov_type}" needs time=, the wave of each row.')
        if self.dof in RANDOM_EFFECTS_RULES:
            valid = ", ".join(repr(rule) for rule in RULES if rule not in RANDOM_EFFECTS_RULES)
            raise ValueError(
                f'cov_type="{cov_type}" does not support dof="{self.dof}", which rests on '
                f"random cluster effects. Use one of {valid}."
            )

    def resolve(self, design: Design, has_time: bool) -> "Choice":
        cov_type = self.cov_type
        if cov_type == "auto":
            cov_type = "panel" if has_time else "uv1" if design.identifies_tau else "cr2"
        return Choice(cov_type, METHODS[cov_type].default_dof if self.dof == "auto" else self.dof)

    def cautions(self, design: Design) -> list[str]:
        pooled = self.cov_type in ("uv1", "uv2") and not design.identifies_tau
        return [POOLED_WARNING.format(self.cov_type)] if pooled and design.residual_dof else []


def _has_inference(design: Design) -> bool:
    return design.rank > 0 and design.residual_dof > 0


def read_moments(
    data: Data, fit_intercept: bool, choice: Choice, extra: Need = Need.NOTHING
) -> tuple[Moments, Choice]:
    """The moments that one choice needs, and that choice with "auto" settled."""
    choice.check(data)
    if data.has_groups and choice.cov_type in METHODS:
        METHODS[choice.cov_type].check_features(len(data.names.features))
    first = first_read(data, fit_intercept)
    choice = choice.resolve(first.design, data.has_time)
    if data.has_groups:
        METHODS[choice.cov_type].check_read(first)
    return finish_moments(data, first, [choice], extra), choice


def finish_moments(
    data: Data, first: FirstRead, choices: Sequence[Choice], extra: Need = Need.NOTHING
) -> Moments:
    needs = extra if first.design.rank else Need.NOTHING
    if data.has_groups and _has_inference(first.design):
        for choice in choices:
            needs |= METHODS[choice.cov_type].needs
            if choice.dof == "rv1":
                needs |= Need.FOURTH
    return second_read(data, first, needs)


def infer(
    moments: Moments, choices: Sequence[Choice], psd: bool, n_threads: int | None
) -> list[Inference]:
    """Choices that differ only in their d.f. share one covariance estimate."""
    possible = _has_inference(moments.design)
    covariances = {
        name: (METHODS[name].build if possible else Covariance)(moments, n_threads)
        for name in {choice.cov_type for choice in choices}
    }
    return [
        Inference(
            METHODS[choice.cov_type].label,
            covariances[choice.cov_type],
            fit_reference(
                "rv0" if choice.dof in RANDOM_EFFECTS_RULES and not possible else choice.dof,
                moments,
            ),
            psd,
        )
        for choice in choices
    ]
