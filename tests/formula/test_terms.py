"""Lags, the caller's variables, habits from other languages, and effects after the bar."""

import pickle

import numpy as np
import pandas as pd
import pytest
from designs import assert_same_tests, slopes, survey

import uvlearn

D = survey()
GAPS = D.assign(y=D.y.mask(D.index.isin([3, 20, 45])), x=D.x.mask(D.index == 60))
BY_UNIT = GAPS.x.groupby(D.g)
by_position = pytest.mark.filterwarnings("ignore:.*goes by the position of the rows")


def fit(formula, data=D, **options):
    return uvlearn.ols(formula, data, **{"groups": "g", "cov_type": "uv1", **options})


def previous(values, units):
    return values.groupby(units).shift()


def demean(values):
    return values - values.mean()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x)", GAPS.x.shift()),
        ("lag(x, 2)", GAPS.x.shift(2)),
        ("I(x.groupby(g).shift(fill_value=0))", BY_UNIT.shift(fill_value=0)),
        ("x.groupby(g).diff()", BY_UNIT.diff()),
        ("I(x - previous(x, g))", BY_UNIT.diff()),
        ("x.groupby(g).cumsum()", BY_UNIT.cumsum()),
        ("x.groupby(g).rolling(2).mean()", (GAPS.x + BY_UNIT.shift()) / 2),
        ("x.groupby(g).transform(lambda v: v.shift(-1))", BY_UNIT.shift(-1)),
        ("I(lag(x) > 0)", (GAPS.x.shift() > 0).mask(GAPS.x.shift().isna())),
        ("lag(x > 0)", (GAPS.x.shift() > 0).mask(GAPS.x.shift().isna())),
        ("center(lag(x))", GAPS.x.shift()),
        ("lag(center(x))", GAPS.x.shift()),
        ("lag(y)", GAPS.y.shift()),
        ("np.log(lag(age))", np.log(D.age.shift())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@by_position
@pytest.mark.filterwarnings("ignore:.*depends on the other rows")
def test_lags_see_all_rows(term, expected):
    model = fit(f"y ~ {term}", GAPS)
    np.testing.assert_allclose(model.coef_, slopes(GAPS.y, expected))
    assert model.summary().n_samples == (expected.notna() & GAPS.y.notna()).sum()
    np.testing.assert_array_equal(np.isnan(model.predict(GAPS)), expected.isna())


@by_position
def test_a_lag_of_complete_data_and_of_the_outcome():
    np.testing.assert_allclose(fit("y.diff() ~ lag(x)").coef_, slopes(D.y.diff(), D.x.shift()))


@pytest.mark.parametrize(
    "term", ["demean(z):age", "z.groupby(g).transform('mean')", "center(z):age"]
)
def test_means_are_those_of_the_complete_rows(term):
    assert_same_tests(fit(f"y ~ {term}", GAPS), fit(f"y ~ {term}", GAPS.dropna(subset="y")))


def test_the_callers_variables_go_by_index_and_lose_the_same_rows():
    frame = GAPS.sort_values("z")
    mean, short, plain = D.z.groupby(D.g).transform("mean"), D.z[5:], frame.age.to_numpy()  # noqa: F841
    rates = pd.Series(np.arange(12.0) ** 2)  # noqa: F841
    model = uvlearn.ols("y ~ I(x - mean) + short + plain + g.map(rates) + I(D.edu)", frame)
    expected = slopes(GAPS.y, GAPS.x - mean, D.z.mask(D.index < 5), D.age, D.g**2, D.edu)
    np.testing.assert_allclose(model.coef_, expected)
    stranger = pd.Series(D.z.to_numpy(), D.index + 1000)  # noqa: F841
    with pytest.raises(ValueError, match="index of 'stranger'"):
        uvlearn.ols("y ~ stranger", D)


def test_functions_are_seen_by_score_and_not_hidden_by_variables():
    C, i, scale = 12, 3, "large"  # noqa: F841

    def double(values):
        return 2 * values

    model = uvlearn.ols("y ~ double(x) + C(k) + scale(z) + i(t, ref=0)", D)
    assert model.score(D, D.y) == pytest.approx(model.summary().r_squared) and model.rank_ == 11


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age + I(age^2)", r"\^ is not a power.*\*\*"),
        ("y ~ np.log(x^2)", r"\^ is not a power"),
        ("y ~ age + age**2", r"I\(age\*\*2\)"),
        ("y ~ age + age^2", r"I\(age\*\*2\)"),
        ("y ~ np.log(age)**2", r"I\(np.log\(age\)\*\*2\)"),
        ("y ~ x + age*age", r"I\(age\*\*2\)"),
        ("y ~ x:age:age", r"I\(age\*\*2\)"),
        ("y - z ~ x", r"I\(y - z\)"),
        ("y / age ~ x", r"I\(y / age\)"),
        ("y ~ i.t", r"C\(t\)"),
        ("y ~ c.x#i.t", "a:b"),
        ("y ~ factor(t)", r"C\(x\)"),
        ("y ~ sqrt(age)", "np.sqrt"),
        ("y ~ x + np.log(t)", r"np.log\(t\) is infinite in 12 rows"),
        ("y ~ scale(np.log(t))", "infinite"),
        ("y ~ C(k, levels=['b', 'a'])", "outside its levels: 'c'"),
    ],
)
def test_what_would_be_misread_says_what_to_type(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


def test_what_formulas_mean_by_powers_and_minus_still_works():
    assert fit("y ~ (x + z + age)**2 - x:z - 1").rank_ == 5
    assert fit("y ~ . - k - t", D).t_test().names == ("x", "z", "age", "edu", "intercept")
    with pytest.warns(uvlearn.InferenceWarning, match=r"no such term.*I\(a - b\)"):
        fit("y ~ x - z")


def test_a_missing_value_in_a_comparison_predicts_nan():
    assert np.isnan(fit("y ~ I(x > 0)").predict(D.assign(x=np.nan))).all()


@pytest.mark.filterwarnings("ignore:CR2 does not exist for 'C")
@pytest.mark.parametrize("effects", ["g + t", "g + k^t", "C(g) + `t`"])
def test_effects_after_the_bar(effects):
    model = fit(f"y ~ x | {effects}", cov_type="cr2")
    cells = D.assign(cell=D.k + D.t.astype(str) if "^" in effects else D.t)
    explicit = fit("y ~ x + C(cell)", cells, absorb="g", cov_type="cr2")
    np.testing.assert_allclose(model.t_test("x").pvalue, explicit.t_test("x").pvalue)
    expected = explicit.predict(cells, absorb="g")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(D), expected)
    assert np.isnan(model.predict(D[:2].assign(g=[0, 99]))).tolist() == [False, True]
    assert list(model.fixed_effects_) == ["g", "k^t" if "^" in effects else "t"]


def test_absorb_and_groups_take_lists_of_names():
    assert_same_tests(
        fit("y ~ x", absorb=["g", "t"], cov_type="cr2"),
        fit("y ~ x | t", absorb="g", cov_type="cr2"),
    )
    arrays = uvlearn.ClusterRobustOLS().fit(D[["x"]], D.y, groups=D[["g", "t"]])
    assert_same_tests(uvlearn.ols("y ~ x", D, groups=["g", "t"]), arrays)
    assert "12 by g and 8 by t" in repr(arrays.summary())
    assert uvlearn.ols("y ~ x", D).cov_type_ == "hc2"


EVENTS = D.assign(treated=D.g < 5, since=D.t - 4.0)


def test_event_study_is_its_dummies():
    model = fit("y ~ i(since, treated, ref=-1) + x | g + t", EVENTS, cov_type="cr2")
    periods = [-4, -3, -2, 0, 1, 2, 3]
    X = np.column_stack([*((EVENTS.since == p) & EVENTS.treated for p in periods), D.x])
    expected = uvlearn.ClusterRobustOLS(cov_type="cr2").fit(
        X, D.y, groups=D.g, absorb=D[["g", "t"]]
    )
    assert_same_tests(model, expected)
    assert model.t_test().names[:7] == tuple(f"since::{p}:treated" for p in periods)
    before = model.wald_test([f"since::{p}:treated" for p in range(-4, -1)])
    assert before.pvalue == pytest.approx(expected.wald_test(["x0", "x1", "x2"]).pvalue)
    assert model.t_test("i(since,treated, ref = -1)").names == model.t_test().names[:7]
    np.testing.assert_allclose(model.predict(EVENTS[:3]), model.predict(EVENTS)[:3])


def test_a_term_stands_for_its_columns():
    model = fit("y ~ x + C(t) + i(k, ref=['a', 'b'])")
    assert model.wald_test("C(t)").df_num == 7 and model.wald_test(["x", "C(t)"]).df_num == 8
    assert model.t_test().names[-2] == "k::c"
    assert len(uvlearn.compare("y ~ C(k)", D, groups="g", contrast="C(k)").names) == 2


def test_a_lost_reference_is_named():
    with pytest.warns(uvlearn.InferenceWarning, match=r"measured against it.*i\(t, treated,"):
        fit("y ~ treated:C(t, Treatment(3)) + C(t) | g", EVENTS, cov_type="cr2")
    with pytest.raises(ValueError, match=r"reference of .* Set ref= to one of 0, 1"):
        fit("y ~ i(t, treated)", EVENTS)


@pytest.mark.parametrize("name", ["cumgpa", "lag", "shift", "np", "l", "C", "where", "0", "a'(b"])
def test_the_name_of_a_column_changes_nothing(name):
    template = "y ~ {0} + {0}.groupby(g).transform('mean') + np.log(age) | t"
    model = fit(template.format(f"`{name}`"), GAPS.rename(columns={"z": name}))
    assert_same_tests(model, fit(template.format("z"), GAPS))
    assert_same_tests(fit(f"y ~ x | `{name}`", D.rename(columns={"k": name})), fit("y ~ x | k"))


@pytest.mark.parametrize("label", ["(-2, -1]", "a | b ~ c", 'it\'s "so"', "#1 {", "`x`", "\\ é"])
@pytest.mark.parametrize("term", ["i(k, x, ref={})", "C(k, Treatment({}))", "I(k == {})"])
def test_quoted_text_may_hold_any_character(term, label):
    model = fit(f"y ~ {term.format(repr(label))}", D.assign(k=D.k.replace("a", label)))
    assert_same_tests(model, fit(f"y ~ {term.format(repr('a'))}"))
    assert model.wald_test(term.format(repr(label))).df_num == model.rank_


def test_i_without_a_reference_has_a_column_for_each_level():
    model = fit("y ~ i(k, x, ref=None)")
    assert model.t_test().names[:3] == ("k::a:x", "k::b:x", "k::c:x")
    np.testing.assert_allclose(model.coef_, slopes(D.y, *((D.k == k) * D.x for k in "abc")))
    with pytest.raises(ValueError, match="ref=None"):
        fit("y ~ i(k, x)")


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("treated, -1", r"i\(since, treated, ref=-1\)"),
        ("treated, bin={-3: [-4, -3]}", r"no bin=.*since.clip"),
        ("treated, keep=[0]", "no keep=.*ref="),
        ("C(treated)", r"i\(since, ref=...\):C\(treated\)"),
    ],
)
def test_errors_of_i_are_in_the_users_terms(rest, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ i(since, {rest}) | g + t", EVENTS)


def test_advice_on_a_lost_level_fits_the_formula():
    coded = EVENTS.assign(since=EVENTS.since.where(EVENTS.treated, 1000))
    with pytest.warns(uvlearn.InferenceWarning) as caught:
        fit("y ~ i(since, ref=-1) | g + t", coded, cov_type="cr2")
    assert "measured against" not in str(caught[0].message)
    with pytest.warns(uvlearn.InferenceWarning, match=r"write g\[t\] after the \|"):
        fit("y ~ x + C(g):t | g + t", time="t", cov_type="auto")
