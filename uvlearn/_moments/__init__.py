"""The only stage that sees rows. It reduces them to sums in coordinates where Z'Z = I."""

from .collect import FirstRead, Need, first_read, second_read
from .sums import SATURATION, Design, Factors, Fit, Moments, Panel, Residuals, Structure

__all__ = [
    "SATURATION",
    "Design",
    "Factors",
    "FirstRead",
    "Fit",
    "Moments",
    "Need",
    "Panel",
    "Residuals",
    "Structure",
    "first_read",
    "second_read",
]
