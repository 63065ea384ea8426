"""A column means the same however it is stored, and integers never wrap around."""

import datetime
import decimal
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from designs import slopes, survey

import uvlearn

D = survey()
AGE, EDU = D.age.astype(float), D.edu.astype(float)


def fit(formula, data=D, **options):
    return uvlearn.ols(formula, data, **{"groups": "g", "cov_type": "uv1", **options})


def cube(values):
    return values * values * values


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "Int8", "uint8[pyarrow]", "float16"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("age:edu", AGE * EDU),
        ("I(age**2)", AGE**2),
        ("I(edu - age)", EDU - AGE),
        ("I(-age)", -AGE),
        ("I(age**12)", AGE**12),
        ("I(age**-1)", 1 / AGE),
        ("np.square(age)", AGE**2),
        ("np.power(age, 13)", AGE**13),
        ("np.exp(edu)", np.exp(EDU)),
        ("age.mul(edu)", AGE * EDU),
        ("cube(age * 100000)", (AGE * 1e5) ** 3),
        ("I((age > 30) + (edu > 10))", 1.0 * (AGE > 30) + (EDU > 10)),
        ("poly(age, 1, raw=True):edu", AGE * EDU),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_arithmetic_is_that_of_real_numbers(term, expected, dtype):
    frame = D.astype({"age": dtype, "edu": dtype})
    model = fit(f"y ~ {term}", frame)
    np.testing.assert_allclose(model.coef_, slopes(D.y, expected), rtol=1e-9)
    np.testing.assert_allclose(model.predict(frame), model.coef_[0] * expected + model.intercept_)


def test_a_stata_file():
    file = io.BytesIO()
    D.astype({"age": "int8", "edu": "int8"}).to_stata(file, write_index=False)
    file.seek(0)
    found = fit("y ~ age * edu", pd.read_stata(file)).coef_
    np.testing.assert_allclose(found, slopes(D.y, AGE, EDU, AGE * EDU))


@pytest.mark.parametrize("first", [2**53, 2**63 + 1, 2**70])
def test_large_labels_keep_their_identity(first):
    labels = [first + t for t in D.t]
    frame = D.assign(wave=labels, unit=[first + g for g in D.g])
    model = fit("y ~ C(wave)", frame, groups="unit")
    assert model.n_clusters_ == 12 and model.t_test().names[0] == f"C(wave)[T.{first + 1}]"
    np.testing.assert_allclose(
        fit(f"y ~ I(wave == {first + 1})", frame).coef_, slopes(D.y, D.t == 1)
    )
    within = fit("y ~ I(x - x.groupby(unit).transform('mean'))", frame).coef_
    np.testing.assert_allclose(within, slopes(D.y, D.x - D.x.groupby(D.g).transform("mean")))


def test_integers_still_serve_as_integers():
    table = np.linspace(0, 1, 8) ** 2  # noqa: F841
    assert uvlearn.ols("y ~ C(age // 30) + C(t - 3)", D).t_test().names[1:3] == (
        "C(age // 30)[T.2]",
        "C(t - 3)[T.-2]",
    )
    found = uvlearn.ols("y ~ I(age & 1) + I(table[t])", D).coef_
    np.testing.assert_allclose(found, slopes(D.y, D.age % 2, (D.t / 7) ** 2))


BLANKS = D.assign(won=(D.z > 0).astype(object).where(D.index != 3), k=D.k.where(D.index != 9))
BLANKS["age"] = D.age.where(D.index != 20)
CODED = pa.array(BLANKS.k.astype("category"))
STORED = {
    "objects": BLANKS.astype(object),
    "nullable": BLANKS.convert_dtypes(),
    "arrow": BLANKS.convert_dtypes(dtype_backend="pyarrow"),
    "python strings": BLANKS.astype({"k": "string[python]"}),
    "dictionary": BLANKS.assign(k=pd.arrays.ArrowExtensionArray(CODED)),
    "decimal": BLANKS.assign(
        age=BLANKS.age.map(decimal.Decimal, "ignore"), x=D.x.map(decimal.Decimal)
    ),
    "arrow decimal": BLANKS.astype({"age": pd.ArrowDtype(pa.decimal128(9, 2))}),
    "polars": pl.from_pandas(BLANKS.convert_dtypes()),
    "polars decimal": pl.from_pandas(BLANKS).cast({"age": pl.Decimal(9, 2), "k": pl.Categorical}),
}


@pytest.mark.parametrize("storage", STORED)
def test_storage_does_not_matter(storage):
    formula, frame = "y ~ won + np.log(age) + x + k + I(~won * x)", STORED[storage]
    model, won, blank = fit(formula, frame), BLANKS.won.astype(float), BLANKS.k.isna()
    columns = won, np.log(BLANKS.age), D.x, (D.k == "b").mask(blank), D.k == "c", (1 - won) * D.x
    expected = np.column_stack(columns).astype(float) @ model.coef_ + model.intercept_
    np.testing.assert_allclose(model.predict(frame), expected)
    np.testing.assert_allclose(fit(formula, BLANKS).predict(frame), expected)
    np.testing.assert_allclose(model.coef_, slopes(D.y, *columns))
    np.testing.assert_allclose(fit("won ~ x", frame).coef_, slopes(won, D.x))


def test_text_that_is_nearly_numbers_names_the_strays():
    frame = D.assign(edu=D.edu.astype(str).where(D.index != 3, "."))
    with pytest.warns(uvlearn.InferenceWarning, match=r"edu is text.*except '\.'.*to_numeric"):
        fit("y ~ edu", frame)
    assert fit("y ~ C(edu)", frame).rank_ == 14
    with pytest.raises(ValueError, match=r"left side.*edu is text.*'\.'"):
        fit("edu ~ x", frame)
    with pytest.raises(ValueError, match="edu was a number in the fit"):
        fit("y ~ edu").predict(frame)


DAYS = pd.Timestamp("2001-01-01") + pd.to_timedelta(D.t, "D")
TIMES = {
    "dates": DAYS,
    "zones": DAYS.dt.tz_localize("Asia/Tokyo"),
    "periods": DAYS.dt.to_period("D"),
    "durations": DAYS - DAYS[0],
    "intervals": pd.Series(pd.IntervalIndex.from_arrays(D.t - 0.5, D.t + 0.5)),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_are_categories_only_when_asked_and_pickle_plainly(kind):
    frame = D.assign(day=TIMES[kind].where(D.index != 5))
    with pytest.raises(ValueError, match=r"day has type.*C\(day\)"):
        fit("y ~ x + day", frame)
    for formula in "y ~ x + C(day)", "y ~ x | day":
        model, complete = fit(formula, frame), D.drop(index=5)
        assert b"pandas" not in pickle.dumps(model)
        expected = fit("y ~ x + C(t)", complete).predict(complete)
        found = pickle.loads(pickle.dumps(model)).predict(frame)
        np.testing.assert_allclose(np.delete(found, 5), expected)
        assert np.isnan(found[5])


def test_dates_predict_across_libraries():
    frame = D.assign(day=[datetime.date(2001, 1, 1 + t) for t in D.t])
    for formula in "y ~ C(day)", "y ~ x | day":
        model = fit(formula, frame)
        np.testing.assert_allclose(model.predict(pl.from_pandas(frame)), model.predict(frame))


@pytest.mark.parametrize("name", ["class", "pay ($)", "a:b", "Intercept", "µ", "1st", "it's", "C"])
def test_odd_names(name):
    frame = D.rename(columns={"age": name, "edu": "pay (%)"})
    model = fit(f"y ~ `{name}` + scale(`pay (%)`):scale(`{name}`) + C(k) + I(x)", frame)
    product = (EDU - EDU.mean()) / EDU.std() * (AGE - AGE.mean()) / AGE.std()
    np.testing.assert_allclose(model.coef_, slopes(D.y, AGE, D.k == "b", D.k == "c", D.x, product))
    assert model.t_test().names[0] == name and "scale(`pay (%)`)" in model.t_test().names[4]
    np.testing.assert_allclose(model.predict(frame[:4]), model.predict(frame)[:4])


def test_columns_that_are_not_used_never_matter():
    odd = pd.DataFrame({"k": D.k.astype("category"), 3: np.nan, "list": [[1]] * len(D)})
    frame = pd.concat([D, odd], axis=1)
    np.testing.assert_allclose(fit("y ~ x", frame).coef_, slopes(D.y, D.x))
    with pytest.raises(ValueError, match="2 columns named 'k'"):
        fit("y ~ k", frame)
    with pytest.raises(ValueError, match="2 columns named 'k'"):
        fit("y ~ x", frame, groups="k")


def test_other_containers():
    for groups in D[["g"]], D[["g"]].to_numpy(), list(D.g), ["g"], pl.Series(D.g.to_numpy()):
        assert fit("y ~ x", groups=groups).n_clusters_ == 12
    lazy = pl.from_pandas(D).lazy()
    with pytest.raises(TypeError, match="collect"):
        fit("y ~ x", lazy)
    with pytest.raises(TypeError, match="collect"):
        uvlearn.ClusterRobustOLS().fit(lazy.select("x"), D.y)
