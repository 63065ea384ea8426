"""Counts of identical rows give the results of those rows."""

import dask.dataframe as dd
import numpy as np
import pytest
from designs import CLUSTER_TYPES, assert_same_tests, cells
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import ClusterRobustOLS, InferenceWarning

D = cells(12, 5).assign(n=np.random.default_rng(2).choice([0, 1, 1, 2, 5, 40], 60))
D = D.assign(z=D.x + np.sin(D.index), y=D.y + np.sin(D.g), n=D.n.mask(D.t.isin([1, 2]), 3))
ROWS = D.loc[D.index.repeat(D.n)].reset_index(drop=True)
COUNTED = {"weights": "n", "weight_type": "frequency"}
quiet = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


def both(fit, formula, **options):
    return fit(formula, D, **COUNTED, **options), fit(formula, ROWS, **options)


@quiet
@pytest.mark.parametrize("effects", ["", "| t", "| g + t", "| g[t]"])
@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize(
    "cov_type", ["auto", "blend", "scaled_blend", *CLUSTER_TYPES, "hc1", "hc2", "hc3"]
)
def test_every_estimator(cov_type, time, effects):
    models = both(uvlearn.ols, f"y ~ law + x {effects}", groups="g", time=time, cov_type=cov_type)
    assert_same_tests(*models, 1e-7)
    assert_allclose(*(model.wald_test().pvalue for model in models), 1e-6)
    assert models[0].summary().n_samples == len(ROWS)


@quiet
@pytest.mark.parametrize(
    "options", [{"groups": ["g", "t"]}, {}, {"groups": "g", "cov_type": "cr1"}]
)
def test_a_row_with_its_own_dummy_and_transforms(options):
    row = D.index[D.n == 2][0]
    formula = f"y ~ law * center(x) + scale(z) + bs(x * z, df=4) + I(x == {float(D.x[row])!r})"
    assert_same_tests(*both(uvlearn.ols, formula, **options), 1e-7)


@quiet
def test_other_models_and_tools():
    assert_same_tests(*both(uvlearn.iv, "y ~ law | x ~ z", groups="g"), 1e-7)
    assert_same_tests(*both(uvlearn.did, "y ~ x", unit="g", time="t", treated="law"), 1e-7)
    models = both(uvlearn.ols, "y ~ law + x | t", groups="g")
    assert_allclose(*(model.bootstrap_test("x", random_state=0).pvalue for model in models))
    assert_allclose(*(model.cluster_diagnostics("x").to_frame() for model in models))
    options = {"groups": "g", "contrast": "law"}
    for tool, more, name in [
        (uvlearn.compare, {"time": "t"}, "pvalue"),
        (uvlearn.size_study, {"n_draws": 50}, "mean_df"),
        (uvlearn.structure_test, {"random_state": 0}, "pvalue"),
    ]:
        found = both(tool, "y ~ law + x", **options, **more)
        assert_allclose(*(getattr(result, name) for result in found), 1e-6)


@pytest.mark.parametrize("cov_type", ["auto", "uv1", "cr2", "hc2"])
def test_partitions(cov_type):
    lazy = dd.from_pandas(D.sample(frac=1, random_state=0).reset_index(drop=True), 3)
    model = ClusterRobustOLS(cov_type=cov_type, weight_type="frequency")
    model.fit(lazy[["law", "x"]], lazy.y, lazy.n, groups=lazy.g)
    assert_same_tests(model, uvlearn.ols("y ~ law + x", ROWS, groups="g", cov_type=cov_type))


def test_what_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="no whole number in 60 rows"):
        uvlearn.ols("y ~ x", D.assign(n=D.n + 0.5), **COUNTED)
    with pytest.raises(ValueError, match="A lag needs one row"):
        uvlearn.ols("y ~ l(x)", D, groups="g", time="t", **COUNTED)
    with pytest.warns(InferenceWarning, match="not the weighted mean"):
        uvlearn.ols("y ~ law * center(x)", D, groups="g", weights="n")
    with pytest.raises(ValueError, match="a dummy for each level"):
        uvlearn.ols("y ~ center(C(t))", D)
