"""Staggered adoption against its published equivalents, and the traps in its input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import cells

import uvlearn
from uvlearn import InferenceWarning, plotting
from uvlearn._covariance.table import METHODS

STARTS = np.array([3, 3, 3, 3, 5, 5, 5, 6, 6, 6, *[np.nan] * 8])
D = cells(18, 8).assign(start=lambda d: STARTS[d.g], w=lambda d: 1.0 + d.g % 5)
D = D.assign(on=D.t >= D.start, y=D.y + (D.t >= D.start) * (D.t - 1))
DAYS = pd.date_range("2020-01-01", periods=8, freq="MS")
QUARTERS = pd.period_range("2020Q1", periods=8, freq="Q")
LETTERS = pd.CategoricalDtype(list("hgfedcba"), ordered=True)
CODES = D.start.fillna(-1).astype(int)


def fit(data=D, formula="y ~ 1", **options):
    adoption = {} if "cohort" in options else {"treated": "on"}
    return uvlearn.did(formula, data, **{"unit": "g", "time": "t", **adoption, **options})


def assert_same_averages(model, expected):
    for by in None, "event", "cohort", "period":
        found, own = model.average(by), expected.average(by)
        np.testing.assert_allclose([found.estimate, found.stderr], [own.estimate, own.stderr])


@pytest.mark.parametrize("weights", [None, "w"])
def test_never_is_a_mean_of_simple_differences(weights):
    """Callaway and Sant'Anna's: each cohort against the never treated, from the period before."""
    y = D.y.to_numpy().reshape(18, 8)
    w = D.w.to_numpy()[::8] if weights else np.ones(18)
    never = np.isnan(STARTS)
    effects = {}
    for g in 3, 5, 6:
        change = y - y[:, [g - 1]]
        gap = np.average(change[g == STARTS], 0, w[g == STARTS]) - np.average(
            change[never], 0, w[never]
        )
        effects |= {(g, t): (gap[t], w[g == STARTS].sum()) for t in range(8) if t != g - 1}

    def mean(chosen):
        values, sizes = np.transpose([own for cell, own in effects.items() if chosen(*cell)])
        return np.average(values, weights=sizes)

    model = fit(weights=weights)
    found = model.t_test(["att", "event::-3", "cohort::5", "period::6"]).estimate
    expected = [
        mean(lambda g, t: t >= g),
        mean(lambda g, t: t == g - 3),
        mean(lambda g, t: t >= g == 5),
        mean(lambda g, t: g <= t == 6),
    ]
    np.testing.assert_allclose(found, expected)
    early = model.average(window=(-4, 1))
    np.testing.assert_allclose(early.estimate, mean(lambda g, t: 0 <= t - g <= 1))
    leads = model.wald_test(["event::-3", "event::-2"])
    assert model.pretrend_test(window=(-3, 3)).pvalue == pytest.approx(leads.pvalue)


def test_not_yet_is_imputation_and_predicts_it():
    untreated = uvlearn.ols("y ~ 1 | g + t", D[~D.on], groups="g").predict(D)
    model = fit(comparison="not_yet")
    np.testing.assert_allclose(model.average().estimate, (D.y - untreated)[D.on].mean())
    np.testing.assert_allclose(
        model.predict(D.assign(on=False))[D.on].mean(), untreated[D.on].mean()
    )
    with pytest.raises(ValueError, match='comparison="never"'):
        model.pretrend_test()


def test_it_is_one_regression_with_controls_effects_and_clusters_above_the_units():
    frame = pd.concat([D, D.assign(y=D.y + D.x**2)]).drop([9, 50, 100])
    frame = frame.assign(state=frame.g // 2, region=frame.g % 2)
    model = fit(frame, "y ~ x | region^t", groups="state", weights="w")
    cell = (10 * frame.start + frame.t).where(frame.t != frame.start - 1).fillna(0)
    formula = "y ~ i(cell, ref=0) + x | g + region^t"
    expected = uvlearn.ols(formula, frame.assign(cell=cell), groups="state", time="t", weights="w")
    np.testing.assert_allclose(model.cov_, expected.cov_, atol=1e-12)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(loaded.predict(frame), expected.predict(frame.assign(cell=cell)))
    assert_same_averages(loaded, model)
    assert list(loaded.summary().to_frame().index) == ["att", "x"]
    assert list(uvlearn.regression_table([model]).to_frame().index[:3]) == ["att", "x", "g"]
    assert [own.get_text() for own in plotting.plot_coefficients(model).get_yticklabels()] == [
        "att",
        "x",
    ]
    assert model.bootstrap_test("att", random_state=0).names == ("att",)


@pytest.mark.parametrize("cov_type", METHODS)
@pytest.mark.filterwarnings("ignore:.*cannot tell the cluster effect")
def test_every_estimator_answers(cov_type):
    assert fit(cov_type=cov_type, psd=True).average().stderr[0] > 0


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"start": D.start.fillna(np.inf)},
        {"start": D.start.fillna(9999)},
        {"t": D.t + 2000, "start": (D.start + 2000).fillna(0).astype(int)},
        {"t": 2 * D.t, "start": (2 * D.start - 1).astype("Int64")},
        {"t": DAYS[D.t], "start": (DAYS - pd.Timedelta(days=9))[CODES].where(CODES >= 0)},
        {"t": DAYS[D.t].date, "start": DAYS[CODES].astype(str).where(CODES >= 0)},
        {"t": QUARTERS[D.t], "start": QUARTERS[CODES].where(CODES >= 0)},
        {
            "t": pd.Categorical.from_codes(D.t, dtype=LETTERS),
            "start": pd.Categorical.from_codes(CODES, dtype=LETTERS),
        },
    ],
    ids=[
        "missing",
        "infinite",
        "late",
        "zero",
        "between",
        "timestamps",
        "dates",
        "periods",
        "ordered",
    ],
)
@pytest.mark.filterwarnings("ignore:.*adoptions between two waves")
def test_every_way_to_give_cohorts_and_periods(columns):
    frame = D.assign(**columns).sample(frac=1, random_state=0)
    expected = fit()
    for model in fit(frame, cohort="start"), fit(frame):
        assert_same_averages(model, expected)
        predicted = pickle.loads(pickle.dumps(model)).predict(frame)
        np.testing.assert_allclose(predicted, expected.predict(D)[frame.index])


def test_polars_and_several_outcomes():
    np.testing.assert_allclose(fit().predict(D, absorb=["t", "g"]), fit().predict(D))
    assert_same_averages(fit(pl.from_pandas(D), cohort="start"), fit())
    both = fit(formula="y + x ~ 1").average("event")
    np.testing.assert_allclose(both.stderr[0], fit().average("event").stderr)


def test_a_cohort_that_adopts_in_the_first_complete_period_is_always_treated():
    frame = D.assign(y=D.y.mask(D.t < 3))
    with pytest.warns(InferenceWarning, match="4 always-treated units.*g 0, 1, 2, 3"):
        model = fit(frame)
    assert_same_averages(model, fit(D[(D.t >= 3) & (D.start != 3)]))
    assert "4 always-treated units, with 20 rows" in repr(model.summary())


def test_adoption_after_a_gap_is_doubted():
    with pytest.warns(InferenceWarning, match="not known just before.*g 4.*cohort="):
        fit(D[(D.g != 4) | (D.t != 4)])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (D.assign(on=D.on & (D.index != 15)), {}, "switches off.* g 1\\..*cohort="),
        (D.assign(start=D.start.mask(D.index == 8)), {"cohort": "start"}, "varies within g 1,"),
        (
            D[(D.start != 5) | (D.t != 4)],
            {"cohort": "start"},
            "of 5 has no ref.*g 4, 5, 6.*not_yet",
        ),
        (D.assign(t="t" + D.t.astype(str)), {}, "text, which has no order"),
        (D.assign(start=D.start.astype(str)), {"cohort": "start"}, "cannot be placed"),
        (D.assign(on=D.on.map({True: "yes", False: "no"})), {}, "== 'yes'"),
        (D.assign(on=False), {}, "No unit adopts"),
        (D[D.start == 3], {}, "nothing to compare"),
        (D, {"formula": "y ~ 1 | g[t]"}, 'Trends by unit need comparison="not_yet"'),
        (D.assign(att=D.x), {"formula": "y ~ att"}, "Rename that control"),
        (D, {"cohort": "start", "treated": "on"}, "Pass one of"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_errors_name_the_units_and_the_remedy(frame, options, message):
    with pytest.raises(ValueError, match=message):
        fit(frame, **options)


def test_those_remedies_work():
    gap = D[(D.start != 5) | (D.t != 4)]
    models = [
        fit(gap, cohort="start", comparison="not_yet"),
        fit(formula="y ~ 1 | g[t]", comparison="not_yet"),
        fit(D[D.t != 0]),
    ]
    assert all(model.average().pvalue[0] < 1 for model in models)
