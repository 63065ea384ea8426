"""The plug-in interface through which maketables reads a fitted model."""

from typing import Any, ClassVar

import numpy as np

from .._kernels.inference import Flaw
from .._results.tests import TTestResult
from .fitted import Fitted


class TablePlugin:
    __maketables_stat_labels__: ClassVar = {
        "n_clusters": "Clusters",
        "clustered_by": "Clustered by",
        "weights": "Weights",
        "se_type": "Standard errors",
        "r2_within": "Within R²",
        "r2_uncentred": "Uncentred R²",
        "y_mean": "Mean of outcome",
        "df_resid": "Residual d.f.",
        "comparison": "Compared with",
        "first_stage_f": "First-stage F",
        "effective_f": "Effective F",
        "anderson_rubin": "Anderson-Rubin 95% set",
    }

    def _clustered(self) -> Fitted:
        raise NotImplementedError

    def _further_table(self, outcome: int) -> dict[str, Any]:
        """A subclass's rows for the foot of a table."""
        return {}

    @property
    def _outcome(self) -> int:
        if len(self._clustered().names.outcomes) > 1:
            raise AttributeError("For a column for each outcome, use uvlearn.regression_table.")
        return 0

    def _table_statistics(self, outcome: int) -> tuple[dict[str, Any], list[str]]:
        """All that a table can show, and those that it does by default."""
        fitted = self._clustered()
        usual = _usual_statistics(fitted, outcome) | self._further_table(outcome)
        shown = [key for key in usual if key != "effective_f"]
        return usual | _further_statistics(fitted, outcome), shown

    def _table_coefficients(self, outcome: int) -> Any:
        fitted = self._clustered()
        frame = coefficient_frame(fitted.shown_tests(), outcome)
        # A dropped column has no estimate to publish.
        return frame[fitted.shown.problems[outcome] < Flaw.COLLINEAR]

    @property
    def __maketables_coef_table__(self) -> Any:
        return self._table_coefficients(self._outcome)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return self._table_statistics(self._outcome)[1]

    @property
    def __maketables_depvar__(self) -> str:
        return self._clustered().names.outcomes[self._outcome]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._effect_rows) or None

    @property
    def _effect_rows(self) -> list[str]:
        """A factor with slopes has a row for its intercepts too."""
        fitted = self._clustered()
        return list(dict.fromkeys(fitted.names.absorb + fitted.effect_names))

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        fitted = self._clustered()
        groups = "+".join(fitted.names.groups) or None
        return {"vcov_type": fitted.inference.method, "clustervar": groups}

    def __maketables_stat__(self, key: str) -> Any:
        return self._table_statistics(self._outcome)[0].get(key)


def coefficient_frame(tests: TTestResult, outcome: int) -> Any:
    """With maketables' names for the columns."""
    count = len(tests.names)
    frame = tests.to_frame().iloc[outcome * count : (outcome + 1) * count]
    frame.index = frame.index.get_level_values("term")
    frame.columns = ["b", "se", "t", "df", "p", "ci95l", "ci95u"]
    return frame


def _usual_statistics(fitted: Fitted, outcome: int) -> dict[str, Any]:
    moments = fitted.moments
    names = fitted.names
    found: dict[str, Any] = {"N": moments.n_rows}
    if moments.two_way is not None:
        found["n_clusters"] = " and ".join(f"{count:,}" for count in moments.two_way.counts[:2])
    elif fitted.is_clustered:
        found["n_clusters"] = fitted.n_clusters
    if names.groups not in ([], ["groups"]):
        found["clustered_by"] = " and ".join(names.groups)
    if names.weights is not None:
        found["weights"] = fitted.describe_weights()
    found["se_type"] = fitted.inference.method
    r_squared = float(fitted.r_squared()[outcome])
    if moments.effects is None:
        return found | {"r2" if moments.fit.has_intercept else "r2_uncentred": r_squared}
    if moments.effects.labels:
        found["r2"] = float(fitted.overall_r_squared()[outcome])
    return found | {"r2_within": r_squared}


def _further_statistics(fitted: Fitted, outcome: int) -> dict[str, Any]:
    """The adjustments count every fixed effect. An early format lacks some of these."""
    moments = fitted.moments
    n_free = moments.design.residual_dof
    found = {"y_mean": float(moments.fit.outcome_mean[outcome]), "df_resid": n_free}

    def adjust(r_squared: float, n_fitted: int) -> float:
        return float(1 - (1 - r_squared) * (moments.n_rows - n_fitted) / (n_free or np.nan))

    has_mean = moments.fit.has_intercept or moments.effects is not None
    found["adj_r2"] = adjust(fitted.overall_r_squared()[outcome], int(has_mean))
    if moments.effects is not None:
        found["adj_r2_within"] = adjust(fitted.r_squared()[outcome], moments.effects.rank)
    return {key: value for key, value in found.items() if not np.isnan(value)}
