"""The plug-in interface through which maketables reads a fitted model."""

from typing import Any, ClassVar

from .._kernels.inference import Flaw
from .._model.model import Model
from .._model.statistics import look_up_statistic, table_statistics
from .._results.tests import TTestResult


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
        "model": "Model",
        "exposure": "Exposure",
        "deviance_explained": "Deviance explained",
        "comparison": "Compared with",
        "anticipation": "Anticipation",
        "subgroups": "Subgroups",
        "time": "Waves",
        "psd": "Covariance made positive",
        "instruments": "Instruments",
        "first_stage_f": "First-stage F",
        "effective_f": "Effective F",
        "conditional_f": "Conditional F",
        "overidentification": "Overidentification p",
        "endogeneity": "Endogeneity p",
        "anderson_rubin": "Anderson-Rubin 95% set",
    }

    def _tested(self) -> Model:
        raise NotImplementedError

    @property
    def _outcome(self) -> int:
        if len(self._tested().fitted.names.outcomes) > 1:
            raise AttributeError("For a column for each outcome, use uvlearn.regression_table.")
        return 0

    def _table_statistics(self, outcome: int) -> tuple[dict[str, Any], list[str]]:
        """All that a table can show, and those that it does by default."""
        model = self._tested()
        described = model.specification.describe(model.fitted, 0.95)
        return table_statistics(model.fitted, described, outcome)

    def _table_coefficients(self, outcome: int) -> Any:
        fitted = self._tested().fitted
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
        return self._tested().fitted.names.outcomes[self._outcome]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._effect_rows) or None

    @property
    def _effect_rows(self) -> list[str]:
        """A factor with slopes has a row for its intercepts too."""
        fitted = self._tested().fitted
        return list(dict.fromkeys(fitted.names.absorb + fitted.effect_names))

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        fitted = self._tested().fitted
        groups = "+".join(fitted.names.groups) or None
        return {"vcov_type": fitted.inference.method, "clustervar": groups}

    def __maketables_stat__(self, key: str) -> Any:
        return look_up_statistic(self._table_statistics(self._outcome)[0], key)


def coefficient_frame(tests: TTestResult, outcome: int) -> Any:
    """With maketables' names for the columns."""
    count = len(tests.names)
    frame = tests.to_frame().iloc[outcome * count : (outcome + 1) * count]
    frame.index = frame.index.get_level_values("term")
    frame = frame.drop(columns="value", errors="ignore")
    frame.columns = ["b", "se", "t", "df", "p", "ci95l", "ci95u"]
    return frame
