"""The scaled blend against its n x n definition, and the faults that it is there to mend."""

import numpy as np
import pytest
from blend_reference import ScaledReference
from causaldata import castle, texas
from designs import DESIGNS, EFFECTS, PEOPLE, assert_same_cov, cells, fit, fit_quietly, make
from routes import forced

import uvlearn
from uvlearn._engines import wave_system

ALL = DESIGNS | EFFECTS | PEOPLE
PANEL = {"groups": "g", "time": "t"}
quiet = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


def assert_is_the_definition(data, weight_type="precision", tolerance=1e-8):
    reference = ScaledReference(**data, weight_type=weight_type)
    cov, df, borrowed = reference.results()
    model = fit_quietly(data, cov_type="scaled_blend", weight_type=weight_type)
    result = model.t_test()
    assert_same_cov(result.cov, cov, tolerance)
    np.testing.assert_allclose(result.df, df, rtol=tolerance)
    np.testing.assert_allclose(result.borrowed, borrowed, rtol=tolerance, atol=1e-12)
    found = model.variance_components_
    size = np.abs(reference.pi).max()
    assert found["sigma2"] == pytest.approx(reference.pi[0], abs=1e-7 * size)
    shared = found.get("wave_cov", found.get("tau2"))
    np.testing.assert_allclose(shared, reference.wave_cov.squeeze(), atol=1e-7 * size)
    np.testing.assert_allclose(found["scale"], reference.scale, rtol=1e-7)
    np.testing.assert_array_equal(found["clusters"], np.unique(data["groups"]))


@pytest.mark.parametrize("time", [False, True])
@pytest.mark.parametrize("weights", [None, "precision", "sampling"])
@pytest.mark.parametrize("name", ALL)
def test_is_the_definition(name, weights, time):
    data = ALL[name](weighted=weights is not None) | ({} if time else {"time": None})
    assert_is_the_definition(data, weights or "precision")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ["unequal", "one treated unit", "units and waves", "people"])
def test_iteration_gives_the_same(name, weighted):
    with forced("iterated"):
        assert_is_the_definition(ALL[name](weighted=weighted), tolerance=1e-7)


@pytest.mark.parametrize("route", ["direct", "iterated"])
def test_a_sparse_panel_takes_the_shortest_structure_before_its_floor(route, monkeypatch):
    """Pairs of waves that few units share hide more of Λ than the units' own effects do."""
    monkeypatch.setattr(wave_system, "MOST_EQUATIONS", 0)
    frame = cells(24, 10).sample(frac=0.2, random_state=1)
    weights = np.random.default_rng(0).lognormal(size=24)[frame["g"]]
    data = {"X": frame[["x"]].to_numpy(), "y": frame["y"].to_numpy(), "sample_weight": weights}
    data |= {"groups": frame["g"].to_numpy(), "time": frame["t"].to_numpy()}
    with forced(route):
        assert_is_the_definition(data | {"absorb": frame[["g", "t"]].to_numpy()}, tolerance=1e-7)


def test_a_dummy_is_any_column_with_two_values_in_the_rows_that_count():
    data = make([6] * 10, weighted=True)
    expected = fit(data)
    data["X"][:, 0] = 7 - 2 * data["X"][:, 0]
    extra = {name: np.concatenate([values, values[:1]]) for name, values in data.items()}
    extra["X"][-1, 0] = 3
    extra["sample_weight"][-1] = 0
    np.testing.assert_allclose(
        fit(extra).t_test().stderr[:3], expected.t_test().stderr[:3] / [2, 1, 1]
    )


@quiet
@pytest.mark.parametrize("name", ["unequal", "people, both effects"])
def test_many_outcomes_and_a_joint_test(name):
    data = ALL[name](weighted=True)
    outcomes = np.random.default_rng(0).normal(size=(len(data["y"]), 9))
    model = fit({**data, "y": outcomes})
    joint = model.wald_test(["x0", "x1"])
    for j in 0, 8:
        reference = ScaledReference(**data | {"y": outcomes[:, j]})
        cov = reference.results()[0]
        assert_same_cov(model.t_test().cov[j], cov, 1e-8)
        h = reference.influence[:2]
        sigma = reference.fitted[0] * reference.noise + reference.fitted[1] * reference.shared
        values, axes = np.linalg.eigh(h @ sigma @ h.T)
        standard = (axes / np.sqrt(values)).T @ h
        omega = reference.M @ sigma @ reference.M
        products = [reference.form(a, b) @ omega for a in standard for b in standard]
        means = np.reshape([product.trace() for product in products], (2, 2))
        spread = sum(2 * (product @ product).trace() for product in products)
        eta = (means.trace() ** 2 + (means**2).sum()) / spread
        wald = reference.coef[:2] @ np.linalg.solve(cov[:2, :2], reference.coef[:2])
        np.testing.assert_allclose(joint.df_den[j], eta - 1)
        np.testing.assert_allclose(joint.statistic[j], wald * (eta - 1) / eta / 2)


def test_auto_takes_it_with_time_and_comparisons_append_it():
    data = make([6] * 10)
    assert fit(data).cov_type_ == "scaled_blend"
    assert fit({**data, "time": None}).cov_type_ == "blend"
    assert uvlearn.compare(**data).methods[-2:] == ("Blend(fitted)", "Scaled blend(fitted)")
    study = uvlearn.size_study(data["X"], data["groups"], time=data["time"], n_draws=5)
    assert study.methods[-1] == "Scaled blend(fitted)"
    assert uvlearn.compare(**data, methods=study.methods[-1]).methods == study.methods[-1:]


def test_weighted_random_walks_have_joint_tests():
    frame = cells(40, 10)
    rng = np.random.default_rng(0)
    weights = rng.lognormal(size=40)[frame.g]
    X = np.column_stack([(frame.g < 20) & (frame.t == t) for t in range(10) if t != 4])
    walks = rng.normal(size=(40, 10, 100)).cumsum(axis=1).reshape(400, 100)
    data = {"X": X, "y": walks / np.sqrt(weights)[:, None], "sample_weight": weights}
    model = fit(data | {"groups": frame.g, "time": frame.t, "absorb": frame[["g", "t"]]})
    assert np.isfinite(model.wald_test(["x0", "x1", "x2", "x3"]).pvalue).all()


def test_the_weighted_event_study_of_castle_laws_has_a_test_of_its_pre_trends():
    frame = castle.load_pandas().data[["sid", "year", "post", "l_homicide", "popwt"]]
    start = frame.year.where(frame.post > 0).groupby(frame.sid).transform("min")
    frame = frame.assign(b=(frame.year - start).fillna(-1).astype(int).clip(-5, 3))
    formula = "l_homicide ~ i(b, ref=-1) | sid + year"
    model = uvlearn.ols(formula, frame, groups="sid", time="year", weights="popwt")
    assert model.wald_test([f"b::{t}" for t in range(-5, -1)]).pvalue > 0.05


def test_texas_is_noisier_than_the_other_states_and_the_note_says_so():
    frame = texas.load_pandas().data
    frame = frame.assign(law=(frame.statefip == 48) & (frame.year >= 1993))
    formula = "bmprison ~ law | statefip + year"
    result = uvlearn.ols(formula, frame, groups="statefip", time="year").t_test()
    assert result.stderr[0] == pytest.approx(15_512, abs=1)
    assert "rests on cluster 48" in result.notes[1] and "times the average" in result.notes[1]


def test_notes_on_an_unknown_scale_and_on_a_small_unit():
    frame = cells(20, 8).assign(one=lambda d: 1 * (d.g == 0), w=lambda d: 1.0 + d.g)
    events = uvlearn.ols("y ~ i(period, one, ref=-1) | g + t", frame, **PANEL)
    assert "little or nothing of the scale" in events.t_test(5).notes[1]
    assert "little or nothing" in events.wald_test([{0: 1}, {1: 1}]).notes[1]
    for unit, small in (0, True), (19, False):
        own = frame.assign(law=(frame.g == unit) & (frame.t > 3))
        notes = uvlearn.ols("y ~ law | g + t", own, weights="w", **PANEL).t_test().notes
        assert ("compare the unweighted fit" in " ".join(notes)) == small
