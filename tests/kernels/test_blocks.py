"""The maps by wave and the metric's products, in each arrangement of the levels."""

from functools import cache

import numpy as np
import pytest
from blend_reference import ScaledReference
from designs import assert_same_cov, fit_quietly
from routes import forced

N_UNITS = 16
N_WAVES = 9
# Each unit's group in the factors that are crossed with the waves; then the families and blocks.
ARRANGEMENTS = {
    "one block": ([lambda unit: 0 * unit], (1, 1)),
    "regions": ([lambda unit: unit % 2], (2, 1)),
    "cohorts across regions": ([lambda unit: unit % 2, lambda unit: unit // 6], (1, 6)),
    "in two countries": ([lambda unit: unit % 4, lambda unit: unit % 2 + 2 * (unit // 8)], (2, 4)),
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
    assert model._fitted.given.wave_operators.metric.shape == ARRANGEMENTS[name][1]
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
