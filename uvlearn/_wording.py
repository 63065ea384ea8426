"""Lists of names in messages."""

from collections.abc import Iterable
from typing import Any


def list_names(names: list[Any], limit: int = 12) -> str:
    shown = ", ".join(map(repr, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def list_options(options: Iterable[str]) -> str:
    """As they are typed."""
    return ", ".join(f'"{option}"' for option in options)
