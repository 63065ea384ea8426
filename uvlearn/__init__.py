"""Least squares with unbiased cluster-robust standard errors and data-driven degrees of freedom."""

from importlib.metadata import version as _version

from ._location import locate_build as _locate_build

__path__ = _locate_build(list(__path__))

from . import _stored, datasets, plotting, results  # noqa: F401
from ._estimators.arrays import ClusterRobustOLS
from ._estimators.formula import FormulaOLS, ols
from ._estimators.generalised import FormulaGLM, logit, poisson
from ._estimators.instruments import FormulaIV, iv
from ._estimators.staggered import StaggeredOLS, did
from ._exceptions import InferenceWarning
from ._studies.compare import compare
from ._studies.linear_structure import unbiased_covariance
from ._studies.power import power_study
from ._studies.randomization import randomization_test
from ._studies.size_study import size_study
from ._studies.structure_test import structure_test
from ._tables.balance import balance_table
from ._tables.regression_table import regression_table

__all__ = [
    "ClusterRobustOLS",
    "FormulaGLM",
    "FormulaIV",
    "FormulaOLS",
    "InferenceWarning",
    "StaggeredOLS",
    "balance_table",
    "compare",
    "datasets",
    "did",
    "iv",
    "logit",
    "ols",
    "plotting",
    "poisson",
    "power_study",
    "randomization_test",
    "regression_table",
    "results",
    "size_study",
    "structure_test",
    "unbiased_covariance",
]
__version__ = _version("uvlearn")
