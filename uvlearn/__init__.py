"""Least squares with unbiased cluster-robust standard errors."""

from ._estimator import ClusterRobustOLS
from ._exceptions import InferenceWarning
