"""A fitted model as plain arrays and values.

The tables below are the format: each stored key, with the attribute that holds it. To change a key
or add one, raise FORMAT and bring the older states up to date in `migrations.py`.
"""

from typing import Any

import numpy as np

from .._effects.fitted import Effects
from .._effects.nested import FurtherTerms
from .._fit.choice import Choice
from .._inputs import Names
from .._inputs.plain import plain_label, plain_labels
from .._inputs.slopes import SlopeBasis
from .._moments.sums import (
    CompressedRows,
    LevelCoefficients,
    Moments,
    Panel,
    Residuals,
    RowSums,
    TwoWay,
)
from .._regression.fit import Design, Fit
from .fitted import Fitted

FORMAT = 5

# fmt: off
KEYS: dict[type, dict[str, str]] = {
    Fitted: {
        "moments": "moments", "choice": "choice", "names": "names", "psd": "psd",
        "gives_tests": "gives_tests", "n_threads": "n_threads", "n_missing": "n_missing",
    },
    Choice: {"cov_type": "cov_type", "dof": "dof"},
    Names: {
        "features": "features", "outcomes": "outcomes", "many_outcomes": "many_outcomes",
        "groups": "groups", "absorb": "absorb", "terms": "terms", "time": "time",
        "weights": "weights", "weight_type": "weight_type", "from_formula": "from_formula",
        "cautions": "cautions", "remarks": "remarks", "aliases": "aliases", "shown": "shown",
    },
    Moments: {
        "fit": "fit", "design": "design", "residuals": "residuals", "effects": "effects",
        "cells": "compressed", "panel": "panel", "two_way": "two_way", "row_sums": "rows",
        "continuous": "continuous", "level_coefficients": "level_coefficients",
    },
    LevelCoefficients: {"places": "places", "signs": "signs"},
    Fit: {
        "coef": "coef", "basis": "basis", "kept": "kept", "absorbed": "absorbed", "unit": "unit",
        "noise": "rounding", "total_squares": "total_squares", "outcome_mean": "outcome_mean",
        "redundancies": "redundancies", "unbounded": "unbounded",
    },
    Design: {
        "labels": "labels", "rows": "rows", "free_rows": "free_rows", "mass": "effect_mass",
        "sums": "sums", "between": "between", "powers": "powers", "iota_scale": "iota_scale",
        "tests_levels": "tests_levels",
    },
    Residuals: {
        "squares": "squares", "sums": "sums", "fourth_system": "fourth_system",
        "fourth_sums": "fourth_sums",
    },
    Effects: {
        "labels": "labels", "values": "values", "hidden": "hidden", "rank": "rank",
        "counted": "counted", "exact": "exact", "total_squares": "total_squares",
        "slopes": "slopes", "of_features": "of_features",
    },
    SlopeBasis: {
        "factor": "factor", "variables": "variables", "centres": "centres", "weights": "weights",
    },
    FurtherTerms: {
        "slopes": "slopes", "places": "places", "loadings": "loadings",
        "root_values": "root_values", "root_columns": "root_columns", "root_starts": "root_starts",
    },
    CompressedRows: {
        "offsets": "offsets", "values": "values", "rank": "rank", "scale": "scale", "mass": "mass",
        "fitted_rows": "fitted_rows", "waves": "waves", "wave_labels": "wave_labels",
        "n_waves_given": "n_waves_given", "nested": "nested", "crossed": "crossed",
        "metric": "metric", "noise": "row_variance",
        "noise_traces": "variance_traces", "noise_squares": "weighted_squares",
        "further": "further", "loadings": "loadings",
    },
    Panel: {
        "waves": "waves", "pairs": "pairs", "system": "system", "plain_system": "plug_in_system",
        "coupling": "coupling", "expected": "expected", "products": "products",
    },
    TwoWay: {
        "counts": "counts", "scores": "scores", "dominant": "dominant",
        "fitted_rows": "fitted_rows", "changes": "changes", "unseen": "unseen",
        "informative": "informative",
    },
    RowSums: {
        "squares": "squares", "fitted_rows": "fitted_rows", "z": "z", "iota": "iota",
        "levels": "levels", "metric": "metric", "middle": "middle", "loadings": "loadings",
        "counts": "counts",
    },
}
# The keys whose values are themselves such tables, or None.
PARTS: dict[str, type] = {
    "moments": Moments, "choice": Choice, "names": Names, "fit": Fit, "design": Design,
    "residuals": Residuals, "effects": Effects, "cells": CompressedRows, "panel": Panel,
    "two_way": TwoWay, "row_sums": RowSums, "further": FurtherTerms,
    "level_coefficients": LevelCoefficients,
}
# fmt: on


def dump(value: Any) -> Any:
    if type(value) in KEYS:
        return {key: dump(getattr(value, name)) for key, name in KEYS[type(value)].items()}
    if isinstance(value, np.ndarray):
        return plain_labels(value)
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    if isinstance(value, list):
        return [dump(item) for item in value]
    return plain_label(value)


def load(state: dict[str, Any], kind: type = Fitted) -> Any:
    values = {}
    for key, name in KEYS[kind].items():
        value = state[key]
        if key in PARTS and value is not None:
            value = load(value, PARTS[key])
        elif kind is Effects and key == "slopes":
            value = [load(basis, SlopeBasis) for basis in value]
        values[name] = value
    return kind(**values)
