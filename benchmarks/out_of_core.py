"""Fit Parquet files several times the size of two workers' memory, and lose a worker on the way."""

import argparse
import os
import resource
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from timing import Task, print_table

from uvlearn import ClusterRobustOLS

FEATURES = [f"x{column}" for column in range(10)]
FILE_ROWS = 250_000


def write_files(folder: Path, n_bytes: float) -> int:
    """Returns the number of rows."""
    rng, count, written = np.random.default_rng(0), 0, 0
    shares, effects = np.exp(np.arange(50) / 25), 0.3 * rng.standard_normal(50)
    names = pd.array([f"state {code}" for code in range(50)], "str")
    while written < n_bytes:
        state = rng.choice(50, FILE_ROWS, p=shares / shares.sum())
        frame = pd.DataFrame(rng.random((10, FILE_ROWS)).T, columns=FEATURES)
        frame["x0"] = 1.0 * (state < 16)
        frame["y"] = frame["x1"] + effects[state] + rng.standard_normal(FILE_ROWS)
        frame["state"] = names.take(state)
        path = folder / f"part.{count}.parquet"
        frame.to_parquet(path, use_dictionary=["x0", "state"])
        count, written = count + 1, written + path.stat().st_size
    return count * FILE_ROWS


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(folder: Path, n_rows: int, client: Client) -> list[list[object]]:
    frame = dd.read_parquet(folder)

    def read_and_sum() -> None:
        frame.map_partitions(lambda part: part.sum(numeric_only=True)).sum().compute()

    def fit() -> object:
        return ClusterRobustOLS().fit(frame[FEATURES], frame["y"], groups=frame["state"]).t_test()

    def clock(task: Task) -> tuple[Any, float]:
        started = time.perf_counter()
        return task(), time.perf_counter() - started

    read_and_sum()  # imports on the workers, and the file cache
    (_, reading), (expected, fitting) = clock(read_and_sum), clock(fit)
    peak = max(client.run(peak_memory).values())

    victim = min(client.run(os.getpid).values())
    threading.Timer(fitting / 4, os.kill, [victim, signal.SIGKILL]).start()
    found, recovering = clock(fit)
    assert victim not in client.run(os.getpid).values()
    for name in "estimate", "stderr", "df":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    return [
        ["rows", f"{n_rows:,}"],
        ["Parquet, GB", sum(path.stat().st_size for path in folder.iterdir()) / 1e9],
        ["reading and summing once, s", reading],
        ["fit with all tests, s", fitting],
        ["their ratio", fitting / reading],
        ["million rows per second", n_rows / fitting / 1e6],
        ["peak memory of a worker, MB", peak / 1e6],
        ["fit with a worker killed (the same answer, bit for bit), s", recovering],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker-gb", type=float, default=1.0, help="each worker's memory limit")
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="where to write the files")
    options = parser.parse_args()
    limit = int(options.worker_gb * 1e9)
    n_bytes, free = 4 * 2 * limit, shutil.disk_usage(options.folder).free
    if free < 1.2 * n_bytes:
        raise SystemExit(
            f"This needs {1.2 * n_bytes / 1e9:.1f} GB of disk; {free / 1e9:.1f} is free."
        )
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        n_rows = write_files(Path(folder), n_bytes)
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit=limit, host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        )  # fmt: skip
        with cluster, Client(cluster) as client:
            rows = measure(Path(folder), n_rows, client)
    print_table(f"Two workers of {options.worker_gb:g} GB", ["", ""], rows)


if __name__ == "__main__":
    main()
