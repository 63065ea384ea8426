"""Where no number can be trusted there is NaN and a reason; and the psd correction."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs import COV_TYPES, DESIGNS, assert_same_cov, fit, fit_quietly, make, with_columns
from reference import Reference

import uvlearn
from uvlearn import InferenceWarning


@pytest.mark.parametrize(
    ("cov_type", "treated"), [("cr2", 1), ("cr3", 1), ("uv2", 1), ("uv2", 2), ("uv3", 2)]
)
def test_too_few_treated_clusters_cost_only_that_coefficient(cov_type, treated):
    data = make([9, 12, 8, 10] * 5, treated)
    with pytest.warns(
        InferenceWarning, match=r"does not exist for 'x0'.*Use the default"
    ) as caught:
        result = fit(data, cov_type=cov_type).t_test()
    assert len(caught) == 1 and caught[0].filename.endswith("designs.py")
    np.testing.assert_array_equal(np.isnan(result.pvalue), [True, False, False, False])


@pytest.mark.parametrize("cov_type", ["cr0", "cr1"])
def test_stata_answers_for_one_treated_cluster_and_warns(cov_type):
    with pytest.warns(InferenceWarning, match="far too small for 'x0'"):
        assert np.isfinite(fit(make(treated=1), cov_type=cov_type).t_test().pvalue).all()


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("outcome", ["linear", "constant", "zero", "shifted"])
def test_perfect_fit(cov_type, outcome):
    data = make()
    line = data["X"] @ [0.1, 0.3, -0.7]
    y = {"linear": line, "constant": 0 * line + 0.1, "zero": 0 * line, "shifted": line + 1e8}
    with pytest.warns(InferenceWarning, match="the fit is perfect"):
        model = fit({**data, "y": y[outcome]}, cov_type=cov_type)
        assert np.isnan(model.wald_test().pvalue)
    assert np.isnan(model.t_test().statistic).all()


@pytest.mark.parametrize("cov_type", ["auto", *COV_TYPES])
@pytest.mark.parametrize("columns", [5, 20])
def test_no_residual_dof(cov_type, columns):
    data = make([2, 2, 2], 0, columns)
    with pytest.warns(InferenceWarning, match="no residual degrees of freedom"):
        model = fit(data, cov_type=cov_type)
    assert np.isnan(model.t_test().stderr).all() and model.rank_ == 5
    np.testing.assert_allclose(model.predict(data["X"]), data["y"])


@pytest.mark.parametrize("cov_type", ["uv2", "uv3", "cr0", "cr1", "cr2", "cr3", "plugin2"])
def test_dummy_for_a_single_row(cov_type):
    data = make([1, *[6] * 12], 0)
    data = with_columns(data, data["groups"] == 0)
    with pytest.warns(InferenceWarning, match="does not exist for 'x2'"):
        result = fit(data, cov_type=cov_type).t_test()
    np.testing.assert_array_equal(np.isnan(result.stderr), [False, False, True, False])


@pytest.mark.parametrize("cov_type", ["cr0", "cr1"])
def test_variance_that_is_only_rounding(cov_type):
    """The scores of two clusters, one of them treated, are zero by the normal equations."""
    with pytest.warns(InferenceWarning, match="zero up to rounding"):
        result = fit(make([30, 40], 1, continuous=0), cov_type=cov_type).t_test()
    assert np.isnan(result.statistic).all()


def negative_case():
    data = make([3, 30, 4, 25, 5, 40], 0)
    noise = np.random.default_rng(0).normal(size=len(data["y"]))
    means = np.bincount(data["groups"], noise) / np.bincount(data["groups"])
    return {**data, "y": noise - means[data["groups"]]}


def test_negative_variance_stays_in_cov_and_gives_no_test():
    with pytest.warns(InferenceWarning, match=r"negative.*psd=True"):
        result = fit(negative_case(), cov_type="uv1").t_test()
    negative = result.cov.diagonal() < 0
    assert negative.any()
    np.testing.assert_array_equal(np.isnan(result.pvalue), negative)


@pytest.mark.parametrize("cov_type", ["uv1", "uv2", "uv3"])
def test_psd_replaces_negative_eigenvalues_in_orthonormal_coordinates(cov_type):
    data = negative_case()
    r = Reference(**data)
    triangle = np.linalg.qr(r.X)[1]
    values, vectors = np.linalg.eigh(triangle @ r.table(r.forms(cov_type), "rv0")[0] @ triangle.T)
    assert values[0] < 0
    axes = np.linalg.solve(triangle, vectors)
    expected = (axes * np.where(values < 0, r.e @ r.e / r.M.trace(), values)) @ axes.T
    model = fit(data, cov_type=cov_type, psd=True)
    assert_same_cov(model.t_test().cov, expected)

    units = np.array([1e-6, 1e5])
    moved = fit({**data, "X": (data["X"] + 2000) * units}, cov_type=cov_type, psd=True)
    assert_same_cov(moved.cov_ * np.outer(units, units), model.cov_)


def test_psd_invents_no_estimate():
    result = fit_quietly(DESIGNS["one treated"](), cov_type="uv3", psd=True).t_test()
    np.testing.assert_array_equal(np.isnan(result.stderr), [True, False, False, False])


def test_a_named_contrast_repeats_its_warning():
    model = fit_quietly(DESIGNS["one treated"](), cov_type="cr2")
    with pytest.warns(InferenceWarning, match="CR2 does not exist for 'x0'"):
        assert np.isnan(model.t_test("x0").stderr).all()


@pytest.mark.parametrize(
    "text",
    ["a = b", "a + 2*b = 1", "a - b", "(a + c) / 2 = -b + 1e-1", "a = b = c", "a = 1, c = 0"],
)
def test_equations_are_read_as_statsmodels_reads_them(text):
    data = make([6] * 12, 0, 3) | {"time": None}
    X = pd.DataFrame(data["X"], columns=["a", "b", "c"])
    model = fit({**data, "X": X}, cov_type="cr1")
    peer = sm.OLS(data["y"], X.assign(intercept=1.0))
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data["groups"]}, use_t=True)
    np.testing.assert_allclose(model.t_test(text).statistic, np.ravel(peer.t_test(text).tvalue))
    np.testing.assert_allclose(model.wald_test(text).pvalue, peer.f_test(text).pvalue)
    table = uvlearn.compare(X, data["y"], groups=data["groups"], contrast=text, methods="cr1")
    np.testing.assert_allclose(table.pvalue[:, 0], model.t_test(text).pvalue)
    drawn = model.bootstrap_test(text, n_draws=9)
    np.testing.assert_allclose(drawn.statistic, model.t_test(text).statistic)


def test_names_in_equations_may_hold_any_character():
    data = make([6] * 12, 0, 3) | {"time": None}
    model = fit({**data, "X": pd.DataFrame(data["X"], columns=["t::-2", "C(k)[T.a, b]", "a = b"])})
    np.testing.assert_array_equal(model.t_test("a = b").estimate, model.coef_[2:])
    found = model.t_test("t::-2 - 2*C(k)[T.a, b] = `a = b` + 1")
    expected = model.t_test([[1, -2, -1]], 1)
    assert (found.names, found.pvalue) == (expected.names, expected.pvalue)
    for text, message in {
        "t::-2 % `a = b` = 0": "only arithmetic",
        "t::-2 = z": "unknown name 'z'",
    }.items():
        with pytest.raises(ValueError, match=message):
            model.t_test(text)
