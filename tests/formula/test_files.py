"""Labels, numbers and dates as files really have them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import assert_same_tests, survey

import uvlearn
from uvlearn import InferenceWarning

D = survey().assign(
    state=lambda d: "State " + d.g.astype(str), wave=lambda d: "w" + d.t.astype(str)
)
LATE = D.g * D.t % 3 == 1
USES = {
    "groups": lambda frame: uvlearn.ols("y ~ x", frame, groups="state"),
    "two-way": lambda frame: uvlearn.ols("y ~ x", frame, groups=["t", "state"]),
    "time": lambda frame: uvlearn.ols("y ~ x", frame, groups="t", time="state"),
    "effects": lambda frame: uvlearn.ols("y ~ x | state^k", frame, cov_type="hc1"),
    "both": lambda frame: uvlearn.ols("y ~ x | state", frame, groups="state"),
    "category": lambda frame: uvlearn.ols("y ~ C(state)", frame, groups="t", cov_type="uv1"),
    "compare": lambda frame: uvlearn.compare("y ~ x", frame, groups="state"),
    "fit": lambda frame: uvlearn.ClusterRobustOLS().fit(D[["x"]], D.y, absorb=frame.state),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "other", [D.state.str.upper(), D.state + " ", D.state.str.replace(" ", "\xa0")], ids="CSN"
)
def test_labels_that_look_alike_get_one_warning_and_its_remedy_works(use, other):
    dirty = D.assign(state=D.state.mask(LATE, other))
    with pytest.warns(InferenceWarning, match=r"has \d+ labels that differ.*'State") as caught:
        USES[use](dirty)
    (warning,) = caught
    assert str(warning.message).count("labels that differ") == 1
    remedy = str(warning.message).split("column with ")[1].splitlines()[0].rstrip(".")
    USES[use](dirty.assign(state=eval("dirty.state" + remedy)))


def test_they_stay_distinct_and_dask_finds_them_across_partitions():
    lazy = dd.from_pandas(D.assign(state=D.state.mask(D.index > 91, "state 0")), 4)
    with pytest.warns(InferenceWarning, match="1 label that differs"):
        model = uvlearn.ClusterRobustOLS().fit(lazy[["x"]], lazy.y, groups=lazy.state)
    assert model.n_clusters_ == 13 and "differs" in model.summary().notes[0]


def test_a_number_beside_its_text_and_statas_blank():
    mixed = D.g.astype(object).mask(LATE, D.g.astype(str))
    with pytest.warns(InferenceWarning, match="text from a number.*to_numeric"):
        USES["groups"](D.assign(state=mixed))
    with pytest.warns(InferenceWarning, match="'state' has 1 blank label, such as ''.*drop"):
        USES["groups"](D.assign(state=D.state.mask(LATE, "")))


@pytest.mark.parametrize("spelling", ["{}.5", "{},5", "{}.5%", "${},000", " {}", "−{}"])
def test_numbers_as_text_warn_unless_they_are_codes(spelling):
    frame = D.assign(rate=(D.edu % 4).map(spelling.format))
    with pytest.warns(InferenceWarning, match=r"rate is text.*to_numeric.*C\(rate\)"):
        uvlearn.ols("y ~ rate", frame, groups="g")
    assert uvlearn.ols("y ~ C(rate)", frame, groups="g").rank_ == 3


DAYS = D.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * D.t, "D"))
STORAGES = {
    "timestamps": DAYS,
    "seconds": DAYS.astype({"day": "datetime64[s]"}),
    "dates": DAYS.assign(day=DAYS.day.dt.date),
    "arrow": DAYS.astype({"day": "date32[pyarrow]"}),
    "polars": pl.from_pandas(DAYS).with_columns(pl.col("day").dt.date()),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("formula", "by_number"),
    [
        ("y ~ i(day, x, ref='2020-01-22')", "y ~ i(t, x, ref=3)"),
        ("y ~ C(day, Treatment('2020-01-22'))", "y ~ C(t, Treatment(3))"),
        ("y ~ I(day >= '2020-01-22')", "y ~ I(t >= 3)"),
        ("y ~ I((day - day.min()).dt.days) + I(day.dt.month)", "y ~ I(7 * t) + I(t > 4)"),
        ("y ~ x | k^day", "y ~ x | k^t"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*depends on the other rows")
def test_dates_are_the_same_in_every_storage(formula, by_number, storage):
    model = uvlearn.ols(formula, STORAGES[storage], groups="g")
    expected = uvlearn.ols(by_number, D, groups="g")
    np.testing.assert_allclose(model.coef_, expected.coef_)
    for frame in STORAGES.values():
        np.testing.assert_allclose(model.predict(frame), expected.predict(D))


def test_a_coefficient_answers_to_its_name_in_any_storage():
    frame = STORAGES["dates"].assign(b=(D.z > 0).astype(object))
    model = uvlearn.ols("y ~ b + b:x + C(day)", frame, groups="g")
    names = ["b[T.True]", "b[T.True]:x", "C(day)[T.2020-01-08 00:00:00]"]
    assert model.t_test(names).names == ("b", "b:x", "C(day)[T.2020-01-08]")


def test_a_list_with_a_label_for_each_row_is_labels():
    frame = D.join(pd.get_dummies(D.state))
    assert_same_tests(uvlearn.ols("y ~ x", frame, groups=list(D.state)), USES["groups"](D))


def test_the_tools_take_the_arguments_of_ols():
    options = {"groups": "g", "weights": "age", "weight_type": "sampling"}
    expected = uvlearn.ols("y ~ x", D, **options).t_test().stderr
    found = uvlearn.compare("y ~ x", D, methods="blend", **options)
    np.testing.assert_allclose(found.stderr[:, 0], expected)
    assert uvlearn.structure_test("y ~ x", D, random_state=0, **options).noise_pvalue > 0.01
