import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs import cells, fit, fit_quietly, make, survey

import uvlearn
from uvlearn import plotting

DATA = make([8, 12, 10, 6, 12] * 3, treated=1) | {"time": None}
DATA["X"] = pd.DataFrame(DATA["X"], columns=["policy", r"$\bad{$", "long name " * 30])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def intervals(ax):
    ax.figure.canvas.draw()
    return np.array(ax.collections[0].get_segments())[:, :, 0].T


def test_coefficients_on_given_axes():
    model, given = fit(DATA), plt.subplots()[1]
    ax = plotting.plot_coefficients(model, confidence_level=0.9, ax=given)
    assert ax is given
    np.testing.assert_allclose(
        intervals(ax), np.array(model.t_test().confidence_interval(0.9))[:, :3]
    )


def test_long_names_stay_inside_the_figure():
    ax = plotting.plot_coefficients(fit(DATA))
    ax.figure.canvas.draw()
    assert min(label.get_window_extent().x0 for label in ax.get_yticklabels()) >= 0
    assert ax.get_position().width > 0.5


def test_comparison_marks_methods_without_an_answer():
    table = uvlearn.compare(**DATA)
    ax = plotting.plot_comparison(table, "policy")
    np.testing.assert_allclose(intervals(ax)[0], table.confidence_interval().low[0, [0, 2, 3, 8]])
    assert [text.get_text() for text in ax.texts] == ["no answer"] * 5


def test_size_study():
    study = uvlearn.size_study(DATA["X"], DATA["groups"], n_draws=200)
    ax = plotting.plot_size_study(study, study.names[1])
    np.testing.assert_allclose(intervals(ax).mean(axis=0), study.rejection_rate[1])


def test_diagnostics_name_few_of_thousands_of_clusters():
    found = fit_quietly(make([400] + [3] * 3000, 900), cov_type="cr2").cluster_diagnostics(0)
    ax = plotting.plot_diagnostics(found)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], found.estimate_without)
    assert len(ax.texts) <= 5 and ax.texts[0].get_text() == "0"


def test_several_models_and_intervals_of_very_different_widths():
    frame = survey().eval("small = z * 1000").eval("large = x / 1000")
    models = {
        f: uvlearn.ols(f"y ~ {f}", frame, groups="g") for f in ("small + age + large", "large")
    }
    ax = plotting.plot_coefficients(models)
    np.testing.assert_allclose(
        intervals(ax), np.array(models["small + age + large"].t_test().confidence_interval())[:, :3]
    )
    assert ax.collections[1].get_segments()[0][0, 1] == pytest.approx(2.175)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(models)
    assert len(plotting.plot_coefficients(list(models.values()), ["age"]).get_yticks()) == 1


def test_event_study():
    frame = survey().eval("treated = g < 5").eval("year = 2000 + 2 * t")
    model = uvlearn.ols("y ~ x + i(year, treated, ref=2004) | g + t", frame, groups="g", time="t")
    ax = plotting.plot_event_study(model)
    segments = np.array(ax.collections[0].get_segments())
    np.testing.assert_array_equal(segments[:, 0, 0], [2000, 2002, 2006, 2008, 2010, 2012, 2014])
    np.testing.assert_allclose(
        segments[:, :, 1].T, np.array(model.t_test().confidence_interval())[:, 1:]
    )
    (reference,) = (line for line in ax.lines if line.get_label() == "reference")
    assert reference.get_xydata().tolist() == [[2004, 0]]
    with pytest.raises(ValueError, match=r"i\(period"):
        plotting.plot_event_study(fit(DATA))


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


EVENTS = cells(20, 8)


def event_model(period, term="i(period, treated, ref=-1)"):
    return uvlearn.ols(f"y ~ {term} | g + t", EVENTS.assign(period=period), groups="g", time="t")


def test_staggered_models_side_by_side_in_a_window():
    frame = EVENTS.assign(start=np.where(EVENTS.g < 12, 3 + EVENTS.g % 3, np.nan))
    design = {"unit": "g", "time": "t", "cohort": "start"}
    models = {
        own: uvlearn.did("y ~ 1", frame, comparison=own, **design) for own in ("never", "not_yet")
    }
    ax = plotting.plot_event_study(
        {"_first": models["never"], "b": models["not_yet"]}, window=(-3, 1)
    )
    assert ticks(ax) == ["-3", "-2", "-1", "0", "1"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_first", "b", "reference"]
    for lines, model in zip(ax.collections, models.values(), strict=True):
        expected = model.average("event", window=(-3, 1)).confidence_interval()
        np.testing.assert_allclose(np.array(lines.get_segments())[:, :, 1].T, expected)


@pytest.mark.filterwarnings("ignore:No inference for 'period..1000")
@pytest.mark.parametrize(
    ("code", "reference"), [(np.inf, "[-1, np.inf]"), (-1000, "[-1, -1000]"), (1000, "-1")]
)
def test_a_code_for_the_never_treated_is_left_out(code, reference):
    model = event_model(
        np.where(EVENTS.treated, EVENTS.period, code), f"i(period, ref={reference})"
    )
    ax = plotting.plot_event_study(model)
    assert ticks(ax) == [str(period) for period in range(-4, 4)] and np.ptp(ax.get_xlim()) < 9


def test_text_periods_are_in_the_order_of_time_or_warn():
    term = "i(period, treated, ref='-1')"
    binned = EVENTS.period.astype(str).where(EVENTS.period > -3, "<=-3").replace("3", "3+")
    assert ticks(plotting.plot_event_study(event_model(binned, term))) == [
        "<=-3",
        "-2",
        "-1",
        "0",
        "1",
        "2",
        "3+",
    ]
    words = np.where(EVENTS.period == -1, "-1", np.where(EVENTS.period < 0, "before", "after"))
    with pytest.warns(uvlearn.InferenceWarning, match="alphabet.*ordered category"):
        plotting.plot_event_study(event_model(words, term))
    ordered = pd.Categorical(words, ["before", "-1", "after"], ordered=True)
    assert ticks(plotting.plot_event_study(event_model(ordered, term))) == ["before", "-1", "after"]


def test_an_event_study_by_category_has_a_curve_for_each_level():
    model = event_model(EVENTS.period, "i(period, treated, ref=-1):C(g % 2)")
    ax = plotting.plot_event_study(model)
    assert [len(lines.get_segments()) for lines in ax.collections] == [7, 7]
