"""What a model names is what it fits, and a row's prediction is its own."""

import copy
import pickle
import re
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd  # noqa: F401
import pytest
import sklearn
from designs import assert_same_tests, cells
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.metadata_routing import MetadataRequest

import uvlearn
from uvlearn import ClusterRobustOLS, FormulaOLS, InferenceWarning, StaggeredOLS, ols

D = cells(20, 8).assign(w=lambda d: 1.0 + d.t % 3, week=lambda d: d.t**2)
D["z"] = np.random.default_rng(1).normal(size=len(D))


def warns(text):
    return pytest.warns(InferenceWarning, match=text)


@pytest.mark.parametrize(
    ("model", "columns", "missing"),
    [
        (StaggeredOLS(formula="y ~ x", unit="g", time="t", treated="lwa"), "g t law x", "lwa"),
        (FormulaOLS(formula="y ~ x + weeek", groups="g"), "x week g", "weeek"),
        (FormulaOLS(formula="y ~ wk"), "x week", "wk"),
        (FormulaOLS(formula="y ~ x", groups="state"), "x g", "state"),
        (FormulaOLS(formula="y ~ x", weights="ww"), "x w", "ww"),
        (clone(ols("y ~ week", D)).set_params(formula="y ~ wk"), "x week", "wk"),
        (clone(ols("y ~ Week", D.assign(Week=D.week))), "x week", "Week"),
    ],
)
def test_a_missing_column_is_an_error(model, columns, missing):
    with pytest.raises(ValueError, match=missing):
        model.fit(D[columns.split()], D.y)
    assert not hasattr(model, "coef_")


def test_a_formula_that_cannot_be_read_is_not_dropped_in_silence():
    model = FormulaOLS(formula="y ~ x", groups="g")
    with warns("formula is set aside, with groups="):
        make_pipeline(StandardScaler(), model).fit(D[["x", "g"]], D.y)
    with pytest.raises(TypeError, match="compute"):
        model.fit(dd.from_pandas(D, 2), D.y)
    with warns("no formula, so groups="):
        FormulaOLS(groups="g").fit(D[["x", "g"]], D.y)


def test_another_y_warns_and_the_remedy_works():
    model = TransformedTargetRegressor(FormulaOLS(formula="y ~ x"), transformer=StandardScaler())
    with warns("not the frame's y"):
        model.fit(D, D.y)
    expected = ols("y ~ x", D).predict(D)
    assert_allclose(model.set_params(regressor__formula="new ~ x").fit(D, D.y).predict(D), expected)


def test_routed_groups_warn_unless_they_agree_and_the_remedy_works():
    expected = ols("y ~ x", D, groups="g")
    model = FormulaOLS(groups="g")
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, {"formula": ["y ~ x"]}, cv=GroupKFold(2))
        assert_same_tests(search.fit(D, D.y, groups=D.g.astype(str)).best_estimator_, expected)
        with warns("given other groups"):
            assert search.fit(D, D.y, groups=D.t).best_estimator_.n_clusters_ == 8
        model.set_fit_request(groups=False)
        assert_same_tests(search.fit(D, D.y, groups=D.t).best_estimator_, expected)


@pytest.mark.parametrize(("name", "argument"), [("weights", "sample_weight"), ("absorb", "absorb")])
def test_other_labels_that_replace_named_ones_warn(name, argument):
    model = FormulaOLS(formula="y ~ x", groups="g", **{name: "w"})
    model.fit(D, **{argument: D.w})
    with warns(f"given other {argument}"):
        model.fit(D, **{argument: 1 + D.t % 2})


def test_a_panel_without_clusters_warns():
    with warns("groups='g'"):
        ols("y ~ law | g + t", D, unit="g", time="t")
    ols("y ~ law | g + t", D, unit="g", time="t", cov_type="hc2")


def test_a_score_says_what_it_leaves_out():
    weighted = ols("y ~ x", D, groups="g", weights="w")
    with warns("weighs all rows the same"):
        weighted.score(D, D.y)
    assert weighted.score(D, D.y, D.w) == pytest.approx(weighted.summary().r_squared)
    with warns("leaves out 20 of 160 rows"):
        ols("y ~ x", D).score(D.assign(x=D.x.mask(D.t == 0)), D.y)
    plain = ols("y ~ x", D)
    assert plain.score(D.assign(y=np.nan), D.y) == pytest.approx(r2_score(D.y, plain.predict(D)))


def test_a_prediction_has_the_variables_of_the_fit():
    cutoff, table = 0.5, {0: 1.0, 1: 3.0}
    model = ols("y ~ I(x > cutoff) + treated.map(table)", D)
    expected = model.predict(D)
    cutoff, table[1] = -1, 7.0  # noqa: F841
    for same in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(same.predict(D), expected)


def test_a_function_that_reads_a_changed_variable_warns():
    cutoff = 0.5

    def high(values):
        return values > cutoff

    model = ols("y ~ high(x)", D)
    model.predict(D)
    cutoff = 0
    with warns("'high'.*has changed"):
        model.predict(D)


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x > x.median())", "x.rank()", "I(x / x.max())", "pd.qcut(x, 3)"]
)
def test_a_term_that_depends_on_its_batch_warns(term):
    model = ols(f"y ~ {term}", D)
    with warns("depends on the other rows"):
        model.predict(D)


@pytest.mark.parametrize("term", ["center(x)", "np.exp(x)", "x.clip(0, 1)", "bs(np.exp(x), df=4)"])
def test_other_terms_predict_a_row_alone(term):
    model = ols(f"y ~ {term}", D)
    assert_allclose(model.predict(D[:1]), model.predict(D)[:1])


def test_a_context_reaches_workers():
    model = FormulaOLS(formula="y ~ I(x > cutoff)", groups="g", context={"cutoff": 0.5})
    expected = cross_val_score(FormulaOLS(formula="y ~ I(x > 0.5)", groups="g"), D, D.y, cv=2)
    assert_allclose(cross_val_score(model, D, D.y, cv=2, n_jobs=2, error_score="raise"), expected)
    with warns("'x' is in context and a column"):
        ols("y ~ x", D, context={"x": 1})


@pytest.mark.parametrize("absorb", [None, D.g])
def test_a_prediction_that_rests_on_a_dropped_column_warns(absorb):
    X = OneHotEncoder(sparse_output=False).fit_transform(D[["w"]])
    X = X if absorb is None else np.c_[X, D.treated]
    model = ClusterRobustOLS().fit(X, D.y, absorb=absorb)
    model.predict(X, absorb=absorb)
    X[0, :3] = 0
    with warns("1 of 160 rows depends on which collinear"):
        model.predict(X, absorb=absorb)


def test_a_first_stage_scores_or_says_why_not():
    frame = D.assign(took=D.treated * (D.g > 1), period=D.period.clip(-1, 0))
    formula = "y ~ 1 | g + t | i(period, took) ~ i(period, treated)"
    with pytest.raises(ValueError, match="first stage's outcome"):
        uvlearn.iv(formula, frame, groups="g").first_stages_["period::0:took"].score(frame)
    (stage,) = uvlearn.iv("y ~ 1 | np.exp(x) ~ z", D).first_stages_.values()
    assert stage.score(D) == pytest.approx(stage.summary().r_squared)


def test_equations_that_are_long_infinite_or_ambiguous():
    model = ols("y ~ x + I(x**2)", D, groups="g")
    assert_allclose(model.t_test(" + ".join(["x"] * 400)).stderr, 400 * model.t_test("x").stderr)
    for text in "x = 1e999", "x = 1e200 * 1e200":
        with pytest.raises(ValueError, match="not finite"):
            model.wald_test(text)
    with warns(r"write I\(x \*\* 2\)"):
        model.t_test("-x / (2 * x**2)")
    assert_allclose(model.t_test("x / I(x**2)").estimate, model.coef_[0] / model.coef_[1])
    with pytest.raises(ValueError, match=r"0\[t\]"):
        ols("y ~ x | g + 0[t]", D)


class InLogs(ClusterRobustOLS):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def fit(self, X, y):
        return super().fit(X, np.log(y))

    def predict(self, X):
        return np.exp(super().predict(X))


def test_a_subclass_is_scored_by_its_own_predict_and_copied_without_its_constructor():
    X, y = D[["x"]], np.exp(D.y)
    model = copy.deepcopy(InLogs("mine").fit(X, y))
    assert model.name == "mine"
    assert model.score(X, y) == pytest.approx(r2_score(y, model.predict(X)))


def test_a_request_that_is_copied_with_its_owner():
    """As scikit-learn 1.8 does."""
    deep = mock.patch.object(
        MetadataRequest, "__sklearn_clone__", lambda own: copy.deepcopy(own), create=True
    )
    with sklearn.config_context(enable_metadata_routing=True), deep:
        model = clone(ClusterRobustOLS().set_fit_request(sample_weight=True))
        assert (
            pickle.loads(pickle.dumps(model)).get_metadata_routing().fit.requests["sample_weight"]
        )


@pytest.mark.parametrize(("base", "step"), [(20011231, 10_000), (20010101, 100), (20010101, 1)])
def test_dates_as_numbers_keep_their_gaps(base, step):
    frame = D[D.t != 3].assign(day=lambda d: base + step * d.t)
    models = [ols("y ~ l(x)", frame, groups="g", time=t, cov_type="cr1") for t in ("day", "t")]
    assert_same_tests(*models)
    assert_allclose(*(model.predict(frame[1:5]) for model in models))


def test_tables_take_what_they_took():
    def rows(models, **options):
        table = uvlearn.regression_table(models, model_stats=[], **options)
        return list(table.to_frame().index)

    def fitted(step):
        return Pipeline([("a", step), ("b", ClusterRobustOLS())]).fit(D[["x"]], D.y, b__groups=D.g)

    assert rows(fitted("passthrough")) == ["x", "intercept"]
    assert rows(fitted(StandardScaler()), keep=["x0"], labels={"x0": "Pay"}) == ["Pay"]
    product = ols("y ~ x * z", D, groups="g")
    assert rows(product, keep=[re.compile("^z")]) == ["z"]
    with warns("not its products"):
        assert rows(product, keep="x") == ["x"]
    assert rows(product, keep="x.*") == ["x", "x × z"]
    assert rows(product, keep="x", exact_match=True) == ["x"]
