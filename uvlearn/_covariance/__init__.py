"""From moments to covariance: a module for each estimator, and their table."""
