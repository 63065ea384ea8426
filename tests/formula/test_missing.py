"""A row goes only if a term, a label or a weight is missing."""

import numpy as np
import polars as pl
import pytest
from designs import slopes, survey

import uvlearn

FULL = survey()
GONE = FULL.index % 5 == 0
D = FULL.assign(z=FULL.z.mask(GONE), k=FULL.k.mask(GONE), w=FULL.x.mask(FULL.index % 3 == 0))
D = D.assign(start=np.where(D.g < 4, 3, np.where(D.g < 8, 5, np.nan)))
STORAGES = {
    "numpy": D,
    "nullable": D.convert_dtypes(),
    "arrow": D.convert_dtypes(dtype_backend="pyarrow"),
    "categories": D.astype({"k": "category"}),
    "polars": pl.from_pandas(D),
}


def fill(values):
    return values.fillna(0)


def positive(values):
    return np.where(np.asarray(values) > 0, 1, 0)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("z.fillna(0)", D.z.fillna(0)),
        ("z.fillna(w)", D.z.fillna(D.w)),
        ("z.fillna(z.mean())", D.z.fillna(D.z.mean())),
        ("z.isna()", GONE),
        ("np.isnan(start)", D.start.isna()),
        ("np.nan_to_num(z)", D.z.fillna(0)),
        ("np.exp(z).fillna(0)", np.exp(D.z).fillna(0)),
        ("fill(z)", D.z.fillna(0)),
        ("I(t >= start.fillna(99))", D.t >= D.start),
        ("I((t >= start).fillna(0))", D.t >= D.start),
        ("I(start.notna() & (t >= start))", D.t >= D.start),
        ("np.where(z.isna(), 9, np.where(z > 0, 1, 0))", np.where(GONE, 9, D.z > 0)),
        ("np.where(g < 6, z, 0)", np.where(D.g < 6, D.z, 0)),
        ("np.select([z.isna(), z > 0], [9, 1])", np.where(GONE, 9, D.z > 0)),
        ("z.where(z.notna(), 0)", D.z.fillna(0)),
        ("z.add(w, fill_value=0)", D.z.add(D.w, fill_value=0)),
        ("I(k.fillna('no') == 'no')", GONE),
        ("z.groupby(g).transform('max')", D.z.groupby(D.g).transform("max")),
        ("z.groupby(g).ffill()", D.z.groupby(D.g).ffill()),
        # What is computed from a missing value stays missing.
        ("np.where(z > 0, 1, 0)", (D.z > 0).mask(GONE)),
        ("positive(z)", (D.z > 0).mask(GONE)),
        ("k.isin(['a'])", (D.k == "a").mask(GONE)),
        ("positive(z.fillna(w))", (D.z.fillna(D.w) > 0).mask(GONE & D.w.isna())),
        ("I(positive(z) * w.fillna(1))", (D.z > 0).mask(GONE) * D.w.fillna(1)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:.*depends on the other rows")
def test_a_term_is_missing_only_where_its_value_is(term, expected, storage):
    expected = np.asarray(expected, float)
    model = uvlearn.ols(f"y ~ {term}", STORAGES[storage], groups="g")
    np.testing.assert_allclose(model.coef_, slopes(D.y, expected))
    predicted = model.intercept_ + model.coef_[0] * expected
    np.testing.assert_allclose(model.predict(STORAGES[storage]), predicted)


def test_a_filled_category_is_a_level_and_another_term_still_needs_its_column():
    model = uvlearn.ols("y ~ C(k.fillna('no'))", D, groups="g")
    assert model.rank_ == 3 and model.summary().n_samples == len(D)
    assert uvlearn.ols("y ~ z + I(x * z.fillna(0))", D).summary().n_samples == (~GONE).sum()


def test_an_outcome_that_loses_rows_to_another_is_named():
    with pytest.warns(uvlearn.InferenceWarning, match="'y' lost 20 rows to missing values of 'z'"):
        model = uvlearn.ols("y + z ~ x", D, groups="g")
    assert "share one sample" in model.summary().notes[0]
    assert not uvlearn.ols("y + z ~ k", D, groups="g").summary().notes


def test_an_empty_column_is_named():
    with pytest.raises(ValueError, match=r"No rows are left.* income is missing in 96"):
        uvlearn.ols("y ~ z + income", D.assign(income=np.nan))
