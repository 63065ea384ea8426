from uvlearn._typing import Array

class Merger:
    most_vectors: int
    offsets: Array
    sources: Array
    values: Array
    basis: Array
    def __init__(
        self, compressed: object, cells: object, levels: object, entries: Array
    ) -> None: ...
    def merge(self, start: int, stop: int) -> None: ...
