"""Bad input names the argument and what was found, and leaves no model behind."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import fit, make
from scipy import sparse
from sklearn.exceptions import NotFittedError

from uvlearn import ClusterRobustOLS

DATA = make(weighted=True)
N = len(DATA["y"])


def spoil(name, value):
    values = DATA[name].copy()
    values[[5, 40]] = value
    return {name: values}


BAD_DATA = [
    (spoil("X", np.nan), "X contains NaN or infinity in 2 rows"),
    (spoil("X", -np.inf), "X contains NaN or infinity in 2 rows"),
    (spoil("X", np.inf) | {"absorb": DATA["groups"]}, "X contains NaN or infinity in 2 rows"),
    (spoil("X", np.nan) | spoil("sample_weight", 0), "X contains NaN or infinity in 2 rows"),
    (spoil("y", np.nan), "y contains NaN or infinity in 2 rows"),
    (spoil("y", np.inf), "y contains NaN or infinity in 2 rows"),
    ({"X": pd.DataFrame(spoil("X", np.nan)["X"], dtype="Float64")}, "X contains NaN"),
    ({"X": np.ma.masked_greater(DATA["X"], 2)}, "X contains NaN"),
    (spoil("X", 1e200), "Column 0 of X has values of size 1.0e\\+200"),
    ({"y": DATA["y"] * 1e-200}, "Column 0 of y has values of size"),
    ({"X": pd.DataFrame({"a": ["Ohio"] * N})}, "X is not a usable array of numbers: column 'a'"),
    ({"X": pl.DataFrame({"a": [True] * N, "b": ["Ohio"] * N})}, "numbers: column 'b' has type"),
    ({"X": DATA["X"] + 1j}, "Complex data"),
    ({"X": DATA["y"]}, "Expected 2D array"),
    ({"X": sparse.csr_array((10**6, 1000))}, "sparse.*7.5 GiB.*absorb="),
    ({"X": np.zeros((N, 5001))}, "5,001 columns; the limit is 5,000"),
    ({"y": None}, "y is None"),
    *[
        ({name: DATA["groups"][:-2]}, f"X has {N} rows but {name} has {N - 2}")
        for name in ("y", "groups", "sample_weight", "time", "absorb")
    ],
    (spoil("sample_weight", -1), "sample_weight is negative in 2 rows"),
    (spoil("sample_weight", np.nan), "sample_weight contains NaN"),
    ({"sample_weight": np.zeros(N)}, "every sample_weight is zero"),
    ({"groups": ["Ohio"] * N}, r"only one cluster \(Ohio\)"),
    ({"sample_weight": DATA["groups"] == 1}, "only one cluster"),
    ({"groups": np.column_stack([DATA["groups"]] * 3)}, "groups has 3 columns, but at most two"),
    ({"groups": np.c_[DATA["groups"], np.zeros(N)]}, "only one cluster"),
    ({"groups": np.c_[DATA["groups"], spoil("y", np.nan)["y"]]}, "groups is missing.* in 2 rows"),
    ({"absorb": np.c_[DATA["groups"], spoil("y", np.nan)["y"]]}, "absorb is missing.* in 2 rows"),
    ({"absorb": np.zeros((N, 2, 2))}, r"absorb must have one label for each row.*\(46, 2, 2"),
    ({"absorb": np.zeros((N - 1, 2))}, f"X has {N} rows but absorb has {N - 1}"),
    ({"time": np.zeros((N, 2))}, "time must have one label for each row"),
    (
        {"y": pd.to_timedelta(spoil("y", np.nan)["y"], "D")},
        "y has a missing date or duration.* 2 rows",
    ),
    ({"X": pd.DataFrame({"a": pd.to_datetime(spoil("y", np.nan)["y"])})}, "X has a missing date"),
    ({"X": [[1.0] * 5001] * N}, "5,001 columns"),
    ({"groups": "state"}, "Pass the column itself"),
    ({"groups": [{1}] * N}, "hashable"),
]
BAD_OPTIONS = [
    (
        {"cov_type": "HC1"},
        "cov_type must be one of 'auto', 'blend', .*'uv1'.*'plugin_panel'; got 'HC1'",
    ),
    ({"dof": 12}, "dof must be one of 'auto', 'fitted', 'rv0'.*got 12"),
    ({"cov_type": "uv1", "dof": "fitted"}, 'goes with cov_type="blend" or "scaled_blend" only'),
    ({"weight_type": "analytic"}, "weight_type must be one of 'precision', 'sampling'"),
    ({"cov_type": "uv3", "weight_type": "sampling"}, "precisions only.*the default"),
    ({"dof": "rv1"}, '"scaled_blend" does not support dof="rv1"'),
    ({"cov_type": "plugin_panel", "dof": "ik"}, 'does not support dof="ik"'),
    ({"psd": "yes"}, "psd must be True or False"),
    ({"fit_intercept": None}, "fit_intercept must be True or False"),
    ({"n_threads": 0}, "n_threads must be a positive integer"),
]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [(changes, {}, message) for changes, message in BAD_DATA]
    + [({}, options, message) for options, message in BAD_OPTIONS]
    + [({"time": None}, {"cov_type": "panel"}, "needs time=")]
    + [
        ({"time": DATA["time"] // 2}, {"cov_type": "panel"}, "appears 2 times in wave.*the default")
    ],
)
def test_a_failed_fit_leaves_nothing(changes, options, message):
    model = fit({**DATA, "time": None}).set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(**{**DATA, **changes})
    assert vars(model) == vars(ClusterRobustOLS(**options))
    with pytest.raises(NotFittedError):
        model.t_test()


@pytest.mark.parametrize("test", ["t_test", "wald_test"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wage"], "'wage'; the valid names are 'x0', 'x1', 'x2', 'intercept'"),
        ([3], "column 3, but the model has 3"),
        ([[0, 0, 0]], "all zero"),
        ([{"x0": 0}], "all zero"),
        ([[]], "empty"),
        ([[0, 1]], "needs 3 columns, or 4.*list their names"),
        ([[1, np.nan, 0]], "NaN"),
        (["x0", [1, 2]], "value must be a number"),
        (["x0", np.inf], "value contains"),
    ],
)
def test_bad_contrast(test, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit({**DATA, "time": None}), test)(*arguments)


@pytest.mark.parametrize(
    ("cov_type", "shape", "message"),
    [
        ("uv3", ([3] * 9, 0, 201), 'at most 200 columns.*"cr2"'),
        ("uv2", ([1] * 5000, 0, 210), 'too large.*"cr2"'),
        ("panel", ([151] * 3, 0, 1), 'at most 150 waves.*"cr2"'),
    ],
)
def test_limits_name_the_alternative(cov_type, shape, message):
    with pytest.raises(ValueError, match=message):
        fit(make(*shape), cov_type=cov_type)
