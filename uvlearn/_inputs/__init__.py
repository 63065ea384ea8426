"""From whatever the user passes to validated blocks of rows."""

from .block import Block, Source
from .containers import is_lazy
from .data import Data, Names, read_data
from .labels import Labels, encode, locate, unite

__all__ = [
    "Block",
    "Data",
    "Labels",
    "Names",
    "Source",
    "encode",
    "is_lazy",
    "locate",
    "read_data",
    "unite",
]
