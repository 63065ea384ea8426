"""Cells that are absorbed as levels give the regression on their columns."""

import pickle
import tracemalloc

import numpy as np
import pytest
from designs import assert_same_tests, cells
from numpy.testing import assert_allclose

import uvlearn
from uvlearn._fit import dummies

D = cells(36, 7).assign(start=lambda d: (2 + d.g % 3).where(d.g % 6 < 3))
D = D[(D.index % 11 > 0) | (D.t == D.start - 1)]
D = D.assign(state=D.g % 18, region=D.g // 6 % 2, w=1.0 + D.g % 5 + D.t % 2, z=D.x**2)
DESIGN = {"unit": "g", "time": "t", "cohort": "start"}
pytestmark = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


@pytest.mark.parametrize("cov_type", ["auto", "blend", "uv1", "cr1", "cr2", "cr3"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("y + z ~ x | region^t", {"groups": "state", "weights": "w"}),
        ("y ~ x + z", {"comparison": "not_yet", "weights": "w", "weight_type": "sampling"}),
        ("y ~ x | g[t]", {"comparison": "not_yet"}),
    ],
)
def test_levels_are_columns(formula, options, cov_type, monkeypatch):
    model = uvlearn.did(formula, D, cov_type=cov_type, **DESIGN, **options)
    assert model._fitted.moments.level_coefficients is not None
    model = pickle.loads(pickle.dumps(model))
    monkeypatch.setattr(dummies, "_can_absorb", lambda *arguments: False)
    columns = uvlearn.did(formula, D, cov_type=cov_type, **DESIGN, **options)
    assert_same_tests(model, columns, 1e-8)
    assert repr(model.summary()) == repr(columns.summary())
    assert list(model.feature_names_in_) == list(columns.feature_names_in_)
    assert_allclose(model.intercept_, columns.intercept_)
    assert_allclose(model.predict(D), columns.predict(D))
    for call, names in [
        (lambda m: m.average("event"), ["cov", "df", "borrowed"]),
        (lambda m: m.wald_test(["event::0", "event::1"]), ["statistic", "df_den"]),
        (lambda m: m.bootstrap_test("att", n_draws=199, random_state=0), ["statistic", "pvalue"]),
        (lambda m: m.cluster_diagnostics("att"), ["leverage", "estimate_without"]),
    ]:
        found, expected = call(model), call(columns)
        for name in names:
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-11)


def test_no_matrix_of_rows_by_cells_is_held():
    frame = cells(8000, 20).assign(start=lambda d: (2 + d.g // 2 % 17).where(d.g % 2 == 0))
    tracemalloc.start()
    model = uvlearn.did("y ~ x", frame, **DESIGN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(frame) * model.n_features_in_ / 2
    assert np.isfinite(model.average().pvalue).all()


def test_the_limit_on_cells_has_advice_that_works(monkeypatch):
    monkeypatch.setattr(dummies, "MAX_COLUMNS", 10)
    with pytest.raises(ValueError, match=r"18 cells.*Use the default cov_type"):
        uvlearn.did("y ~ 1", D, cov_type="uv3", **DESIGN)
    assert uvlearn.did("y ~ 1", D, **DESIGN).n_features_in_ == 18


def test_the_averages_hold_nothing_of_size_rows_by_event_times():
    frame = cells(4000, 24).assign(start=lambda d: (2 + 20 * (d.g // 2 % 2)).where(d.g % 2 == 0))
    model = uvlearn.did("y ~ 1", frame, **DESIGN, n_threads=1)
    tracemalloc.start()
    found = model.average("event")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(frame) * len(found.names) / 2
