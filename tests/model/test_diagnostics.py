import numpy as np
import pytest
from designs import DESIGNS, fit, fit_quietly, make, take
from reference import Reference


@pytest.mark.parametrize("design", ["unequal", "fewer rows than columns", "absorbed"])
@pytest.mark.parametrize("cov_type", ["uv1", "cr2", "panel"])
def test_against_brute_force(design, cov_type):
    data = DESIGNS[design](weighted=True)
    named = {**data, "groups": 100 + 3 * data["groups"]}
    model = fit_quietly(named, cov_type=cov_type)
    found = model.cluster_diagnostics("x0", **({} if cov_type == "cr2" else named))
    r, clusters = Reference(**data), np.unique(data["groups"])
    h = r.influence[0]
    without = [Reference(**take(data, data["groups"] != cluster)).coef[0] for cluster in clusters]
    np.testing.assert_array_equal(found.clusters, 100 + 3 * clusters)
    np.testing.assert_array_equal(found.size, np.bincount(data["groups"]))
    np.testing.assert_allclose(found.estimate_without, without, rtol=1e-9)
    np.testing.assert_allclose(found.leverage, r.members @ (r.J - r.M).diagonal(), rtol=1e-9)
    np.testing.assert_allclose(found.partial_leverage, r.members @ h**2 / (h @ h), rtol=1e-9)


@pytest.mark.parametrize("rho", [0, 0.3, 1])
def test_effective_clusters_by_carter_schnepel_and_steigerwald(rho):
    data = make()
    r = Reference(**data)
    gamma = (1 - rho) * r.members @ r.influence[0] ** 2 + rho * (r.members @ r.influence[0]) ** 2
    found = fit(data, cov_type="cr2").cluster_diagnostics(0, rho=rho).effective_clusters
    assert found == pytest.approx(9 / (1 + gamma.var() / gamma.mean() ** 2))


def test_no_estimate_without_the_only_treated_cluster():
    found = fit_quietly(make(treated=1), cov_type="cr2").cluster_diagnostics("x0")
    np.testing.assert_array_equal(np.isnan(found.estimate_without), np.arange(9) == 0)
    assert "Without cluster 0" in repr(found)


def test_asks_for_the_data_and_checks_them():
    data = make()
    model = fit(data, cov_type="uv1")
    with pytest.raises(ValueError, match="Pass its data again"):
        model.cluster_diagnostics("x0")
    with pytest.raises(ValueError, match="not the data of the fit"):
        model.cluster_diagnostics("x0", **make(seed=1))
