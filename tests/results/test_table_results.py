"""Any test is a row of a table, with the numbers and the notes that it has on its own."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs import cells
from matplotlib.text import Text
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import regression_table
from uvlearn.plotting import plot_coefficients, plot_event_study

D = cells(24, 8).assign(z=lambda d: np.sin(d.index), start=lambda d: (4 + d.g % 3).where(d.g < 12))
D = D.assign(y=D.y + D.x + D.z, other=D.y - D.z, count=D.index % 5, b=D.g % 2)
EXACT = {"coef_fmt": "b:.9f se:.9f p:.9f ci95l:.9f", "model_stats": [], "show_fe": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fit(formula, **options):
    return uvlearn.ols(formula, D, **{"groups": "g"} | options)


def staggered(frame=D, **options):
    return uvlearn.did("y ~ 1", frame, unit="g", time="t", cohort="start", **options)


def numbers(table, column=0):
    cells = table.to_frame().iloc[:, column]
    return np.array([re.findall(r"-?\d+\.\d+", cell) for cell in cells if cell], float).T


def expected(tests):
    return [tests.estimate, tests.stderr, tests.pvalue, tests.confidence_interval().low]


RESULTS = {
    "function": lambda: fit("y ~ x + z").t_test(["x / z", "x + z"]),
    "window": lambda: staggered().average(window=(0, 2)),
    "events": lambda: staggered().average("event"),
    "effect": lambda: fit("count ~ b * x").average_effect("b", D),
    "ratio": lambda: uvlearn.poisson("count ~ x + z", D, groups="g").t_test(["x", "z"]).exp(),
    "simultaneous": lambda: fit("y ~ x + z").t_test(["x", "z"], simultaneous=True),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_is_a_column_and_points(kind):
    tests = RESULTS[kind]()
    labels = {tests.names[0]: "Mine"}
    table = regression_table({"Head": tests}, labels=labels, **EXACT)
    assert_allclose(numbers(table), expected(tests), atol=1e-8)
    assert table.to_frame().index[0] == "Mine" and "Head" in str(table)
    ax = plot_coefficients(tests, labels=labels)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0].T
    assert_allclose(ends, tests.confidence_interval())
    assert ax.get_yticklabels()[0].get_text() == "Mine"
    assert ax.lines[0].get_xdata()[0] == (kind == "ratio")


def test_a_column_says_how_its_tests_are_to_be_read():
    tests = fit("y ~ x").t_test("x", 2, alternative="less")
    text = " ".join(str(regression_table([RESULTS["ratio"](), tests])).split())
    assert "(1): The estimates are ratios" in text
    assert "(2): The values under the null hypothesis are 2" in text and "one-sided" in text


def test_a_result_does_not_deny_its_models_effects():
    model = fit("y ~ x | t")
    assert list(regression_table([model, model.t_test()]).to_frame().loc["t"]) == ["x", ""]


def test_several_outcomes():
    model = fit("y + other ~ x + z")
    for given, options in (model.t_test("x / z"), {}), (model, {"contrasts": {"r": "x / z"}}):
        table = regression_table(
            [given], drop=["x", "z", "intercept"] * bool(options), **options, **EXACT
        )
        assert_allclose(
            numbers(table, 1), expected(fit("other ~ x + z").t_test("x / z")), atol=1e-8
        )
    legend = plot_coefficients(model).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["y", "other"]


def test_contrasts_fill_the_models_that_have_their_terms():
    models = [fit("y ~ x * b"), fit("y ~ x")]
    table = regression_table(
        models, keep=["x"], exact_match=True, contrasts={"Total": "x + x:b"}, **EXACT
    )
    assert list(table.to_frame().index) == ["x", "Total"]
    assert_allclose(numbers(table), expected(models[0].t_test(["x", "x + x:b"])), atol=1e-8)
    assert table.to_frame().iloc[1, 1] == ""
    with pytest.raises(ValueError, match="valid names"):
        regression_table(models, contrasts={"Total": "x + typo"})
    with pytest.raises(ValueError, match="has 2 tests"):
        regression_table(models, contrasts={"Both": "x = 0, b = 0"})


def test_simultaneous_adjusts_the_rows_of_each_column():
    model = fit("y + other ~ x + z + b")
    options = {"keep": ["z", "b"], "contrasts": {"Gap": "x - b"}, "simultaneous": True}
    table = regression_table([model], **options, **EXACT)
    for place, outcome in enumerate(["y", "other"]):
        tests = fit(f"{outcome} ~ x + z + b").t_test(["z", "b", "x - b"], simultaneous=True)
        assert_allclose(numbers(table, place), expected(tests), atol=1e-8)
    assert "(1), (2): The p-values and intervals are adjusted for 3 tests." in str(table)


def test_functions_are_drawn_for_each_model_that_has_their_terms():
    models = [fit("y ~ x + z"), fit("y ~ x + z + b"), fit("y ~ x")]
    for contrast in "z / x", "z = x":
        ax = plot_coefficients(models, contrast)
        assert [len(drawn.get_segments()) for drawn in ax.collections] == [1, 1, 0]


def test_tables_and_plots_have_the_notes_of_their_tests():
    frame = cells(30, 12).assign(start=lambda d: np.where(d.g == 0, 8, np.nan))
    model = staggered(frame.assign(y=frame.y * np.where(frame.g == 0, 6, 1)))
    (note,) = (note for note in model.summary().notes if "leads" in note)
    table = regression_table([model, model])
    assert " ".join(str(table).split()).count(note) == 1
    assert f"\n(1), (2): {note[:20]}" in str(table)
    assert str(pickle.loads(pickle.dumps(table))) == str(table)

    def words(ax):
        return " ".join(" ".join(text.get_text() for text in ax.findobj(Text)).split())

    assert note in words(plot_coefficients(model, "att"))
    assert "borrowed" in words(plot_event_study(model))
    assert "borrowed" not in words(plot_event_study(model, notes=False))


@pytest.mark.parametrize(
    ("models", "words"),
    [
        (lambda: [staggered(), staggered(anticipation=1)], r"\(2\): Anticipation: 1"),
        (lambda: [fit("y ~ x"), fit("y ~ x", cov_type="cr1")], r"\(2\): Standard errors: CR1"),
        (lambda: [fit("y ~ x"), fit("y ~ x", groups="t")], r"\(2\): Clustered by: t"),
        (lambda: [fit("y ~ x"), fit("y ~ x", time="t")], r"\(2\): Waves: t"),
    ],
)
def test_columns_that_differ_in_an_option_are_told_apart(models, words):
    assert re.search(words, str(regression_table(models(), model_stats=["N"])))


def test_event_times_are_in_order():
    table = regression_table([staggered(), staggered(anticipation=1)], keep=["event"])
    times = [int(time) for time in re.findall(r"event=(-?\d+)", str(table))]
    assert times == list(range(-6, 4))


def test_a_statistic_has_one_format():
    custom = {"Share": [0.5, 1 / 3, np.nan], "Year": [1999, 2000.0, None], "Kind": ["a", True, 1.5]}
    models = [fit("y ~ x"), fit("y ~ 1"), fit("y ~ x | g")]
    frame = regression_table(models, custom_model_stats=custom).to_frame()
    assert list(frame.loc["Share"]) == ["0.500", "0.333", "-"]
    assert list(frame.loc["Year"]) == ["1999", "2000", "-"]
    assert list(frame.loc["Kind"]) == ["a", "True", "1.500"]
    assert frame.loc["R²"].iloc[1] == "0.000"
    assert "nan" not in frame.to_string().lower()


@pytest.mark.parametrize(
    ("shares", "cells"),
    [([0.49], ["0.49"]), ([0.49, 0.512], ["0.490", "0.512"]), ([0.00071], ["0.00071"])],
)
def test_a_row_keeps_the_decimals_that_its_numbers_agree_on(shares, cells):
    models = []
    for share in shares:
        x, noise = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
        y = share**0.5 * x + (1 - share) ** 0.5 * noise
        models.append(uvlearn.ols("y ~ x", pd.DataFrame({"x": x, "y": y})))
    assert list(regression_table(models).to_frame().loc["R²"]) == cells


def test_what_has_no_estimates_is_refused():
    joint = fit("y ~ x + z").wald_test()
    with pytest.raises(TypeError, match="WaldTestResult makes no column"):
        regression_table([joint])
    with pytest.raises(TypeError, match="got WaldTestResult"):
        plot_coefficients(joint)
