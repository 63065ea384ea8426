import numpy as np
import pytest
from blend_reference import BlendReference
from designs import make, people
from scipy import stats

import uvlearn
from uvlearn._engines import wave_system

DATA = make([25, 40, 60, 30, 90, 45, 20] * 2, treated=5) | {"time": None}


def run(data, **options):
    return uvlearn.structure_test(**data, random_state=0, **options)


def test_noise_is_brown_and_forsythes_test():
    residuals = DATA["y"] - uvlearn.ClusterRobustOLS().fit(DATA["X"], DATA["y"]).predict(DATA["X"])
    expected = stats.levene(*(residuals[DATA["groups"] == c] for c in range(14)), center="median")
    assert run(DATA).noise_pvalue == pytest.approx(expected.pvalue, rel=1e-9)


@pytest.mark.parametrize("time", [False, True])
def test_ratio_is_the_own_part_over_its_expectation(time):
    data = people(weighted=True, treated=3)
    data = data if time else {**data, "time": None}
    reference = BlendReference(**data)
    h, M = reference.influence[1], reference.M
    own, sigma = reference.parts(h, h)[0], np.tensordot(reference.pi, reference.D, 1)
    expected = reference.e @ own @ reference.e / (own @ M @ sigma @ M).trace()
    assert run(data, contrast="x1").ratio[0] == pytest.approx(expected, rel=1e-8)


def test_each_part_finds_its_own_fault_and_advises():
    rng, groups = np.random.default_rng(0), DATA["groups"]
    assert "does not prove" in repr(run(DATA))
    x, noise = rng.normal(size=(2, len(groups)))
    slopes = run({**DATA, "X": x[:, None], "y": noise + 0.5 * rng.normal(size=14)[groups] * x})
    assert slopes.pvalue[0] < 0.01 and "'x0'" in slopes.notes[-1]
    noisy = {**DATA, "y": rng.normal(size=len(groups)) * (1 + groups / 13)}
    assert run(noisy, contrast="x0").noise_pvalue < 1e-3
    assert run({**noisy, "time": np.arange(len(groups)) % 3}).noise_pvalue == 0.001


def test_one_seed_gives_one_answer_and_bad_input_is_named():
    np.testing.assert_array_equal(run(DATA).pvalue, run(DATA).pvalue)
    with pytest.raises(ValueError, match="one outcome"):
        run({**DATA, "y": DATA["X"]})
    with pytest.raises(ValueError, match="nothing to test"):
        run({**DATA, "y": DATA["X"][:, 1]})


def test_the_batches_of_a_simulation_share_one_factorisation(monkeypatch):
    data = make([20] * 8, 0)
    expected = uvlearn.structure_test(**data, random_state=0)
    factorings = []
    factor = wave_system.WaveSystem._factor
    monkeypatch.setattr(
        wave_system.WaveSystem, "_factor", lambda *a: factorings.append(1) or factor(*a)
    )
    found = uvlearn.structure_test(**data, random_state=0)
    assert len(factorings) == 1
    np.testing.assert_allclose([found.ratio, found.pvalue], [expected.ratio, expected.pvalue])
