"""However time is written, there is one answer. Where it has two readings, a warning says so."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import cells
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import InferenceWarning

CR1 = {"groups": "g", "cov_type": "cr1"}


def spellings(periods):
    """The same periods as each kind of column."""
    start = periods.start_time
    week = start.isocalendar()
    codes = {
        "Y": periods.year,
        "Q": 10 * periods.year + periods.quarter,
        "M": 100 * periods.year + periods.month,
        "W": (100 * week.year + week.week).to_numpy(int),
    }
    return {
        "periods": periods,
        "first days": start,
        "last days": periods.end_time.normalize(),
        "dates": start.date,
        "zoned": start.tz_localize("Asia/Tokyo"),
        "codes": codes[periods.freqstr[0]],
        "day codes": start.strftime("%Y%m%d").astype(int),
    }


def answers(frame):
    lags = uvlearn.ols("d(y) ~ l(x, 2) + f(x)", frame, time="t", **CR1)
    did = uvlearn.did("y ~ 1", frame, unit="g", time="t", cohort="start", **CR1)
    events = did.average("event")
    loaded = [pickle.loads(pickle.dumps(model)).predict(frame) for model in (lags, did)]
    return events.names, np.concatenate([lags.coef_, events.estimate, events.stderr, *loaded])


@settings(max_examples=12)
@given(st.sampled_from("YQMW"), st.integers(0, 60), st.integers(7, 15), st.integers(0, 99))
def test_one_answer_however_time_is_written(frequency, shift, n_waves, seed):
    frame = cells(12, n_waves, seed=seed).assign(start=lambda d: (3 + d.g % 4).where(d.g % 4 < 2))
    frame = frame[(frame.g < 8) | (frame.index % 5 > 0)].sample(frac=1, random_state=seed)
    names, expected = answers(frame)
    periods = pd.period_range("2020-11-02", periods=n_waves, freq=frequency) + shift
    for how, waves in spellings(periods).items():
        waves = pd.Series(waves)
        written = frame.assign(t=waves[frame.t].array, start=waves.reindex(frame.start).array)
        for data in [written] if how == "periods" else [written, pl.from_pandas(written)]:
            found = answers(data)
            assert found[0] == names, how
            assert_allclose(found[1], expected, err_msg=how)


D = cells(24, 20).assign(start=lambda d: (10 + 4 * (d.g % 3)).where(d.g % 3 < 2))
MONTHS = pd.period_range("2019-01", periods=20, freq="M")


def slope(frame, formula="y ~ l(x)"):
    return uvlearn.ols(formula, frame, time="t", **CR1)


def did(frame, **options):
    return uvlearn.did("y ~ 1", frame, unit="g", time="t", cohort="start", **CR1, **options)


@pytest.mark.parametrize("how", ["periods", "last days", "zoned", "codes", "day codes"])
def test_the_summary_says_how_time_was_read(how):
    waves = pd.Series(spellings(MONTHS)[how])
    frame = D.assign(t=waves[D.t].array, start=waves.reindex(D.start).array)
    for model in slope(frame), did(frame):
        assert "Time: monthly, 2019-01 to 2020-08" in repr(model.summary())


def test_trading_days_are_consecutive_and_calendar_days_are_not():
    days = pd.bdate_range("2021-12-20", periods=22).delete([4, 9])
    assert_allclose(slope(D.assign(t=days[D.t])).coef_, slope(D).coef_)
    days = pd.date_range("2021-12-20", periods=21).delete(5)
    with pytest.warns(InferenceWarning, match="skips a day"):
        slope(D.assign(t=days[D.t]))


def test_dates_that_skip_a_period_warn_and_both_remedies_work():
    frame = D[D.t != 5].assign(t=lambda d: MONTHS[d.t].to_timestamp())
    with pytest.warns(InferenceWarning, match=r'2019-05-01 to 2019-07-01.*to_period\("M"\)'):
        ranked = slope(frame)
    assert_allclose(
        slope(frame.assign(t=frame.t.dt.to_period("M"))).coef_, slope(D[D.t != 5]).coef_
    )
    assert_allclose(
        slope(frame.assign(t=pd.Categorical(frame.t, ordered=True))).coef_, ranked.coef_
    )


@pytest.mark.parametrize("others", [2, 12])
def test_other_year_ends_get_a_warning(others):
    month = np.where(D.g < others, 6, 12)
    frame = D.assign(t=pd.to_datetime({"year": 2000 + D.t, "month": month, "day": 30}))
    with pytest.warns(InferenceWarning, match="Most units step over.*the year alone"):
        slope(frame, "y ~ l(x, 2)")


def test_uneven_years():
    years = pd.Series(np.cumsum([1990, *[1, 3, 2] * 6, 1]))
    frame = D.assign(t=years[D.t].array, start=years.reindex(D.start).array)
    with pytest.warns(InferenceWarning, match="unevenly spaced.*ordered category"):
        slope(frame)
    assert_allclose(
        slope(frame.assign(t=pd.Categorical(frame.t, ordered=True))).coef_, slope(D).coef_
    )
    for model in (
        did(frame),
        uvlearn.did(
            "y ~ 1",
            frame.assign(on=frame.t >= frame.start),
            unit="g",
            time="t",
            treated="on",
            **CR1,
        ),
    ):
        assert_allclose(model.coef_, did(D).coef_)
        assert_allclose(model.predict(frame.assign(on=frame.t >= frame.start)), did(D).predict(D))


def test_an_adoption_between_two_stamps_counts_from_the_later():
    first, last = (pd.Series(spellings(MONTHS)[how]) for how in ("first days", "last days"))
    second_day = first.reindex(D.start).array + pd.Timedelta(days=1)
    with pytest.warns(InferenceWarning, match="between two waves.*2019-11-01 is untreated"):
        late = did(D.assign(t=first[D.t].array, start=second_day))
    assert_allclose(late.coef_, did(D.assign(start=D.start + 1)).coef_)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(did(D.assign(t=last[D.t].array, start=second_day)).coef_, did(D).coef_)


def test_a_zone_in_polars_is_kept():
    frame = D.assign(day=pd.to_datetime((2000 + D.t).astype(str)).dt.tz_localize("Europe/Berlin"))
    formula = "y ~ I(day.dt.year >= 2004)"
    assert_allclose(slope(pl.from_pandas(frame), formula).coef_, slope(frame, formula).coef_)
    model = slope(frame, "y ~ x | day")
    assert_allclose(model.predict(pl.from_pandas(frame)), model.predict(frame))
    arrays = uvlearn.ClusterRobustOLS().fit(frame[["x"]], frame.y, absorb=frame.day)
    assert_allclose(
        arrays.predict(frame[["x"]], absorb=pl.from_pandas(frame.day)), model.predict(frame)
    )


def test_month_codes_are_evenly_spaced_in_a_plot():
    frame = D.assign(month=spellings(MONTHS)["codes"][D.t])
    model = slope(frame, "y ~ i(month, treated, ref=201910) | g + t")
    places = uvlearn.plotting.plot_event_study(model).lines[1].get_xdata()
    assert sorted(np.diff(places)) == [1] * 17 + [2]
