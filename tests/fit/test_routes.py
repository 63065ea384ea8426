"""Each route is forced on small data, seen in the plan, and compared with the usual one."""

import dataclasses
import sys
from functools import partial

import numpy as np
import pytest
from designs import (
    DESIGNS,
    EFFECTS,
    PEOPLE,
    assert_same_tests,
    cells,
    fit,
    fit_quietly,
    make,
    with_effects,
)
from routes import forced, steps
from unequal_weights import arguments, heavy_unit

import uvlearn
from uvlearn import _progress
from uvlearn._covariance import table, uv1
from uvlearn._effects import arrangement
from uvlearn._engines import adjusted
from uvlearn._fit import plan
from uvlearn._moments.second_read import Need
from uvlearn._routes import Engine, WaveSolver

ALL = DESIGNS | EFFECTS | PEOPLE
# The route, its step in the plan, the method, the design, and whether there is time.
CASES = [
    ("rows kept", "compression", "cr2", "people", False),
    ("rows kept", "compression", "blend", "people, both effects", True),
    ("by cell", "compression", "uv3", "unequal", False),
    ("by cell", "compression", "blend", "people, nested levels", True),
    ("by cell", "compression", "cr3", "two crossed", False),
    ("from Gram matrices", "compression", "blend", "unequal", False),
    ("from Gram matrices", "compression", "cr2", "absorbed", False),
    *[
        ("operators", "engine", cov_type, name, False)
        for cov_type in ("blend", "uv1", "cr0", "cr1", "cr2", "cr3")
        for name in ("unequal", "one treated", "people", "absorbed")
    ],
    *[
        (route, "wave system", "blend", name, True)
        for route in ("direct", "iterated", "explicit")
        for name in ("unequal", "units and waves", "people, both effects")
    ],
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("route", "step", "cov_type", "name", "time"), CASES)
def test_a_forced_route_gives_the_usual_numbers(route, step, cov_type, name, time, weighted):
    data = ALL[name](weighted=weighted) | ({} if time else {"time": None})
    expected = fit_quietly(data, cov_type=cov_type)
    with forced(route):
        model = fit_quietly(data, cov_type=cov_type)
        assert route in steps(model)[step]
    assert_same_tests(model, expected, 1e-8)


def test_every_engine_and_solver_is_some_fits_usual_route():
    data = make()
    plain = {**data, "time": None}
    models = [
        fit(plain),
        fit(plain, cov_type="uv1"),
        fit_quietly(data, cov_type="panel"),
        fit(plain, cov_type="hc1"),
        fit_quietly({**plain, "groups": np.c_[data["groups"], data["time"]]}),
        fit_quietly(data),
        fit_quietly(EFFECTS["strata"]() | {"time": None}),
        fit_quietly(make([70, 60, 65] * 4)),
        fit_quietly(make([12] * 10, continuous=40)),
        fit_quietly(arguments(heavy_unit(1e6))),
    ]
    routes = [model._fitted.plan.route for model in models]
    assert {route.engine for route in routes} == set(Engine)
    assert {route.wave_solver for route in routes} == {None, *WaveSolver}


@pytest.mark.parametrize(
    ("effects", "most_levels", "sweep"),
    [
        (("groups",), 100, "level means"),
        (("groups", "time"), 100, "direct"),
        (("groups", "time"), 2, "iterated"),
    ],
)
def test_the_plan_names_the_sweep(monkeypatch, effects, most_levels, sweep):
    monkeypatch.setattr(plan, "MAX_LEVELS", most_levels)
    model = fit(with_effects(make(treated=0), *effects), cov_type="cr1")
    assert steps(model)["sweep"] == sweep
    with pytest.raises(dataclasses.FrozenInstanceError):
        model._fitted.plan.route = None


def test_a_new_method_gets_only_what_it_declares(monkeypatch):
    """It is refused two clusterings and sampling weights, and sees crossed effects as columns."""
    method = table.Method("New", {Engine.CLUSTER_SUMS: uv1.UV1}, Need.NOTHING, "rv0", "")
    monkeypatch.setitem(table.METHODS, "new", method)
    data = EFFECTS["two crossed"](weighted=True)
    model = fit(data, cov_type="new")
    assert "with dummies" in steps(model)["sweep"]
    assert_same_tests(model, fit(data, cov_type="uv1", dof="rv0"))
    with pytest.raises(ValueError, match="precisions only"):
        fit(data, cov_type="new", weight_type="sampling")
    with pytest.raises(ValueError, match="takes one clustering"):
        fit({**data, "groups": np.c_[data["groups"], data["time"]]}, cov_type="new")


WAYS_TO_SUM = [
    "no tables",
    "narrow batches",
    "small stacks",
    "few rests",
    "rests kept",
    "merged levels",
    "explicit",
]
quiet = pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")


def assert_same_with_joint_tests(model, expected):
    assert_same_tests(model, expected, 1e-8)
    joint = [own.wald_test([{0: 1}, {1: 1}]) for own in (model, expected)]
    np.testing.assert_allclose(joint[0].df_den, joint[1].df_den, rtol=1e-8)


@quiet
@pytest.mark.parametrize("route", WAYS_TO_SUM)
@pytest.mark.parametrize("weight_type", [None, "precision", "sampling"])
@pytest.mark.parametrize("name", ["unequal", "units and waves", "two nested, one crossed", *PEOPLE])
def test_each_way_to_sum_by_wave(name, weight_type, route):
    data = ALL[name](weighted=bool(weight_type))
    expected = fit(data, weight_type=weight_type or "precision")
    expected.t_test()
    with forced(route):
        assert_same_with_joint_tests(fit(data, weight_type=weight_type or "precision"), expected)


PANEL = cells(24, 8).sample(frac=0.9, random_state=0)
PANEL = PANEL.assign(region=PANEL.g % 3, state=PANEL.g % 12, w=1.0 + PANEL.g + PANEL.t % 2)
PANEL["y"] += np.sin(PANEL.g * (PANEL.t // 3))


@quiet
@pytest.mark.parametrize("weight_type", [None, "precision", "sampling"])
@pytest.mark.parametrize("groups", ["g", "state"])
@pytest.mark.parametrize("cov_type", ["scaled_blend", "blend", "uv1", "cr2", "cr3"])
def test_blocks_of_levels_give_the_numbers_of_one_block(cov_type, groups, weight_type, monkeypatch):
    options = {"groups": groups, "time": "t", "cov_type": cov_type}
    if weight_type:
        options |= {"weights": "w", "weight_type": weight_type}
    fit_model = partial(uvlearn.ols, "y + I(y**2) ~ law + x | g + region^t", PANEL, **options)
    model = fit_model()
    assert model._fitted.given.operators.metric.count == 3
    model.t_test()
    monkeypatch.setattr(
        arrangement, "link_codes", lambda offsets, codes, count: np.zeros(count, int)
    )
    assert_same_with_joint_tests(model, fit_model())


@quiet
@pytest.mark.parametrize("route", ["direct", "iterated", "small stacks"])
def test_threads_that_share_the_tests_give_the_numbers_of_one(route):
    formula = "y ~ i(t, treated, ref=3) + x | g + region^t"
    fit_model = partial(uvlearn.ols, formula, PANEL, groups="g", time="t", weights="w")
    expected = fit_model(n_threads=1)
    joint = expected.wald_test([{j: 1} for j in range(5)])
    with forced(route, threads=True):
        model = fit_model(n_threads=3)
        assert_same_tests(model, expected, 1e-8)
        found = model.wald_test([{j: 1} for j in range(5)])
    assert found.df_den == pytest.approx(joint.df_den, rel=1e-8)


def test_long_work_shows_its_progress_before_a_test_is_done(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with forced("iterated", threads=True):
        uvlearn.ols("y ~ x | g + t", PANEL, groups="g", time="t").t_test()
    shown = capsys.readouterr().err
    assert "the errors' structure: 0 s" in shown
    assert "0 of 1 tests'" in shown
    assert shown.endswith("1 of 1 tests' degrees of freedom\n")


def test_a_large_trace_of_small_leverages_needs_no_eigenvalues(monkeypatch):
    days = cells(60, 40).sample(frac=0.9, random_state=0)
    fit_model = partial(uvlearn.ols, "y ~ x | g + t", days, groups="g")
    with monkeypatch.context() as patch:
        patch.setattr(adjusted, "_vanishes_quickly", lambda _, heavy, *rest: heavy & False)
        expected = fit_model()
    monkeypatch.setattr(adjusted, "inverse_power", None)
    assert_same_tests(fit_model(), expected, 1e-12)
