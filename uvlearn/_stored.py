"""The paths that stored results name: those of their parts, and all that earlier releases wrote."""

import sys
from importlib import import_module
from types import ModuleType

from . import results
from ._inference.bootstrap import Bootstrap, Draws, Scheme
from ._inference.dof import Reference
from ._inference.estimates import Estimates
from ._linalg.sparse_rows import Metric
from ._results.family import Family
from ._studies.linear_structure import StructureTests

for _part in Bootstrap, Draws, Family, Metric, Scheme, StructureTests:
    _part.__module__ = __name__


class Fields:
    """Stands in for a class whose objects are only read once, to build today's from them."""

    def __new__(cls, *values: object) -> "Fields":
        return super().__new__(cls)


# By module. A name that the module still has is left as it is.
_EARLIER: dict[str, dict[str, type]] = {
    "_compare": {"Comparison": results.Comparison},
    "_covariance.base": {"Given": Fields},
    "_covariance.solvers": {"SemidefiniteSystem": Fields},
    "_diagnostics": {"ClusterDiagnostics": results.ClusterDiagnostics},
    "_dof": {"Reference": Fields},
    "_general": {
        "UnbiasedCovariance": results.UnbiasedCovariance,
        "_StructureTests": StructureTests,
    },
    "_inference": {"Estimates": Fields, "Inference": Fields},
    "_moments.sparse_rows": {"Metric": Metric},
    "_size_study": {"SizeStudy": results.SizeStudy},
    "_tools": {},
    "_tools.compare": {"Comparison": results.Comparison},
    "_tools.linear_structure": {
        "UnbiasedCovariance": results.UnbiasedCovariance,
        "_StructureTests": StructureTests,
    },
    "_tools.publication": {"RegressionTable": results.RegressionTable},
    "_tools.regression_table": {"RegressionTable": results.RegressionTable},
    "_tools.size_study": {"SizeStudy": results.SizeStudy},
    "_tools.structure_test": {"StructureTest": results.StructureTest},
}

for _path, _classes in _EARLIER.items():
    _name = f"{__package__}.{_path}"
    try:
        _module = import_module(_name)
    except ModuleNotFoundError:
        _module = ModuleType(_name)
    sys.modules[_name] = _module
    vars(_module).update(_classes | vars(_module))

# These had other fields, or were no tuples. They are only read past.
for _tuple in Estimates, Reference:
    _tuple.__new__.__defaults__ = (None,) * len(_tuple._fields)
    _tuple.__setstate__ = lambda self, state: None  # type: ignore[union-attr]
