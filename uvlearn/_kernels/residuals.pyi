from uvlearn._typing import Array

from .reader import Reader

class ResidualPass:
    def __init__(
        self,
        reader: Reader,
        basis: Array,
        scale: Array,
        rank: int,
        table: Array,
        between: Array,
        iota_scale: float,
        wants_products: bool,
        slots: Array | None,
        n_slots: int,
        tolerance: float,
    ) -> None: ...
    def keep_rows(self, places: Array, kept: Array) -> None: ...
    def sum_cells(self, cells: Array, n_cells: int) -> None: ...
    def add(self, start: int, stop: int) -> None: ...
    def totals(self) -> list[Array]: ...
    def fitted_rows(self) -> Array: ...
