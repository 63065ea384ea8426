"""The classes of the results. Pickles name these paths, wherever the code lives."""

from ._results.bootstrap import BootstrapResult
from ._results.diagnostics import ClusterDiagnostics
from ._results.instruments import AndersonRubinResult
from ._results.student import ConfidenceInterval
from ._results.tests import Summary, TTestResult, WaldTestResult
from ._studies.compare import Comparison
from ._studies.linear_structure import UnbiasedCovariance
from ._studies.power import PowerStudy
from ._studies.randomization import RandomizationTest
from ._studies.size_study import SizeStudy
from ._studies.structure_test import StructureTest
from ._tables.publication import RegressionTable

__all__ = [
    "AndersonRubinResult",
    "BootstrapResult",
    "ClusterDiagnostics",
    "Comparison",
    "ConfidenceInterval",
    "PowerStudy",
    "RandomizationTest",
    "RegressionTable",
    "SizeStudy",
    "StructureTest",
    "Summary",
    "TTestResult",
    "UnbiasedCovariance",
    "WaldTestResult",
]

for _name in __all__:
    globals()[_name].__module__ = __name__
