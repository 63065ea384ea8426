"""What experiments with aggregated rows, many outcomes and lifts need of the tests."""

import numpy as np
import pytest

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
