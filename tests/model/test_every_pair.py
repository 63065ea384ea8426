"""Every kind of model with every public method and tool: done by hand, or refused by name."""

import inspect
import pickle
from functools import cache
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs import cells
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.metrics import d2_tweedie_score, r2_score

import uvlearn
from uvlearn import plotting
from uvlearn._model.specification import Specification

pytestmark = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")

RNG = np.random.default_rng(3)
D = cells(16, 5).assign(start=lambda d: (2 + d.g % 2).where(d.g < 8), z=RNG.normal(size=80))
D = D.assign(law=1.0 * (D.t >= D.start), e=D.z + D.x + 0.3 * D.y, q=RNG.normal(size=80))
D = D.assign(n=RNG.poisson(np.exp(1.5 + 0.3 * D.x)), yes=1 * (RNG.random(80) < 0.5))
PANEL = {"groups": "g", "time": "t"}
LABELS = {"groups": D.g, "time": D.t}
EFFECTS = {"absorb": D[["g", "t"]]}
DUMMIES = pd.get_dummies(D[["g", "t"]].astype(str), dtype=float).iloc[:, 1:]


class Case(NamedTuple):
    """A model, and the least squares on arrays that has its estimates and covariance."""

    model: object
    name: str
    X: pd.DataFrame
    y: object
    options: dict
    contrast: dict
    mean: object  # what it predicts
    outcome: str = "y"

    def by_hand(self):
        return uvlearn.ClusterRobustOLS().fit(self.X, self.y, **self.options)


def fitted_values(X, y):
    return sm.OLS(y, pd.concat([X, DUMMIES], axis=1)).fit().fittedvalues


def arrays():
    X = D[["law", "x"]]
    model = uvlearn.ClusterRobustOLS().fit(X, D.y, **LABELS)
    mean = sm.OLS(D.y, sm.add_constant(X)).fit().fittedvalues
    return Case(model, "law", X, D.y, LABELS, {"law": 1}, mean)


def ols():
    X = D[["law", "x"]]
    model = uvlearn.ols("y ~ law + x | g + t", D, **PANEL)
    return Case(model, "law", X, D.y, LABELS | EFFECTS, {"law": 1}, fitted_values(X, D.y))


def did():
    model = uvlearn.did("y ~ x", D, unit="g", time="t", treated="law", comparison="not_yet")
    cell = ("c" + (10 * D.start + D.t).astype(str)).where(D.law > 0)
    X = pd.get_dummies(cell, dtype=float)
    shares = dict(X.sum() / D.law.sum())
    X = X.assign(x=D.x)
    return Case(model, "att", X, D.y, LABELS | EFFECTS, shares, fitted_values(X, D.y))


def iv():
    model = uvlearn.iv("y ~ law | g + t | e ~ z + x", D, **PANEL)
    X = pd.DataFrame({"e": fitted_values(D[["z", "x", "law"]], D.e), "law": D.law})
    slope = sm.OLS(D.y, pd.concat([X, DUMMIES], axis=1)).fit().params["e"]
    y = D.y - slope * (D.e - X.e)
    mean = fitted_values(X, D.y) + slope * (D.e - X.e)
    return Case(model, "e", X, y, LABELS | EFFECTS, {"e": 1}, mean)


def generalised(model, outcome, family, others, options):
    X = D[["law", "x"]]
    peer = sm.GLM(D[outcome], pd.concat([X, others], axis=1), family).fit(tol=1e-13)
    mean = peer.fittedvalues
    weights = family.variance(mean)
    working = family.link(mean) + (D[outcome] - mean) / weights
    options = options | {"sample_weight": weights}
    return Case(model, "law", X, working, options, {"law": 1}, mean, outcome)


def poisson():
    model = uvlearn.poisson("n ~ law + x | g + t", D, **PANEL)
    return generalised(model, "n", sm.families.Poisson(), DUMMIES, LABELS | EFFECTS)


def logit():
    model = uvlearn.logit("yes ~ law + x", D, **PANEL)
    return generalised(model, "yes", sm.families.Binomial(), D[[]].assign(one=1.0), LABELS)


KINDS = {maker.__name__: cache(maker) for maker in (arrays, ols, did, iv, poisson, logit)}


def same(found, expected, *fields):
    for field in fields:
        assert np.isfinite(getattr(expected, field)).all()
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-5)


def given(case):
    """The first arguments of a study."""
    is_formula = isinstance(case.model, uvlearn.FormulaOLS)
    return ((case.model, D), {}) if is_formula else ((case.X, case.y), case.options)


def rows(case):
    return D if isinstance(case.model, uvlearn.FormulaOLS) else case.X


def check_t_test(case):
    expected = case.by_hand().t_test(case.contrast)
    same(case.model.t_test(case.name), expected, "estimate", "stderr", "df", "pvalue")


def check_wald_test(case):
    expected = case.by_hand().wald_test(case.contrast)
    same(case.model.wald_test(case.name), expected, "statistic", "df_den", "pvalue")


def check_summary(case):
    shown = case.model.summary().to_frame().loc[case.name]
    same(shown, case.by_hand().t_test(case.contrast).to_frame().iloc[0], "stderr", "ci_low")


def check_predict(case):
    assert_allclose(case.model.predict(rows(case)), case.mean, rtol=1e-6)


def check_score(case):
    observed = D[case.outcome]
    expected = r2_score(observed, case.mean)
    if case.outcome == "n":
        expected = d2_tweedie_score(observed, case.mean, power=1)
    if case.outcome == "yes":
        logs = [stats.bernoulli.logpmf(observed, p).sum() for p in (case.mean, observed.mean())]
        expected = 1 - logs[0] / logs[1]
    assert_allclose(case.model.score(rows(case), observed), expected, rtol=1e-6)


def check_fit(case):
    """Also a clone and a pickle, with the rows in another order."""
    order = RNG.permutation(len(D))
    model = pickle.loads(pickle.dumps(clone(case.model)))
    if isinstance(model, uvlearn.FormulaOLS):
        model.fit(D.iloc[order])
    else:
        labels = {name: values.iloc[order] for name, values in case.options.items()}
        model.fit(case.X.iloc[order], case.y.iloc[order], **labels)
    check_t_test(case._replace(model=pickle.loads(pickle.dumps(model))))


def check_bootstrap_test(case):
    found = case.model.bootstrap_test(case.name, n_draws=199, random_state=0)
    expected = case.by_hand().bootstrap_test(case.contrast, n_draws=199, random_state=0)
    same(found, expected, "statistic", "pvalue")


def check_cluster_diagnostics(case):
    is_formula = isinstance(case.model, uvlearn.FormulaOLS)
    kept = D.g != 0
    without = clone(case.model)
    without.fit(D[kept]) if is_formula else without.fit(case.X[kept], D.y[kept], groups=D.g[kept])
    found = case.model.cluster_diagnostics(case.name).estimate_without[0]
    assert_allclose(found, without.t_test(case.name).estimate)


def check_average_effect(case):
    treated = D[D.law == 1]
    gaps = case.model.predict(treated) - case.model.predict(treated.assign(law=0.0))
    found = case.model.average_effect("law", D, over=D.law == 1)
    assert_allclose(found.estimate[0], gaps.mean())


def check_compare(case):
    first, labels = given(case)
    options = {"methods": ["cr1", "cr2", "blend"]}
    found = uvlearn.compare(*first, **labels, contrast=case.name, **options)
    expected = uvlearn.compare(case.X, case.y, **case.options, contrast=case.contrast, **options)
    same(found, expected, "estimate", "stderr", "df")


def check_size_study(case):
    first, labels = given(case)
    options = {"methods": ["cr1", "cr2"], "n_draws": 300, "sigma2": 1, "tau2": 0.2}
    found = uvlearn.size_study(
        *first[: 1 if labels else 2], **labels, contrast=case.name, **options
    )
    expected = uvlearn.size_study(case.X, **case.options, contrast=case.contrast, **options)
    same(found, expected, "rejection_rate")


def check_structure_test(case):
    first, labels = given(case)
    found = uvlearn.structure_test(*first, **labels, contrast=case.name, random_state=0)
    expected = uvlearn.structure_test(
        case.X, case.y, **case.options, contrast=case.contrast, random_state=0
    )
    same(found, expected, "ratio")
    if isinstance(case.model, uvlearn.FormulaIV):
        # Its 999 draws take both stages again, so their ranks agree only within their own error.
        error = np.sqrt(expected.pvalue * (1 - expected.pvalue) / 999)
        assert np.abs(found.pvalue - expected.pvalue) < error
    else:
        same(found, expected, "pvalue", "noise_pvalue")


def check_power_study(case):
    """With a fixed design and known errors, the estimate's standard deviation is known."""
    study = uvlearn.power_study(case.model, D, treatment="law", reassign=False, icc=0.0)
    X = pd.concat([case.X, DUMMIES], axis=1)
    weights = np.array([case.contrast.get(name, 0) for name in X])
    deviation = np.sqrt(weights @ np.linalg.inv(X.T @ X) @ weights)
    df = case.model.t_test(case.name).df[0]
    expected = deviation * stats.t.ppf([0.975, 0.8], df).sum()
    assert_allclose(study.minimum_effect(), expected, rtol=0.1)


def check_randomization_test(case):
    found = uvlearn.randomization_test(case.model, D, treatment="law", n_draws=19)
    same(found, case.by_hand().t_test(case.contrast), "estimate", "statistic")


def check_regression_table(case):
    table = uvlearn.regression_table([case.model], keep=[case.name], coef_fmt="se:.9f")
    expected = case.by_hand().t_test(case.contrast).stderr
    assert_allclose(float(table.to_frame().iloc[0, 0]), expected, rtol=1e-5)


def check_plot_coefficients(case):
    ax = plotting.plot_coefficients(case.model, case.name)
    expected = case.by_hand().t_test(case.contrast).confidence_interval()
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], np.ravel(expected), rtol=1e-5)


def check_plot_event_study(case):
    ax = plotting.plot_event_study(case.model)
    first = case.by_hand().t_test({"c22.0": 0.5, "c33.0": 0.5}).confidence_interval()
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], np.ravel(first), rtol=1e-5)


def check_average(case):
    same(case.model.average(), case.by_hand().t_test(case.contrast), "estimate", "stderr", "df")


def check_pretrend_test(case):
    model = clone(case.model).set_params(comparison="never").fit(D)
    same(model.pretrend_test(), model.wald_test(["event::-3", "event::-2"]), "pvalue")


def check_anderson_rubin(case):
    form = uvlearn.ols("y ~ z + x + law | g + t", D, **PANEL)
    same(case.model.anderson_rubin(0), form.wald_test(["z", "x"]), "statistic", "pvalue")


def check_endogeneity(case):
    frame = D.assign(v=D.e - case.X.e)
    control = uvlearn.ols("y ~ e + v + law | g + t", frame, **PANEL)
    same(case.model.endogeneity(), control.wald_test("v"), "statistic", "pvalue")


def check_overidentification(case):
    frame = D.assign(hat=case.X.e, u=D.y - case.mean)
    left = uvlearn.ols("u ~ z + hat + law | g + t", frame, **PANEL)
    same(case.model.overidentification(), left.wald_test("z"), "statistic", "pvalue")


CHECKS = {name[6:]: check for name, check in globals().items() if name.startswith("check_")}
GLMS = {"poisson", "logit"}
REFUSED = {
    "bootstrap_test": {"iv", *GLMS},
    "cluster_diagnostics": {"iv", *GLMS},
    "average_effect": {"did", "iv"},
    "size_study": GLMS,
    "structure_test": GLMS,
    "power_study": {"arrays", "iv", *GLMS},
    "randomization_test": {"arrays", "iv"},
    "plot_event_study": set(KINDS) - {"did"},  # none of these formulas has a term of periods
}
TOOLS = {*uvlearn.__all__, *plotting.__all__}


@pytest.mark.parametrize("use", CHECKS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_pair_is_right_or_refused_by_name(kind, use):
    case = KINDS[kind]()
    if kind in REFUSED.get(use, ()):
        with pytest.raises((ValueError, TypeError), match=use):
            CHECKS[use](case)
    elif use in TOOLS or hasattr(case.model, use):
        CHECKS[use](case)
    else:
        assert any(hasattr(make().model, use) for make in KINDS.values())
    plt.close("all")


def test_no_model_and_no_tool_stays_out():
    models = [make().model for make in KINDS.values()]
    public = {name: getattr(uvlearn, name, None) or getattr(plotting, name) for name in TOOLS}
    classes = {value for value in public.values() if hasattr(value, "fit")}
    assert classes == {type(model) for model in models}
    assert set(Specification.kinds) == {model._model.specification.kind for model in models}
    methods = {
        name
        for kind in classes
        for name, _ in inspect.getmembers(kind, callable)
        if not name.startswith(("_", "get_", "set_"))
    }
    functions = {name for name, value in public.items() if inspect.isfunction(value)}
    of_results = {f"plot_{n}" for n in ("comparison", "diagnostics", "power", "randomization")}
    without_a_model = {
        *KINDS,
        *of_results,
        "plot_size_study",
        "balance_table",
        "unbiased_covariance",
    }
    assert set(CHECKS) == methods | functions - without_a_model
