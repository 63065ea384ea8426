from uvlearn._typing import Array

class Multiplier:
    rank: int
    n_tiles: int
    def __init__(
        self,
        m: int,
        widest: int,
        partners: Array,
        linked: Array | None,
        diagonal: Array | None = None,
        left: Array | None = None,
        right: Array | None = None,
    ) -> None: ...
    def around(self, start: int, stop: int, totals: Array, out: Array) -> None: ...
    def square_traces(
        self, start: int, stop: int, totals: Array, middle: Array | None, out: Array
    ) -> None: ...
