"""The maps by wave and the metric's products, in each arrangement of the levels."""

from functools import cache, partial

import numpy as np
import pytest
from blend_reference import ScaledReference
from designs import assert_same_cov, assert_same_tests, cells, fit_quietly
from routes import forced

import uvlearn

N_UNITS = 16
N_WAVES = 9
# Each unit's group in the factors that are crossed with the waves; then each family's blocks.
ARRANGEMENTS = {
    "one block": ([lambda unit: 0 * unit], [1]),
    "regions": ([lambda unit: unit % 2], [1, 1]),
    "cohorts across regions": ([lambda unit: unit % 2, lambda unit: unit // 6], [6]),
    "in two countries": ([lambda unit: unit % 4, lambda unit: unit % 2 + 2 * (unit // 8)], [4, 4]),
    "cohorts within regions": ([lambda unit: unit // 4, lambda unit: unit // 6], [1, 1, 1, 1, 1]),
    "one cohort apart": ([lambda unit: unit % 2 * (unit < 12), lambda unit: unit // 6], [4, 1]),
}


@cache
def panel(name, weight_type):
    """Gaps, unequal weights, persistent errors, a law and two controls."""
    rng = np.random.default_rng(1)
    unit, wave = np.divmod(np.arange(N_UNITS * N_WAVES), N_WAVES)
    law = (unit % 5 == 0) & (wave >= 4)
    factors = [group(unit) * N_WAVES + wave for group in ARRANGEMENTS[name][0]]
    data = {
        "X": np.column_stack([law, rng.normal(size=(len(unit), 2))]),
        "y": rng.normal(size=(N_UNITS, N_WAVES)).cumsum(axis=1).ravel(),
        "groups": unit,
        "time": wave,
        "sample_weight": rng.lognormal(0, 0.5, len(unit)),
        "absorb": np.column_stack([unit, *factors]),
    }
    seen = rng.random(len(unit)) < 0.92
    data = {key: values[seen] for key, values in data.items()}
    return data, ScaledReference(**data, weight_type=weight_type).results()


@pytest.mark.parametrize("route", ["usual", "small tiles", "factored metric", "iterated"])
@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_against_the_definition(name, weight_type, route):
    data, (cov, df, _) = panel(name, weight_type)
    with forced(route):
        model = fit_quietly(data, weight_type=weight_type)
        result = model.t_test()
    assert model._fitted.given.wave_operators.metric.family_sizes.tolist() == ARRANGEMENTS[name][1]
    assert_same_cov(result.cov, cov, 1e-8)
    np.testing.assert_allclose(result.df, df, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["scaled_blend", "cr2"])
def test_a_few_units_over_many_waves_have_a_factored_metric(cov_type):
    rng = np.random.default_rng(2)
    unit, wave = np.divmod(np.flatnonzero(rng.random(8 * 60) < 0.9), 60)
    data = {"X": rng.normal(size=(len(unit), 2)), "y": rng.normal(size=len(unit)), "groups": unit}
    data |= {"time": wave // 10, "absorb": np.column_stack([unit, wave])}
    with forced("small tiles"):
        expected = fit_quietly(data, cov_type=cov_type).t_test()
    model = fit_quietly(data, cov_type=cov_type)
    assert 0 < model._fitted.given.wave_operators.metric._multiplier.rank <= 11
    assert_same_cov(model.t_test().cov, expected.cov, 1e-11)
    np.testing.assert_allclose(model.t_test().df, expected.df, rtol=1e-11)


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize(("entries", "n_vectors"), [([0], 1), ([0, 2], 2), ([0, 1, 2, 3], 4)])
def test_units_that_enter_together_share_one_vector(entries, n_vectors, weight_type):
    rng = np.random.default_rng(3)
    unit, wave = np.divmod(np.arange(32 * 6), 6)
    data = {"X": rng.normal(size=(len(unit), 2)), "groups": unit // 4, "time": wave}
    data["y"] = rng.normal(size=len(unit)) + rng.normal(size=(8, 6))[unit // 4, wave]
    data["sample_weight"] = rng.lognormal(size=32)[unit]
    data["absorb"] = np.column_stack([unit, wave])
    seen = wave >= np.take(entries, unit, mode="wrap")
    data = {key: values[seen] for key, values in data.items()}
    cov, df, _ = ScaledReference(**data, weight_type=weight_type).results()
    model = fit_quietly(data, weight_type=weight_type)
    batches = model._fitted.given.wave_operators.couplings.plain
    assert batches.sizes[:2].tolist() == [[8], [8 * n_vectors]]
    assert_same_cov(model.t_test().cov, cov, 1e-8)
    np.testing.assert_allclose(model.t_test().df, df, rtol=1e-8)


def test_a_reference_without_noise_against_the_definition():
    """It takes one pass. The contrast within cells then has no variance, and D stands in."""
    rng = np.random.default_rng(4)
    unit, wave = np.divmod(np.arange(12 * 4).repeat(2), 4)
    within = np.tile([1.0, -1], 48) * rng.lognormal(size=48).repeat(2)
    data = {"X": np.column_stack([rng.normal(size=48).repeat(2), within]), "groups": unit}
    data |= {"y": rng.normal(size=48).repeat(2), "time": wave, "absorb": unit}
    reference = ScaledReference(**data)
    forms = [reference.form(h, h) for h in reference.influence[:2]]
    inference = fit_quietly(data)._fitted.inference
    directions = inference.directions(np.eye(3)[:2])[0]
    rule = inference.reference._replace(products=np.array([[0.0, 0, 1]]))
    assert rule.ratio == np.inf
    for direction, form, variances in zip(directions, forms, [(0, 1), (1, 0)], strict=True):
        reference.fitted = variances
        found = rule.degrees_of_freedom(inference.covariance, direction[None])
        assert found.item() == pytest.approx(reference.fitted_dof(form), rel=1e-8)


@pytest.mark.parametrize("effects", ["g + t", "g[t] + t", "t"])
@pytest.mark.parametrize("is_linked", [False, True])
def test_low_leverage_settles_what_is_hidden_if_a_unit_has_every_wave(effects, is_linked):
    """The other units have three waves each, which settles nothing."""
    frame = cells(240, 6)
    is_seen = np.where(frame.g % 3 == 0, frame.t % 2 == frame.g % 2, (frame.t - frame.g) % 6 < 3)
    frame = frame[is_seen | (is_linked & (frame.g == 0))]
    frame = frame.assign(law=1.0 * ((frame.g < 80) & (frame.t > 2)), w=1 + frame.g % 5)
    fit_model = partial(uvlearn.ols, f"y ~ law + x | {effects}", frame, groups="g", time="t")
    with forced("iterated"):
        model = fit_model(weights="w")
    system = model._fitted.inference.covariance.structure._system
    assert system._shows_all_else() == is_linked
    with forced("direct"):
        assert_same_tests(model, fit_model(weights="w"), 1e-7)
