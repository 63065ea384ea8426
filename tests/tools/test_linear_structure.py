import numpy as np
import pytest
from designs import assert_same_cov, assert_same_tests, fit, make
from reference import Reference, dummies
from scipy import sparse

from uvlearn import InferenceWarning, unbiased_covariance

DATA = make([4, 6, 5, 3, 6] * 3, treated=6)
X, Y, FIRM, YEAR = DATA["X"], DATA["y"], DATA["groups"], DATA["time"]
N = len(Y)
BAND = np.eye(N, k=1) + np.eye(N, k=-1)
MATRICES = [np.eye(N), dummies(FIRM) @ dummies(FIRM).T, dummies(YEAR) @ dummies(YEAR).T, BAND]
FORMS = {
    "dense": MATRICES,
    "sparse": [sparse.coo_matrix(matrix) for matrix in MATRICES],
    "labels and dense": [range(N), FIRM, YEAR.astype(str), BAND],
    "labels and sparse": {"a": sparse.eye(N), "b": list(FIRM), "c": MATRICES[2], "d": BAND},
}


def test_reproduces_uv1():
    result = unbiased_covariance(X, Y, [range(N), FIRM])
    model = fit(DATA, cov_type="uv1", dof="rv0")
    assert_same_tests(result, model)
    np.testing.assert_allclose(result.components, list(model.variance_components_.values()))
    assert result.wald_test().pvalue == pytest.approx(model.wald_test().pvalue)


@pytest.mark.parametrize("form", FORMS)
def test_matches_the_definition(form):
    reference = Reference(**DATA)
    cov, df = reference.table(reference.linear_forms(MATRICES), "rv0")
    result = unbiased_covariance(X, Y, FORMS[form]).t_test()
    assert_same_cov(result.cov, cov)
    np.testing.assert_allclose(result.df, df, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
def test_exactly_unbiased():
    weights = [1.0, 0.5, 0.3, 0.2]
    sigma = np.tensordot(weights, MATRICES, 1)
    result = unbiased_covariance(X, np.linalg.cholesky(sigma), FORMS["labels and dense"])
    influence = Reference(**DATA).influence
    np.testing.assert_allclose(result.components.sum(axis=0), weights, rtol=1e-9)
    assert_same_cov(result.t_test().cov.sum(axis=0), influence @ sigma @ influence.T)


def test_a_component_that_the_regressors_hide():
    with pytest.warns(InferenceWarning, match="does not exist for 'intercept'"):
        result = unbiased_covariance(X, Y, [range(N), np.zeros(N)])
    np.testing.assert_array_equal(np.isnan(result.components), [False, True])


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ([], "one or more components"),
        (FIRM, "list or dict"),
        ([FIRM[1:]], f"{N} rows but structure component D0 has {N - 1}"),
        ([np.ones((N, 2))], "must be square"),
        ([np.triu(BAND)], "not symmetric"),
        ([BAND * np.nan], "NaN"),
        ({"firm": [None, *FIRM[1:]]}, "firm is missing"),
    ],
)
def test_bad_structure(structure, message):
    with pytest.raises(ValueError, match=message):
        unbiased_covariance(X, Y, structure)
