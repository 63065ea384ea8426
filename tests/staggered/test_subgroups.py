"""Subgroups, triple differences and estimates without a unit, and the remedies that did offers."""

import numpy as np
import pytest
from causaldata import castle
from designs import cells
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import InferenceWarning

D = cells(48, 8)
D = D.assign(state=D.g // 2, eligible=D.g % 2, y=0.01 * D.y)
D = D.assign(start=np.array([3, 5, np.nan])[D.state % 3], w=1.0 + D.g % 5)
D = D.assign(law=1 * (D.t >= D.start), drift=0.5 * D.t * D.start.notna())
TRIPLE = "y ~ 1 | state^t + eligible^t"


def fit(frame, formula="y ~ 1", **options):
    how = {} if "cohort" in options else {"treated": "law"}
    return uvlearn.did(formula, frame, **{"unit": "g", "time": "t", **how, **options})


def test_unequal_shares_are_noted_and_the_formula_is_right():
    frame = D.assign(y=D.y + D.drift + 2 * D.law * D.eligible)
    assert "shares" not in str(fit(frame, subgroups="eligible").t_test("eligible::1 = eligible::0"))
    frame = frame.assign(w=np.where((D.start == 3) & (D.eligible == 1), 4, 1))
    tests = fit(frame, subgroups="eligible", weights="w").t_test("eligible::1 = eligible::0")
    assert "different shares" in " ".join(tests.notes)
    frame = frame.assign(law=D.law * D.eligible)
    assert_allclose(
        fit(frame, TRIPLE, groups="state", weights="w").average().estimate, 2, atol=0.02
    )
    with pytest.warns(InferenceWarning, match="No unit of eligible::0 is treated"):
        idle = fit(frame, subgroups="eligible")
    assert "never treated of eligible::0" not in " ".join(str(idle.summary()).split())


def test_each_subgroup_has_its_own_event_study():
    frame = D.assign(y=D.y + D.drift * (2 * D.eligible - 1))
    model = fit(frame, subgroups="eligible", cov_type="cr1")
    alone = [fit(frame[D.eligible == j], cov_type="cr1").average("event") for j in (0, 1)]
    found = model.average("event", by_subgroup=True)
    assert found.names == tuple(f"eligible::{j}:{name}" for j in (0, 1) for name in alone[j].names)
    assert_allclose(found.estimate, np.concatenate([part.estimate for part in alone]))
    pooled, apart = model.pretrend_test(), model.pretrend_test(by_subgroup=True)
    assert apart.df_num == 2 * pooled.df_num and apart.pvalue < 1e-6 < pooled.pvalue
    assert "pools the subgroups" in " ".join(pooled.notes) and not apart.notes
    ax = uvlearn.plotting.plot_event_study(model, by_subgroup=True, simultaneous=True)
    assert "eligible = 1" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("contrast", ["att", "event::1 - 2*event::0"])
@pytest.mark.parametrize(
    "options", [{}, {"comparison": "not_yet", "groups": "state", "weights": "w"}]
)
def test_the_estimate_without_a_cluster_is_a_refit(contrast, options):
    frame = D.assign(y=D.x + D.law * D.t).query("g < 16").drop([8, 23])
    found = fit(frame, **options).cluster_diagnostics(contrast)
    name = options.get("groups", "g")
    refits = (fit(frame[frame[name] != c], **options) for c in found.clusters)
    expected = [model.t_test(contrast).estimate[0] for model in refits]
    assert_allclose(found.estimate_without, expected)


def test_florida_is_not_hidden():
    states = castle.load_pandas().data
    design = {"formula": "l_homicide ~ 1", "unit": "sid", "time": "year", "treated": "post"}
    found = fit(states, **design).cluster_diagnostics("att").to_frame().estimate_without
    assert found[10] == pytest.approx(fit(states[states.sid != 10], **design).average().estimate[0])


def test_the_remedy_for_doses():
    dose = 1 + D.eligible
    frame = D.assign(law=D.law * dose, y=D.y + D.law * dose)
    with pytest.warns(InferenceWarning, match="fit its units and the never treated alone"):
        fit(frame)
    for size in 1, 2:
        found = fit(frame[(dose == size) | D.start.isna()]).average().estimate
        assert_allclose(found, size, atol=0.02)


def test_the_remedy_for_a_second_treatment():
    frame = D.assign(y=D.y + D.law * (1 + D.eligible))
    with pytest.raises(ValueError, match="pass as subgroups="):
        fit(frame, "y ~ law:eligible")
    assert_allclose(
        fit(frame, subgroups="eligible").average("subgroup").estimate, [1, 2], atol=0.02
    )


def test_the_remedies_for_a_treatment_that_stops_is_negative_or_starts_unseen():
    frame = D.assign(y=D.y + D.law)
    for changed, kind in [
        (frame.assign(law=D.law * (D.t < 7)), pytest.raises(ValueError, match="as cohort=")),
        (
            frame.assign(law=D.law.mask((D.t == D.start) & (D.g < 3))),
            pytest.warns(match="as cohort="),
        ),
    ]:
        with kind:
            fit(changed, comparison="not_yet")
        assert_allclose(fit(changed, cohort="start").average().estimate, 1, atol=0.02)
    signed = frame.assign(law=D.law * (2 * D.eligible - 1))
    with pytest.warns(InferenceWarning, match="law != 0"):
        fit(signed)
    assert_allclose(fit(signed.assign(law=signed.law != 0)).average().estimate, 1, atol=0.02)


def test_cohorts_with_two_readings_and_their_remedies():
    with pytest.warns(InferenceWarning, match="-inf, which is taken as never"):
        fit(D.assign(start=D.start.mask(D.g == 0, -np.inf)), cohort="start")
    with pytest.warns(InferenceWarning, match="give 6 as the cohort"):
        fit(D[D.t != 5], cohort="start")
    later = fit(
        D[D.t != 5].assign(start=lambda d: d.start.replace(5, 6)),
        cohort="start",
        comparison="not_yet",
    )
    assert "cohort::6:period::6" in later.feature_names_in_
    with pytest.warns(InferenceWarning, match="no row before the anticipation"):
        fit(D, anticipation=3)
    with pytest.raises(ValueError, match="valid names are 'att'"):
        fit(D).t_test("ATT")


def test_a_growing_effect_is_named_and_did_finds_it():
    frame = cells(30, 16).assign(law=lambda d: 1 * ((d.g == 0) & (d.t >= 8)))
    frame["y"] = frame.groupby("g").y.cumsum() + 2 * frame.law * (frame.t - 7)
    plain = uvlearn.ols("y ~ law | g + t", frame, groups="g", time="t").t_test()
    assert '"not_yet"' in str(plain)
    assert fit(frame, comparison="not_yet").average().stderr < 0.7 * plain.stderr
