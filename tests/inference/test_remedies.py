"""What must be said, and that following each remedy gives an answer."""

import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS, EFFECTS, cells, fit, fit_quietly, make

import uvlearn
from uvlearn import InferenceWarning

EVENTS = "y ~ i(period, treated, ref=-1) | g + t"
quiet = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


def answers(model, contrast=None):
    return np.isfinite(model.t_test(contrast).pvalue).all()


@pytest.mark.parametrize("groups", [["g", "t"], ["t", "g"]])
@pytest.mark.parametrize("formula", [EVENTS, EVENTS.replace("~", "~ x +")])
def test_scores_that_cancel_in_one_clustering(formula, groups):
    frame = cells(40, 8, seed=1)
    with pytest.warns(InferenceWarning, match=r"far too small.*by 'g' alone.*time='t'") as caught:
        uvlearn.ols(formula, frame, groups=groups, cov_type="cr1", psd=True)
    assert "'x'" not in str(caught[0].message)
    assert answers(uvlearn.ols(formula, frame, groups="g", time="t"))


def test_nested_clusterings_are_sent_to_the_coarser():
    frame = cells(20, 8).assign(region=lambda d: d.g % 4, policy=lambda d: 1.0 * (d.g % 4 == 0))
    with pytest.warns(InferenceWarning, match="nested.*by 'region' alone"):
        uvlearn.ols("y ~ policy", frame, groups=["g", "region"])
    assert answers(uvlearn.ols("y ~ policy", frame, groups="region"))


@pytest.mark.parametrize("cov_type", ["cr1", "cr2", "cr3", "uv2", "uv3"])
def test_one_treated_cluster_is_sent_to_the_default(cov_type):
    data = DESIGNS["one treated"]() | {"time": None}
    with pytest.warns(InferenceWarning, match="Use the default cov_type"):
        fit(data, cov_type=cov_type)
    assert answers(fit(data))


@quiet
def test_one_treated_unit_has_a_remedy_with_waves_and_without():
    data = EFFECTS["one treated unit, both effects"]()
    (note,) = fit({**data, "time": None}).t_test().notes
    assert "pass time= with the default" in note and 'cov_type="blend"' in note
    assert answers(fit(data)) and answers(fit({**data, "time": None}, cov_type="blend"))


def test_cluster_dummies_are_sent_to_absorb():
    with pytest.warns(InferenceWarning, match="own dummy, so absorb those"):
        fit(DESIGNS["cluster dummies"]() | {"time": None})
    assert answers(fit(DESIGNS["absorbed"]() | {"time": None}))


@quiet
def test_a_joint_test_names_variances_that_are_zero():
    frame = cells(20, 8).assign(y=lambda d: d.y.where(d.period >= 0, 0))
    test = uvlearn.ols(EVENTS, frame, groups="g").wald_test(np.eye(7)[:3])
    assert np.isnan(test.pvalue) and "zero" in test.notes[0] and "fewer" not in str(test)


def with_single_rows(frame):
    rng = np.random.default_rng(1)
    alone = pd.DataFrame({"g": np.arange(100, 140), "t": np.arange(40) % frame["t"].max()})
    return pd.concat([frame, alone.assign(x=rng.normal(size=40), y=1e3 + rng.normal(size=40))])


def test_single_rows_change_no_two_way_default_and_cr1_says_that_it_counts_them():
    frame, formula = cells(4, 30), "y ~ x | g + t"
    both = with_single_rows(frame)
    found, expected = (uvlearn.ols(formula, d, groups=["g", "t"]).t_test() for d in (both, frame))
    np.testing.assert_allclose([found.stderr, found.df], [expected.stderr, expected.df])
    for groups, df in (["g", "t"], 29), ("g", 43):
        stata = uvlearn.ols(formula, both, groups=groups, cov_type="cr1").t_test()
        assert stata.df == df and "only 4 carry information" in stata.notes[-1]


@pytest.mark.parametrize("kind", ["wcr-c", "wcr-b"])
def test_single_rows_change_no_bootstrap(kind):
    frame = cells(6, 10)
    found, expected = (
        uvlearn.ols("y ~ x | g + t", d, groups="g").bootstrap_test("x", kind=kind, random_state=0)
        for d in (with_single_rows(frame), frame)
    )
    assert found.pvalue == expected.pvalue and "Webb" in str(found)


def test_the_bootstrap_of_pairs_is_that_of_their_differences():
    """Only the 2⁶ draws that treat both of a pair alike keep every pair."""
    rng, g = np.random.default_rng(3), np.arange(12).repeat(10)
    frame = pd.DataFrame({"g": g, "pair": g // 2, "treated": g % 2 * 1.0})
    frame["y"] = 0.8 * frame.treated + 0.4 * rng.normal(size=12)[g] + rng.normal(size=len(g))
    means = frame.groupby("g").y.mean().to_numpy()
    signs = np.array(np.meshgrid(*[[-1, 1]] * 12)).reshape(12, -1)
    drawn = (signs[::2] + signs[1::2]) / 2 * (means[1::2] - means[::2])[:, None]
    drawn = drawn[:, drawn.any(axis=0)]
    t = np.abs(drawn.mean(axis=0) / drawn.std(axis=0))
    for own in frame, frame.assign(y=frame.y + 1e6), frame.sample(frac=1, random_state=0):
        model = uvlearn.ols("y ~ treated | pair", own, groups="g")
        found = model.bootstrap_test("treated", kind="wcr-c")
        assert found.pvalue == pytest.approx((t >= t[-1] * (1 - 1e-9)).mean(), abs=1e-12)
        assert "no statistic" in found.notes[0]


def test_the_bootstrap_shows_no_more_precision_than_its_draws():
    data = make([8] * 20) | {"time": None}
    found = fit(data).bootstrap_test("x1", n_draws=99, random_state=0)
    assert found.pvalue == 0 and "<0.0101" in str(found) and "No draw" in found.notes[0]


def test_an_interval_that_holds_a_rejected_null_has_a_note():
    disagreements = 0
    for seed in range(100, 150):
        rng = np.random.default_rng(seed)
        g = np.arange(3).repeat(rng.integers(5, 40, 3))
        x = rng.normal(size=len(g)) + rng.normal(size=3)[g]
        y = rng.normal(size=len(g)) + 0.5 * rng.normal(size=3)[g]
        model = fit_quietly({"X": x[:, None], "y": y, "groups": g}, cov_type="cr1")
        found = model.bootstrap_test(0, random_state=0)
        low, high = found.confidence_interval()
        if found.pvalue < 0.05 and low < 0 < high:
            disagreements += 1
            assert "gaps" in found.notes[-1]
    assert disagreements


def test_a_ratio_that_is_always_one_rejects_nothing():
    frame = cells(20, 8).assign(law=lambda d: (d.g == 0) & (d.t > 3))
    for offset in 0, 1e3, 1e6:
        moved = frame.assign(y=frame.y + offset)
        test = uvlearn.structure_test(
            "y ~ law | g + t", moved, groups="g", time="t", random_state=0
        )
        assert test.ratio == pytest.approx(1) and test.pvalue == 1


@pytest.mark.parametrize("storage", ["pandas", "polars", "arrow", "dask"])
def test_merged_waves_keep_the_users_order(storage):
    frame = cells(6, 160)
    frame["y"] = frame.groupby("g").y.cumsum()
    weeks = [f"week {j}" for j in range(160)]
    frame["week"] = pd.Categorical.from_codes(frame.t, weeks, ordered=True)
    expected = fit({"X": frame[["law"]], "y": frame.y, "groups": frame.g, "time": frame.t})
    time = frame.week
    if storage == "dask":
        frame = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)
        time = frame.week
    elif storage == "polars":
        polars = pytest.importorskip("polars")
        time = polars.Series(list(time), dtype=polars.Enum(weeks))
    elif storage == "arrow":
        time = pytest.importorskip("pyarrow").array(time)
    found = fit({"X": frame[["law"]], "y": frame.y, "groups": frame.g, "time": time})
    np.testing.assert_allclose(found.cov_, expected.cov_, rtol=1e-7)


def test_merged_text_is_warned_of():
    frame = cells(6, 160).assign(week=lambda d: "week " + d.t.astype(str))
    with pytest.warns(InferenceWarning, match="'week'.*alphabet.*ordered category"):
        uvlearn.ols("y ~ x | g", frame, groups="g", time="week")


@pytest.mark.parametrize("groups", ["g", ["g", "t"]])
def test_one_of_a_few_clusters_is_doubted_where_leverages_are_not_known(monkeypatch, groups):
    monkeypatch.setattr("uvlearn._fit.plan.MAX_LEVELS", 10)
    frame = cells(5, 40).assign(law=lambda d: (d.g == 0) & (d.t > 19))
    with pytest.warns(InferenceWarning, match="far too small for 'law': a single cluster"):
        uvlearn.ols("y ~ law + x | g + t", frame, groups=groups, cov_type="cr1", psd=True)
