"""What a scikit-learn user does: scores, clones, searches and one-hot columns."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from designs import assert_same_tests, cells
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import uvlearn
from uvlearn import ClusterRobustOLS, FormulaOLS, InferenceWarning

D = cells(20, 12)
LEVEL = 3 * np.random.default_rng(1).normal(size=20)[D.g]
D = D.assign(junk=np.sin(7.0 * D.index), x=D.x - LEVEL, region=D.g % 4, w=1.0 + D.t % 3)
D["y"] = D.x + 2 * LEVEL + 0.3 * D.y
FOLDS = KFold(4, shuffle=True, random_state=0)
DUMMIES = pd.get_dummies(D.g, dtype=float)
quiet = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


def scores_with_dummies():
    return cross_val_score(LinearRegression(), np.c_[D.x, DUMMIES], D.y, cv=FOLDS)


def test_a_routed_score_has_the_effects():
    with sklearn.config_context(enable_metadata_routing=True):
        params = {"groups": D.g, "absorb": D.g}
        found = cross_val_score(ClusterRobustOLS(), D[["x"]], D.y, cv=FOLDS, params=params)
    assert_allclose(found, scores_with_dummies())


def test_a_score_gives_a_new_level_the_mean_effect_and_misses_absorb_aloud():
    old = D[D.g > 0]
    model = ClusterRobustOLS().fit(old[["x"]], old.y, absorb=old.g)
    predicted = np.where(D.g > 0, model.predict(D[["x"]], absorb=D.g), model.predict(D[["x"]]))
    assert model.score(D[["x"]], D.y, D.w, absorb=D.g) == pytest.approx(
        r2_score(D.y, predicted, sample_weight=D.w)
    )
    with pytest.warns(InferenceWarning, match="leaves out the fixed effects"):
        model.score(D[["x"]], D.y)


@pytest.mark.parametrize("columns", [list(D), ["x", "g"]])
@pytest.mark.parametrize("options", [{"formula": "y ~ x | g"}, {"formula": "y ~ x", "absorb": "g"}])
def test_a_clone_keeps_its_formula(columns, options):
    model = uvlearn.ols(data=D, groups="g", **options)
    assert_allclose(cross_val_score(model, D[columns], D.y, cv=FOLDS), scores_with_dummies())


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_a_search_over_formulas_finds_the_true_one(scoring):
    def twice(values):
        return 2 * values

    grid = {"formula": ["y ~ junk | g", "y ~ twice(x) | g", "y ~ x"]}
    search = GridSearchCV(FormulaOLS(groups="g"), grid, cv=FOLDS, scoring=scoring).fit(D, D.y)
    assert search.best_params_ == {"formula": "y ~ twice(x) | g"}
    assert search.best_estimator_.n_clusters_ == 20
    assert r2_score(D.y, cross_val_predict(search.best_estimator_, D, D.y, cv=FOLDS)) > 0.95


def test_a_formula_scores_its_complete_rows_and_its_own_outcome():
    model = uvlearn.ols("np.exp(y / 9) ~ l(x) | g", D, groups="g", time="t")
    assert model.score(D) == pytest.approx(model.summary().overall_r_squared)
    with pytest.warns(InferenceWarning, match="a y that is not np.exp"):
        model.score(D.assign(y=D.y.where(D.t > 0)), D.y.where(D.t > 0))


def test_labels_that_were_values_are_not_kept_and_a_refit_says_so():
    model = uvlearn.ols("y ~ x", D, groups=D.g.to_numpy(), weights=D.w)
    assert b"pandas" not in pickle.dumps(model)
    with pytest.raises(ValueError, match="which column its groups came from"):
        clone(model).fit(D)
    assert_same_tests(clone(model).set_params(groups="g", weights="w").fit(D), model)


def test_a_formula_model_still_refits_on_regressors():
    model = uvlearn.ols("y ~ x + junk | g", D, groups="g")
    expected = ClusterRobustOLS().fit(D[["x"]], D.y, groups=D.g)
    for X in D[["x"]], D[["x"]].to_numpy():
        with pytest.warns(InferenceWarning, match="formula is set aside"):
            assert_same_tests(clone(model).fit(X, D.y, groups=D.g), expected)
    with pytest.raises(ValueError, match="junk"):
        clone(model).fit(D[["x", "y", "g"]], D.y)


def test_a_clone_of_did_keeps_its_design():
    model = uvlearn.did("y ~ x", D, unit="g", time="t", treated="law", comparison="not_yet")
    assert_same_tests(clone(pickle.loads(pickle.dumps(model))).fit(D), model)


@quiet
@pytest.mark.parametrize("cov_type", ["auto", "uv1", "cr2", "hc1"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1, 1e4)])
def test_what_is_estimable_has_a_test(cov_type, scale, offset):
    X = pd.get_dummies(D[["x", "region"]].assign(half=D.t % 2), columns=["region", "half"])
    X = X.astype(float).assign(x=D.x * scale + offset)
    few = X.drop(columns=["region_0", "half_0"])
    full, reduced = (ClusterRobustOLS(cov_type=cov_type).fit(x, D.y, groups=D.g) for x in (X, few))
    found = full.t_test(["region_3 = region_0", "half_1 - half_0", "region_3"])
    expected = reduced.t_test(["region_3", "half_1"])
    for name in "estimate", "stderr", "df":
        assert_allclose(getattr(found, name)[:2], getattr(expected, name), rtol=1e-7)
    assert np.isnan(found.stderr[2])
    joint = full.wald_test("region_0 = region_1 = region_2 = region_3, region_3 = region_0")
    assert joint.pvalue == pytest.approx(reduced.wald_test(list(few)[1:4]).pvalue, rel=1e-6)
    stderr = full.predict(X, return_std=True)[1]
    assert_allclose(stderr, reduced.predict(few, return_std=True)[1], rtol=1e-6)
    with pytest.warns(InferenceWarning, match="depend on which collinear"):
        assert np.isnan(full.predict(0 * X[:1], return_std=True)[1]).all()


def test_a_fit_without_tests_does_not_warn_of_them():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pipeline = make_pipeline(OneHotEncoder(), ClusterRobustOLS()).fit(D[["region"]], D.y)
    assert_allclose(pipeline.predict(D[["region"]]), D.groupby("region").y.transform("mean"))


def test_weights_by_position_and_sparse_frames():
    X = pd.get_dummies(D.t, prefix="t", drop_first=True, sparse=True, dtype=float)
    for frame in X, X.assign(x=D.x):
        dense = frame.to_numpy(float)
        expected = LinearRegression().fit(dense, D.y, D.w).predict(dense)
        assert_allclose(ClusterRobustOLS().fit(frame, D.y, D.w).predict(frame), expected)


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_dask_column_in_another_order_gets_a_warning(partitions):
    X = dd.from_pandas(D, npartitions=partitions)
    y = dd.from_pandas(D.y[::-1], npartitions=partitions, sort=False)
    with pytest.warns(InferenceWarning, match="y has the index of X in another order"):
        ClusterRobustOLS().fit(X[["x"]], y, groups=X.g)
    other = dd.from_pandas(D.y.set_axis(D.index + 1000), npartitions=partitions)
    ClusterRobustOLS().fit(X[["x"]], other, groups=X.g)


def test_tables_and_plots_have_a_pipelines_names():
    pipeline = make_pipeline(StandardScaler(), ClusterRobustOLS())
    pipeline.fit(D[["junk", "x"]], D.y, clusterrobustols__groups=D.g)
    assert list(uvlearn.regression_table([pipeline]).to_frame().index[:2]) == ["junk", "x"]
    labels = uvlearn.plotting.plot_coefficients(pipeline).get_yticklabels()
    assert [label.get_text() for label in labels] == ["junk", "x"]
    assert pipeline[-1].t_test().names[0] == "x0"


def test_the_error_of_a_fitted_mean_is_statsmodels():
    peer = sm.OLS(D.y, sm.add_constant(D[["x"]]))
    expected = peer.fit(cov_type="cluster", cov_kwds={"groups": D.g}).get_prediction().se_mean
    model = uvlearn.ols("y ~ x", D, groups="g", cov_type="cr1")
    mean, stderr = model.predict(D.assign(x=D.x.mask(D.index == 0)), return_std=True)
    assert np.isnan([mean[0], stderr[0]]).all()
    assert_allclose(stderr[1:], expected[1:])
    with pytest.raises(ValueError, match="absorbed effect is unknown"):
        uvlearn.ols("y ~ x | g", D, groups="g").predict(D, return_std=True)
