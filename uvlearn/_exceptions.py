"""The package's warning and errors."""

import importlib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral
from types import FrameType, ModuleType

import numpy as np


class InferenceWarning(UserWarning):
    """A standard error or test is missing or should not be trusted; the message says why."""

    __module__ = "uvlearn"


class MissingGroupsError(ValueError, AttributeError):
    """Inference was asked of a model that was fitted without `groups`."""


class MissingColumnError(ValueError):
    """A formula or its arguments need a column that the data do not have."""


def bad_rows(template: str, count: int) -> ValueError:
    """An error about some rows. It carries its parts, so that partitions can add up counts."""
    error = ValueError(template.replace("{rows}", "1 row" if count == 1 else f"{count} rows"))
    vars(error).update(template=template, count=count)
    return error


def warn(messages: Iterable[str]) -> None:
    """Give one InferenceWarning for all the messages, at the caller's line."""
    text = "\n".join(messages)
    if not text:
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(text, InferenceWarning, stacklevel=level)


def check_option(name: str, value: object, options: Collection[str]) -> None:
    """Raise unless `value` is one of the options."""
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, or with "
            f'`pip install ".[{extra}]"` in a clone of uvlearn.'
        ) from error


def check_draws(n_draws: object) -> None:
    if isinstance(n_draws, bool) or not isinstance(n_draws, Integral) or n_draws < 1:
        raise ValueError(f"n_draws must be a positive integer; got {n_draws!r}.")
