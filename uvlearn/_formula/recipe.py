"""What a fitted model keeps of its formula, to code new rows as it coded its own."""

from dataclasses import dataclass, field
from typing import Any

from .captured import Captured
from .matrices import Part


@dataclass(frozen=True)
class Recipe:
    """It is stored as a dict of its fields. Those with a default are not in every stored model."""

    formula: str
    available: list[str]  # the columns that a dot stands for
    transforms: dict[str, Any]  # the state of each, by its text
    constants: list[str]  # the caller's variables that have no value for each row
    effects: list[list[str]]  # the columns of those that `predict` reads from a frame
    panel: dict[str, Any] | None  # what the lags follow
    columns: list[str]
    parts: list[list[Part]]  # of each column's name
    levels: dict[str, list[Any]]
    events: dict[str, dict[str, Any]]  # what a plot needs of each i() term
    leading: list[int] = field(default_factory=list)  # the columns that are moved to the front
    captured: Captured = field(default_factory=Captured)
    batch_terms: list[str] = field(default_factory=list)  # those that depend on other rows
    coded_outcome: bool = False  # whether the left side names a column of another formula

    def dump(self) -> dict[str, Any]:
        return vars(self) | {"captured": self.captured.dump()}

    @classmethod
    def load(cls, state: dict[str, Any]) -> "Recipe":
        fields = dict(state)
        fields["captured"] = Captured(**state.get("captured", {}))
        return cls(**fields)
