from uvlearn._typing import Array

from .reader import Reader

def sample_medians(
    X: Array, Y: Array, rows: Array, smallest: float, largest: float, medians: Array
) -> bool: ...
def collect_values(X: Array, weights: Array | None, found: Array) -> None: ...
def add_level_means(
    X: Array, Y: Array, weights: Array | None, levels: Array, start: int, stop: int, means: Array
) -> None: ...
def add_gram(
    reader: Reader, start: int, stop: int, gram: Array, squares: Array, sums: Array, counts: Array
) -> None: ...
def add_cluster_grams(
    reader: Reader, start: int, stop: int, grams: Array, counts: Array
) -> None: ...
