"""Least squares with unbiased cluster-robust standard errors and data-driven degrees of freedom."""

from importlib.metadata import version as _version

try:
    from ._kernels import simd as _simd  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"uvlearn's compiled core is missing from {__path__[0]}. If that is the source tree, "
        "start Python in another directory, or install the tree in editable mode with "
        "`make develop`."
    ) from error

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
