from uvlearn._typing import Array

class OneWave:
    def __init__(
        self,
        offsets: Array,
        values: Array,
        free_rows: Array,
        mass: Array,
        between: Array,
        omega: Array,
    ) -> None: ...
    def add_sums(self, start: int, stop: int, sums: Array, psi: Array, scores: Array) -> None: ...
    def remainders(self, sums: Array) -> Array: ...
    def add_traces(
        self, start: int, stop: int, contrasts: Array, theta: Array, sums: Array, totals: Array
    ) -> None: ...
    def finish_traces(
        self, theta: Array, pooled: Array, sums: Array, pairs: bool, totals: Array
    ) -> None: ...
