"""Any container for the numbers gives the answer of a float64 array, and is left unchanged."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import COV_TYPES, assert_same_tests, fit, fit_quietly, make, take
from scipy import sparse

DATA = make([4, 6, 5, 3, 6] * 4, treated=9, weighted=True)
DATA |= {"X": np.round(4 * DATA["X"]) / [4, 1, 1], "y": np.round(4 * DATA["y"])}


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def unaligned(values):
    storage = np.zeros(values.nbytes + 1, np.uint8)[1:].view(float).reshape(values.shape)
    storage[...] = values
    return storage


def record_field(values):
    records = np.zeros(values.shape, [("flag", "u1"), ("value", "f8")])
    records["value"] = values
    return records["value"]


ARRAYS = {
    "int8": lambda v: v.astype(np.int8),
    "float32": lambda v: v.astype(np.float32),
    "big-endian": lambda v: v.astype(">f8"),
    "objects": lambda v: v.astype(object),
    "list": lambda v: v.tolist(),
    "Fortran": np.asfortranarray,
    "strided": lambda v: np.stack([v, v + 1], axis=-1)[..., 0],
    "reversed": lambda v: np.flip(np.flip(v).copy()),
    "read-only": read_only,
    "unaligned": unaligned,
    "record field": record_field,
}
TABLES = {
    "pandas": lambda v: pd.DataFrame(v).astype({0: bool, 1: "Int32", 2: np.float32}),
    "pandas Arrow": lambda v: pd.DataFrame(v).astype("int64[pyarrow]"),
    "polars": lambda v: pl.DataFrame({"a": v[:, 0] > 0, "b": v[:, 1].astype("i2"), "c": v[:, 2]}),
    "csr": sparse.csr_matrix,
    "integer coo": lambda v: sparse.coo_array(v.astype(np.int8)),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays(kind):
    changed = {name: ARRAYS[kind](DATA[name]) for name in ("X", "y")}
    assert_same_tests(fit({**DATA, **changed}, cov_type="uv3"), fit(DATA, cov_type="uv3"), 1e-12)
    for name, values in changed.items():
        np.testing.assert_array_equal(values, DATA[name])


@pytest.mark.parametrize("kind", TABLES)
def test_tables(kind):
    X = TABLES[kind](DATA["X"])
    model, expected = fit({**DATA, "X": X}), fit(DATA)
    assert_same_tests(model, expected, 1e-12)
    np.testing.assert_allclose(model.predict(X), expected.predict(DATA["X"]))


@pytest.mark.parametrize("wrap", [pd.Series, pl.Series, lambda v: pd.Series(v, dtype="Float64")])
def test_series(wrap):
    changed = {name: wrap(DATA[name]) for name in ("y", "sample_weight")}
    assert_same_tests(fit({**DATA, **changed}), fit(DATA), 1e-12)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("absorb", [False, True])
def test_zero_weights_delete_rows_and_whole_clusters(cov_type, absorb):
    data = {**DATA, "X": DATA["X"][:, 1:], "absorb": DATA["groups"]} if absorb else DATA
    live = (np.arange(len(data["y"])) % 7 > 0) & (data["groups"] != 2) & (data["time"] != 5)
    zeroed = {**data, "sample_weight": data["sample_weight"] * live, "y": data["y"] + 1e30 * ~live}
    model, expected = (fit_quietly(d, cov_type=cov_type) for d in (zeroed, take(data, live)))
    assert_same_tests(model, expected)
    assert (model.n_clusters_, model.summary().n_samples) == (19, live.sum())
