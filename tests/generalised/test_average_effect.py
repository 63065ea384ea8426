"""Average effects against the contrasts that they equal, and against the delta method by hand."""

import numpy as np
import polars as pl
import pytest
from designs import cells
from numpy.testing import assert_allclose
from scipy import special

import uvlearn
from uvlearn import ols

rng = np.random.default_rng(0)
D = cells(12, 6, rows=8)
D = D.assign(k=rng.choice(list("abc"), len(D)), w=rng.uniform(1, 3, len(D)), x=D.x + 5)
D = D.assign(y=D.y + D.x * (1 + D.treated), yes=1 * (rng.logistic(size=len(D)) < D.x - 5))


def assert_same(actual, expected, count, tolerance=1e-8):
    for name in "estimate", "stderr", "df":
        assert_allclose(getattr(actual, name)[..., :count], getattr(expected, name), tolerance)


@pytest.mark.parametrize("frame", [D, D.assign(y=D.y.mask(D.x > 6)), pl.from_pandas(D)])
def test_lins_adjustment_and_the_lift(frame):
    found = ols("y ~ treated * x", frame, groups="g").average_effect("treated", frame)
    centred = ols("y ~ treated * center(x)", frame, groups="g")
    assert found.names == ("difference", "lift", "mean::0", "mean::1")
    texts = ["treated", "treated / intercept", "intercept", "intercept + treated"]
    assert_same(found, centred.t_test(texts), 4)


def test_weights_a_subset_and_several_outcomes():
    model = ols("y + yes ~ treated * x | t", D, groups="g", weights="w")
    mean = np.average(D.x[D.law == 1], weights=D.w[D.law == 1])
    for over in "law", D.law == 1:
        found = model.average_effect("treated", D, over=over)
        assert_same(found, model.t_test({"treated": 1, "treated:x": mean}), 1)


@pytest.mark.parametrize("term", ["C(k, Treatment('b'))", "i(k, ref='b')"])
def test_a_category_is_against_its_reference(term):
    model = ols(f"y ~ {term} + x | g", D, groups="g")
    found = model.average_effect("k", D)
    assert found.names == ("difference::a", "lift::a", "difference::c", "lift::c")
    assert_allclose(found.stderr[::2], model.t_test(term).stderr)


@pytest.mark.parametrize("terms", ["x + I(x**2)", "poly(x, 2)", "bs(x, degree=2, df=2)"])
def test_a_slope_is_the_same_in_any_basis(terms):
    plain = ols("y ~ x + I(x**2)", D, groups="g")
    expected = plain.t_test([[1, 2 * D.x.mean()]])
    assert_same(ols(f"y ~ {terms}", D, groups="g").average_effect("x", D), expected, 1, 1e-6)


def test_logits_slope_by_hand():
    model = uvlearn.logit("yes ~ x", D, groups="g")

    def slope(coef):
        mean = special.expit(coef[0] * D.x + coef[1])
        return coef[0] * (mean * (1 - mean)).mean()

    coef = np.append(model.coef_, model.intercept_)
    gradient = [(slope(coef + h) - slope(coef - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    found = model.average_effect("x", D)
    assert_allclose(found.estimate, slope(coef), 1e-7)
    assert_allclose(found.stderr, model.t_test([gradient]).stderr, 1e-6)


def test_with_absorbed_effects_the_lift_is_over_the_untreated_mean():
    model = ols("y ~ law + x | g + t", D, groups="g", time="t")
    found = model.average_effect("law", D)
    base = D.y.mean() - model.coef_[0] * D.law.mean()
    assert_allclose(found.estimate, model.coef_[0] * np.array([1, 1 / base]))
    assert_allclose(found.stderr[1], model.t_test("law").stderr[0] * D.y.mean() / base**2)


@pytest.mark.parametrize(
    ("formula", "variable", "message"),
    [
        ("y ~ x | k", "k", "among the fixed effects"),
        ("y ~ x", "w", "no 'w'"),
        ("y ~ I(x - x.mean())", "x", "would undo"),
        ("y ~ I(x > 5)", "x", "only in steps"),
    ],
)
def test_refusals(formula, variable, message):
    with pytest.raises(ValueError, match=message):
        ols(formula, D, groups="g").average_effect(variable, D)
