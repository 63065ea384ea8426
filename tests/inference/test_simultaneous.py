"""Adjusted p-values against their definition, and the breakdown against its own."""

import pickle

import numpy as np
import pytest
from designs import cells
from numpy.testing import assert_allclose
from scipy import integrate, stats

import uvlearn
from uvlearn import InferenceWarning, plotting
from uvlearn._covariance.table import METHODS
from uvlearn._results.family import make_family, root_of

D = cells(24, 8).assign(start=lambda d: (3 + d.g % 3).where(d.g < 9), z=lambda d: np.sin(d.index))
D["y"] += 0.3 * D.x + 1.2 * D.law
D["other"] = D.y + D.z
PANEL = {"groups": "g", "time": "t"}
EVENTS = uvlearn.ols("y ~ i(period, treated, ref=-1) | g + t", D, **PANEL)


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize(
    ("size", "rho"), [(2, 0.9), (5, 0), (30, 0.5), (30, 0), (100, 0.8), (4, 1)]
)
def test_equal_correlations_have_a_known_answer(size, rho, two_sided):
    def exact(z):
        if rho == 1:
            return (1 + two_sided) * stats.norm.sf(z)

        def inside(common):
            high, low = stats.norm.cdf((np.array([z, -z]) - rho**0.5 * common) / (1 - rho) ** 0.5)
            return (high - two_sided * low) ** size * stats.norm.pdf(common)

        return 1 - integrate.quad(inside, -9, 9, limit=200)[0]

    family = make_family([root_of(np.full((size, size), rho), np.ones(size))], two_sided)
    quantiles = np.arange(0.05 if two_sided else -2, 4.5, 0.25)
    found = family.adjust((1 + two_sided) * stats.norm.sf(quantiles))
    assert_allclose(found, list(map(exact, quantiles)), atol=0.002)
    tiny = 10.0 ** -np.arange(4, 320, 15)
    assert ((tiny <= family.adjust(tiny)) & (family.adjust(tiny) <= size * tiny)).all()
    assert (np.diff(family.adjust(np.geomspace(1e-12, 1, 999))) >= 0).all()


def by_simulation(pvalue, correlation, two_sided=True):
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(np.zeros(len(correlation)), correlation, 10**6, method="eigh")
    largest = (np.abs(draws) if two_sided else draws).max(axis=1)
    return (largest[:, None] >= stats.norm.isf(pvalue.ravel() / (1 + two_sided))).mean(axis=0)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_one_outcome_and_its_intervals(alternative):
    alone, together = (EVENTS.t_test(None, 0, alternative, simultaneous=s) for s in (False, True))
    correlation = alone.cov / np.outer(alone.stderr, alone.stderr)
    expected = by_simulation(alone.pvalue, correlation, alternative == "two-sided")
    assert_allclose(together.pvalue, expected, atol=0.002)
    assert "adjusted for 7 tests" in repr(together)
    together = pickle.loads(pickle.dumps(together))
    for j in np.flatnonzero(together.pvalue < 0.99):
        ends = np.array(together.confidence_interval(1 - together.pvalue[j]))[:, j]
        assert np.abs(ends).min() < 1e-6
    backwards = EVENTS.t_test(list(alone.names[::-1]), 0, alternative, simultaneous=True)
    assert_allclose(backwards.pvalue[::-1], together.pvalue, atol=0.002)


def test_several_outcomes_are_joined_by_their_scores_or_else_independent():
    X = np.column_stack([D.x, D.law, np.ones(len(D))])
    Y = D[["y", "other"]].to_numpy()
    residuals = Y - X @ np.linalg.lstsq(X, Y, rcond=None)[0]
    rows = residuals[:, :, None] * np.linalg.pinv(X).T[:, None, :2]
    scores = rows.reshape(24, 8, 4).sum(axis=1)
    products = scores.T @ scores
    model = uvlearn.ols("y + other ~ x + law", D, groups="g")
    alone, together = (model.t_test(["x", "law"], [0.2, 1], simultaneous=s) for s in (False, True))
    correlation = products / np.sqrt(np.outer(*[products.diagonal()] * 2))
    powers = (20 / np.minimum.outer(*[alone.df.ravel()] * 2) - 1).clip(0)
    correlation *= np.abs(correlation) ** (powers * np.kron(1 - np.eye(2), np.ones((2, 2))))
    values, axes = np.linalg.eigh(correlation)
    correlation = (axes * values.clip(0)) @ axes.T
    correlation /= np.sqrt(np.outer(*[correlation.diagonal()] * 2))
    assert_allclose(together.pvalue.ravel(), by_simulation(alone.pvalue, correlation), atol=0.002)

    model = uvlearn.ols("y + other ~ x + law", D, cov_type="hc1")
    alone, together = (model.t_test("x", 0.2, simultaneous=s).pvalue for s in (False, True))
    assert_allclose(together, 1 - (1 - alone) ** 2, atol=1e-4)


@pytest.mark.parametrize("cov_type", METHODS)
@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
def test_every_estimator_and_did(cov_type):
    options = {
        "unit": "g",
        "time": "t",
        "cohort": "start",
        "cov_type": cov_type,
        "psd": cov_type != "cr2",
    }
    model = uvlearn.did("y + other ~ 1", D, **options)
    alone, together = (model.average("cohort", simultaneous=s).pvalue for s in (False, True))
    assert_allclose(np.clip(together, alone, 6 * alone), together)
    assert (together > alone).any()


def test_a_test_without_an_answer_leaves_the_family():
    with pytest.warns(InferenceWarning):
        model = uvlearn.ols("y ~ x + law + I(2 * x) | g", D, **PANEL)
    found = model.t_test(simultaneous=True)
    assert "adjusted for 2 tests" in repr(found) and "without an answer: 1" in found.notes[-1]
    assert_allclose(found.pvalue[:2], model.t_test(["x", "law"], simultaneous=True).pvalue)


def test_plots_draw_the_band_of_what_they_show():
    ax = plotting.plot_event_study(EVENTS, window=(1, 3), simultaneous=True)
    drawn = [f"period::{t}:treated" for t in (1, 2, 3)]
    expected = EVENTS.t_test(drawn, simultaneous=True).confidence_interval()
    pointwise, band = ax.collections
    assert_allclose(np.array(band.get_segments())[:, :, 1].T, expected)
    assert band.get_zorder() < pointwise.get_zorder() and 0 in ax.get_xticks()
    assert "simultaneous band" in [text.get_text() for text in ax.get_legend().get_texts()]
    model = uvlearn.ols("y ~ x + law", D, groups="g")
    band = plotting.plot_coefficients(model, simultaneous=True).collections[1]
    expected = model.t_test(["x", "law"], simultaneous=True).confidence_interval()
    assert_allclose(np.array(band.get_segments())[:, :, 0].T, expected)


ONE = D.assign(law=(D.g == 2) & (D.t > 3), state="State " + D.g.astype(str))
ONE["y"] += 4 * ONE.law


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize("level", [0.9, 0.99])
def test_at_the_breakdown_the_test_just_stops_rejecting(level, alternative):
    """With dummies alone, the own part is the plain sandwich."""
    found = uvlearn.ols("y ~ law | g + t", ONE, **PANEL).t_test(alternative=alternative)
    with pytest.warns(InferenceWarning):
        own = uvlearn.ols("y ~ law | g + t", ONE, groups="g", cov_type="cr0").cov_[0]
    variance = own + found.breakdown(level) ** 2 * (found.stderr**2 - own)
    tail = stats.t.sf(found.estimate / variance**0.5, found.df)
    assert_allclose(tail * (1 + (alternative == "two-sided")), 1 - level)


def test_the_breakdown_where_nothing_is_rejected_or_borrowed():
    model = uvlearn.ols("y ~ law + z | g + t", ONE, **PANEL)
    assert np.isnan(model.t_test("z").breakdown()).all()
    assert np.isnan(model.t_test("law", alternative="less").breakdown()).all()
    assert model.t_test(simultaneous=True).breakdown()[0] < model.t_test().breakdown()[0]
    assert np.isinf(uvlearn.ols("y ~ x", D, groups="g", cov_type="cr2").t_test("x").breakdown())


@pytest.mark.parametrize("time", ["t", None])
def test_the_note_gives_the_breakdown_and_the_cluster(time):
    frame = ONE if time else ONE.assign(law=ONE.g == 2, y=ONE.y + 4 * (ONE.g == 2))
    found = uvlearn.ols("y ~ law | t", frame, groups="state", time=time).t_test()
    sentence = f"This stays significant unless State 2's errors are over {found.breakdown()[0]:.1f}"
    assert found.notes[-1].startswith(sentence) and sentence in " ".join(repr(found).split())


def test_printed_notes_and_headings_are_short():
    data = ONE.assign(y=ONE.y + 12 * ONE.law)
    model = uvlearn.did("y ~ 1", data, unit="state", time="t", treated="law")
    found = model.average("event")
    printed = repr(found).partition("\n* ")[2].split("\n* ")
    assert all(len(note.splitlines()) <= 2 for note in printed)
    assert found.notes[-1].count("stays significant") == np.isfinite(found.breakdown()).sum() > 1
    assert len(repr(model.wald_test()).partition("\n\n")[0].splitlines()) <= 2
