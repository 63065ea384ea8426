"""Least squares with unbiased cluster-robust standard errors and data-driven degrees of freedom."""

from importlib.metadata import version as _version

from ._location import locate_build as _locate_build

__path__ = _locate_build(list(__path__))

from . import datasets, plotting
from ._compare import compare
from ._estimator import ClusterRobustOLS
from ._exceptions import InferenceWarning
from ._general import unbiased_covariance
from ._ols import FormulaOLS, ols
from ._size_study import size_study
from ._table import regression_table

__all__ = [
    "ClusterRobustOLS",
    "FormulaOLS",
    "InferenceWarning",
    "compare",
    "datasets",
    "ols",
    "plotting",
    "regression_table",
    "size_study",
    "unbiased_covariance",
]
__version__ = _version("uvlearn")
