"""The wild cluster bootstrap against refits of every draw."""

import itertools
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from designs import DESIGNS, EFFECTS, PEOPLE, fit, fit_quietly, make
from reference import Reference

import uvlearn
from uvlearn import InferenceWarning, _progress
from uvlearn._inference import bootstrap

KINDS = ["wcr-c", "wcr-v", "wcr-s", "wcr-b"]
DATA = make([8, 12, 10, 6, 30] * 3, treated=6, weighted=True) | {"time": None}


def by_refitting(data, contrast, value, kind):
    """The statistic's size relative to the draws', for all Rademacher draws."""
    reference = Reference(**data)
    X, y, members = reference.X, data["y"] * reference.iota, reference.members.astype(bool)
    a = np.append(contrast, np.zeros(X.shape[1] - len(contrast)))
    free, offset = X @ np.linalg.svd(a[None])[2][1:].T, X @ a * value / (a @ a)

    def restricted(rows):
        return offset + free @ np.linalg.lstsq(free[rows], (y - offset)[rows], rcond=1e-11)[0]

    fitted = restricted(slice(None))
    u = y - fitted
    if kind in ("wcr-s", "wcr-b"):
        u = sum(rows * (y - restricted(~rows)) for rows in members)
    signs = np.array(list(itertools.product([-1, 1], repeat=len(members)))).T
    outcomes = np.column_stack([y, fitted[:, None] + u[:, None] * (members.T @ signs)])
    h = a @ reference.influence
    estimates, scores = h @ outcomes, members @ (h[:, None] * (reference.M @ outcomes))
    if kind in ("wcr-v", "wcr-b"):
        refits = [a @ np.linalg.pinv(X[~rows], rcond=1e-11) @ outcomes[~rows] for rows in members]
        scores = refits - estimates
    t = np.abs(estimates - value) / np.linalg.norm(scores, axis=0)
    return np.mean(t[1:] >= t[0] * (1 - 1e-9))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "name", ["unequal", "absorbed", "units and waves", "strata", "people, nested levels"]
)
def test_enumeration_is_that_of_refits(name, weighted, kind):
    data = (DESIGNS | EFFECTS | PEOPLE)[name](weighted=weighted)
    contrast = np.append([1, -0.5], np.zeros(data["X"].shape[1] - 2))
    model = fit_quietly(data, weight_type="sampling" if name == "strata" else "precision")
    value = model.coef_ @ contrast + 0.3
    found = model.bootstrap_test(contrast, value, kind=kind, multipliers="rademacher")
    reference = Reference(**data)
    assert found.n_draws == 2 ** np.count_nonzero(reference.members @ reference.e**2 > 1e-20)
    assert found.pvalue[0] == by_refitting(data, contrast, value, kind)


def test_statistics_are_cr1s_and_the_jackknifes():
    model = fit(DATA)
    for kind, cov_type, factor in ("wcr-s", "cr1", 1), ("wcr-b", "cr3", np.sqrt(15 / 14)):
        expected = fit(DATA, cov_type=cov_type).t_test("x1", 0.5).statistic * factor
        np.testing.assert_allclose(model.bootstrap_test("x1", 0.5, kind=kind).statistic, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kept", [0, 10**6])
def test_the_interval_ends_where_the_test_turns(monkeypatch, kind, kept):
    monkeypatch.setattr(bootstrap, "KEPT_DRAWS", kept)
    model, options = fit(DATA), {"kind": kind, "n_draws": 999, "random_state": 1}
    (low,), (high,) = model.bootstrap_test("x0", **options).confidence_interval(0.9)
    step = 1e-7 * (high - low)
    values = [low - step, low + step, high - step, high + step]
    pvalues = model.bootstrap_test(["x0"] * 4, values, **options).pvalue
    assert (pvalues >= 0.1).tolist() == [False, True, True, False]


def test_one_seed_gives_one_answer():
    def run(data, **options):
        model = pickle.loads(pickle.dumps(fit(data, **options)))
        return model.bootstrap_test(["x0", "x1"], [0, 1], n_draws=499, random_state=5).pvalue

    expected = run(DATA)
    lazy = {name: da.from_array(values, 50) for name, values in DATA.items() if values is not None}
    for data in {**DATA, "groups": DATA["groups"].astype(str)}, lazy:
        np.testing.assert_array_equal(run(data), expected)
    np.testing.assert_array_equal(run(DATA, n_threads=1, cov_type="cr1"), expected)
    np.testing.assert_array_equal(run({**DATA, "y": np.c_[DATA["y"] ** 2, DATA["y"]]})[1], expected)


def test_webbs_multipliers():
    scheme = bootstrap.make_scheme("wcr-c", "auto", 60_000, 0, fit(make([4] * 11))._fitted.given)
    values, counts = np.unique(np.hstack(list(scheme.blocks(1))), return_counts=True)
    np.testing.assert_allclose(values**2, [1.5, 1, 0.5, 0.5, 1, 1.5])
    np.testing.assert_allclose(counts / counts.sum(), 1 / 6, atol=0.002)
    assert fit(make([4] * 12)).bootstrap_test(0).n_draws == 4096


def test_memory_is_bounded_and_progress_shows(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model = fit(DATA)
    tracemalloc.start()
    model.bootstrap_test("x0", n_draws=2_000_000, multipliers="webb")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6 and "2,000,000 of 2,000,000" in capsys.readouterr().err


def test_asks_for_the_data_where_the_fit_kept_too_little():
    model = fit(DATA, cov_type="uv1")
    with pytest.raises(ValueError, match=r"keeps too little.*X=X, y=y"):
        model.bootstrap_test("x0")
    expected = fit(DATA).bootstrap_test("x0", random_state=0).pvalue
    assert model.bootstrap_test("x0", random_state=0, **DATA).pvalue == expected


def test_warnings_and_refusals():
    model = fit_quietly(DESIGNS["one treated"]())
    for kind in "wcr-c", "wcr-b":
        with pytest.warns(InferenceWarning, match="determines 'x0'.*almost never rejects"):
            assert np.isnan(model.bootstrap_test("x0", kind=kind).pvalue[0]) == (kind == "wcr-b")
    two_way = fit({**DATA, "groups": np.c_[DATA["groups"], np.arange(198) % 7]})
    with pytest.raises(ValueError, match="one clustering, but groups has two"):
        two_way.bootstrap_test("x0")
    for options in {"kind": "wcu"}, {"multipliers": "mammen"}, {"n_draws": 0}:
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            model.bootstrap_test("x1", **options)


def test_as_a_method_of_comparisons_and_studies():
    table = uvlearn.compare(**DATA, contrast="x0", methods=["blend", "bootstrap"])
    expected = fit(DATA).bootstrap_test("x0", random_state=0)
    assert table.methods[1] == "WCR-S" and table.pvalue[0, 1] == expected.pvalue[0]
    assert table.confidence_interval().low[0, 1] == pytest.approx(
        expected.confidence_interval().low[0]
    )
    study = uvlearn.size_study(
        DATA["X"], DATA["groups"], contrast=1, methods=["wcr-c"], n_draws=1500
    )
    assert abs(study.rejection_rate[0, 0] - 0.05) < 0.02
