import numpy as np
import pandas as pd
import pytest
from designs import fit_quietly, make

import uvlearn
from uvlearn._inputs import Block

DATA = make([8, 12, 10, 6, 12] * 3, treated=2, weighted=True)
METHODS = {
    "STATA": ("cr1", "clusters"),
    "LZIK": ("cr2", "ik"),
    **{f"UV{kind}(RV{rule})": (f"uv{kind}", f"rv{rule}") for kind in "123" for rule in "01"},
    "Panel(RV0)": ("panel", "rv0"),
    "Blend(fitted)": ("blend", "fitted"),
    "Scaled blend(fitted)": ("scaled_blend", "fitted"),
}


def test_each_column_is_that_methods_own_fit():
    table = uvlearn.compare(**DATA)
    assert table.methods == tuple(METHODS)
    for place, (cov_type, dof) in enumerate(METHODS.values()):
        expected = fit_quietly(DATA, cov_type=cov_type, dof=dof).t_test()
        for name in "estimate", "stderr", "df", "pvalue":
            np.testing.assert_allclose(getattr(table, name)[:, place], getattr(expected, name))
        low = table.confidence_interval(0.9).low[:, place]
        np.testing.assert_allclose(low, expected.confidence_interval(0.9).low)
    np.testing.assert_array_equal(np.isnan(table.pvalue), table.reason != "")
    assert "only one or two clusters" in table.to_frame().loc[("x0", "UV3(RV1)"), "note"]


def test_all_methods_share_two_passes(monkeypatch):
    passes = []
    monkeypatch.setattr(Block, "reduce", lambda block, task: passes.append(task) or task(block))
    uvlearn.compare(**DATA)
    assert len(passes) == 2


def test_formula_and_chosen_methods():
    frame = pd.DataFrame({"y": DATA["y"], "a": DATA["X"][:, 1], "state": DATA["groups"]})
    table = uvlearn.compare("y ~ a", frame, groups="state", contrast="a", methods=["cr3", "uv1/ik"])
    assert table.methods == ("CR3(RV0)", "UV1(IK)")
    expected = uvlearn.ols("y ~ a", frame, groups="state", cov_type="uv1", dof="ik").t_test("a")
    np.testing.assert_allclose(table.pvalue[:, 1], expected.pvalue)
    with pytest.raises(ValueError, match=r"methods has 'HC9'.*'uv1'"):
        uvlearn.compare("y ~ a", frame, groups="state", methods=["HC9"])


def test_a_method_that_is_too_large_stands_aside():
    table = uvlearn.compare(**make([160] * 4, 0), contrast=0, methods=["STATA", "panel"])
    assert table.stderr[0, 0] > 0 and "at most 150 waves" in table.reason[0, 1]
