"""From whatever the user passes to validated blocks of rows."""

from .block import Block
from .containers import is_lazy
from .data import Data, Names, read_data
from .labels import encode, locate, unite

__all__ = ["Block", "Data", "Names", "encode", "is_lazy", "locate", "read_data", "unite"]
