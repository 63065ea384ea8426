from uvlearn._typing import Array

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
