"""Exact expectations: for a form quadratic in y, the sum over the columns of a root of Σ."""

import numpy as np
import pytest
from designs import DESIGNS, assert_same_cov, fit_quietly, make
from reference import Reference, dummies

STRUCTURES = {"uv1": "common", "uv2": "by cluster", "uv3": "free", "panel": "waves"}


def root_of_sigma(data, structure):
    """R with RR' = var y."""
    rng = np.random.default_rng(5)
    members, n = dummies(data["groups"]), len(data["y"])
    noise = data.get("sample_weight", np.ones(n))[:, None] ** -0.5
    if structure == "common":
        return np.hstack([1.3 * noise * np.eye(n), 0.8 * members])
    if structure == "by cluster":
        sigma, tau = rng.uniform(0.3, 2, (2, members.shape[1]))
        return np.hstack([noise * np.diag(members @ sigma), members * tau])
    if structure == "free":
        return rng.normal(size=(n, n)) * (members @ members.T) * np.exp(data["X"][:, -1:])
    waves = data["time"].max() + 1
    paths = rng.normal(size=(waves, waves)).cumsum(axis=0)[data["time"]]
    return noise * (members[:, :, None] * paths[:, None]).reshape(n, -1)


def mean_and_truth(data, cov_type, structure):
    root, reference = root_of_sigma(data, structure), Reference(**data)
    mean = fit_quietly({**data, "y": root}, cov_type=cov_type).t_test().cov.sum(axis=0)
    errors = (reference.influence[: reference.n_terms] * reference.iota) @ root
    return mean, errors @ errors.T


@pytest.mark.parametrize("weighted", [False, True], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("cov_type", STRUCTURES)
def test_unbiased_wherever_it_exists(cov_type, design, weighted):
    data = DESIGNS[design](weighted=weighted)
    mean, truth = mean_and_truth(data, cov_type, STRUCTURES[cov_type])
    reference = Reference(**data)
    absent = np.isnan(reference.table(reference.forms(cov_type), "rv0")[0])
    assert_same_cov(mean, np.where(absent, np.nan, truth))


@pytest.mark.parametrize(
    ("cov_type", "structure"),
    [
        ("cr1", "common"),
        ("cr2", "common"),
        ("uv1", "by cluster"),
        ("uv1", "free"),
        ("uv2", "free"),
        ("plugin1", "common"),
        ("plugin2", "by cluster"),
        ("plugin_panel", "waves"),
    ],
)
def test_the_others_are_biased(cov_type, structure):
    mean, truth = mean_and_truth(make(), cov_type, structure)
    assert np.abs(mean.diagonal() / truth.diagonal() - 1).max() > 0.02
