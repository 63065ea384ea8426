"""Any fixed effects, sampling weights, HC and two clusterings against the dummy regression."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from designs import (
    COV_TYPES,
    DESIGNS,
    EFFECTS,
    PEOPLE,
    assert_same_cov,
    assert_same_tests,
    fit,
    fit_quietly,
    make,
    with_columns,
    with_effects,
)
from reference import Reference, dummies, is_nested

from uvlearn import InferenceWarning
from uvlearn._effects import iterated
from uvlearn._fit import plan
from uvlearn._regression import dummies as chunked

SANDWICHES = ["cr0", "cr1", "cr2", "cr3"]
ALL = DESIGNS | EFFECTS | PEOPLE


def assert_matches(model, reference, form, rule):
    cov, df = reference.table(form, rule)
    result = model.t_test()
    np.testing.assert_allclose(result.estimate, reference.coef[: len(df)], rtol=1e-9)
    assert_same_cov(result.cov, cov, 1e-8)
    np.testing.assert_allclose(result.df, np.where(df > 0, df, np.nan), rtol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", EFFECTS)
@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_every_estimator_is_its_dummy_regression(cov_type, name, weighted):
    data = EFFECTS[name](weighted=weighted)
    reference = Reference(**data)
    form = reference.forms(cov_type)
    for rule in ["rv0", "residual"] if "panel" in cov_type else ["rv0", "rv1", "ik"]:
        assert_matches(fit_quietly(data, cov_type=cov_type, dof=rule), reference, form, rule)


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize("name", [*PEOPLE, "unequal", "two treated", "absorbed", *EFFECTS])
@pytest.mark.parametrize("cov_type", ["uv1", *SANDWICHES])
def test_large_cells_and_sampling_weights(cov_type, name, weight_type):
    data = ALL[name](weighted=True)
    reference = Reference(**data, weight_type=weight_type)
    form = reference.forms(cov_type)
    for rule in "rv0", "rv1", "ik":
        model = fit_quietly(data, cov_type=cov_type, dof=rule, weight_type=weight_type)
        assert_matches(model, reference, form, rule)


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize("name", ["unequal", "absorbed", "two crossed", "units and waves"])
@pytest.mark.parametrize("power", "0123")
def test_hc_is_the_sandwich_of_single_rows(power, name, weight_type):
    data = ALL[name](weighted=True) | {"groups": None}
    reference = Reference(**data, weight_type=weight_type)
    sandwich, factor = reference.forms("cr" + power.replace("1", "0")), 1
    if power == "1":
        factor = reference.n / reference.M.trace()
    model = fit(data, cov_type="hc" + power, dof="rv0", weight_type=weight_type)
    assert_matches(model, reference, lambda h, g: factor * sandwich(h, g), "rv0")
    default = fit(data, cov_type="hc" + power, weight_type=weight_type)
    assert default.dof_type_ == ("rv0" if power == "2" else "residual")


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize("cov_type", ["cr2", "cr3", "hc2", "hc3"])
def test_leverage_close_to_one_keeps_its_digits(cov_type, weight_type):
    data = with_effects(make(weighted=True), 3)
    data["X"][0, 1] = 2e3
    data["groups"] = data["groups"] if cov_type.startswith("cr") else None
    reference = Reference(**data, weight_type=weight_type)
    cov, df = reference.table(reference.forms("cr" + cov_type[2]), "rv0")
    model = fit(data, cov_type=cov_type, dof="rv0", weight_type=weight_type)
    assert_same_cov(model.cov_, cov, 1e-7)
    np.testing.assert_allclose(model.dof_[1], df[1], rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["cr2", "hc2"])
def test_joint_tests_are_those_of_the_dummy_regression(cov_type):
    data = EFFECTS["two crossed"](weighted=True)
    columns = [dummies(factor)[:, 1:] for factor in data["absorb"].T]
    explicit = with_columns({**data, "absorb": None}, *columns)
    found, expected = (
        fit(d, cov_type=cov_type).wald_test(["x0", "x1", "x2"]) for d in (data, explicit)
    )
    np.testing.assert_allclose(
        [found.statistic, found.df_den], [expected.statistic, expected.df_den]
    )


def test_a_dummy_for_one_row_has_no_robust_error():
    data = with_columns(make(), np.arange(46) == 3)
    with pytest.warns(InferenceWarning, match="HC1 does not exist for 'x3'.*single row"):
        assert np.isnan(fit(data, cov_type="hc1").cov_.diagonal()).tolist() == [0, 0, 0, 1]


def test_robust_errors_need_less_than_twice_the_memory_of_x():
    rng = np.random.default_rng(0)
    data = {"X": rng.normal(size=(400_000, 5)), "y": rng.normal(size=400_000)}
    tracemalloc.start()
    fit(data, cov_type="hc2").t_test()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * data["X"].nbytes


@pytest.mark.parametrize("cov_type", ["uv3", "panel"])
def test_dummies_in_several_chunks(monkeypatch, cov_type):
    data = with_effects(make([5, 7, 6] * 150, 0, weighted=True), "groups", "time")
    expected = fit(data, cov_type=cov_type)
    monkeypatch.setattr(chunked, "CHUNK_VALUES", 1)
    assert_same_tests(fit(data, cov_type=cov_type), expected)


def two_way_by_refitting(data):
    first, second = data["groups"].T
    one = {**data, "groups": first, "time": None}
    reference, parts = Reference(**one), {"cr0": [], "cr3": []}
    h, y = reference.influence[: reference.n_terms], data["y"] * reference.iota
    for labels in first, second, first * 1000 + second:
        members = dummies(labels).T.astype(bool)
        scores = np.array([h[:, rows] @ reference.e[rows] for rows in members])
        refits = [np.linalg.lstsq(reference.X[~rows], y[~rows], rcond=1e-11)[0] for rows in members]
        changes = (refits - reference.coef)[:, : len(h)]
        parts["cr0"].append(scores.T @ scores)
        parts["cr3"].append((1 - 1 / len(members)) * changes.T @ changes)
    return parts


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "effects", [(), ("groups",), ("groups", "time"), (4, "time"), ("groups", "split")]
)
@pytest.mark.parametrize("sizes", [[5, 7, 6, 4, 7, 6], [40, 9, 33, 25, 50]])
def test_two_clusterings(sizes, effects, weighted):
    data = make(sizes, 0, weighted=weighted)
    data["time"] = data["time"] % 4
    if effects:
        # Odd and even clusters have periods of their own, so the effects are in two blocks.
        data = with_effects(data | {"split": 2 * data["time"] + data["groups"] % 2}, *effects)
        del data["split"]
    data["groups"] = np.c_[data["groups"], data["time"]]
    parts, n = two_way_by_refitting(data), len(data["y"])
    factors = data["absorb"].T if effects else []
    loose = [f for f in factors if not any(is_nested(f, g) for g in data["groups"].T)]
    k = 3 + sum(len(set(f)) - 1 for f in loose)
    for cov_type, factor in ("cr0", 1), ("cr1", 4 / 3 * (n - 1) / (n - k)), ("cr3", 1):
        first, second, both = parts[cov_type.replace("1", "0")]
        result = fit_quietly(data, cov_type=cov_type).t_test()
        assert_same_cov(result.cov, factor * (first + second - both))
        assert (result.df == 3).all()
    largest = np.max([v.diagonal() for v in (first + second - both, first, second)], axis=0)
    np.testing.assert_allclose(result.stderr**2, largest)
    joint = fit(data).wald_test("x0")
    np.testing.assert_allclose(
        [joint.statistic, joint.pvalue], [result.statistic[0] ** 2, result.pvalue[0]]
    )


def test_two_clusterings_refuse_the_other_types_and_name_a_negative_variance():
    data = make([6] * 5, 0, seed=3)
    data["groups"] = np.c_[data["groups"], data["time"]]
    with pytest.raises(ValueError, match=r'one clustering.*"cr0", "cr1", "cr3"'):
        fit(data, cov_type="cr2")
    with pytest.raises(ValueError, match='dof="rv0" takes one clustering'):
        fit(data, dof="rv0")
    data["y"] = np.random.default_rng(0).normal(size=(30, 40))
    with pytest.warns(InferenceWarning, match="negative.*psd=True"):
        fit(data, cov_type="cr1")
    for options in {"cov_type": "cr1", "psd": True}, {"cov_type": "cr3"}:
        assert np.isfinite(fit(data, **options).t_test().stderr).all()


def workers_and_firms(seed=0):
    """Movers go to a neighbouring firm, which connects the firms poorly, in two sets."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(150), 3)
    firm = np.minimum(worker // 3 % 25 + rng.integers(2, size=450), 24) + 25 * (worker >= 75)
    X = rng.normal(size=(450, 2)) + np.array([1e6, 0])
    y = X.sum(axis=1) + rng.normal(size=450) + firm + worker / 10
    absorb = np.c_[worker, firm, np.arange(450) % 3]
    return {
        "X": X,
        "y": y,
        "groups": firm // 2,
        "absorb": absorb,
        "sample_weight": rng.uniform(1, 3, 450),
    }


@pytest.mark.parametrize("cov_type", ["cr0", "cr1", "hc1"])
@pytest.mark.parametrize("band", [0, 10**6])
@pytest.mark.parametrize("factors", [2, 3])
def test_iterating_gives_the_direct_answer(monkeypatch, cov_type, band, factors):
    monkeypatch.setattr(iterated, "MOST_BAND_VALUES", band)
    data = workers_and_firms()
    data["absorb"] = data["absorb"][:, :factors]
    expected = fit(data, cov_type=cov_type, dof="residual")
    monkeypatch.setattr(plan, "MAX_LEVELS", 10)
    model = fit(data, cov_type=cov_type, dof="residual")
    assert_same_tests(model, expected, 1e-7)
    predictions = (m.predict(data["X"], absorb=data["absorb"]) for m in (model, expected))
    np.testing.assert_allclose(*predictions, atol=1e-6)


def test_beyond_the_limit(monkeypatch):
    monkeypatch.setattr(plan, "MAX_LEVELS", 10)
    data = workers_and_firms()
    model = fit(data)
    assert model.cov_type_ == "cr1" and "No small-sample method" in repr(model.summary())
    for cov_type in "blend", "cr2", "uv1", "hc2":
        with pytest.raises(ValueError, match=r'out of reach.*"cr1".*"cr0".*"hc1"'):
            fit(data, cov_type=cov_type)
    with pytest.warns(InferenceWarning, match="'x2'.*sum of their effects"):
        fit(with_columns(data, np.sqrt(data["absorb"]).sum(axis=1)))
    monkeypatch.setattr(iterated, "MAX_ITERATIONS", 1)
    with pytest.raises(ValueError, match="did not converge"):
        fit(data)


def test_a_regressor_that_two_factors_explain_is_dropped_by_name():
    data = EFFECTS["units and waves"](weighted=True)
    age = 1e4 + np.sqrt(data["groups"]) - data["time"] / 3
    with pytest.warns(InferenceWarning, match="'x2'.*sum of their effects"):
        model = fit(with_columns(data, age))
    assert_same_cov(model.cov_[:2, :2], fit(data).cov_)


@pytest.mark.parametrize("name", EFFECTS)
def test_effects_predictions_and_r_squared(name):
    data = EFFECTS[name](weighted=True)
    model, reference, w = fit_quietly(data), Reference(**data), data["sample_weight"]
    predicted = model.predict(data["X"], absorb=data["absorb"])
    np.testing.assert_allclose(data["y"] - predicted, reference.e / reference.iota, atol=1e-10)
    total = model.predict(data["X"])
    columns = np.reshape(data["absorb"], (len(w), -1)).T
    for labels, factor in zip(columns, model.fixed_effects_.values(), strict=True):
        own = pd.Series(factor.effects, factor.labels)[labels].to_numpy()
        assert w @ own == pytest.approx(0, abs=1e-9)
        total += own
    np.testing.assert_allclose(total, predicted)
    spread = w @ (data["y"] - np.average(data["y"], weights=w)) ** 2
    assert model.summary().overall_r_squared == pytest.approx(
        1 - reference.e @ reference.e / spread
    )


def test_unseen_and_unconnected_levels_predict_nan():
    data = EFFECTS["disconnected and redundant"]()
    labels = np.array([[0, 1, 0, 0], [0, 7, 0, 1], [0, 99, 0, 0], [0, 1, 1, 0]])
    predicted = fit_quietly(data).predict(np.zeros((4, 2)), absorb=labels)
    assert np.isnan(predicted).tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match=r"absorb has 1 column.*the fit had 4"):
        fit_quietly(data).predict(np.zeros((4, 2)), absorb=labels[:, 0])
