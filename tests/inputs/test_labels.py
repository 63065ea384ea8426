"""Any kind of label gives the answer of plain integers."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from designs import DESIGNS, assert_same_tests, fit, make

from uvlearn import InferenceWarning

DATA = DESIGNS["absorbed within clusters"](sizes=[4, 6, 5, 4, 6] * 2)


def text(codes):
    return [f"é {code}" for code in codes]


def dates(codes):
    return np.datetime64("2020-01-01", "ns") + codes.astype("m8[ns]")


KINDS = {
    "list": lambda c: c.tolist(),
    "column": lambda c: c[:, None],
    "nested list": lambda c: c[:, None].tolist(),
    "strided": lambda c: np.repeat(c, 2)[::2],
    "unaligned": lambda c: np.frombuffer(b"\0" + c.tobytes(), c.dtype, offset=1),
    "unaligned bytes": lambda c: np.frombuffer(b"\0" + c.astype("S8").tobytes(), "S8", offset=1),
    "negative": lambda c: -c,
    "int8": lambda c: (c - 100).astype(np.int8),
    "uint16": lambda c: c.astype(np.uint16),
    "big-endian": lambda c: c.astype(">i4"),
    "beyond float precision": lambda c: c + 2**62,
    "uint64": lambda c: np.uint64(2**64 - 1) - c.astype(np.uint64),
    "beyond 64 bits": lambda c: [2**80 + int(code) for code in c],
    "large integers among floats": lambda c: [2**60 + int(i) if i else 0.5 for i in c],
    "close floats": lambda c: 1 + c * 2.0**-52,
    "signed zeros": lambda c: np.where(c == 0, np.resize([0.0, -0.0], len(c)), c),
    "float32": lambda c: c.astype(np.float32) / 8,
    "long double": lambda c: c.astype(np.longdouble),
    "strings": lambda c: np.array(text(c)),
    "bytes": lambda c: c.astype("S"),
    "strings after a NUL": lambda c: pd.Series([f"a\0{code}" for code in c], dtype=object),
    "numbers and their text": lambda c: [str(code // 2) if code % 2 else code // 2 for code in c],
    "tuples": lambda c: [divmod(int(code), 3) for code in c],
    "decimals": lambda c: [decimal.Decimal(int(code)) for code in c],
    "datetime64": dates,
    "date objects": lambda c: [datetime.date.fromordinal(1 + int(code)) for code in c],
    "pandas strings": lambda c: pd.Series(text(c), dtype="string"),
    "pandas Int64": lambda c: pd.Series(c + 2**62, dtype="Int64"),
    "pandas Arrow": lambda c: pd.Series(c, dtype="int32[pyarrow]"),
    "pandas time zone": lambda c: pd.Series(dates(c)).dt.tz_localize("Asia/Tokyo"),
    "pandas periods": lambda c: pd.PeriodIndex.from_ordinals(c, freq="Q"),
    "pandas frame": lambda c: pd.DataFrame({"label": text(c)}),
    "pandas MultiIndex": lambda c: pd.MultiIndex.from_arrays(divmod(c, 3)),
    "unused categories": lambda c: pd.Categorical(c, categories=range(200, -5, -1)),
    "polars strings": lambda c: pl.Series(text(c)),
    "polars categorical": lambda c: pl.Series(text(c), dtype=pl.Categorical),
    "polars enum": lambda c: pl.Series(text(c), dtype=pl.Enum(text(range(200)))),
    "polars dates": lambda c: pl.Series(dates(c)),
    "polars struct": lambda c: pl.DataFrame({"a": c // 3, "b": c % 3}).to_struct(),
    "polars frame": lambda c: pl.DataFrame({"label": c + 2**62}),
    "Arrow": lambda c: pa.array(text(c)),
    "Arrow chunks": lambda c: pa.chunked_array([c[:9] + 2**62, c[9:] + 2**62]),
    "Arrow dictionary": lambda c: pa.array(text(c)).dictionary_encode(),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cov_type", ["cr2", "panel"])
@pytest.mark.filterwarnings("ignore:.*as text from a number")
def test_same_answer(kind, cov_type):
    relabelled = {name: KINDS[kind](DATA[name]) for name in ("groups", "time", "absorb")}
    model = fit({**DATA, **relabelled}, cov_type=cov_type)
    assert model.n_clusters_ == 10
    assert_same_tests(model, fit(DATA, cov_type=cov_type))


@pytest.mark.parametrize("wrap", [np.asarray, list, pl.Series, lambda v: pd.array(v, "boolean")])
def test_booleans(wrap):
    data = make([20, 30], 0)
    model = fit({**data, "groups": wrap(data["groups"] == 1)}, cov_type="cr2")
    assert_same_tests(model, fit(data, cov_type="cr2"))


def test_many_distinct_labels():
    data = {**make([2] * 5000, 2000), "time": None}
    assert_same_tests(fit({**data, "groups": data["groups"] * 2**40}), fit(data))


def test_a_rare_label_among_many_polars_strings():
    data = make([1, 1, 1, 1, 20_000, 20_000, 20_000], 0, shuffle=False) | {"time": None}
    assert_same_tests(fit(data | {"groups": pl.Series(text(data["groups"]))}), fit(data))


GAPS = np.arange(len(DATA["y"])) % 20 == 3
MISSING = {
    "None": lambda c: np.where(GAPS, None, c).tolist(),
    "NaN": lambda c: np.where(GAPS, np.nan, c),
    "NaN among strings": lambda c: [
        np.nan if gap else str(i) for gap, i in zip(GAPS, c, strict=True)
    ],
    "NaT": lambda c: np.where(GAPS, np.datetime64("NaT", "D"), dates(c)),
    "NA": lambda c: pd.Series(c, dtype="Int64").mask(GAPS),
    "NA among objects": lambda c: np.where(GAPS, pd.NA, c),
    "category": lambda c: pd.Series(c, dtype="category").mask(GAPS),
    "masked": lambda c: np.ma.array(c, mask=GAPS),
    "in a tuple": lambda c: [(1, label) for label in np.where(GAPS, None, c)],
    "polars": lambda c: pl.Series(np.where(GAPS, None, c).tolist()),
    "Arrow": lambda c: pa.array(c, mask=GAPS),
}


@pytest.mark.parametrize("kind", MISSING)
@pytest.mark.parametrize("name", ["groups", "time", "absorb"])
def test_missing_labels_are_counted(kind, name):
    with pytest.raises(ValueError, match=f"^{name} is missing .* in 3 rows"):
        fit({**DATA, name: MISSING[kind](DATA[name])})


def test_reordered_index_warns_and_matches_by_position():
    frame = pd.DataFrame(DATA["X"])
    groups = pd.Series(DATA["groups"], frame.index[::-1])
    with pytest.warns(InferenceWarning, match="groups has the index of X in another order"):
        model = fit({**DATA, "X": frame, "groups": groups})
    assert_same_tests(model, fit(DATA))
