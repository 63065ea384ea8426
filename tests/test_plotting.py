import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs import fit, fit_quietly, make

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
