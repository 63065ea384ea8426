"""The plug-in interface through which maketables reads a fitted model."""

from typing import Any, ClassVar

from .._kernels.inference import Problem
from .fitted import Fitted


class TablePlugin:
    __maketables_stat_labels__: ClassVar = {
        "n_clusters": "Clusters",
        "se_type": "Standard errors",
        "r2_within": "Within R²",
        "r2_uncentred": "Uncentred R²",
    }

    def _clustered(self) -> Fitted:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> Any:
        fitted = self._clustered()
        if len(fitted.names.outcomes) > 1:
            raise AttributeError("A table takes one outcome per model. Fit each on its own.")
        frame = fitted.shown_tests().to_frame()
        frame.index = frame.index.get_level_values("term")
        frame.columns = ["b", "se", "t", "df", "p", "ci95l", "ci95u"]
        # A dropped column has no estimate to publish.
        return frame[fitted.shown.problems[0] < Problem.COLLINEAR]

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(_statistics(self._clustered()))

    @property
    def __maketables_depvar__(self) -> str:
        return self._clustered().names.outcomes[0]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._clustered().effect_names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        fitted = self._clustered()
        groups = "+".join(fitted.names.groups) or None
        return {"vcov_type": fitted.inference.method, "clustervar": groups}

    def __maketables_stat__(self, key: str) -> Any:
        return _statistics(self._clustered()).get(key)


def _statistics(fitted: Fitted) -> dict[str, Any]:
    moments = fitted.moments
    found: dict[str, Any] = {"N": moments.n_rows}
    if moments.two_way is not None:
        found["n_clusters"] = " and ".join(f"{count:,}" for count in moments.two_way.counts[:2])
    elif fitted.is_clustered:
        found["n_clusters"] = fitted.n_clusters
    found["se_type"] = fitted.inference.method
    r_squared = float(fitted.r_squared()[0])
    if moments.effects is None:
        return found | {"r2" if moments.fit.has_intercept else "r2_uncentred": r_squared}
    if moments.effects.labels:
        found["r2"] = float(fitted.overall_r_squared()[0])
    return found | {"r2_within": r_squared}
