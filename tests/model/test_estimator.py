import numpy as np
import pandas as pd
import pytest
import sklearn
from designs import (
    COV_TYPES,
    DESIGNS,
    EFFECTS,
    assert_same_cov,
    assert_same_tests,
    fit,
    fit_quietly,
    make,
)
from scipy import stats
from sklearn.base import clone, is_regressor
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import uvlearn
from uvlearn import ClusterRobustOLS, InferenceWarning

DATA = make([8, 12, 10, 6, 12] * 4, treated=9)
X, Y, GROUPS = DATA["X"], DATA["y"], DATA["groups"]
CLUSTERED = {"X": X, "y": Y, "groups": GROUPS}
PUBLIC = [getattr(uvlearn, name) for name in uvlearn.__all__]
ESTIMATORS = [kind() for kind in PUBLIC if hasattr(kind, "fit")]
ESTIMATORS.append(ClusterRobustOLS(fit_intercept=False))


def known_differences(estimator):
    if isinstance(estimator, uvlearn.FormulaOLS):
        return {"check_estimators_empty_data_messages": "no columns means an intercept alone"}
    return {}


@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=known_differences)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("intercept", [True, False])
def test_predicts_as_linear_regression(intercept):
    weights = np.linspace(1, 3, len(Y))
    model = ClusterRobustOLS(fit_intercept=intercept).fit(X, Y, sample_weight=weights)
    expected = LinearRegression(fit_intercept=intercept).fit(X, Y, weights)
    assert is_regressor(model) and model.rank_ == expected.rank_
    np.testing.assert_allclose(model.predict(X), expected.predict(X))
    assert model.score(X, Y) == pytest.approx(expected.score(X, Y))


def test_absorb_predicts_with_the_mean_effect():
    data = DESIGNS["absorbed"](weighted=True)
    model = fit(data, cov_type="cr2")
    assert data["sample_weight"] @ (data["y"] - model.predict(data["X"])) == pytest.approx(0)
    assert model.t_test().names == ("x0", "x1")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (DATA, ("scaled_blend", "fitted")),
        (CLUSTERED, ("blend", "fitted")),
        ({**EFFECTS["strata"](), "time": None}, ("blend", "fitted")),
        ({**EFFECTS["units and waves"](), "time": None}, ("cr2", "rv0")),
        ({**CLUSTERED, "groups": np.c_[GROUPS, DATA["time"]]}, ("cr3", "clusters")),
        ({**DESIGNS["absorbed"](), "time": None}, ("cr2", "rv0")),
        ({**DESIGNS["cluster dummies"](), "time": None}, ("cr2", "rv0")),
        ({**DESIGNS["only single rows"](), "time": None}, ("cr2", "rv0")),
    ],
)
def test_auto(data, expected):
    model = fit_quietly(data)
    assert (model.cov_type_, model.dof_type_) == expected


def test_without_groups_inference_gives_the_remedy():
    model = ClusterRobustOLS().fit(X, Y)
    assert not hasattr(model, "cov_")
    for ask in model.t_test, model.wald_test, model.summary, lambda: model.dof_:
        with pytest.raises(ValueError, match=r"without groups.*enable_metadata_routing"):
            ask()


@pytest.mark.parametrize("cov_type", [*COV_TYPES, "blend", "hc2"])
@pytest.mark.parametrize("count", [1, 3, 140])
def test_many_outcomes_are_separate_fits(cov_type, count):
    data = make([2, 12, 10, 3, 12] * 4, treated=9, weighted=True)
    outcomes = np.random.default_rng(0).normal(size=(len(data["y"]), count)) + data["y"][:, None]
    outcomes *= np.logspace(-20, 20, count)
    model = fit_quietly({**data, "y": outcomes}, cov_type=cov_type)
    assert model.coef_.shape == model.dof_.shape == (count, 3)
    for place in {0, count // 2, count - 1}:
        alone = fit_quietly({**data, "y": outcomes[:, place]}, cov_type=cov_type)
        assert_same_cov(model.cov_[place], alone.cov_)
        np.testing.assert_allclose(model.t_test().pvalue[place], alone.t_test().pvalue, rtol=1e-8)


def test_the_ways_to_write_a_contrast():
    model = fit({**CLUSTERED, "X": pd.DataFrame(X, columns=["a", "b", "c"])})
    table = model.t_test()
    for contrast in "b", 1, -2, ["b"], {"b": 1}, [0, 1, 0], np.array([[0, 1, 0, 0]]):
        assert model.t_test(contrast).pvalue == pytest.approx(table.pvalue[1], rel=1e-12, abs=0)
    weights = np.array([1, -2, 0, 1])
    result = model.t_test({"a": 1, "b": -2, "intercept": 1}, value=0.5, alternative="greater")
    assert result.names == ("a - 2*b + intercept",)
    statistic = (weights @ table.estimate - 0.5) / np.sqrt(weights @ table.cov @ weights)
    assert result.pvalue == pytest.approx(stats.t.sf(statistic, result.df))
    assert result.confidence_interval().high == np.inf
    np.testing.assert_array_equal(model.cov_, table.cov[:3, :3])


def test_names_reach_the_table_through_a_pipeline():
    frame = pd.DataFrame({"age": X[:, 1], "sex": np.where(X[:, 2] > 0, "f", "m")})
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["sex"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(encode, ClusterRobustOLS())
    pipeline.fit(frame, Y, clusterrobustols__groups=GROUPS)
    assert pipeline[-1].t_test().names == ("sex_m", "age", "intercept")
    with pytest.raises(ValueError, match="feature names"):
        pipeline[-1].predict(pd.DataFrame({"age": [1], "sex_m": [0]}))


def test_one_hot_encoder_with_its_dummy_trap():
    pipeline = make_pipeline(OneHotEncoder(), ClusterRobustOLS())
    with pytest.warns(InferenceWarning, match=r"'x11'.*collinear"):
        pipeline.fit(DATA["time"][:, None], Y, clusterrobustols__groups=GROUPS)
    assert pipeline[-1].rank_ == 11


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_search_with_routing(n_jobs):
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), ClusterRobustOLS())
        grid = {"clusterrobustols__cov_type": ["cr2", "panel"]}
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(4), n_jobs=n_jobs, error_score="raise")
        search.fit(X, Y, groups=GROUPS, time=DATA["time"])
        folds = cross_validate(
            clone(pipeline), X, Y, cv=GroupKFold(4), params={"groups": GROUPS},
            n_jobs=n_jobs, return_estimator=True,
        )  # fmt: skip
    np.testing.assert_allclose(search.best_estimator_[-1].dof_, fit(DATA, cov_type="cr2").dof_)
    assert sum(fold[-1].n_clusters_ for fold in folds["estimator"]) == 3 * 20


def test_search_without_routing_gives_groups_to_the_splitter_alone():
    grid = {"fit_intercept": [True, False]}
    search = GridSearchCV(ClusterRobustOLS(), grid, cv=GroupKFold(4), n_jobs=2)
    best = search.fit(X, Y, groups=GROUPS).best_estimator_
    assert not hasattr(best, "cov_")
    assert_same_tests(clone(best).fit(**CLUSTERED), fit(CLUSTERED, **search.best_params_))
    folds = cross_validate(
        best, X, Y, groups=GROUPS, cv=GroupKFold(4), params={"groups": GROUPS},
        return_estimator=True,
    )  # fmt: skip
    assert sum(fold.n_clusters_ for fold in folds["estimator"]) == 3 * 20
