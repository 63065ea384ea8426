import numpy as np
import pytest
import statsmodels.api as sm
from designs import COV_TYPES, PANEL_TYPES, fit, fit_quietly, make
from reference import Reference
from scipy import stats
from scipy.linalg import fractional_matrix_power

from uvlearn import InferenceWarning

DATA = make([4, 6, 5, 3, 6] * 4, treated=9, weighted=True)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("dof", ["auto", "rv0", "normal"])
def test_one_restriction_is_the_square_of_the_t_test(cov_type, dof):
    model = fit(DATA, cov_type=cov_type, dof=dof)
    t, f = (test({"x0": 1, "x1": -2}, 0.3) for test in (model.t_test, model.wald_test))
    expected = [t.statistic[0] ** 2, t.df[0], t.pvalue[0]]
    np.testing.assert_allclose([f.statistic, f.df_den, f.pvalue], expected, rtol=1e-9)


@pytest.mark.parametrize("cov_type", ["uv1", "uv2", "uv3", "cr2", "cr3", "panel"])
def test_matches_hotellings_approximation_from_the_definition(cov_type):
    r, q = Reference(**DATA), 3
    form, h = r.forms(cov_type), r.influence[:q]
    mean = [[np.trace(form(a, b) @ r.M) for a in h] for b in h]
    standardised = fractional_matrix_power(np.array(mean), -0.5) @ h
    products = [form(a, b) @ r.M for a in standardised for b in standardised]
    eta = q * (q + 1) / sum(2 * np.trace(product @ product) for product in products)
    wald = r.coef[:q] @ np.linalg.solve(r.table(form, "rv0")[0][:q, :q], r.coef[:q])
    statistic = wald * (eta - q + 1) / (eta * q)
    found = fit(DATA, cov_type=cov_type, dof="rv0").wald_test()
    expected = [statistic, eta - q + 1, stats.f.sf(statistic, q, eta - q + 1)]
    np.testing.assert_allclose([found.statistic, found.df_den, found.pvalue], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("cov_type", "clustered"), [("hc0", "cr0"), ("hc2", "cr2"), ("hc3", "cr3")]
)
@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize("heaviest", [1, 1e4])
def test_independent_rows_match_the_definition_too(cov_type, clustered, weight_type, heaviest):
    weights = DATA["sample_weight"] * np.where(np.arange(len(DATA["y"])) == 0, heaviest, 1)
    data = {"X": DATA["X"], "y": DATA["y"], "sample_weight": weights}
    r = Reference(**data, weight_type=weight_type)
    form, h = r.forms(clustered), r.influence[:3]
    omega = r.M @ r.noise @ r.M
    mean = [[np.trace(form(a, b) @ omega) for a in h] for b in h]
    standardised = fractional_matrix_power(np.array(mean), -0.5) @ h
    products = [form(a, b) @ omega for a in standardised for b in standardised]
    eta = 3 * 4 / sum(2 * np.trace(product @ product) for product in products)
    found = fit_quietly(data, cov_type=cov_type, dof="rv0", weight_type=weight_type).wald_test()
    np.testing.assert_allclose(found.df_den, eta - 2, rtol=1e-6)


def test_cr1_is_statsmodels_f_test():
    expected = (
        sm.WLS(DATA["y"], sm.add_constant(DATA["X"], prepend=False), DATA["sample_weight"])
        .fit(cov_type="cluster", cov_kwds={"groups": DATA["groups"]}, use_t=True)
        .f_test((np.eye(2, 4), [1, 0.8]))
    )
    found = fit(DATA, cov_type="cr1").wald_test(["x0", "x1"], [1, 0.8])
    np.testing.assert_allclose([found.statistic, found.pvalue], [expected.fvalue, expected.pvalue])


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_redundant_restrictions_count_once_in_any_basis(cov_type):
    model = fit(DATA, cov_type=cov_type, dof="rv0" if cov_type in PANEL_TYPES else "rv1")
    plain = model.wald_test(["x0", "x1"], [1, 2])
    mixed = model.wald_test([[1, 1, 0], [1e6, -1e6, 0], [2, 0, 0], [1, 1, 0]], [3, -1e6, 2, 3])
    assert mixed.df_num == 2
    np.testing.assert_allclose([mixed.statistic, mixed.df_den], [plain.statistic, plain.df_den])


def test_contradicting_restrictions():
    with pytest.raises(ValueError, match="contradict"):
        fit(DATA).wald_test(["x0", "x0"], [0, 1])


@pytest.mark.parametrize("cov_type", ["cr0", "cr1", "cr2", "cr3", "uv3"])
def test_more_restrictions_than_the_clusters_support(cov_type):
    model = fit_quietly(make([30] * 5, 0, continuous=7), cov_type=cov_type)
    with pytest.warns(InferenceWarning, match="too little information|negative"):
        result = model.wald_test()
    assert np.isnan(result.pvalue) and result.notes


def test_a_coefficient_without_an_estimator_spoils_the_joint_test():
    model = fit_quietly(make(treated=1), cov_type="cr2")
    with pytest.warns(InferenceWarning, match="does not exist for 'x0'"):
        assert np.isnan(model.wald_test(["x0", "x1"]).pvalue)
    assert model.wald_test(["x1", "x2"]).pvalue < 1


@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
@pytest.mark.parametrize(("n_clusters", "supported"), [(12, False), (60, True)])
def test_many_restrictions_are_refused_from_a_few_pairs(monkeypatch, n_clusters, supported):
    model = fit(make([60] * n_clusters, 0, 32) | {"time": None}, psd=True)
    covariance = model._fitted.inference.covariance
    counts = []
    traces = covariance.traces
    monkeypatch.setattr(covariance, "traces", lambda *a: counts.append(len(a[0])) or traces(*a))
    quick = model.wald_test()
    assert np.isfinite(quick.pvalue) == supported == (max(counts) == 32 * 33 // 2)
    monkeypatch.setattr("uvlearn._inference.wald.MANY", 1000)
    np.testing.assert_equal(model.wald_test().pvalue, quick.pvalue)
