"""Functions of coefficients, against gradients worked out by hand."""

import numpy as np
import pytest
from designs import cells
from numpy.testing import assert_allclose

import uvlearn

D = cells(20, 8)
D["y"] += 4 + 2 * D.treated + D.x - 0.5 * D.x**2
D["other"] = D.y**2
MODEL = uvlearn.ols("y ~ treated + x + I(x**2)", D, groups="g")
A, B, C, MEAN = MODEL.t_test().estimate


@pytest.mark.parametrize(
    ("text", "estimate", "gradient"),
    [
        ("treated / intercept", A / MEAN, [1 / MEAN, 0, 0, -A / MEAN**2]),
        ("exp(x) - 1", np.exp(B) - 1, [0, np.exp(B), 0, 0]),
        ("-x / (2*I(x**2))", -B / (2 * C), [0, -1 / (2 * C), B / (2 * C**2), 0]),
        ("log(treated) * sqrt(x)", np.log(A) * B**0.5, [B**0.5 / A, np.log(A) / 2 / B**0.5, 0, 0]),
        ("treated^x", A**B, [B * A ** (B - 1), A**B * np.log(A), 0, 0]),
        ("treated**2 = x", A * A - B, [2 * A, -1, 0, 0]),
        ("x + 2*I(x**2)", B + 2 * C, [0, 1, 2, 0]),
    ],
)
def test_the_delta_method(text, estimate, gradient):
    found, linear = MODEL.t_test(text), MODEL.t_test([gradient])
    assert_allclose([found.estimate[0], found.stderr[0]], [estimate, linear.stderr[0]])
    assert_allclose(found.df, linear.df)
    assert MODEL.wald_test(text).pvalue == pytest.approx(found.pvalue[0])


def test_a_value_stays_on_the_right():
    found = MODEL.t_test("treated / intercept = 0.4")
    assert found.names == ("treated / intercept",)
    assert_allclose(found.statistic, (A / MEAN - 0.4) / found.stderr)


def test_each_outcome_has_its_own_gradient():
    both = uvlearn.ols("other + y ~ treated + x + I(x**2)", D, groups="g")
    texts = ["treated / intercept", "x"]
    assert_allclose(both.t_test(texts).cov[1], MODEL.t_test(texts).cov)
    assert_allclose(both.t_test(texts).pvalue[1], MODEL.t_test(texts).pvalue)
    assert both.wald_test(texts).pvalue[1] == pytest.approx(MODEL.wald_test(texts).pvalue)


def test_a_denominator_near_zero_gets_a_note():
    model = uvlearn.ols("y ~ x + t", D, groups="g")
    assert "denominator 't' is not clearly" in model.t_test("x / t").notes[-1]
    assert not model.t_test("t / x").notes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("log(-x)", "needs a positive value"),
        ("(-x)**0.5", "negative at the estimates"),
        ("x / (treated - treated)", "infinite"),
        ("__import__('os').getcwd()", "only arithmetic"),
        ("sin(x)", "only arithmetic"),
    ],
)
def test_what_has_no_tangent_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        MODEL.t_test(text)


def test_only_the_t_and_joint_tests_take_a_function():
    with pytest.raises(ValueError, match="not linear"):
        MODEL.bootstrap_test("treated / intercept")


@pytest.mark.parametrize("term", ["I(x**2)", "{x**2}", 'I(t*(k=="a"))', "np.log( t+1 ):x"])
def test_a_term_as_it_was_typed(term):
    model = uvlearn.ols(f"y ~ x + {term}", D.assign(k=np.where(D.g % 2, "a", "b")), groups="g")
    assert_allclose(model.t_test(f"x + 2*{term} = 1").estimate, model.coef_ @ [1, 2])
