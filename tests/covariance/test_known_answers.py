import numpy as np
import pytest
import statsmodels.api as sm
from designs import CLUSTER_TYPES, DESIGNS, assert_same_cov, fit, fit_quietly, make, with_columns
from reference import Reference, dummies
from scipy import stats

from uvlearn import InferenceWarning


def with_constant(data):
    return sm.add_constant(data["X"], prepend=False)


@pytest.mark.parametrize("dof", ["rv0", "rv1", "ik"])
def test_balanced_cluster_level_regressors_give_the_regression_of_means(dof):
    data = make([6] * 12, treated=1, continuous=0)
    data = with_columns(data, np.random.default_rng(0).normal(size=12)[data["groups"]])
    averages = dummies(data["groups"]).T / 6
    means = sm.OLS(averages @ data["y"], averages @ with_constant(data)).fit()
    result = fit(data, cov_type="uv1", dof=dof).t_test()
    np.testing.assert_allclose(result.df, 12 - 3, rtol=1e-10)
    np.testing.assert_allclose(result.pvalue, means.pvalues, rtol=1e-9)
    np.testing.assert_allclose(np.transpose(result.confidence_interval(0.9)), means.conf_int(0.1))


@pytest.mark.parametrize("number", "0123")
def test_single_rows_give_the_heteroskedasticity_robust_estimators(number):
    data = make([1] * 30, 11)
    expected = sm.OLS(data["y"], with_constant(data)).fit(cov_type=f"HC{number}").cov_params()
    assert_same_cov(fit(data, cov_type=f"cr{number}").t_test().cov, expected)


@pytest.mark.parametrize("cov_type", ["uv2", "uv3"])
def test_single_rows_give_hartley_rao_kiefer(cov_type):
    data = make([1] * 30, 11)
    r = Reference(**data)
    variances = np.linalg.solve(r.M**2, r.e**2)
    expected = (r.influence * variances) @ r.influence.T
    assert_same_cov(fit_quietly(data, cov_type=cov_type).t_test().cov, expected)


def test_cr1_is_statsmodels_weighted_cluster_estimator():
    data = make(weighted=True)
    expected = sm.WLS(data["y"], with_constant(data), data["sample_weight"]).fit(
        cov_type="cluster", cov_kwds={"groups": data["groups"]}, use_t=True
    )
    model = fit(data, cov_type="cr1")
    np.testing.assert_allclose(model.t_test().pvalue, expected.pvalues, rtol=1e-9)
    assert model.summary().r_squared == pytest.approx(expected.rsquared, rel=1e-12)


def test_cr3_is_the_jackknife():
    data = make()
    X, y = with_constant(data), data["y"]
    keeps = [data["groups"] != cluster for cluster in range(9)]
    shifts = np.array([np.linalg.lstsq(X[k], y[k])[0] for k in keeps]) - np.linalg.lstsq(X, y)[0]
    assert_same_cov(fit(data, cov_type="cr3").t_test().cov, shifts.T @ shifts)


def test_cr2_on_two_samples_is_welchs_statistic():
    data = make([1] * 17, 5, continuous=0)
    treated = data["X"][:, 0] == 1
    welch = stats.ttest_ind(data["y"][treated], data["y"][~treated], equal_var=False)
    assert fit(data, cov_type="cr2").t_test(0).statistic[0] == pytest.approx(welch.statistic)


@pytest.mark.parametrize("cov_type", ["uv1", "uv2", "uv3", "cr0", "cr2", "panel"])
def test_absorbing_equals_dummies(cov_type):
    data = DESIGNS["absorbed"](weighted=True)
    absorbed = fit_quietly(data, cov_type=cov_type, dof="rv0")
    expanded = with_columns(data, dummies(data["groups"]))
    del expanded["absorb"]
    expected = fit_quietly(expanded, cov_type=cov_type, dof="rv0", fit_intercept=False)
    assert_same_cov(absorbed.cov_, expected.cov_[:2, :2])
    np.testing.assert_allclose(absorbed.dof_, expected.dof_[:2], rtol=1e-9)


def test_uv1_with_fixed_effects_is_classical_and_warns():
    data = DESIGNS["absorbed"]()
    with pytest.warns(InferenceWarning, match="cannot tell the cluster effect"):
        model = fit(data, cov_type="uv1")
    expected = sm.OLS(data["y"], np.hstack([data["X"], dummies(data["groups"])])).fit()
    np.testing.assert_allclose(model.t_test().pvalue, expected.pvalues[:2], rtol=1e-9)


@pytest.mark.parametrize("cov_type", ["uv1", "uv2", "panel"])
def test_variance_components_rebuild_the_covariance(cov_type):
    data = make([4, 6, 5, 3, 6] * 4, weighted=cov_type != "panel")
    data["y"] = 1000 * data["y"]
    model, r = fit_quietly(data, cov_type=cov_type), Reference(**data)
    found = model.variance_components_
    if cov_type == "panel":
        sigma = found["wave_cov"][np.ix_(data["time"], data["time"])] * r.same
    else:
        sigma2, tau2 = (np.broadcast_to(found[name], 20) for name in ("sigma2", "tau2"))
        sigma = np.diag(sigma2[data["groups"]]) + (r.B * tau2) @ r.B.T
    assert_same_cov(model.t_test().cov, r.influence @ sigma @ r.influence.T)


@pytest.mark.parametrize("cov_type", CLUSTER_TYPES)
def test_a_constant_alone_and_one_regressor(cov_type):
    data = make(treated=0, continuous=1)
    for X, intercept in (data["X"][:, :0], True), (data["X"], False), (data["X"], True):
        r = Reference(**{**data, "X": X}, intercept=intercept)
        model = fit_quietly({**data, "X": X}, cov_type=cov_type, dof="rv1", fit_intercept=intercept)
        cov, df = r.table(r.forms(cov_type), "rv1")
        assert_same_cov(model.t_test().cov, cov)
        np.testing.assert_allclose(model.t_test().df, df, rtol=1e-9)
