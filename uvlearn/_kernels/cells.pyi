from uvlearn._typing import Array

def complete_clusters(
    start: int,
    stop: int,
    clusters: Array,
    offsets: Array,
    grams: Array,
    scores: Array,
    values: Array,
) -> None: ...
def cluster_products(offsets: Array, left: Array, right: Array) -> Array: ...
def cluster_squares(offsets: Array, rows: Array) -> Array: ...
def wave_sums(offsets: Array, waves: Array, n_waves: int, iota: Array, rows: Array) -> Array: ...
def rows_from_grams(
    grams: Array, matrix: Array, scale: Array, k: int, iota_scale: float
) -> tuple[Array, Array, Array, Array, Array]: ...
