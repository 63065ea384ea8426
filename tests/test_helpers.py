"""The comparisons that other tests lean on must be able to fail."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from designs import assert_same_tests, fit, make

TESTS = fit(make(), cov_type="cr2").t_test()


def model(**changes):
    return SimpleNamespace(t_test=lambda: replace(TESTS, **changes))


@pytest.mark.parametrize("name", ["estimate", "stderr", "cov", "df"])
def test_a_missing_number_is_no_match(name):
    with pytest.raises(AssertionError):
        assert_same_tests(model(**{name: np.nan * getattr(TESTS, name)}), model())


def test_estimates_are_compared_where_they_have_no_standard_error():
    missing = np.nan * TESTS.stderr
    with pytest.raises(AssertionError):
        assert_same_tests(model(stderr=missing, estimate=2 * TESTS.estimate), model(stderr=missing))
