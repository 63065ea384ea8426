"""Data, clocks and tables for the speed benchmarks."""

import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from uvlearn import ClusterRobustOLS

Task = Callable[[], Any]

# rows, columns, clusters
SHAPES = {
    "paper": (2_800, 2, 14),
    "survey": (65_000, 4, 51),
    "tall": (2_000_000, 10, 50),
    "many": (1_000_000, 10, 100_000),
    "wide": (100_000, 50, 50),
}


def make_data(n_rows: int, n_columns: int, n_clusters: int) -> dict[str, Any]:
    """Unbalanced clusters in shuffled order. The first column is a cluster-level treatment."""
    rng = np.random.default_rng(0)
    shares = np.exp(2 * rng.permutation(n_clusters) / n_clusters)
    extra = rng.choice(n_clusters, n_rows - n_clusters, p=shares / shares.sum())
    groups = rng.permutation(np.append(np.arange(n_clusters), extra))
    X = rng.standard_normal((n_rows, n_columns))
    X[:, 0] = groups < n_clusters // 3
    y = X @ rng.normal(size=n_columns) + rng.standard_normal(n_rows)
    return {"X": X, "y": y + 0.3 * rng.standard_normal(n_clusters)[groups], "groups": groups}


def fit_and_test(data: Mapping[str, Any], **parameters: Any) -> Task:
    return lambda: ClusterRobustOLS(**parameters).fit(**data).t_test()


def best_seconds(tasks: Mapping[str, Task], rounds: int = 4) -> dict[str, float]:
    """Each task's fastest call. The tasks take turns, so that all see the same machine."""
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            time.sleep(0.2)  # BLAS threads spin for a while after the previous task
            until = time.perf_counter() + 0.3
            while (start := time.perf_counter()) < until:
                task()
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_megabytes(task: Task) -> float:
    """What Python and NumPy allocate. A library's own allocator, such as Rust's, is not seen."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return str(value)

    print(f"\n{title}\n")
    for row in header, ["---"] * len(header), *rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
