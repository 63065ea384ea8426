"""The calls in docs/switching.md, against the standard error and d.f. that each package printed."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from causaldata import castle

import uvlearn

# Every seventh row is left out, to unbalance the panel.
STATES = castle.load_pandas().data.iloc[np.arange(550) % 7 > 0].astype({"l_homicide": float})
FORMULA = "l_homicide ~ post + poverty"
WEIGHTED, ABSORBED = {"weights": "poverty"}, {"absorb": "sid"}
PRINTED = {
    "clubSandwich 0.5.8 CR0": ("cr0", "rv0", {}, 0.0649745651830927, 22.6190622213513),
    "clubSandwich 0.5.8 CR1S": ("cr1", "rv0", {}, 0.065774316901628, 22.6190622213513),
    "clubSandwich 0.5.8 CR2": ("cr2", "rv0", {}, 0.0667164250165922, 22.4893252528593),
    "clubSandwich 0.5.8 CR3": ("cr3", "rv0", {}, 0.0685380412885765, 22.3537926421658),
    "clubSandwich 0.5.8 weighted CR3": ("cr3", "rv0", WEIGHTED, 0.062810260983614, None),
    "estimatr 1.0.0 CR0": ("cr0", "auto", {}, 0.0649745651830914, 49),
    "estimatr 1.0.0 stata": ("cr1", "auto", {}, 0.0657743169016272, 49),
    "estimatr 1.0.0 weighted stata": ("cr1", "auto", WEIGHTED, 0.0600676074923841, 49),
    "estimatr 1.0.0 CR2": ("cr2", "rv0", {}, 0.0667164250165917, 22.4893252528594),
    "estimatr 1.0.0 fixed effects": ("cr2", "rv0", ABSORBED, 0.0408919254523493, 21.547923616365),
    "sandwich 3.0.2 vcovCL": ("cr1", "auto", {}, 0.0657743169016285, None),
    "pyfixest 0.60 CRV1": ("cr1", "auto", ABSORBED, 0.04031035204654376, None),
    "pyfixest 0.60 weighted CRV1": ("cr1", "auto", ABSORBED | WEIGHTED, 0.03576272876437972, None),
}


@pytest.mark.parametrize("source", PRINTED)
def test_printed_values(source):
    cov_type, dof, options, stderr, df = PRINTED[source]
    model = uvlearn.ols(FORMULA, STATES, groups="sid", cov_type=cov_type, dof=dof, **options)
    assert model.t_test("post").stderr[0] == pytest.approx(stderr, rel=1e-9)
    assert df is None or model.dof_[0] == pytest.approx(df, rel=1e-9)


@pytest.mark.parametrize(("use_t", "dof"), [(None, "normal"), (True, "auto")])
def test_statsmodels(use_t, dof):
    theirs = smf.ols(FORMULA, STATES).fit(
        cov_type="cluster", cov_kwds={"groups": STATES["sid"].astype(int)}, use_t=use_t
    )
    ours = uvlearn.ols(FORMULA, STATES, groups="sid", cov_type="cr1", dof=dof).t_test("post")
    assert ours.pvalue[0] == pytest.approx(theirs.pvalues["post"], rel=1e-9)
