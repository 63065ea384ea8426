import re
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import assert_same_tests, fit, make

import uvlearn

DATA = make([6] * 14, treated=0, weighted=True)
FRAME = pd.DataFrame(
    {
        "y": DATA["y"],
        "a": DATA["X"][:, 0],
        "income": np.exp(DATA["X"][:, 1]),
        "state": [f"s{code}" for code in DATA["groups"]],
        "year": 2000 + DATA["time"],
        "w": DATA["sample_weight"],
        "unused": np.nan,
    },
    index=np.arange(84) % 5,
)
FORMULA = "y ~ a + np.log(income) + C(year)"
COLUMNS = {"groups": "state", "absorb": "state", "time": "year", "weights": "w"}
LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas}


@pytest.mark.parametrize("library", LIBRARIES)
def test_is_the_fit_on_arrays_and_predicts(library):
    frame = LIBRARIES[library](FRAME)
    model = uvlearn.ols(FORMULA, frame, **COLUMNS)
    X = np.column_stack([DATA["X"], DATA["time"][:, None] == range(1, 6)])
    expected = fit({**DATA, "X": X, "absorb": DATA["groups"]})
    assert_same_tests(model, expected)
    assert model.t_test().names[:3] == ("a", "np.log(income)", "C(year)[T.2001]")
    np.testing.assert_allclose(model.predict(frame[:2]), expected.predict(X[:2]))
    assert model.score(frame, DATA["y"], np.ones(len(X))) == pytest.approx(
        expected.score(X, DATA["y"], absorb=DATA["groups"])
    )


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("column", ["y", "a", "income", "state", "w"])
def test_incomplete_rows_go_before_categories_are_coded(library, column):
    gone = (FRAME["year"] == 2000).to_numpy()
    frame = LIBRARIES[library](FRAME.assign(**{column: FRAME[column].mask(gone)}))
    model = uvlearn.ols(FORMULA, frame, **COLUMNS)
    assert_same_tests(model, uvlearn.ols(FORMULA, FRAME[~gone], **COLUMNS))
    assert "Rows: 70 (14 more dropped for missing values)" in repr(model.summary())


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_rows_that_a_transform_makes_missing_and_zero_weights():
    gone = (FRAME["year"] == 2000).to_numpy()
    expected = uvlearn.ols(FORMULA, FRAME[~gone], **COLUMNS)
    for change in {"income": FRAME["income"].mask(gone, -1)}, {"w": FRAME["w"] * ~gone}:
        assert_same_tests(uvlearn.ols(FORMULA, FRAME.assign(**change), **COLUMNS), expected)


@pytest.mark.parametrize(
    "term",
    ["center(a)", "scale(`a b`)", "Q('a b')", "bs(a, df=4):income", "I(a - a.mean())"],
)
def test_transforms_see_only_the_complete_rows(term):
    gone = (FRAME["year"] == 2000).to_numpy()
    frame = FRAME.assign(**dict.fromkeys(["a", "a b"], FRAME["a"].mask(gone)))
    found, expected = (
        uvlearn.ols(f"y ~ {term}", f, groups="state", cov_type="uv1") for f in (frame, frame[~gone])
    )
    assert_same_tests(found, expected)


def test_a_reordered_series_warns():
    frame = FRAME.reset_index()
    with pytest.warns(uvlearn.InferenceWarning, match="groups has the index"):
        uvlearn.ols("y ~ a", frame, groups=frame["state"].sort_values())


def test_no_intercept_local_names_and_many_outcomes():
    def double(values):
        return 2 * values

    model = uvlearn.ols("y + w ~ 0 + double(a)", FRAME, groups=DATA["groups"], cov_type="cr2")
    a = DATA["X"][:, 0]
    np.testing.assert_allclose(model.coef_[:, 0], a @ FRAME[["y", "w"]] / (2 * a @ a))
    assert model.t_test().names == ("double(a)",)
    assert model.predict(FRAME).shape == (84, 2)


def test_predicting_incomplete_and_unseen_rows():
    model = uvlearn.ols(FORMULA, FRAME, groups="state")
    predicted = model.predict(FRAME[:3].assign(a=[1, np.nan, 2]))
    np.testing.assert_array_equal(np.isnan(predicted), [False, True, False])
    with pytest.raises(ValueError, match=r"did not see.*1999"):
        model.predict(FRAME.assign(year=1999))


@pytest.mark.parametrize(
    ("formula", "groups", "message"),
    [
        ("y ~ a", "county", "'county', which is not a column.*'state'"),
        ("y ~ a", ["state", "year", "w"], "at most two clusterings"),
        ("y ~ a", [1, 2], "groups must name columns, or have a value for each"),
        ("y ~ a | county", "state", "After . the formula has 'county', which is not a column"),
        ("y ~ a | state[[a]]", "state", r"'state\[year\]' for an intercept and a slope"),
        ("y ~ a | year[state]", "state", r"year\[state\] needs finite numbers.*year\^state"),
        ("y ~ 1 | state | a ~ w", "state", "least squares only"),
        ("y ~ 1 + [a ~ w]", "state", "least squares only"),
        ("y ~ a + (1 | state)", "state", "random effect"),
        ("a", "state", "must have the form"),
        ("state ~ a", "state", "numeric"),
        ("y ~ unused", "state", "No rows are left"),
    ],
)
def test_errors(formula, groups, message):
    with pytest.raises(ValueError, match=message):
        uvlearn.ols(formula, FRAME, groups=groups)


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("formulaic", lambda model: uvlearn.ols("y ~ a", FRAME, groups="state")),
        ("pandas", lambda model: model.t_test().to_frame()),
        ("maketables", lambda model: uvlearn.regression_table([model])),
        ("matplotlib.pyplot", uvlearn.plotting.plot_coefficients),
    ],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, use):
    model = fit(DATA)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.partition('.')[0]}"):
        use(model)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + I(2 * a)", {}),
        ("y ~ w + C(year) | year", {}),
        ("a ~ I(2 * a)", {}),
        ("y ~ I(a * 1e150)", {}),
        ("y ~ a", {"weights": "a"}),
        ("y ~ a", {"weights": "nothing"}),
        ("y ~ C(range(84)):C(year)", {"cov_type": "uv3"}),
    ],
)
def test_messages_speak_of_the_formula_and_not_of_arrays(formula, options):
    with pytest.raises((ValueError, uvlearn.InferenceWarning)) as caught:
        uvlearn.ols(formula, FRAME, groups="state", **options)
    assert not re.search(r"\bX\b|absorb|sample_weight", str(caught.value))
