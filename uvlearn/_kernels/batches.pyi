from uvlearn._typing import Array

class Batches:
    count: int
    n_waves: int
    n_slopes: int
    clusters: Array
    mass: Array
    sizes: Array
    slopes: Array

def cut_runs(
    order: Array, blocks: Array, start: Array, listed: Array, n_codes: int, most: int
) -> list[int]: ...
