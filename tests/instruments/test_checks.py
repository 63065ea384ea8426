"""The checks of an instrument against their regressions by hand, and the advice that follows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from designs import cells
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import InferenceWarning, iv, ols

rng = np.random.default_rng(3)
D = cells(24, 6)
for name in "z1", "z2", "z3", "u", "v", "e":
    D[name] = rng.normal(size=len(D)) + 0.5 * rng.normal(size=24)[D.g]
D = D.assign(a=D.z1 + D.z3 + D.u + D.v, b=D.z2 - D.z3 + D.e, w=rng.uniform(1, 3, len(D)))
D = D.assign(y=D.a - D.b + D.x + D.u)
OPTIONS = [
    {"groups": "g"},
    {"groups": "g", "time": "t", "absorb": ["g", "t"], "weights": "w"},
    {"groups": "g", "cov_type": "uv1"},
    {"groups": ["g", "t"], "cov_type": "cr3"},
    {},
]


def assert_same(actual, expected):
    for name in "statistic", "df_num", "df_den", "pvalue":
        assert_allclose(getattr(actual, name), getattr(expected, name), 1e-6)


def fitted(column, options):
    return ols(f"{column} ~ x + z1 + z2 + z3", D, **options).predict(
        D, absorb=options.get("absorb")
    )


def leftover_test(outcome, columns, added, options):
    frame = D.assign(**{f"{name}_hat": fitted(name, options) for name in columns})
    slopes = iv(f"{outcome} ~ x | {' + '.join(columns)} ~ z1 + z2 + z3", D, **options).coef_
    errors = (frame[name] - frame[f"{name}_hat"] for name in columns)
    frame["star"] = frame[outcome] - sum(map(np.multiply, errors, slopes))
    terms = [*(f"{name}_hat" for name in columns), "x", *added]
    return ols(f"star ~ {' + '.join(terms)}", frame, **options).wald_test(added)


@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_each_is_its_regression(options):
    model = pickle.loads(pickle.dumps(iv("y ~ x | a + b ~ z1 + z2 + z3", D, **options)))
    assert_same(model.overidentification(), leftover_test("y", ["a", "b"], ["z2"], options))
    frame = D.assign(p=fitted("a", options), q=fitted("b", options))
    assert_same(
        model.endogeneity(), ols("y ~ a + b + x + p + q", frame, **options).wald_test(["p", "q"])
    )
    expected = leftover_test("a", ["b"], ["z1", "z3"], options).statistic
    assert_allclose(model.conditional_f_["a"], expected, 1e-6)


def test_the_summary_and_the_table_show_them():
    both = iv("y ~ x | a + b ~ z1 + z2 + z3", D, groups="g")
    exact = iv("y ~ x | a ~ z1", D, groups="g")
    assert re.search("Conditional, of b.*Overidentification", str(both.summary()), re.DOTALL)
    assert exact.conditional_f_["a"] == pytest.approx(exact.effective_f_)
    with pytest.raises(ValueError, match="exactly identified"):
        exact.overidentification()
    keys = ["overidentification", "endogeneity", "conditional_f"]
    table = uvlearn.regression_table([both, exact], model_stats=keys).to_frame()
    assert table.iloc[-3, 0] == f"{both.overidentification().pvalue:.3f}"
    assert table.iloc[-1, 1] == f"{exact.effective_f_:.1f}"
    assert iv("y + u ~ x | a ~ z1 + z3", D, groups="g").overidentification().pvalue.shape == (2,)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(a**2) | a ~ z1",
        "y ~ center(a):x | a ~ z1",
        "y ~ i(treated, a, ref=0) | a ~ z1",
        "y ~ 1 | a ~ z1 + np.exp(a / 9)",
        "y ~ a | np.exp(a / 9) ~ z1",
        "y ~ d(a) | a ~ z1",
        "y ~ 1 | g[a] | I(a * a) ~ z1",
    ],
)
def test_what_is_made_of_an_endogenous_variable_is_endogenous(formula):
    with pytest.warns(InferenceWarning, match="so it is endogenous too"):
        iv(formula, D, groups="g", time="t")


@pytest.mark.parametrize("formula", ["y ~ l(a) | a ~ z1", "y ~ x | a + a:x ~ z1 + z1:x"])
def test_its_lags_and_its_exogenous_partners_are_not(formula):
    assert "endogenous too" not in str(iv(formula, D, groups="g", time="t").summary())


def test_a_weak_instruments_note_belongs_to_its_coefficient():
    model = iv("y ~ x | a ~ e", D, groups="g")
    assert "weak" in str(model.t_test("a")) and "weak" in str(model.wald_test())
    assert not model.t_test("x").notes
    twins = iv("y ~ 1 | a + c ~ z1 + z3", D.assign(c=D.z1 + D.z3 + D.e), groups="g")
    assert "hardly tell 'c'" in " ".join(twins.t_test("c").notes)


def test_a_set_that_is_short_from_disagreement_is_not_recommended():
    z1, z2, u, e = np.random.default_rng(0).normal(size=(4, 1000))
    frame = pd.DataFrame({"z1": z1, "z2": z2, "p": z1 + z2 + u})
    short = []
    for direct in np.arange(0.05, 0.3, 0.01):
        model = iv("y ~ 1 | p ~ z1 + z2", frame.assign(y=u + e + direct * z2))
        result = model.anderson_rubin()
        if 0 < np.diff(result.intervals or [[0, 0]]).sum() < 2.5 * model.t_test("p").stderr:
            short.append(" ".join(result.notes))
    assert short and all("disagree" in text and "Report the set" not in text for text in short)


def test_two_clusterings_and_more_instruments_than_clusters():
    model = iv("y ~ 1 | a ~ z1", D, groups=["g", "t"])
    assert model.effective_f_ == pytest.approx(model.first_stages_["a"].wald_test("z1").statistic)
    judges = iv("y ~ x | a ~ C(judge)", D.assign(judge=D.index % 29, g=D.g // 3), groups="g")
    assert "nan" not in str(uvlearn.regression_table([judges]))
    assert "fewer instruments" in " ".join(judges.summary().notes)
