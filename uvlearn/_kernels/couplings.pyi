from uvlearn._typing import Array

class WaveReader:
    def __init__(self, index: object) -> None: ...
    def add_level_rows(self, weights: Array, out: Array) -> None: ...
    def add_level_forms(self, middle: Array, out: Array) -> None: ...
    def sum_columns(
        self, clusters: Array, places: Array, n_dense: int, n_sparse: int, weights: Array | None
    ) -> tuple[Array, Array, Array]: ...
    def sum_basis(
        self,
        clusters: Array,
        places: Array,
        n_columns: int,
        n_vectors: int,
        start: Array,
        vectors: Array,
        values: Array,
    ) -> tuple[Array, Array]: ...
