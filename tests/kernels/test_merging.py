"""States of many counties are merged into a few rows, which must change no number."""

import numpy as np
import pytest
from blend_reference import ScaledReference
from designs import assert_same_cov, assert_same_tests, cells, fit_quietly
from routes import forced

import uvlearn
from uvlearn._engines import merging

pytestmark = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


def counties(n_counties, n_waves, kept):
    """In 8 unequal states, of which some span two regions."""
    rng = np.random.default_rng(0)
    frame = cells(n_counties, n_waves).sample(frac=kept, random_state=0)
    state = (8 * (frame.g / n_counties) ** 1.5).astype(int)
    frame["y"] += rng.normal(size=(8, n_waves))[state, frame.t]
    law = 1.0 * ((state % 3 == 0) & (frame.t >= 2))
    weights = rng.lognormal(size=len(frame))
    return frame.assign(state=state, law=law, region=frame.g * 3 // n_counties, w=weights)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kept", [1, 0.85])
def test_against_the_definition(kept, weighted):
    frame = counties(48, 4, kept)
    data = {"X": frame[["law", "x"]].to_numpy(), "y": frame.y.to_numpy()}
    data |= {"groups": frame.state.to_numpy(), "time": frame.t.to_numpy()}
    data["absorb"] = np.column_stack([frame.g, 4 * frame.region + frame.t])
    data["sample_weight"] = frame.w.to_numpy() if weighted else None
    cov, df, _ = ScaledReference(**data).results()
    with forced("merged levels"):
        model = fit_quietly(data)
    assert len(model._fitted.given.wave_operators.iota) < len(frame)
    assert_same_cov(model.t_test().cov, cov, 1e-9)
    np.testing.assert_allclose(model.t_test().df, df, rtol=1e-8)


@pytest.mark.parametrize("kept", [1, 0.85])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ law + x | g + t",
        "y + I(y**2) ~ law + x | g + region^t",
        "y ~ law + x | g[t] + t",
        "y ~ law + x | g",
        "I(y + 1e6) ~ I(law + 1e6) + I(x / 1e6) | g + t",
    ],
)
def test_large_states_are_merged_unasked(formula, kept, monkeypatch):
    frame = counties(600, 5, kept)
    options = {"groups": "state", "time": "t", "weights": "w"}
    model = uvlearn.ols(formula, frame, **options)
    assert len(model._fitted.given.wave_operators.iota) < len(frame) / 8
    monkeypatch.setattr(merging, "FEWEST_MERGED_ROWS", len(frame) ** 2)
    assert_same_tests(model, uvlearn.ols(formula, frame, **options), 1e-8)
