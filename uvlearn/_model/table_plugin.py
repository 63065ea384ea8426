"""The plug-in interface through which maketables reads a fitted model."""

from typing import Any, ClassVar

from .fitted import Fitted


class TablePlugin:
    __maketables_stat_labels__: ClassVar = {
        "n_clusters": "Clusters",
        "se_type": "Standard errors",
        "r2_within": "Within R²",
    }

    def _clustered(self) -> Fitted:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> Any:
        fitted = self._clustered()
        if len(fitted.names.outcomes) > 1:
            raise AttributeError("A table takes one outcome per model. Fit each on its own.")
        frame = fitted.t_test(None, 0, "two-sided").to_frame()
        frame.index = frame.index.get_level_values("term")
        frame.columns = ["b", "se", "t", "df", "p", "ci95l", "ci95u"]
        # A dropped column has no estimate to publish.
        return frame[fitted.moments.fit.kept[: len(frame)]]

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        absorbs = self._clustered().moments.design.absorbs
        return ["N", "n_clusters", "se_type", "r2_within" if absorbs else "r2"]

    @property
    def __maketables_depvar__(self) -> str:
        return self._clustered().names.outcomes[0]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return self._clustered().names.absorb

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        fitted = self._clustered()
        return {"vcov_type": fitted.inference.method, "clustervar": fitted.names.groups}

    def __maketables_stat__(self, key: str) -> Any:
        fitted = self._clustered()
        design = fitted.moments.design
        return {
            "N": int(design.rows.sum()),
            "n_clusters": design.n_clusters,
            "r2_within" if design.absorbs else "r2": float(fitted.r_squared()[0]),
            "se_type": fitted.inference.method,
        }.get(key)
