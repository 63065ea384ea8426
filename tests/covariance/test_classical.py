"""The classical covariance, against statsmodels and the definition."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from designs import cells
from numpy.testing import assert_allclose

import uvlearn

D = cells(12, 7).assign(
    z=lambda d: np.sin(d.index), w=lambda d: 1 + d.index % 3, start=lambda d: 3 + d.g % 2
)
D = D.assign(y=1e3 * D.y + 50, start=D.start.where(D.g < 5)).drop(index=[3, 40])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("dof", ["auto", "rv0"])
@pytest.mark.parametrize(("effects", "dummies"), [("", ""), (" | g + t", " + C(g) + C(t)")])
def test_it_is_statsmodels(weights, dof, effects, dummies):
    options = {"groups": "g", "weights": weights, "cov_type": "classical", "dof": dof}
    model = uvlearn.ols("y ~ x + z" + effects, D, **options)
    peer = smf.wls("y ~ x + z" + dummies, D, weights=D[weights] if weights else 1.0).fit()
    tests = model.t_test(["x", "z"])
    assert_allclose(tests.stderr, peer.bse[["x", "z"]])
    assert_allclose(tests.pvalue, peer.pvalues[["x", "z"]])
    assert "classical standard errors" in str(model.summary())
    if dof == "auto":
        assert_allclose(model.wald_test(["x", "z"]).pvalue, peer.f_test("x = 0, z = 0").pvalue)


def test_counts_are_rows():
    tests = uvlearn.ols("y ~ x", D, weights="w", weight_type="frequency", cov_type="classical")
    peer = smf.ols("y ~ x", D.loc[D.index.repeat(D.w)]).fit()
    assert_allclose(tests.t_test("x").pvalue, peer.pvalues["x"])


def test_two_stages():
    frame = D.assign(e=D.x + D.z)
    model = uvlearn.iv("y ~ 1 | e ~ x", frame, cov_type="classical")
    X, Z = (np.column_stack([frame[name], np.ones(len(D))]) for name in "ex")
    fitted = Z @ np.linalg.lstsq(Z, X, rcond=None)[0]
    bread = np.linalg.inv(fitted.T @ fitted)
    residuals = D.y - X @ bread @ fitted.T @ D.y
    assert_allclose(model.t_test().cov, bread * (residuals @ residuals) / (len(D) - 2))


def test_did():
    options = {"unit": "g", "time": "t", "cohort": "start", "comparison": "not_yet"}
    model = uvlearn.did("y ~ 1", D, **options, cov_type="classical")
    frame = D.assign(cell=(10 * D.start + D.t).where(D.t >= D.start, 0).astype(int))
    peer = smf.ols("y ~ C(cell) + C(g) + C(t)", frame).fit()
    assert_allclose(model.t_test("cohort::3:period::5").stderr, peer.bse["C(cell)[T.35]"])


def test_what_has_no_classical_variance_is_refused():
    with pytest.raises(ValueError, match=r"classical.*sampling"):
        uvlearn.ols("y ~ x", D, weights="w", weight_type="sampling", cov_type="classical")
    with pytest.raises(ValueError, match=r"classical.*poisson"):
        uvlearn.poisson("w ~ x", D, cov_type="classical")
