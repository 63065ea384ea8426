"""What the names in a formula's code stand for: columns, the caller's variables, or functions."""

import builtins
import os
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .._exceptions import MissingColumnError, warn
from .._inputs.containers import is_instance
from .._wording import list_names
from .factors import OWN_FUNCTIONS
from .frames import Frame, as_series
from .lags import LAG_FUNCTIONS, LagFunction

_HINTS = {
    "factor": "Write C(x) for a category.",
    "as": "Write C(x) for a category.",
    "ifelse": "Write np.where(condition, a, b).",
    "c": "Write a list as [1, 2].",
    "ln": "Write np.log(x).",
    "TRUE": "Write True.",
    "FALSE": "Write False.",
}
_STATA = {"i": "C({})", "c": "{}", "l": "l({})", "f": "f({})", "d": "d({})", "s": "d({})"}


def read_context(context: Any, frame: Frame | None) -> dict[str, Any]:
    if context is None:
        return {}
    if not isinstance(context, Mapping) or not all(isinstance(name, str) for name in context):
        raise TypeError(
            f'context must be a dict by name, as {{"cutoff": 50}}; got {context!r:.60}.'
        )
    warn(
        f"{name!r} is in context and a column of the data, and the formula takes the column. "
        "Rename one of them."
        for name, value in context.items()
        if frame is not None and name in frame.names and not callable(value)
    )
    return dict(context)


def with_context(context: dict[str, Any]) -> Mapping[str, Any]:
    """Then the names in the nearest calling code outside this package, scikit-learn and joblib."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    runners = (os.path.dirname(str(sys.modules[name].__file__)) for name in ("sklearn", "joblib"))
    skipped = package, *(folder + os.sep for folder in runners)
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(skipped):
        frame = frame.f_back
    return ChainMap(context, dict(frame.f_locals), frame.f_globals)


class Variables:
    """`columns` has those with a value for each of the frame's rows, and `constants` the rest."""

    def __init__(self, frame: Frame, namespace: Mapping[str, Any], constants: list[str]) -> None:
        self.frame = frame
        self._namespace = namespace
        self._never_rows = constants
        self._transforms = ChainMap[str, Any](
            OWN_FUNCTIONS, LAG_FUNCTIONS, sys.modules["formulaic"].transforms.TRANSFORMS
        )
        self.columns: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}
        self.callers: dict[str, Any] = {}  # the caller's constants and functions, by their names

    def function(self, name: str) -> Any:
        """A variable that cannot be called does not hide a function of the same name."""
        bound = self._namespace.get(name)
        if name in OWN_FUNCTIONS and str(getattr(bound, "__module__", "")).startswith("formulaic"):
            bound = None  # formulaic's C, imported by the caller
        if callable(bound):
            self.callers[name] = bound
        for found in bound, self._transforms.get(name), getattr(builtins, name, None):
            if callable(found):
                return found
        hint = (
            f"Write np.{name}." if hasattr(np, name) else "Define it here, or pass it in context=."
        )
        raise ValueError(
            f"The formula calls {name}, which is not a function. {_HINTS.get(name, hint)}"
        )

    def hidden_module(self, name: str, attribute: str) -> ModuleType | None:
        """In np.log(x), a column that is called np does not hide NumPy."""
        module = self._namespace.get(name, self._transforms.get(name))
        is_hidden = isinstance(module, ModuleType) and name in self.frame.names
        if is_hidden and not hasattr(sys.modules["pandas"].Series, attribute):
            return module
        return None

    def load(self, key: str, name: str, by_row: bool = True) -> None:
        """`key` is the name in the code. Without `by_row`, as for a table to look up in, a
        caller's variable is left as it is.
        """
        column = self.frame.find(name)
        if key in self.columns or key in self.constants:
            return
        if column is not None:
            self.columns[key] = self.frame.column(column, "The formula uses")
            return
        for known in self._namespace, self._transforms, vars(builtins):
            if name in known and not isinstance(known[name], LagFunction):
                rows = (
                    self._align(name, known[name])
                    if by_row and name not in self._never_rows
                    else None
                )
                if rows is None:
                    self.constants[key] = known[name]
                    if known is self._namespace:
                        self.callers[name] = known[name]
                else:
                    self.columns[key] = rows
                return
        prefix, _, rest = name.partition(".")
        hint = _HINTS.get(
            name,
            f"The columns are {list_names(self.frame.names, 50)}. A variable of your own reaches "
            "parallel workers only through context=.",
        )
        operator = re.fullmatch(r"([ic]|[lfs]|d(?!\d))(\d*)", prefix.lower())
        if rest in self.frame.names and operator:
            typed = f"{rest}, {operator[2]}" if operator[2] and operator[1] in "lfs" else rest
            hint = f"Write {_STATA[operator[1]].format(typed)}."
        raise MissingColumnError(
            f"The formula uses {name!r}, which is not a column of the data. {hint}"
        )

    def _align(self, name: str, value: Any) -> Any:
        """A caller's variable in the order of the frame's rows, or None if it has no such rows."""
        pandas = sys.modules["pandas"]
        index = self.frame.index
        n_rows = self.frame.n_rows
        sequences = list, tuple, range, pandas.Index, pandas.api.extensions.ExtensionArray
        if isinstance(value, sequences) or is_instance(value, "polars", "Series"):
            return as_series(value) if len(value) == n_rows else None
        if isinstance(value, np.ndarray):
            return value if value.shape[:1] == (n_rows,) else None
        if not isinstance(value, pandas.Series | pandas.DataFrame):
            return None
        if index is not None and not value.index.equals(index):
            shared = (
                index.isin(value.index) if value.index.nlevels == index.nlevels else np.zeros(1)
            )
            unnamed = len(value) == n_rows and value.index.equals(pandas.RangeIndex(n_rows))
            if unnamed and not shared.all():
                pass  # it has no index of its own, and goes by position
            elif value.index.is_unique and shared.any():
                value = value.reindex(index)
            elif len(value) == n_rows or shared.any():
                raise ValueError(
                    f"The index of {name!r} cannot be matched with that of the data. Make it a "
                    f"column of the data, or pass {name}.to_numpy() to match rows by position."
                )
        if len(value) != n_rows:
            return None
        return as_series(value) if value.ndim == 1 else value.reset_index(drop=True)
