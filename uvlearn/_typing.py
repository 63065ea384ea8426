"""Types that every stage uses."""

from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

Part = TypeVar("Part")


def asked_for(part: Part | None) -> Part:
    """An optional part of the moments, which the caller's needs included."""
    if part is None:
        raise RuntimeError("A method reads moments that it did not ask for.")
    return part
