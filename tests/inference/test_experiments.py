"""What experiments with aggregated rows, many outcomes and lifts need of the tests."""

import numpy as np
import pytest
from designs import cells
from numpy.testing import assert_allclose
from scipy import stats

import uvlearn
from uvlearn import ClusterRobustOLS


@pytest.mark.parametrize("dof", ["auto", "rv0", "rv1", "ik"])
def test_weighted_means_of_regions_always_have_a_test(dof):
    geo = np.arange(30)
    users = np.round(np.geomspace(200, 100_000, 30))
    means = np.random.default_rng(0).normal(size=(30, 500)) / np.sqrt(users)[:, None]
    model = ClusterRobustOLS(dof=dof)
    if dof != "auto":
        means = means[:, 0]
    model.fit(geo[:, None] % 2, means, users, groups=geo)
    assert np.isfinite(model.t_test(0).pvalue).all()
    assert model.variance_components_.keys() >= {"sigma2", "tau2"}


def test_twenty_outcomes_in_six_clusters():
    """Each test is exact on 4 d.f., and the outcomes are independent."""
    rng = np.random.default_rng(0)
    groups = np.arange(6).repeat(20)
    X = 1.0 * (groups < 3)[:, None]
    rates = []
    for _ in range(10):
        y = rng.normal(size=(120, 20)) + rng.normal(size=(6, 20))[groups]
        model = ClusterRobustOLS(cov_type="cr2").fit(X, y, groups=groups)
        tests = model.t_test(0, simultaneous=True)
        critical = (tests.confidence_interval().high - tests.estimate) / tests.stderr
        rates.append(1 - np.prod(1 - 2 * stats.t.sf(critical, 4)))
    assert 0.045 < np.mean(rates) < 0.065
    copies = ClusterRobustOLS(cov_type="cr2").fit(X, y[:, [0] * 8], groups=groups)
    assert_allclose(copies.t_test(0, simultaneous=True).pvalue, copies.t_test(0).pvalue, atol=2e-3)
    by_row = ClusterRobustOLS(cov_type="hc2").fit(X, y).t_test(0, simultaneous=True)
    assert "independent" in str(by_row)


def test_a_lift_that_leaves_its_range_points_to_exp():
    frame = cells(12, 8)
    frame["y"] += 2 * np.sin(3.0 * frame.g)
    model = uvlearn.ols("y ~ treated + x", frame, groups="g")
    for text in "exp(treated) - 1", "1 / (1 + exp(-3 * treated))", "treated**2":
        assert "exp()" in str(model.t_test(text))
    assert not model.t_test("exp(x) - 1").notes
    tests = model.t_test("treated", 0.1)
    ratios = tests.exp()
    assert_allclose(ratios.confidence_interval(0.9), np.exp(tests.confidence_interval(0.9)))
    assert_allclose(
        ratios.to_frame().iloc[0, :3],
        [*np.exp([*tests.estimate, 0.1]), *model.t_test("exp(treated)").stderr],
    )
    assert ratios.pvalue == tests.pvalue
    with pytest.raises(ValueError, match="ratios already"):
        ratios.exp()
