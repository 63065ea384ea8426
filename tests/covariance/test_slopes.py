"""Slopes by level are the regression with their columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from blend_reference import BlendReference, ScaledReference
from designs import assert_same_cov, assert_same_tests, make
from reference import Reference, dummies
from routes import forced, steps

import uvlearn
from uvlearn._fit import plan

pytestmark = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
# Each formula's effects, as the factors and the variables of their slopes.
EFFECTS = {
    "g[t] + t": {"g": ["t"], "t": []},
    "g[t, square]": {"g": ["t", "square"]},
    "unit[t] + t": {"unit": ["t"], "t": []},
    "g + k[v]": {"g": [], "k": ["v"]},
    "g[v] + unit + k[t]": {"g": ["v"], "unit": [], "k": ["t"]},
}


def make_frame(many_rows=False):
    """One cluster has a single row, and another too few for a square."""
    data = make(
        [30, 24, 41, 1, 2, 28, 19] if many_rows else [7, 6, 7, 1, 2, 7, 5, 7, 6, 7],
        0,
        weighted=True,
    )
    rng = np.random.default_rng(3)
    n_rows = len(data["y"])
    t = data["time"] % (4 if many_rows else 7)
    frame = pd.DataFrame({"y": data["y"], "g": data["groups"], "t": t, "w": data["sample_weight"]})
    return frame.assign(
        x=data["X"][:, 0],
        law=1.0 * ((frame.g < 3) & (t >= 2)),
        square=t**2,
        unit=2 * frame.g + rng.integers(2, size=n_rows) * many_rows,
        k=rng.integers(3, size=n_rows),
        v=rng.integers(3, size=n_rows) / 2,
    )


def explicit(frame, effects, weighted):
    slopes = [dummies(frame[f]) * frame[[v]].to_numpy() for f, own in effects.items() for v in own]
    return {
        "X": np.hstack([frame[["x", "law"]], *slopes]),
        "y": frame.y.to_numpy(),
        "groups": frame.g.to_numpy(),
        "time": frame.t.to_numpy(),
        "absorb": frame[list(effects)].to_numpy(),
        "sample_weight": frame.w.to_numpy() if weighted else None,
    }


class SlopesAsDummies(ScaledReference):
    def own_weights(self):
        self.continuous = [True]
        return super().own_weights()


def fit(effects, frame, **options):
    return uvlearn.ols(f"y ~ x + law | {effects}", frame, **{"groups": "g", "time": "t", **options})


@pytest.mark.parametrize("many_rows", [False, True])
@pytest.mark.parametrize("weight_type", [None, "precision", "sampling"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_the_general_estimators(effects, weight_type, many_rows):
    frame = make_frame(many_rows)
    data = explicit(frame, EFFECTS[effects], weight_type) | {"weight_type": weight_type}
    options = {"weights": "w", "weight_type": weight_type} if weight_type else {}
    expected = {}
    for cov_type, kind in ("blend", BlendReference), ("scaled_blend", SlopesAsDummies):
        reference = kind(**data)
        reference.n_terms = 2
        expected[cov_type, "fitted"] = reference.results()[:2]
    for cov_type in "cr0", "cr2", "cr3", "uv1":
        expected[cov_type, "rv0"] = reference.table(
            reference.sandwich_forms(cov_type) if "cr" in cov_type else reference.forms(cov_type),
            "rv0",
        )
    for (cov_type, dof), (cov, df) in expected.items():
        model = fit(effects, frame, cov_type=cov_type, dof=dof, **options)
        assert "dummies" not in steps(model)["sweep"]
        assert_same_cov(model.cov_, cov, 1e-7)
        np.testing.assert_allclose(model.dof_, df, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["uv2", "uv3", "panel", "hc2", "hc3"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_the_other_estimators(effects, cov_type):
    frame = make_frame()
    data = explicit(frame, EFFECTS[effects], True)
    reference = Reference(**data | ({"groups": None} if "hc" in cov_type else {}))
    reference.n_terms = 2
    cov, df = reference.table(reference.forms(cov_type.replace("hc", "cr")), "rv0")
    model = fit(effects, frame, weights="w", cov_type=cov_type, dof="rv0")
    assert_same_cov(model.cov_, cov, 1e-7)
    np.testing.assert_allclose(model.dof_, df, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["cr0", "cr3"])
@pytest.mark.parametrize("effects", ["g[t] + t", "g + k[v]"])
def test_two_clusterings_and_the_bootstrap(effects, cov_type):
    frame = make_frame(True)
    columns = "C(g):t + C(t) | g" if effects.startswith("g[") else "C(k):v + C(k) | g"
    options = {"groups": ["g", "t"], "cov_type": cov_type, "weights": "w"}
    expected = uvlearn.ols(f"y ~ x + law + {columns}", frame, **options)
    assert_same_cov(fit(effects, frame, **options).cov_, expected.cov_[:2, :2], 1e-7)
    frame = frame[~frame.g.isin([3, 4])]
    models = fit(effects, frame), uvlearn.ols(f"y ~ x + law + {columns}", frame, groups="g")
    first, second = (m.bootstrap_test("x", random_state=0).pvalue for m in models)
    assert first == second


@pytest.mark.parametrize("effects", EFFECTS)
def test_predictions_effects_and_pickles(effects):
    frame = make_frame(True)
    model = pickle.loads(pickle.dumps(fit(effects, frame, weights="w")))
    reference = Reference(**explicit(frame, EFFECTS[effects], True))
    fitted = frame.y - reference.e / reference.iota
    np.testing.assert_allclose(model.predict(frame), fitted, atol=1e-9)
    total = model.intercept_ + frame[["x", "law"]] @ model.coef_
    for name, factor in model.fixed_effects_.items():
        places = np.searchsorted(factor.labels, frame[name])
        total += factor.effects[places]
        total += sum(own[places] * frame[v] for v, own in factor.get("slopes", {}).items())
    np.testing.assert_allclose(total, fitted, atol=1e-9)


def test_a_slope_that_a_unit_does_not_show_predicts_nan_elsewhere():
    frame = make_frame()
    model = fit("g[t]", frame)
    predicted = model.predict(frame.assign(t=frame.t + 10))
    np.testing.assert_array_equal(np.isnan(predicted), frame.g == 3)
    assert "g[t]" in repr(model.summary())
    assert {"g", "g[t]"} <= set(uvlearn.regression_table([model]).to_frame().index)


@pytest.mark.parametrize("route", ["rows kept", "by cell", "iterated"])
def test_order_offsets_and_routes_do_not_matter(route, monkeypatch):
    frame = make_frame(True)
    expected = fit("unit[t, square] + t", frame, weights="w")
    moved = frame.assign(t=frame.t + 2000, square=(frame.t + 2000) ** 2, y=frame.y + 1e4)[::-1]
    monkeypatch.setattr(plan, "MAX_LEVELS", 4)  # nested slopes have no limit
    with forced(route):
        assert_same_tests(fit("unit[t, square] + t", moved, weights="w"), expected, 1e-6)
