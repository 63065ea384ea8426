"""The caller's variables and functions as they were at the fit, for predictions after it."""

import copy
import datetime
import hashlib
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .._exceptions import warn
from .._inputs.containers import is_instance
from .._wording import list_names

_SCALARS = bool, int, float, str, bytes, type(None), np.generic, datetime.date, range
# So far are a function's own variables, and an object's attributes, followed.
DEPTH = 3
# Of a longer table, only so many rows are marked.
MOST_ROWS = 1000


@dataclass(frozen=True)
class Captured:
    values: dict[str, Any] = field(default_factory=dict)  # copies of the plain ones
    marks: dict[str, str] = field(default_factory=dict)  # a digest of each of the others
    objects: dict[str, Any] = field(default_factory=dict)  # those others, until a pickle

    def dump(self) -> dict[str, Any]:
        return {"values": self.values, "marks": self.marks}

    def over(self, namespace: Mapping[str, Any]) -> Mapping[str, Any]:
        """The names for a prediction. It warns of any that could not be kept, and has changed."""
        found = ChainMap(self.values, self.objects, namespace)  # type: ignore[arg-type]
        changed = [n for n, mark in self.marks.items() if n in found and _mark(found[n]) != mark]
        if changed:
            warn(
                [
                    f"The formula's {list_names(changed)}, or a variable that it reads, has "
                    "changed since the fit, so these predictions are not the fitted model's. Set "
                    "it back, or make its result a column of the data."
                ]
            )
        return found


def capture(used: Mapping[str, Any]) -> Captured:
    values = {name: copy.deepcopy(value) for name, value in used.items() if _is_plain(value)}
    objects = {
        name: value
        for name, value in used.items()
        if name not in values and not isinstance(value, ModuleType)
    }
    return Captured(values, {name: _mark(value) for name, value in objects.items()}, objects)


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) in (list, tuple, set, frozenset):
        return all(map(_is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype != object or _is_plain(value.tolist())
    return isinstance(value, _SCALARS) and not type(value).__module__.startswith("pandas")


def _mark(value: Any) -> str:
    return hashlib.sha256(repr(_contents(value, DEPTH)).encode()).hexdigest()


def _contents(value: Any, depth: int) -> Any:
    """What a value holds, in a form that is the same in another process."""
    if is_instance(value, "pandas", "Series", "DataFrame", "Index"):
        value = np.asarray(value[:: len(value) // MOST_ROWS + 1].to_numpy())
    if isinstance(value, np.ndarray) and value.ndim:
        return value[:: len(value) // MOST_ROWS + 1].tolist()
    if isinstance(value, _SCALARS):
        return str(value)
    if not depth or isinstance(value, ModuleType | type):
        return None
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, FunctionType):
        value = _reads(value)
    elif isinstance(value, CodeType):
        value = [part for part in value.co_consts if part is not None]
    elif not isinstance(value, Mapping | list | tuple):
        public = getattr(value, "__dict__", {}).items()
        value = {name: part for name, part in public if not name.startswith("_")}
    parts = value.items() if isinstance(value, Mapping) else enumerate(value)
    return [(str(key), _contents(part, depth - 1)) for key, part in parts]


def _reads(function: FunctionType) -> list[Any]:
    """A function's constants and defaults, and the variables that it takes from outside."""
    code = function.__code__
    outer = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [code, function.__defaults__, *outer, *cells]
