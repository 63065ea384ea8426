"""How the cost changes with threads, frames, rows, clusters, outcomes and columns."""

import argparse
import signal
import time
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from threadpoolctl import threadpool_limits
from timing import SHAPES, best_seconds, fit_and_test, make_data, peak_megabytes, print_table

import uvlearn


def threads() -> None:
    data, square = make_data(*SHAPES["tall"]), np.ones((1500, 1500))

    def multiply(count: int) -> None:
        with threadpool_limits(count):
            square @ square.copy()

    rows = []
    for name, tasks in {
        "default fit on tall": {str(n): fit_and_test(data, n_threads=n) for n in (1, 2)},
        "a matrix product, for scale": {"1": lambda: multiply(1), "2": lambda: multiply(2)},
    }.items():
        one, two = best_seconds(tasks, rounds=5).values()
        rows.append([name, 1e3 * one, 1e3 * two, one / two])
    print_table("Threads", ["", "one, ms", "two, ms", "ratio"], rows)


def frames() -> None:
    data = make_data(*SHAPES["tall"])
    names = np.array([f"state {code}" for code in range(50)], object)[data["groups"]]
    pandas_X, polars_X = pd.DataFrame(data["X"]).add_prefix("x"), pl.DataFrame(data["X"])
    polars_text = pl.Series(names.tolist())
    cases: dict[str, Any] = {
        "pandas, strings": (pandas_X, pd.Series(names, dtype="str"), pd.factorize),
        "pandas, objects": (pandas_X, pd.Series(names, dtype=object), pd.factorize),
        "pandas, categorical": (pandas_X, pd.Series(names, dtype="category"), pd.factorize),
        "polars, strings": (polars_X, polars_text, lambda s: s.cast(pl.Categorical)),
        "polars, categorical": (polars_X, polars_text.cast(pl.Categorical), pl.Series.to_physical),
    }
    rows = []
    for name, (X, labels, factorise) in cases.items():
        tasks = {
            "frame": fit_and_test({"X": X, "y": data["y"], "groups": labels}),
            "arrays": fit_and_test(data),
            "convert": lambda X=X, labels=labels, f=factorise: (X.to_numpy(), f(labels)),
        }
        frame, arrays, convert = (1e3 * value for value in best_seconds(tasks).values())
        rows.append([name, frame, arrays, convert, frame / (arrays + convert)])
    header = ["", "frame, ms", "arrays, ms", "convert and factorise, ms", "frame / their sum"]
    print_table("Frames on tall", header, rows)


def panel_data(n_units: int, n_waves: int, n_columns: int) -> dict[str, Any]:
    data = make_data(n_units * n_waves, n_columns, 50)
    units, waves = np.divmod(np.random.default_rng(0).permutation(n_units * n_waves), n_waves)
    return data | {"groups": units, "time": waves}


def growth() -> None:
    sizes = (200_000, 500), (2_000_000, 500), (2_000_000, 5_000)
    clustered = [make_data(rows, 5, clusters) for rows, clusters in sizes]
    thin = [panel_data(units, 10, 5) for units in (10_000, 100_000)]
    rows = []
    for name in "blend", "uv1", "uv2", "uv3", "panel", "cr1", "cr2", "hc2":
        row: list[Any] = [name]
        for pair in clustered[:2], clustered[1:], thin:
            if name == "panel" and pair is not thin:
                row += ["", ""]
                continue
            small, large = (fit_and_test(data, cov_type=name) for data in pair)
            seconds = best_seconds({"small": small, "large": large}, rounds=4)
            row += [
                seconds["large"] / seconds["small"],
                peak_megabytes(large) / peak_megabytes(small),
            ]
        rows.append(row)
    header = [
        f"{what}: {cost}" for what in ("rows", "clusters", "both") for cost in ("time", "memory")
    ]
    print_table("Growth at ten times the size", ["", *header], rows)


def outcomes() -> None:
    data = make_data(*SHAPES["wide"])
    many = data | {"y": data["y"][:, None] + np.random.default_rng(1).normal(size=(100_000, 100))}
    rows = []
    for name in "blend", "uv1", "uv3", "cr2":
        tasks = {"1": fit_and_test(data, cov_type=name), "100": fit_and_test(many, cov_type=name)}
        one, hundred = best_seconds(tasks, rounds=2).values()
        rows.append([name, 1e3 * one, 1e3 * hundred, hundred / one])
    print_table("Outcomes on wide", ["", "one, ms", "100, ms", "ratio"], rows)


def longest_deafness(task: Any) -> tuple[float, float]:
    """The task's seconds, and the longest that a signal such as Ctrl-C had to wait."""
    heard = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    task()
    signal.setitimer(signal.ITIMER_REAL, 0)
    heard.append(time.perf_counter())
    return heard[-1] - heard[0], float(np.diff(heard).max())


def large() -> None:
    rng = np.random.default_rng(0)
    crossed = make_data(1_000_000, 5, 20_000)
    year = rng.integers(30, size=1_000_000)
    y = crossed["y"] + 0.5 * rng.standard_normal(30)[year]
    structure = {"noise": range(len(y)), "firm": crossed["groups"], "year": year}
    units = panel_data(100_000, 10, 10)
    units["absorb"] = units["groups"]
    long = panel_data(500, 100, 10)
    levels = make_data(20_000, 2, 50) | {"absorb": rng.integers(2_000, size=20_000)}
    endless = panel_data(50, 400, 1)
    endless["absorb"] = np.c_[endless["groups"], endless["time"]]
    dummies = make_data(10_000, 1, 50)
    dummies |= {"X": np.eye(501)[rng.integers(501, size=10_000), 1:], "absorb": dummies["groups"]}
    thin = make_data(100_000, 61, 20_000)
    thin |= {"X": thin["X"][:, 1:], "absorb": thin["groups"]}
    tasks = {
        "uv3, 50,000 x 150, 50 clusters": fit_and_test(make_data(50_000, 150, 50), cov_type="uv3"),
        "uv2, the same": fit_and_test(make_data(50_000, 150, 50), cov_type="uv2"),
        "cr2, the same": fit_and_test(make_data(50_000, 150, 50), cov_type="cr2"),
        "default, the same": fit_and_test(make_data(50_000, 150, 50)),
        "default, 10,000 x 500 dummies, 50 absorbed clusters": fit_and_test(dummies),
        "default, 100,000 x 60, 20,000 absorbed clusters": fit_and_test(thin),
        "default, 500 units x 100 waves, 10 columns": fit_and_test(long),
        "panel, the same": fit_and_test(long, cov_type="panel"),
        "default, 50 units x 400 waves, both effects": fit_and_test(endless),
        "default, 100,000 absorbed units x 10 waves, 10 columns": fit_and_test(units),
        "panel, the same units": fit_and_test(units, cov_type="panel"),
        "cr2, the same units": fit_and_test(units, cov_type="cr2"),
        "default, 20,000 x 2, 2,000 levels that cross the clusters": fit_and_test(levels),
        "cr1, the same levels": fit_and_test(levels, cov_type="cr1"),
        "crossed effects, 1,000,000 x 5, 20,000 firms, 30 years": lambda: print(
            uvlearn.unbiased_covariance(crossed["X"], y, structure)
        ),
    }
    rows = [[name, *longest_deafness(task)] for name, task in tasks.items()]
    print_table("Large problems", ["", "seconds", "longest wait for Ctrl-C"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (threads, frames, growth, outcomes, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
