"""From a covariance to tests: the choice of method, contrasts, d.f. and joint tests."""
