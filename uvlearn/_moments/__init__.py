"""The only stage that sees rows. It reduces them to sums in coordinates where Z'Z = I."""

from .first_read import FirstRead, first_read
from .second_read import Need, second_read
from .sums import (
    SATURATION,
    Cells,
    Design,
    Effects,
    Factors,
    Fit,
    Moments,
    Panel,
    Residuals,
    RowSums,
    Structure,
    TwoWay,
    asked_for,
)
from .sweep import Layout, read_layout

__all__ = [
    "SATURATION",
    "Cells",
    "Design",
    "Effects",
    "Factors",
    "FirstRead",
    "Fit",
    "Layout",
    "Moments",
    "Need",
    "Panel",
    "Residuals",
    "RowSums",
    "Structure",
    "TwoWay",
    "asked_for",
    "first_read",
    "read_layout",
    "second_read",
]
