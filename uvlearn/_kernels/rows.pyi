from uvlearn._typing import Array

class Reader:
    def __init__(
        self,
        X: Array,
        Y: Array,
        weights: Array | None,
        clusters: Array,
        levels: Array | None,
        center: Array,
        refine: Array | None,
    ) -> None: ...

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
    def add(self, start: int, stop: int) -> None: ...
    def totals(self) -> list[Array]: ...
    def fitted_rows(self) -> Array: ...

def sample_medians(
    X: Array, Y: Array, rows: Array, smallest: float, largest: float, medians: Array
) -> bool: ...
def add_level_means(reader: Reader, start: int, stop: int, means: Array, owner: Array) -> None: ...
def add_gram(
    reader: Reader, start: int, stop: int, gram: Array, squares: Array, sums: Array, counts: Array
) -> None: ...
def project_rows(
    reader: Reader,
    basis: Array,
    scale: Array,
    rank: int,
    iota_scale: float,
    index: Array,
    out: Array,
) -> None: ...
