"""Every estimator and d.f. rule against the n x n definitions."""

import numpy as np
import pytest
from designs import COV_TYPES, DESIGNS, PANEL_TYPES, assert_same_cov, fit, fit_quietly, make
from reference import Reference


@pytest.mark.parametrize("weighted", [False, True], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_matches_the_definition(cov_type, design, weighted):
    data = DESIGNS[design](weighted=weighted)
    reference = Reference(**data)
    form = reference.forms(cov_type)
    for rule in ["rv0"] if cov_type in PANEL_TYPES else ["rv0", "rv1", "ik"]:
        result = fit_quietly(data, cov_type=cov_type, dof=rule).t_test()
        cov, df = reference.table(form, rule)
        np.testing.assert_allclose(result.estimate, reference.coef[: len(df)], atol=1e-12)
        assert_same_cov(result.cov, cov)
        np.testing.assert_allclose(result.df, df, rtol=1e-9)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("intercept", [False, True])
def test_each_contrast_has_its_own_dof(cov_type, intercept):
    data = make(seed=3, weighted=True, sizes=[4, 6, 5, 3, 6] * 3, treated=7)
    contrasts = np.random.default_rng(1).normal(size=(5, 3 + intercept))
    rule = "rv0" if cov_type in PANEL_TYPES else "rv1"
    result = fit(data, cov_type=cov_type, dof=rule, fit_intercept=intercept).t_test(contrasts)
    reference = Reference(**data, intercept=intercept)
    cov, df = reference.table(reference.forms(cov_type), rule, contrasts)
    assert_same_cov(result.cov, cov)
    np.testing.assert_allclose(result.df, df, rtol=1e-9)


@pytest.mark.parametrize("design", ["unequal", "absorbed within clusters"])
@pytest.mark.parametrize("rule", ["clusters", "residual", "normal"])
def test_fixed_dof(design, rule):
    data = DESIGNS[design]()
    expected = Reference(**data).dof(None, rule)
    np.testing.assert_allclose(fit(data, cov_type="cr2", dof=rule).dof_, expected, rtol=1e-12)
