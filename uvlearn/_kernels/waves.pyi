from uvlearn._kernels.batches import Batches
from uvlearn._kernels.rests import Rests
from uvlearn._typing import Array

class Weighted:
    def __init__(self, batches: Batches, weights: Array, with_dense: bool) -> None: ...

class Local:
    def __init__(self, weights: Array, tensor: Array, rests: Array | None) -> None: ...

class Mapper:
    def __init__(self, rests: Rests, count: int) -> None: ...
    def project(
        self,
        start: int,
        stop: int,
        matrices: Array,
        sums: Weighted,
        factor: float,
        out: Array,
        local: Local | None = None,
        local_out: Array | None = None,
    ) -> None: ...
    def spread(self, start: int, stop: int, middles: Array, sums: Weighted, out: Array) -> None: ...
