"""What kind of container a value is, found without importing any optional library."""

import sys

import numpy as np

from .._typing import Array

REORDERED = "{name} has the index of {called} in another order, but rows are matched by position."


def is_instance(value: object, library: str, *classes: str) -> bool:
    module = None if type(value) is np.ndarray else sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_lazy(value: object) -> bool:
    """Whether this is a Dask collection."""
    return "dask" in sys.modules and hasattr(type(value), "__dask_graph__")


def aligned(values: Array) -> Array:
    """An array from a buffer may start at any byte, which the kernels do not allow."""
    return values if values.flags.aligned else values.copy()
