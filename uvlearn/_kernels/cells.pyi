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
