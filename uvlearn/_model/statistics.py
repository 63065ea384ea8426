"""What a summary and the foot of a table say of a fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._typing import Array
from .fitted import Fitted

# By their keys in `model_stats`. One that takes long is a function, until it is asked for.
Statistics = dict[str, Any]
WITH_WAVES = ("blend", "scaled_blend", "panel", "plugin_panel")


@dataclass(frozen=True)
class Described:
    """The part that differs between kinds of model."""

    title: str
    within: Array  # (m,): the share of the outcome that is explained, within the effects
    overall: Array  # (m,)
    fit_lines: list[str]
    usual: list[Statistics]  # for each outcome, what a table shows by default
    optional: list[Statistics]  # and on request
    further_lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def describe_least_squares(fitted: Fitted) -> Described:
    moments = fitted.moments
    effects = moments.effects
    within = fitted.r_squared()
    overall = fitted.overall_r_squared()
    if effects is None:
        shares = {"r2" if moments.fit.has_intercept else "r2_uncentred": within}
    else:  # an early format lacks the first
        shares = ({"r2": overall} if effects.labels else {}) | {"r2_within": within}
    called = {"r2": "", "r2_uncentred": "Uncentred ", "r2_within": "Within "}
    lines = [f"{called[key]}R-squared: {list_shares(values)}" for key, values in shares.items()]

    def adjusted(share: Array, n_fitted: int) -> Array:
        """It counts every fixed effect."""
        n_free = moments.design.residual_dof or np.nan
        return 1 - (1 - share) * (moments.n_rows - n_fitted) / n_free

    optional = {
        "y_mean": moments.fit.outcome_mean,
        "adj_r2": adjusted(overall, int(moments.fit.has_intercept or effects is not None)),
    }
    if effects is not None:
        optional["adj_r2_within"] = adjusted(within, effects.rank)
    return Described("Least squares", within, overall, lines, _split(shares), _split(optional))


def _split(values: dict[str, Array]) -> list[Statistics]:
    """For each outcome, those that it has."""
    return [
        {key: float(value) for key, value in zip(values, row, strict=True) if not np.isnan(value)}
        for row in zip(*values.values(), strict=True)
    ]


def list_shares(values: Array) -> str:
    shown = [f"{value:.4f}" for value in np.asarray(values)[:8]]
    return ", ".join([*shown, "..."] if len(values) > 8 else shown)


def table_statistics(
    fitted: Fitted, described: Described, outcome: int
) -> tuple[Statistics, list[str]]:
    """All that a table can show, and the keys that it does by default."""
    moments = fitted.moments
    names = fitted.names
    usual: Statistics = {"N": moments.n_rows}
    if moments.two_way is not None:
        usual["n_clusters"] = " and ".join(f"{count:,}" for count in moments.two_way.counts[:2])
    elif fitted.is_clustered:
        usual["n_clusters"] = fitted.n_clusters
    if names.groups not in ([], ["groups"]):
        usual["clustered_by"] = " and ".join(names.groups)
    if names.weights is not None:
        usual["weights"] = fitted.describe_weights()
    usual["se_type"] = fitted.inference.method
    usual |= described.usual[outcome]
    optional = described.optional[outcome] | {"df_resid": moments.design.residual_dof}
    optional["psd"] = "yes" if fitted.psd else None
    if fitted.choice.cov_type in WITH_WAVES:
        optional["time"] = names.time
    return usual | optional, list(usual)


def look_up_statistic(statistics: Statistics, key: str) -> Any:
    found = statistics.get(key)
    return found() if callable(found) else found
