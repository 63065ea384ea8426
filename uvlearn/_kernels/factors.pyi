from uvlearn._typing import Array

def transform_sums(table: Array, basis: Array, rank: int) -> Array: ...
def describe_clusters(table: Array, mass: Array, between: Array) -> tuple[Array, Array, Array]: ...
def factor_clusters(
    start: int,
    stop: int,
    offsets: Array,
    slots: Array,
    grams: Array,
    scores: Array,
    sums: Array,
    thin: Array,
    thin_order: Array,
    thin_start: Array,
    out: Array,
    leverage: Array,
) -> None: ...
