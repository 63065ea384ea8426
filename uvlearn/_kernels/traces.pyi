from typing import Any

from uvlearn._typing import Array

class Traces:
    totals: memoryview
    def __init__(self, eigenrows: Any, sums: Array, between: Array, count: int) -> None: ...
    def add_sandwich(
        self, start: int, stop: int, adjustment: Array, left: Array, right: Array
    ) -> None: ...
    def add_unrestricted(
        self,
        start: int,
        stop: int,
        solution: Array,
        margin: float,
        saturated: float,
        border_start: Array,
        border: Array,
        border_values: Array,
    ) -> None: ...
    def add_effects(
        self,
        start: int,
        stop: int,
        offsets: Array,
        rows: Array,
        mass: Array,
        within_rows: Array,
        weights: Array,
    ) -> None: ...
