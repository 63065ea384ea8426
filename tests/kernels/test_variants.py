"""Every instruction set that this processor runs, at every width of the unrolled loops."""

import numpy as np
import pytest
from blend_reference import BlendReference
from designs import assert_same_cov, fit_quietly, make, with_effects
from reference import Reference


@pytest.mark.parametrize("columns", [*range(1, 14), 15, 16, 22, 24, 35])
@pytest.mark.parametrize("order", "CF")
def test_against_the_definition(columns, order):
    data = make([3, 41, 9, 12, 2, 10, 8, 11, 7], 0, columns, weighted=order == "F")
    data["X"] = np.asarray(data["X"], order=order)
    reference, contrast = Reference(**data), np.ones((1, columns + 1))
    twice = {**data, "y": np.column_stack([data["y"], -data["y"]])}
    for cov_type in "uv1", "uv2", "cr2":
        cov, df = reference.table(reference.forms(cov_type), "rv1", contrast)
        for given in data, twice:
            result = fit_quietly(given, cov_type=cov_type, dof="rv1").t_test(contrast)
            np.testing.assert_allclose(result.cov.ravel(), cov[0, 0], rtol=1e-9)
            np.testing.assert_allclose(result.df.ravel(), df[0], rtol=1e-9)


@pytest.mark.parametrize("deleted", [[], [70], range(72, 80)])
@pytest.mark.parametrize("absorb", [False, True])
def test_column_major_input_gives_the_same_bits(deleted, absorb):
    """Whole squares of consecutive rows are transposed, and the rest is read one by one."""
    data = make([30, 41, 29, 52, 35], 0, 19, weighted=True)
    data["y"] = data["y"][:, None] + np.random.default_rng(1).normal(size=(187, 9))
    data["sample_weight"][list(deleted)] = 0
    data["absorb"] = data["groups"] if absorb else None
    by_column = {**data, "X": np.asfortranarray(data["X"]), "y": np.asfortranarray(data["y"])}
    found, expected = (fit_quietly(given, cov_type="cr1") for given in (by_column, data))
    assert np.isfinite(expected.cov_).all()
    np.testing.assert_array_equal(found.coef_, expected.coef_)
    np.testing.assert_array_equal(found.cov_, expected.cov_)


@pytest.mark.parametrize("cov_type", ["uv3", "panel"])
def test_refined_passes(cov_type):
    """A near copy of a column forces the passes in twice the working precision."""
    data = make([4, 6, 5, 3, 6] * 3, 0, 9)
    data["X"] = np.round(data["X"] * 2**10) / 2**10
    reference = Reference(**data)
    cov, df = reference.table(reference.forms(cov_type), "rv0")
    X = data["X"].copy()
    X[:, 1] = X[:, 0] + X[:, 1] / 2**25
    model = fit_quietly({**data, "X": X}, cov_type=cov_type, dof="rv0")
    assert_same_cov(model.cov_[2:, 2:], cov[2:-1, 2:-1])
    np.testing.assert_allclose(model.dof_[1:], df[1:-1], rtol=1e-9)


@pytest.mark.parametrize("columns", [1, 2, 3, 4, 7, 8, 12, 17, 24, 50])
@pytest.mark.parametrize("kind", ["one wave", "one read", "waves and effects", "sampling"])
def test_blend_against_the_definition(columns, kind):
    large = [max(16, 4 * columns)] * 3
    data = make(
        large if kind == "one read" else [3, 61, 9, 12, 2, 30, 8, 11, 7], 0, columns, weighted=True
    )
    data["time"] = data["time"] % 2
    data = {**data, "time": None} if kind.startswith("one") else with_effects(data, "groups", 3)
    weight_type = "sampling" if kind == "sampling" else "precision"
    reference, contrast = BlendReference(**data, weight_type=weight_type), np.ones(columns)
    h = contrast @ reference.influence[:columns]
    own, delta, _ = reference.parts(h, h)
    model = fit_quietly(data, cov_type="blend", weight_type=weight_type)
    variance = reference.e @ own @ reference.e + delta @ reference.pi
    assert contrast @ model.cov_ @ contrast == pytest.approx(variance, rel=1e-9)
    last = reference.influence[columns - 1]
    assert model.dof_[-1] == pytest.approx(
        reference.fitted_dof(reference.form(last, last)), rel=1e-8
    )
