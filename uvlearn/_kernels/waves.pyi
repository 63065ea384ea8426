from uvlearn._typing import Array

class Workspace:
    def __init__(self, couplers: list[Coupler], count: int) -> None: ...

class Weighted: ...

class Coupler:
    n: int
    n_vectors: int
    d: int
    p: int
    m: int
    n_waves: int
    def __init__(self, batch: object, joined: Array) -> None: ...
    def weigh(self, weights: Array, with_dense: bool) -> Weighted: ...
    def project(
        self,
        work: Workspace,
        start: int,
        stop: int,
        sums: Weighted,
        factor: float,
        stack: Array,
        out: Array,
    ) -> None: ...
    def spread(
        self, work: Workspace, start: int, stop: int, sums: Weighted, middles: Array, out: Array
    ) -> None: ...
    def local(
        self,
        work: Workspace,
        start: int,
        stop: int,
        weights: Array,
        rests: Array | None,
        stack: Array,
        out: Array,
    ) -> None: ...
    def add_corner(self, weights: Array, first: Array, second: Array, out: Array) -> None: ...
    def write_rests(self, work: Workspace, start: int, stop: int, out: Array) -> None: ...

def add_by_rows(stack: Array, tensor: Array, out: Array) -> None: ...
def add_mixtures(weights: Array, matrices: Array, out: Array) -> None: ...
