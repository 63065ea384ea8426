"""Published data against R's dfadjust and clubSandwich, and an independent computation."""

import numpy as np
import pytest
from designs import fit, fit_quietly
from real_data import EXPECTED, load

CASES = [(case, method) for case in EXPECTED for method in EXPECTED[case]["methods"]]


@pytest.mark.parametrize(("case", "method"), CASES)
def test_standard_errors_and_dof(case, method):
    cov_type, dof = method.split("/")
    result = fit_quietly(load(case), cov_type=cov_type, dof=dof).t_test()
    rows = [result.names.index(term) for term in EXPECTED[case]["terms"]]
    np.testing.assert_allclose(result.estimate[rows], EXPECTED[case]["estimate"], rtol=1e-7)
    for name in "stderr", "df":
        expected = np.array(EXPECTED[case]["methods"][method][name], float)
        np.testing.assert_allclose(getattr(result, name)[rows], expected, rtol=1e-7)


@pytest.mark.parametrize("case", ["census_small", "castle"])
def test_joint_test_is_clubsandwichs_htz(case):
    result = fit(load(case), cov_type="cr2", dof="rv0").wald_test(EXPECTED[case]["terms"][:2])
    for name in "statistic", "df_den", "pvalue":
        expected = EXPECTED[case]["joint_first_two"][name]
        assert getattr(result, name) == pytest.approx(expected, rel=1e-7)
