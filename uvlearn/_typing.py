"""Types that every stage uses."""

from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

Part = TypeVar("Part")

# The options of the public functions.
CovType: TypeAlias = Literal[
    "auto", "blend", "scaled_blend", "uv1", "uv2", "uv3", "panel", "cr0", "cr1", "cr2", "cr3",
    "hc0", "hc1", "hc2", "hc3", "classical", "plugin1", "plugin2", "plugin_panel",
]  # fmt: skip
Dof: TypeAlias = Literal["auto", "fitted", "rv0", "rv1", "ik", "clusters", "residual", "normal"]
WeightType: TypeAlias = Literal["precision", "sampling", "frequency"]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]


def asked_for(part: Part | None) -> Part:
    """An optional part of the moments, which the caller's needs included."""
    if part is None:
        raise RuntimeError("A method reads moments that it did not ask for.")
    return part
