"""Randomisation against every assignment by hand, and power against the noncentral t."""

import pickle
from itertools import combinations, permutations, product

import numpy as np
import polars as pl
import pytest
from designs import cells
from numpy.testing import assert_allclose
from scipy import stats

import uvlearn
from uvlearn import power_study, randomization_test
from uvlearn._inputs import Block
from uvlearn.datasets import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
rng = np.random.default_rng(0)
D = cells(6, 4, rows=30)
D = D.assign(y=D.y + np.sin(3.0 * D.g) + D.law, w=rng.integers(1, 4, len(D)), k=1 * (D.x > 0.5))
D = D.assign(yes=1 * (D.y > 0), pair=D.g % 2)
PANEL = cells(7, 5).drop([3, 11, 24])
FIT = {"ols": uvlearn.ols, "logit": uvlearn.logit, "poisson": uvlearn.poisson}


def treating(frame, chosen):
    treated = 1 * frame.g.isin(chosen)
    return frame.assign(treated=treated, law=1.0 * treated * (frame.period >= 0))


def by_hand(fit, frame, term, sets):
    return np.array([fit(treating(frame, chosen)).t_test(term).statistic[0] for chosen in sets])


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("ols", "y ~ treated * center(x) + k", {}),
        ("ols", "y ~ treated + x", {"cov_type": "uv1"}),
        ("ols", "y ~ treated + x | t", {"weights": "w", "cov_type": "cr1"}),
        ("ols", "y ~ treated + x", {"weights": "w", "weight_type": "frequency"}),
        ("ols", "y ~ treated + x", {"weights": "w", "weight_type": "sampling"}),
        ("ols", "y ~ treated + center(treated):x", {"cov_type": "hc2"}),
        ("ols", "y ~ law + k + x | g + t", {"time": "t"}),
        ("logit", "yes ~ treated + x", {}),
        ("poisson", "yes ~ law | g + t", {"time": "t"}),
    ],
    ids=str,
)
def test_every_assignment_by_hand(kind, formula, options):
    term = "law" if "law" in formula else "treated"

    def fit(frame):
        return FIT[kind](formula, frame, groups="g", **options)

    expected = by_hand(fit, D, term, combinations(range(6), 2))
    found = randomization_test(fit(D), D, treatment=term)
    assert_allclose(np.sort(found.statistics), np.sort(expected), 1e-6)
    assert found.pvalue == np.mean(np.abs(expected) >= abs(expected[0]))
    assert (found.n_assignments, found.smallest_pvalue) == (15, 1 / 15)


def test_strata_and_one_side():
    def fit(frame):
        return uvlearn.ols("y ~ treated | pair", frame, groups="g")

    expected = by_hand(fit, D, "treated", product([0, 2, 4], [1, 3, 5]))
    found = randomization_test(fit(D), D, treatment="treated", strata="pair", alternative="greater")
    assert found.pvalue == np.mean(expected >= expected[0]) and found.n_draws == 9


@pytest.mark.parametrize("column", ["law", "start"])
def test_staggered_paths_with_gaps(column):
    def adopting(first, second):
        start = PANEL.g.map({first: 2, second: 3})
        return PANEL.assign(start=start, law=1 * (PANEL.t >= start))

    def fit(frame):
        how = {"treated" if column == "law" else "cohort": column}
        return uvlearn.did("y ~ x", frame, unit="g", time="t", comparison="not_yet", **how)

    expected = [fit(adopting(*pair)).average().statistic[0] for pair in permutations(range(7), 2)]
    found = randomization_test(fit(adopting(0, 1)), adopting(0, 1), treatment=column)
    assert_allclose(np.sort(found.statistics), np.sort(expected), 1e-6)


@pytest.mark.parametrize(("frame", "level"), [(D, 0.75), (PANEL, 0.9)])
def test_the_interval_holds_what_is_not_rejected(frame, level):
    def test(effect):
        shifted = frame.assign(y=frame.y - effect * frame.law)
        return randomization_test("y ~ law | g + t", shifted, treatment="law", groups="g", time="t")

    found = test(0)
    low, high = found.confidence_interval(level)
    step = 1e-4 * (high - low)
    assert min(test(low + step).pvalue, test(high - step).pvalue) > 1 - level
    assert max(test(low - step).pvalue, test(high + step).pvalue) <= 1 - level
    loaded = pickle.loads(pickle.dumps(found))
    assert loaded.confidence_interval(level) == (low, high)
    assert loaded.confidence_interval() == found.confidence_interval()


@pytest.mark.parametrize("options", [{}, {"icc": 0.2}, {"reassign": False, "time": "t"}])
def test_a_seed_has_one_answer(options):
    frame = cells(12, 4, rows=2)
    other = frame.sample(frac=1, random_state=0).assign(g=lambda d: d.g.astype(str))
    design = {"treatment": "treated", "groups": "g", "n_draws": 40, **options}
    found = [
        power_study("y ~ treated + x", rows, n_threads=threads, **design).minimum_effect()
        for rows, threads in [(frame, 2), (other, 1), (pl.from_pandas(other), 1)]
    ]
    assert_allclose(found[1:], found[0], 1e-6)


@pytest.mark.parametrize("options", [{"groups": "g"}, {}, {"groups": "g", "icc": 0.1}])
def test_counts_are_repeated_rows(options):
    frame = cells(12, 3).assign(n=np.arange(36) % 4 + 1)
    design = {"treatment": "treated", "n_draws": 30, **options}
    counted = power_study("y ~ treated", frame, weights="n", weight_type="frequency", **design)
    repeated = power_study("y ~ treated", frame.loc[frame.index.repeat(frame.n)], **design)
    assert counted.minimum_effect() == pytest.approx(repeated.minimum_effect())


def test_a_draw_does_not_read_the_rows_again(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        Block, "reduce", lambda block, task: sizes.append(len(block.X)) or task(block)
    )
    randomization_test("y ~ treated + x", D, treatment="treated", groups="g")
    assert sizes.count(len(D)) <= 4 and len(sizes) > 30  # two reads a fit


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize(("reassign", "n_draws"), [(False, 20_000), (True, 600)])
def test_a_balanced_trial_has_the_power_of_the_noncentral_t(reassign, n_draws, alternative):
    design = {"treatment": "treated", "groups": "cluster", "alternative": alternative}
    study = power_study(
        "y ~ treated",
        make_trial(12, 10),
        icc=0.2,
        cov_type="cr2",
        reassign=reassign,
        n_draws=n_draws,
        **design,
    )
    stderr = np.sqrt((0.2 + 0.8 / 10) * 4 / 12)
    critical = stats.t.ppf(0.95 if alternative == "less" else 0.975, 10)
    effects = np.array([0, -0.4, -0.8, study.minimum_effect()])
    expected = stats.nct.sf(critical, 10, np.abs(effects) / stderr)
    if alternative == "two-sided":
        expected += stats.nct.cdf(-critical, 10, np.abs(effects) / stderr)
    assert_allclose(study.power(effects), expected, atol=1.7 / n_draws**0.5)
    assert study.power(effects[-1]) == pytest.approx(0.8, abs=0.002)


def test_a_study_says_what_cannot_be_reached_or_trusted():
    design = {"treatment": "treated", "groups": "cluster", "reassign": False, "icc": 0.1}
    trial = make_trial(10, 20, n_treated=1)
    study = power_study("y ~ treated", trial, methods=["auto", "cr1", "cr2"], **design)
    assert np.isinf(study.minimum_effect()).tolist() == [False, False, True]
    text = " ".join(study.notes)
    assert "STATA rejects too often" in text and "No effect reaches power 0.8 by LZIK" in text
    assert "auto rejects" not in text
    ax = uvlearn.plotting.plot_power({"ten": pickle.loads(pickle.dumps(study))})
    assert len(ax.get_legend().get_texts()) == 3


def test_frames_of_trials():
    pairs = make_trial(6, [1, 2, 3, 4, 5, 6], stratum_size=2)
    assert pairs.groupby("stratum").treated.nunique().eq(2).all() and len(pairs) == 21
    stepped = make_trial(6, n_periods=4, design="stepped")
    assert stepped.groupby("period").treated.sum().tolist() == [0, 2, 4, 6]
    assert (
        make_trial(3, n_periods=6, design="switchback").groupby("cluster").treated.sum().eq(3).all()
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (D, {}, "varies within g.*Pass time="),
        (D.assign(law=D.k), {"time": "t"}, "in one wave"),
        (PANEL.assign(law=(PANEL.g + PANEL.t) % 2), {"time": "t"}, "misses waves"),
        (D, {"time": "t", "strata": "treated"}, "no other way"),
        (D, {"time": "t", "strata": "k"}, "strata is missing or varies"),
        (D, {"treatment": "x"}, "one of 'law'"),
        (D, {"groups": ["g", "t"]}, "one clustering"),
    ],
)
def test_what_cannot_be_reassigned_says_why(frame, options, message):
    with pytest.raises(ValueError, match=message):
        randomization_test("y ~ law", frame, **{"treatment": "law", "groups": "g"} | options)


def test_a_rate_of_zero_still_has_a_monte_carlo_error():
    design = {"treatment": "treated", "groups": "cluster", "icc": 0.1}
    study = power_study("y ~ treated", make_trial(12, 5), level=1e-6, n_draws=20, **design)
    assert study.rejection_rate == 0
    assert_allclose(study.monte_carlo_error, stats.binom.std(20, 1 / 20) / 20)
