"""With weights up to 10⁸ apart, each number is right to 1e-4, or a warning says otherwise."""

import pickle
import warnings

import numpy as np
import pytest
from designs import cells
from routes import ROUTES, forced, steps
from unequal_weights import FRAMES, arguments, precise_blend, two_eras

import uvlearn

LAYOUTS = [(("g", "t"), True), ((), True), ((), False), (("t",), False)]
ILL_CONDITIONED = [("heavy unit", LAYOUTS[1]), ("two heavy units", LAYOUTS[0])]


def answers(data, factor=1, **options):
    """The standard errors and their degrees of freedom, and whether precision was lost."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scaled = data | {"sample_weight": factor * data["sample_weight"]}
        tests = uvlearn.ClusterRobustOLS(**options).fit(**scaled).t_test(["x0", "x1"])
    lost = any("loses precision" in str(warning.message) for warning in caught)
    return with_tests(np.array([tests.stderr, tests.df])), lost


def draw(*case):
    """The power of ten between the weights, and a layout."""
    rng = np.random.default_rng(list(str(case).encode()))
    return rng.uniform(0, 8), LAYOUTS[rng.integers(len(LAYOUTS))]


def with_tests(found):
    return np.where(np.isnan(found[0]), np.nan, found)


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("seed", range(len(ROUTES)))
@pytest.mark.parametrize("scaled", [False, True])
def test_the_blends_are_right_or_say_so(name, seed, scaled):
    power, layout = draw(name, seed, scaled)
    route = list(ROUTES)[seed]
    data = arguments(FRAMES[name](10**power, seed), *layout)
    # A large design could take any of these routes, but not the explicit one.
    with forced("never explicit"), forced(route):
        found, lost = answers(data, cov_type="scaled_blend" if scaled else "blend")
    assert power > 1.5 or not lost
    if not lost:
        np.testing.assert_allclose(found, with_tests(precise_blend(data, scaled)), rtol=1e-4)


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("scaled", [False, True])
def test_a_small_design_is_right_without_a_warning(name, layout, scaled):
    """Where heavy units alone show a part of Λ, its equations become ill-conditioned."""
    ratio = 1e5 if (name, layout) in ILL_CONDITIONED else 1e8
    data = arguments(FRAMES[name](ratio), *layout)
    found, lost = answers(data, 3, cov_type="scaled_blend" if scaled else "blend")
    assert not lost
    np.testing.assert_allclose(found, with_tests(precise_blend(data, scaled)), rtol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_pairs_of_waves_that_no_unit_has_leave_the_explicit_route_as_the_usual_one(seed):
    frame = two_eras(1, seed)
    frame = frame[(frame.g != 20) | frame.t.between(1, 4)].sample(frac=0.9, random_state=seed)
    expected = answers(arguments(frame))[0]
    with forced("explicit"):
        np.testing.assert_allclose(answers(arguments(frame))[0], expected, rtol=1e-8)


@pytest.mark.parametrize("ratio", [1e3, 1e8])
def test_what_two_eras_hide_does_not_depend_on_the_linking_weight(ratio):
    """Unit effects hide 6 of the 21 entries. The linking unit alone shows 9, and its residual is
    zero for the step between the eras, which the waves' effects take: that hides 5 more.
    """
    with forced("explicit"):
        model = uvlearn.ClusterRobustOLS().fit(**arguments(two_eras(ratio)))
    assert model._fitted.inference.covariance.structure._system._null.shape == (21, 11)


def test_a_stored_model_takes_the_explicit_route_too():
    model = uvlearn.ClusterRobustOLS().fit(**arguments(FRAMES["heavy unit"](1e7)))
    loaded = pickle.loads(pickle.dumps(model))
    assert steps(loaded)["wave system"] == "explicit"
    np.testing.assert_array_equal(loaded.t_test().df, model.t_test().df)


@pytest.mark.parametrize("name", ["two heavy units", "heavy wave"])
def test_the_explicit_route_says_when_it_loses_precision(name):
    data = arguments(FRAMES[name](1e11))
    with pytest.warns(uvlearn.InferenceWarning, match="loses precision"):
        model = uvlearn.ClusterRobustOLS().fit(**data)
    with pytest.warns(uvlearn.InferenceWarning, match="loses precision"):
        model.wald_test(["x0", "x1"])


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cov_type", ["auto", "uv1", "uv2", "uv3", "panel", "cr2", "cr3", "hc2"])
def test_the_scale_of_the_weights_does_not_matter(name, seed, cov_type):
    power, layout = draw(name, seed, cov_type)
    sampling = seed % 2 == 1
    data = arguments(FRAMES[name](10**power, seed), layout[0], layout[1] or cov_type == "panel")
    sampling &= cov_type not in ("uv2", "uv3", "panel")
    options = {"cov_type": cov_type, "weight_type": "sampling" if sampling else "precision"}
    found, lost = answers(data, **options)
    if not lost:
        np.testing.assert_allclose(answers(data, 7, **options)[0], found, rtol=1e-4)


@pytest.mark.parametrize("route", ["direct", "iterated"])
@pytest.mark.parametrize("ratio", [1e3, 1e4, 5e4])
def test_a_light_unit_between_two_eras_needs_no_warning(ratio, route):
    data = arguments(two_eras(ratio))
    with forced("never explicit"), forced(route):
        found, lost = answers(data, 3)
    assert not lost
    np.testing.assert_allclose(found, precise_blend(data, scaled=True), rtol=1e-5)


def test_a_small_state_between_two_eras_without_weights():
    """Its rows are few, and the others' many. Their order must not matter."""
    frame = cells(21, 6, rows=2000)
    linking = frame[frame.g == 20].groupby("t").head(1).index
    frame = frame[
        ((frame.t < 3) == (frame.g % 2 == 0)) & (frame.g < 20) | frame.index.isin(linking)
    ]
    frame = frame.assign(law=1.0 * ((frame.g < 2) & (frame.t % 3 == 2)))
    frame["y"] += np.random.default_rng(0).normal(size=(21, 6))[frame.g, frame.t]
    found = [
        uvlearn.ols("y ~ law | g + t", rows, groups="g", time="t").t_test().stderr
        for rows in (frame.sample(frac=1, random_state=seed) for seed in range(4))
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 3, rtol=1e-6)


@pytest.mark.parametrize("name", ["heavy unit", "two eras", "heavy wave"])
def test_both_remedies_work(name):
    data = arguments(FRAMES[name](1e7))
    with forced("never explicit"):
        assert answers(data)[1]
    weights = data["sample_weight"]
    assert not answers(data | {"sample_weight": weights.clip(max=100 * weights.min())})[1]
    found, lost = answers(data, cov_type="cr2")
    assert not lost and np.isfinite(found[:, 1]).all()
