"""Problems as large as users bring, where the n x n reference cannot follow."""

import tracemalloc

import numpy as np
import pytest
from designs import assert_same_cov, assert_same_tests, fit, fit_quietly, make

from uvlearn._linalg import solvers


def peak_bytes(task):
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", "CF")
def test_float64_input_is_not_copied(order):
    rng = np.random.default_rng(0)
    X = np.asarray(rng.normal(size=(400_000, 10)), order=order)
    data = {"X": X, "y": rng.normal(size=len(X)), "groups": rng.integers(1, 51, len(X))}
    assert peak_bytes(lambda: fit_quietly(data)) < X.nbytes / 4


@pytest.mark.parametrize("cov_type", ["uv2", "uv3", "cr2"])
def test_thin_clusters_cost_no_square_each(cov_type):
    data = make([2] * 5000, 2000, continuous=29)
    assert peak_bytes(lambda: fit(data, cov_type=cov_type)) < 5000 * 30**2 * 8


def test_100_000_absorbed_units_in_two_waves_are_first_differences():
    rng, units = np.random.default_rng(0), np.arange(100_000)
    X, y = rng.normal(size=(2, len(units), 2)), rng.normal(size=(2, len(units)))
    ids = np.tile(units, 2)
    stacked = {"X": np.vstack(X), "y": y.ravel(), "groups": ids, "absorb": ids}
    stacked["time"] = np.repeat([0, 1], len(units))
    changes = {"X": X[1] - X[0], "y": y[1] - y[0], "groups": units}
    for ours, theirs in ("panel", "uv1"), ("cr2", "cr2"), ("uv3", "uv2"):
        expected = fit_quietly(changes, cov_type=theirs, fit_intercept=False)
        assert_same_tests(fit(stacked, cov_type=ours), expected)


def test_100_waves_with_a_constant_give_the_variance_of_unit_means():
    data = make([100] * 12, 0, continuous=0)
    result = fit(data, cov_type="panel").t_test()
    means = np.bincount(data["groups"], data["y"]) / 100
    np.testing.assert_allclose([result.cov[0, 0], result.df[0]], [means.var(ddof=1) / 12, 11])


def test_uv3_with_many_columns_is_cr2_where_all_clusters_share_one_design():
    """Then H_c = I/C, and both are C/(C − 1) times CR0."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(6), 100)
    X = np.tile(rng.normal(size=(100, 80)), (6, 1))
    data = {"X": X, "y": rng.normal(size=600), "groups": groups}
    model = fit(data, cov_type="uv3", dof="rv0")
    assert_same_cov(model.cov_, fit(data, cov_type="cr0").cov_ * 6 / 5)
    np.testing.assert_allclose(model.dof_, 5, rtol=1e-9)


@pytest.mark.parametrize("rank", [0, 100, 530, 600])
@pytest.mark.parametrize("one_step", [0, 600])
def test_semidefinite_solver_in_blocks_and_at_once(monkeypatch, rank, one_step):
    monkeypatch.setattr(solvers, "ONE_STEP", one_step)
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(600, 600)))[0][:, :rank]
    matrix = (axes * np.logspace(-4, 0, rank)) @ axes.T
    system, rhs = solvers.SemidefiniteSystem(matrix.copy()), matrix @ rng.normal(size=(600, 2))
    assert system.null.shape == (600, 600 - rank)
    np.testing.assert_allclose(matrix @ system.null, 0, atol=1e-12)
    np.testing.assert_allclose(matrix @ system.solve(rhs), rhs, atol=1e-12)
