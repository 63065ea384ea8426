"""Which treated rows count, what is not guessed, and subgroups and anticipation."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from causaldata import castle, texas
from designs import assert_same_tests, cells
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import InferenceWarning

D = cells(36, 8).assign(
    start=lambda d: (3 + 2 * (d.g % 3)).where(d.g % 3 < 2), big=lambda d: d.g % 2
)
D = D.assign(law=1 * (D.t >= D.start))
D["y"] += D.law * (1 + 2 * D.big)
COMPARISONS = pytest.mark.parametrize("comparison", ["never", "not_yet"])


def fit(data=D, formula="y ~ 1", **options):
    adoption = {} if "treated" in options else {"cohort": "start"}
    return uvlearn.did(formula, data, **{"unit": "g", "time": "t", **adoption, **options})


def spanned(frame, columns):
    """The definition: the rows that are untreated, or in the span of those."""
    X = pd.concat([pd.get_dummies(column) for column in columns], axis=1).to_numpy(float)
    untreated = X[frame.law == 0]
    return np.abs(X - X @ np.linalg.pinv(untreated) @ untreated).max(axis=1) < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_the_rows_that_count_are_those_of_the_definition(seed):
    frame = D.assign(region=np.random.default_rng(seed).integers(12, size=36)[D.g])
    frame = frame.sample(frac=0.6, random_state=seed)
    kept = frame[spanned(frame, [frame.g, 100 * frame.region + frame.t])]
    with pytest.warns(InferenceWarning, match="did dropped"):
        model = fit(frame, "y ~ 1 | region^t", comparison="not_yet")
    assert model.summary().n_samples == len(kept)
    assert_allclose(model.coef_, fit(kept, "y ~ 1 | region^t", comparison="not_yet").coef_)


@COMPARISONS
def test_a_region_without_controls_has_no_weight(comparison):
    frame = D.assign(region=(D.start == 3) & (D.g < 12))
    frame["y"] += 5 * frame.law * frame.region
    with pytest.warns(InferenceWarning, match=r"20 treated rows, as region\^t \(True, 3\).*g 0, 3"):
        model = fit(frame, "y ~ 1 | region^t", comparison=comparison)
    expected = fit(frame[~frame.region], comparison=comparison)
    assert_allclose(model.average().estimate, expected.average().estimate)


@pytest.mark.parametrize("how", [{}, {"treated": "law"}])
def test_late_entrants_and_missing_outcomes_leave_always_treated_units(how):
    late = (D.g < 6) & (D.t < 6)
    expected = fit(D[(D.g >= 6) | (D.start.isna() & ~late)], **how)
    for frame in D[~late], D.assign(y=D.y.mask(late)):
        with pytest.warns(InferenceWarning, match="4 always-treated units, with 8 rows"):
            assert_allclose(fit(frame, **how).coef_, expected.coef_)


def test_controls_count_in_the_condition():
    with pytest.raises(ValueError, match=r"'law:big' is zero in all untreated.*subgroups="):
        fit(D, "y ~ law:big")
    odd = (D.g == 0) & (D.t > 5)
    frame = D.assign(z=1 + D.x * 2 + odd)
    with pytest.warns(InferenceWarning, match="2 treated rows, whose 'z'"):
        assert fit(frame, "y ~ x + z").summary().n_samples == len(D) - 2
    with pytest.warns(InferenceWarning, match="No inference for 'law'"):
        assert_allclose(fit(D, "y ~ law").average().stderr, fit().average().stderr)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (D.assign(t=D.t - 4, start=(D.start - 4).fillna(0)), {}, "has 0.*never treated"),
        (D.assign(t=D.t + 2000, start=(D.start + 2000).fillna(-99)), {}, "has -99.*never treated"),
        (D.assign(t=D.t + 2000, start=(D.start + 2000).fillna(1900)), {}, "1900.*never treated"),
        (D.assign(law=D.law * (D.start - 4).fillna(0)), {"treated": "law"}, "negative values"),
        (D.assign(law=D.law * (1 + D.big)), {"treated": "law"}, "doses from 1 to 2.*alone"),
        (D.assign(g=D.g.mask(D.index == 0, 99)), {"treated": "law"}, "g 99 is seen in one period"),
        (D.assign(z=np.sin(D.g)), {"formula": "y ~ z"}, r"write t\[z\] after the \|"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_has_two_readings_gets_a_warning(frame, options, message):
    with pytest.warns(InferenceWarning, match=message):
        fit(frame, **options)


def test_a_baseline_covariate_by_period():
    frame = D.assign(z=np.sin(D.g))
    slopes = fit(frame, "y ~ 1 | t[z]", cov_type="cr2")
    columns = fit(frame, "y ~ i(t, z, ref=0)", cov_type="cr2")
    assert_allclose(slopes.average().stderr, columns.average().stderr)


def test_refusals_name_the_remedy():
    with pytest.raises(ValueError, match=r"cross-sections.*unit="):
        fit(D.assign(person=D.index), unit="person", groups="g")
    with pytest.raises(ValueError, match=r"only after the \|.*i\(g, t, ref=None\)"):
        uvlearn.ols("y ~ law + g[t] | g + t", D, groups="g")
    with pytest.raises(ValueError, match=r"varies within.*unit="):
        fit(subgroups="t")
    with pytest.raises(ValueError, match="anticipation must be"):
        fit(anticipation=-1)


def test_predict_reads_cohorts_as_the_fit_does():
    model = fit(D.assign(start=D.start.fillna(9999)))
    untreated = model.predict(D.assign(start=np.nan))
    for code in 9999, np.inf:
        assert_allclose(model.predict(D.assign(start=code)), untreated)
    moved = (model.predict(D.assign(start=5)) - untreated)[(D.g == 0) & (D.t > 2)]
    assert_allclose(moved, [0, 0, *model.coef_[-3:]], atol=1e-12)


@COMPARISONS
def test_subgroups_are_separate_fits(comparison):
    model = pickle.loads(pickle.dumps(fit(subgroups="big", comparison=comparison)))
    alone = [fit(D[D.big == big], comparison=comparison) for big in (0, 1)]
    found = model.average("subgroup")
    assert found.names == ("big::0", "big::1")
    assert_allclose(found.estimate, [part.average().estimate[0] for part in alone])
    assert_allclose(model.t_test("big::1 = big::0").estimate, np.diff(found.estimate))
    assert_allclose(model.predict(D)[D.big == 1], alone[1].predict(D[D.big == 1]))
    plain = fit(subgroups="big", comparison=comparison, cov_type="cr0").average("subgroup")
    expected = fit(D[D.big == 0], comparison=comparison, cov_type="cr0").average()
    assert_allclose(plain.stderr[0], expected.stderr[0])


@COMPARISONS
@pytest.mark.parametrize("how", [{}, {"treated": "law"}])
def test_anticipation_is_the_fit_of_earlier_cohorts(comparison, how):
    model = fit(anticipation=1, comparison=comparison, **how)
    earlier = fit(D.assign(start=D.start - 1), comparison=comparison)
    assert_allclose(model.average("event").stderr, earlier.average("event").stderr)
    assert_allclose(model.average().estimate, earlier.average(window=(1, None)).estimate)
    assert model.average("cohort").names == ("cohort::3", "cohort::5")
    assert_allclose(model.predict(D), earlier.predict(D.assign(start=D.start - 1)))
    if comparison == "never":
        assert model.pretrend_test().names == ("event::-5", "event::-4", "event::-3")


def test_a_unit_of_several_columns():
    frame = D.assign(county=D.g // 2)
    model = fit(frame, unit=["county", "big"])
    assert_allclose(model.average().stderr, fit().average().stderr)
    assert_allclose(model.predict(frame), fit().predict(D))


def test_the_bootstrap_suits_a_cohort_of_one_unit():
    states = castle.load_pandas().data
    model = uvlearn.did("l_homicide ~ 1", states, unit="sid", time="year", treated="post")
    options = {"n_draws": 499, "random_state": 0}
    found = model.bootstrap_test(["att", "cohort::2007"], **options)
    assert "WCR-C and WCR-S" in repr(found)
    assert found.pvalue[0] == model.bootstrap_test("att", kind="wcr-c", **options).pvalue[0]
    with pytest.warns(InferenceWarning, match='a part of.*"wcr-s" then almost never.*"wcr-c"'):
        model.bootstrap_test("att", kind="wcr-s", **options)
    with pytest.warns(InferenceWarning, match="determines 'cohort::2006', and the bootstrap"):
        assert "WCR-S" in repr(model.bootstrap_test("cohort::2006", **options))


def test_noisy_leads_of_a_lone_unit_are_noted():
    frame = texas.load_pandas().data.assign(law=lambda d: (d.statefip == 48) & (d.year >= 1993))
    design = {"unit": "statefip", "time": "year", "treated": "law"}
    model = uvlearn.did("bmprison ~ 1", frame, **design)
    leads = model.average("event", window=(None, -2)).statistic
    for result in model.average(), model.summary():
        assert f"root mean square of {np.sqrt(np.mean(leads**2)):.1f}" in result.notes[-1]
    other = uvlearn.did("bmprison ~ 1", frame, comparison="not_yet", **design)
    assert "root mean square" not in repr(other.average())


def test_leads_without_controls_are_dropped():
    with pytest.warns(InferenceWarning, match="earlier rows"):
        model = fit(D[D.start.notna() | (D.t > 0)])
    assert_same_tests(model, fit(D[D.t > 0]))


def test_a_region_that_adopts_as_a_whole_in_its_own_year_is_dropped():
    last = D.start == D.start.max()
    with pytest.warns(InferenceWarning, match="dropped"):
        model = fit(D.assign(region=last), "y ~ 1 | region^t")
    np.testing.assert_allclose(
        model.average("event").estimate, fit(D[~last]).average("event").estimate
    )


@pytest.mark.parametrize("rare", ["a first", "z last"])
def test_a_rare_category_is_no_second_treatment(rare):
    row = D.index[D.law == 1][-1]
    frame = D.assign(kind=np.where(D.index == row, rare, np.where(D.x > 0, "m", "n")))
    with pytest.warns(InferenceWarning, match="dropped 1 treated row"):
        model = fit(frame, "y ~ kind")
    assert_same_tests(model, fit(frame.drop(row), "y ~ kind"))


def test_a_control_that_is_text_is_called_so():
    with pytest.raises(ValueError, match=r"x is text.*DIV"):
        fit(D.assign(x=D.x.astype(str).mask(D.index == 0, "#DIV/0!")), "y ~ x")


def test_memory_does_not_grow_with_the_steps_between_waves():
    seconds = D.assign(t=1_600_000_000 + 7_776_000 * D.t + D.t % 2)
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        model = uvlearn.did("y ~ 1", seconds, unit="g", time="t", treated="law")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    np.testing.assert_allclose(model.average().estimate, fit().average().estimate)
