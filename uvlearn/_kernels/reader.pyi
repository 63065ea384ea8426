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
        others: list[tuple[Array, Array, Array | None]],
        refine: Array | None,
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
