"""Awkward units, collinearity and ill conditioning, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from designs import COV_TYPES, DESIGNS, assert_same_cov, fit, make, with_columns
from statsmodels.datasets import longley

from uvlearn import ClusterRobustOLS, InferenceWarning

DATA = make([14, 16, 15, 9, 16] * 4, treated=9, weighted=True)


def exact_influence(X):
    """(X'X)⁻¹X' with the intercept last, in fractions, and X in fractions."""
    X = np.vectorize(Fraction, otypes=[object])(np.column_stack([X, np.ones(len(X))]))
    k, system = X.shape[1], np.hstack([X.T @ X, X.T])
    for j in range(k):
        system[j] /= system[j, j]
        for i in {*range(k)} - {j}:
            system[i] -= system[i, j] * system[j]
    return system[:, k:], X


def polynomial(x, degree, noise):
    X = np.vander(x, degree + 1, increasing=True)[:, 1:]
    return X, 1 + X.sum(axis=1) + noise * np.random.default_rng(0).normal(size=len(x))


HARD = {
    "Longley": lambda: (longley.load().exog.to_numpy(), longley.load().endog.to_numpy()),
    "quadratic in millions": lambda: polynomial(np.linspace(1.5e5, 3e6, 40), 2, 1e9),
    "degree 5 with large residuals": lambda: polynomial(np.arange(21.0), 5, 2e7),
    "degree 10 away from zero": lambda: polynomial(np.linspace(-8.8, -3.1, 82), 10, 1e6),
}


@pytest.mark.parametrize(("case", "digits"), list(zip(HARD, [11, 11, 11, 6], strict=True)))
def test_ill_conditioned_coefficients_and_standard_errors(case, digits):
    X, y = HARD[case]()
    groups = np.arange(len(y)) // 2
    influence, design = exact_influence(X)
    exact_y = np.array([Fraction(value) for value in y])
    coef = influence @ exact_y
    scores = np.add.reduceat(influence * (exact_y - design @ coef), range(0, len(y), 2), axis=1)
    result = ClusterRobustOLS(cov_type="cr0").fit(X, y, groups=groups).t_test()
    np.testing.assert_allclose(result.estimate, coef.astype(float), rtol=10.0**-digits)
    expected = np.sqrt((scores**2).sum(axis=1).astype(float))
    np.testing.assert_allclose(result.stderr, expected, rtol=10.0**-digits)


def test_an_exact_polynomial():
    X, y = polynomial(np.arange(21.0), 5, 0)
    model = ClusterRobustOLS().fit(X, y)
    np.testing.assert_allclose([*model.coef_, model.intercept_], 1, rtol=1e-12)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_any_units(cov_type):
    # Multiples of 2⁻²⁰, so that adding 1e8 rounds nothing.
    data = {**DATA, "y": np.round(DATA["y"] * 2**20) / 2**20}
    wave, seconds = data["time"] - 7.0, np.round(1e5 * data["X"][:, 2])
    expected = fit(
        {**data, "X": np.c_[data["X"][:, :2], seconds, wave, wave**2]}, cov_type=cov_type
    )
    X = np.c_[data["X"][:, :2] * [1e-9, 1e11], seconds + 1.7e9, wave + 2007, (wave + 2007) ** 2]
    moved = {"X": X, "y": data["y"] + 1e8, "sample_weight": data["sample_weight"] * 1e12}
    found = fit({**data, **moved}, cov_type=cov_type).t_test()
    for name in "statistic", "df":
        values = getattr(found, name)[[0, 1, 2, 4]], getattr(expected.t_test(), name)[[0, 1, 2, 4]]
        np.testing.assert_allclose(*values, rtol=1e-9)


REDUNDANT = {
    "copy": lambda X: X[:, 1],
    "rounded combination": lambda X: 0.1 * X[:, 1] - 1e3 / 3 * X[:, 2] + 7,
    "complement": lambda X: 1 - X[:, 0],
    "zero": lambda X: 0 * X[:, 0],
    "constant": lambda X: 0 * X[:, 0] + 0.1,
}


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("kind", REDUNDANT)
def test_a_collinear_column_is_dropped_by_name(cov_type, kind):
    last = np.sin(np.arange(len(DATA["y"])))
    with pytest.warns(InferenceWarning, match="No inference for 'x3'.*collinear"):
        model = fit(with_columns(DATA, REDUNDANT[kind](DATA["X"]), last), cov_type=cov_type)
    expected, kept = fit(with_columns(DATA, last), cov_type=cov_type), [0, 1, 2, 4]
    assert model.coef_[3] == 0 and np.isnan(model.cov_[3]).all() and model.rank_ == 4
    assert_same_cov(model.cov_[np.ix_(kept, kept)], expected.cov_)
    np.testing.assert_allclose(model.dof_[kept], expected.dof_, rtol=1e-9)


def test_an_absorbed_regressor_is_dropped_by_name():
    data = DESIGNS["absorbed"](weighted=True)
    with pytest.warns(InferenceWarning, match="'x2'.*does not vary within the levels of absorb"):
        model = fit(with_columns(data, np.sqrt(data["groups"]) * 1e7))
    assert_same_cov(model.cov_[:2, :2], fit(data).cov_)


def test_dummy_trap_and_vast_clusters_at_millions_of_rows():
    """n_c⁴ is beyond 64-bit integers here. Balanced clusters have C − k d.f."""
    rng = np.random.default_rng(0)
    groups = np.arange(3_000_000) % 12
    y = rng.normal(size=len(groups)) + rng.normal(size=12)[groups]
    with pytest.warns(InferenceWarning, match="No inference for 'x2'"):
        model = ClusterRobustOLS(cov_type="uv1")
        model.fit(0.1 * (groups[:, None] % 3 == range(3)), y, groups=groups)
    np.testing.assert_allclose(model.dof_[:2], 12 - 3, rtol=1e-7)
