from uvlearn._typing import Array

def factor_clusters(
    start: int,
    stop: int,
    bounds: Array,
    values: Array,
    k: int,
    offsets: Array,
    out: Array,
    leverage: Array,
    largest: int,
) -> None: ...
