"""Saved models last. Never regenerate a file in tests/stored: add one for each new format."""

import dataclasses
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from designs import COV_TYPES, assert_same_tests, fit, make
from sklearn.base import clone

import uvlearn
from uvlearn._model.storage import FORMAT, KEYS

DATA = make([4, 6, 5, 3, 6] * 3, treated=6, weighted=True)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "uvlearn" or module.split(".")[0] in ("numpy", "datetime"), (module, name)
        return super().find_class(module, name)


def round_trip(model):
    return PlainUnpickler(io.BytesIO(pickle.dumps(model))).load()


@pytest.mark.parametrize("cov_type", [*COV_TYPES, "blend", "scaled_blend", "hc2"])
def test_round_trip_names_no_private_class(cov_type):
    days = pd.Series(pd.to_datetime(DATA["time"], unit="D", utc=True))
    model = fit({**DATA, "time": days}, cov_type=cov_type)
    with sklearn.config_context(enable_metadata_routing=True):
        loaded = round_trip(model.set_fit_request(sample_weight="w"))
    assert_same_tests(loaded, model, 1e-13)
    assert loaded.wald_test().pvalue == pytest.approx(model.wald_test().pvalue, rel=1e-12)
    assert loaded.get_metadata_routing().fit.requests["sample_weight"] == "w"


@pytest.mark.parametrize("cov_type", ["blend", "uv1", "uv3", "cr2", "hc1"])
def test_keeps_sums_not_rows(cov_type):
    small, large = (
        fit(make([size] * 9) | {"time": None}, cov_type=cov_type) for size in (10, 5000)
    )
    assert len(pickle.dumps(large)) < 1.1 * len(pickle.dumps(small))


def test_a_formula_model_is_plain_too():
    frame = pd.DataFrame({"x": DATA["X"][:, 1], "y": DATA["y"], "g": DATA["groups"]})
    frame["wave"] = DATA["time"].astype(str)
    model = uvlearn.ols(
        "y ~ scale(x) + C(wave, contr.sum) + bs(x, df=3):x", frame, groups="g", cov_type="uv1"
    )
    np.testing.assert_allclose(round_trip(model).predict(frame[:5]), model.predict(frame)[:5])


@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_every_format_opens_and_gives_the_same_tests(number):
    with (Path(__file__).parents[1] / "stored" / f"format_{number}.pickle").open("rb") as file:
        cases = PlainUnpickler(file).load()
    assert set(cases) >= {*COV_TYPES, "formula"}
    for case in cases.values():
        model = case["model"]
        for name, values in case["t_test"].items():
            np.testing.assert_allclose(getattr(model.t_test(), name), values, rtol=1e-9)
        np.testing.assert_allclose(model.wald_test().pvalue, case["joint"], rtol=1e-9)
        np.testing.assert_allclose(model.predict(pd.DataFrame(case["rows"])), case["predicted"])
        assert repr(model.summary()) and model.variance_components_.keys() == case["components"]
        again = clone(round_trip(model))
        assert again.get_params() == model.get_params() and "weight_type" in again.get_params()
    assert cases["cr2"]["model"].bootstrap_test(0, random_state=0).pvalue == pytest.approx(
        cases["uv3"]["model"].bootstrap_test(0, random_state=0).pvalue
    )


def test_the_format_names_every_field():
    for kind, keys in KEYS.items():
        assert list(keys.values()) == [
            field.name for field in dataclasses.fields(kind) if field.init
        ]


def test_a_newer_format_is_refused():
    state = fit(DATA).__getstate__() | {"format": FORMAT + 1}
    with pytest.raises(ValueError, match=rf"format {FORMAT + 1}.*Upgrade"):
        uvlearn.ClusterRobustOLS().__setstate__(state)
