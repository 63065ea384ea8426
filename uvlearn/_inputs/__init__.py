"""From what users pass to validated blocks of rows."""

from .arrays import as_matrix, as_outcomes, feature_names
from .block import Block, Source
from .data import Data, is_lazy, read_data
from .labels import Labels, encode, locate, unite

__all__ = [
    "Block",
    "Data",
    "Labels",
    "Source",
    "as_matrix",
    "as_outcomes",
    "encode",
    "feature_names",
    "is_lazy",
    "locate",
    "read_data",
    "unite",
]
