"""The blend against its n x n definition, and what follows from that definition."""

import warnings

import numpy as np
import pytest
from blend_reference import BlendReference
from designs import DESIGNS, EFFECTS, PEOPLE, assert_same_cov, fit, fit_quietly, make, people
from reference import dummies
from routes import forced

from uvlearn import InferenceWarning

ALL = DESIGNS | EFFECTS | PEOPLE
WEIGHTS = {"none": "precision", "precision": "precision", "sampling": "sampling"}


def prepare(name, weights, time):
    data = ALL[name](weighted=weights != "none")
    return data if time else {**data, "time": None}


def assert_is_the_definition(data, weight_type, dof="fitted", tolerance=1e-8):
    reference = BlendReference(**data, weight_type=weight_type)
    cov, df, borrowed = reference.results(dof)
    model = fit_quietly(data, cov_type="blend", dof=dof, weight_type=weight_type)
    result = model.t_test()
    assert_same_cov(result.cov, cov, tolerance)
    np.testing.assert_allclose(result.df, df, rtol=tolerance)
    np.testing.assert_allclose(result.borrowed, borrowed, rtol=tolerance, atol=1e-12)
    found = model.variance_components_
    size = np.abs(reference.pi).max()
    assert found["sigma2"] == pytest.approx(reference.pi[0], abs=1e-7 * size)
    np.testing.assert_allclose(
        found.get("wave_cov", found.get("tau2")), reference.wave_cov.squeeze(), atol=1e-7 * size
    )


@pytest.mark.parametrize("time", [False, True])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("name", ALL)
def test_is_the_definition(name, weights, time):
    assert_is_the_definition(prepare(name, weights, time), WEIGHTS[weights])


@pytest.mark.parametrize("dof", ["rv0", "rv1", "ik"])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("name", ["unequal", "one treated", "strata", "people, crossed"])
def test_other_degrees_of_freedom(name, weights, dof):
    assert_is_the_definition(prepare(name, weights, False), WEIGHTS[weights], dof)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize(
    "name", ["unequal", "one treated unit", "units and waves", "waves alone", "cluster dummies"]
)
def test_iteration_gives_the_same(name, weights):
    with forced("iterated"):
        assert_is_the_definition(prepare(name, weights, True), WEIGHTS[weights], tolerance=1e-7)


def test_more_waves_and_columns_than_a_block_holds():
    """With one row in each cell, all waves and no own part to speak of, it is a balanced panel."""
    data = make([50] * 4, 0, 1)
    data["absorb"] = np.c_[data["groups"], data["time"]]
    both = fit_quietly(data)
    X = np.column_stack([data["X"], dummies(data["time"])[:, 1:]])
    explicit = fit_quietly({**data, "X": X, "absorb": data["groups"]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        found, expected = both.t_test(0), explicit.t_test(0)
    np.testing.assert_allclose([found.cov[0], found.df], [expected.cov[0], expected.df], rtol=1e-8)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("time", [False, True])
@pytest.mark.parametrize("name", ["one treated", "strata", "one treated unit, both effects"])
def test_is_exactly_unbiased(monkeypatch, name, time, weights):
    """The estimate is quadratic in y, so its mean is its sum over the columns of a root of Σ."""
    monkeypatch.setattr("uvlearn._covariance.blend.has_floor", lambda *_: False)
    data = prepare(name, weights, time)
    reference = BlendReference(**data, weight_type=WEIGHTS[weights])
    root = np.random.default_rng(0).normal(size=(reference.n_waves,) * 2)
    pi = np.append(0.7, np.tensordot(reference.units, root @ root.T, 2))
    sigma = np.tensordot(pi, reference.D, 1)
    outcomes = np.linalg.cholesky(sigma) / reference.iota[:, None]
    model = fit_quietly({**data, "y": outcomes}, cov_type="blend", weight_type=WEIGHTS[weights])
    h = reference.influence[: reference.n_terms]
    assert_same_cov(model.t_test().cov.sum(axis=0), h @ sigma @ h.T, 1e-8)


@pytest.mark.parametrize("name", ["unequal", "strata", "people", "units and waves"])
@pytest.mark.parametrize("time", [False, True])
def test_joint_test_is_hotellings(name, time):
    data = prepare(name, "precision", time)
    reference = BlendReference(**data)
    M, h = reference.M, reference.influence[:2]
    sigma = reference.fitted[0] * reference.noise + reference.fitted[1] * reference.shared
    values, axes = np.linalg.eigh(h @ sigma @ h.T)
    standard = (axes / np.sqrt(values)).T @ h
    products = [reference.form(a, b) @ M @ sigma @ M for a in standard for b in standard]
    eta = 2 * 3 / sum(2 * (product @ product).trace() for product in products)
    wald = reference.coef[:2] @ np.linalg.solve(reference.results()[0][:2, :2], reference.coef[:2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        found = fit(data, cov_type="blend").wald_test(["x0", "x1"])
    np.testing.assert_allclose(
        [found.df_den, found.statistic], [eta - 1, wald * (eta - 1) / eta / 2]
    )


def test_with_many_clusters_it_is_cr2():
    data = make([5, 9] * 400, 300) | {"time": None}
    blend, cr2 = fit(data).t_test(), fit(data, cov_type="cr2").t_test()
    np.testing.assert_allclose(blend.stderr, cr2.stderr, rtol=1 / 800)  # CR2's own bias
    assert blend.borrowed.max() < 1e-4 and not blend.notes and not cr2.borrowed.any()


def test_borrowing_is_noted_without_a_warning():
    data = make([20] * 12, treated=1) | {"time": None}
    result = fit(data).t_test()
    (note,) = result.notes
    assert f"{result.borrowed[0]:.0%} for 'x0'" in note and "x1" not in note
    assert note in fit(data).summary().notes
    assert fit(data, cov_type="uv1").t_test().borrowed.tolist() == [1] * 4


def test_borrowing_within_a_cluster_warns_and_its_remedy_works():
    data = people([30] * 10, n_waves=3)
    data["X"] = np.c_[data["X"], data["groups"] == 0]
    with pytest.warns(InferenceWarning, match=r"'x0'.* far too small.*time=.*\"cr2\""):
        fit({**data, "time": None})
    assert np.isfinite(fit(data).t_test("x0").pvalue).all()


def test_auto_sends_one_treated_unit_to_time():
    data = EFFECTS["one treated unit, both effects"]()
    with pytest.warns(InferenceWarning, match="CR2 does not exist.*time="):
        fit({**data, "time": None})
    assert np.isfinite(fit(data).t_test().pvalue).all()


def test_too_many_waves_are_merged():
    data = make([300] * 5, 0, 1)
    model, coarse = fit_quietly(data), fit_quietly({**data, "time": data["time"] // 2})
    assert_same_cov(model.cov_, coarse.cov_)
    assert "300 waves" in model.t_test().notes[0] and "150 periods" in repr(model.summary())
    np.testing.assert_array_equal(model.variance_components_["waves"], range(0, 300, 2))


@pytest.mark.parametrize("time", [False, True])
def test_psd_lifts_a_negative_variance(time):
    for seed in range(200):
        data = make([2, 1, 2, 1, 1, 2, 1], 1, 1, seed, weighted=True)
        data = data if time else {**data, "time": None}
        if fit_quietly(data, cov_type="blend").cov_[0, 0] < 0:
            break
    with pytest.warns(InferenceWarning, match="negative.*psd=True"):
        fit(data, cov_type="blend")
    assert fit_quietly(data, cov_type="blend", psd=True).cov_[0, 0] > 0
