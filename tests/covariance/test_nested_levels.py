"""Factors within the clusters have no limit on their levels, however many there are."""

import numpy as np
import pytest
from blend_reference import BlendReference, ScaledReference
from designs import assert_same_cov, cells, fit_quietly, make
from reference import Reference
from routes import steps

import uvlearn
from uvlearn._fit import plan


def counties_in_states(weighted, crossed):
    """Each cluster has three units and two periods of its own, and neither nests the other."""
    data = make([14, 17, 12, 20, 15, 13], 0, weighted=weighted)
    rng = np.random.default_rng(2)
    n_rows = len(data["y"])
    data["time"] = data["time"] % 4
    factors = [10 * data["groups"] + rng.integers(3, size=n_rows)]
    factors.append(10 * data["groups"] + data["time"] // 2)
    if crossed:
        factors.append(rng.integers(3, size=n_rows))
    return data | {"absorb": np.column_stack(factors)}


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize("weight_type", [None, "precision", "sampling"])
@pytest.mark.parametrize("cov_type", ["blend", "scaled_blend", "uv1", "cr1", "cr2", "cr3"])
def test_they_are_their_dummies_beyond_the_limit(monkeypatch, cov_type, weight_type, crossed):
    monkeypatch.setattr(plan, "MAX_LEVELS", 4)
    data = counties_in_states(weight_type is not None, crossed)
    options = {"weight_type": weight_type or "precision"}
    if "blend" in cov_type:
        kind = BlendReference if cov_type == "blend" else ScaledReference
        cov, df, _ = kind(**data, **options).results("rv0")
    else:
        reference = Reference(**data, **options)
        cov, df = reference.table(reference.forms(cov_type), "rv0")
    model = fit_quietly(data, cov_type=cov_type, dof="rv0", **options)
    assert steps(model)["sweep"] == "by cluster"
    assert_same_cov(model.cov_, cov, 1e-8)
    np.testing.assert_allclose(model.dof_, df, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["uv2", "uv3", "cr0"])
def test_the_other_estimators_take_them(cov_type):
    data = counties_in_states(True, True)
    reference = Reference(**data)
    cov, df = reference.table(reference.forms(cov_type), "rv0")
    model = fit_quietly(data, cov_type=cov_type, dof="rv0")
    assert_same_cov(model.cov_, cov, 1e-8)
    np.testing.assert_allclose(model.dof_, df, rtol=1e-7)


def test_many_crossed_levels_in_blocks_are_their_dummies():
    """Their inverse Gram matrix is held as a sparse one."""
    frame = cells(120, 7).assign(industry=lambda d: d.g // 3)
    frame["cell"] = frame.industry * 7 + frame.t
    design = {"groups": "g", "time": "t"}
    model = uvlearn.ols("y ~ x | g + cell", frame, **design)
    expected = uvlearn.ols("y ~ x + i(cell, ref=range(0, 280, 7)) | g", frame, **design)
    np.testing.assert_allclose(model.cov_[0, 0], expected.cov_[0, 0], rtol=1e-8)
    np.testing.assert_allclose(model.dof_, expected.t_test("x").df, rtol=1e-8)
