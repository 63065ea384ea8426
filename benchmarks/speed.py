"""Time a fit with every standard error and d.f., beside X'X and other packages."""

import argparse
from typing import Any

import numpy as np
from peers import R_PACKAGES, has_r_package, python_peers, r_peer
from sklearn.linear_model import LinearRegression
from timing import SHAPES, best_seconds, fit_and_test, make_data, peak_megabytes, print_table

COV_TYPES = ["auto", "uv1", "uv2", "uv3", "cr2", "cr1"]


def measure(shape: str, r_packages: list[str]) -> tuple[dict[str, Any], ...]:
    """Milliseconds, megabytes and ratios. Fails unless the packages agree."""
    data = make_data(*SHAPES[shape])
    X, peers = data["X"], python_peers(**data)
    ours = {f"uvlearn {name}": fit_and_test(data, cov_type=name) for name in COV_TYPES}
    tasks = {
        "X.T @ X": lambda: X.T @ X,
        **ours,
        "LinearRegression": lambda: LinearRegression().fit(X, data["y"]),
        **peers,
    }
    cr1, cr2 = ours["uvlearn cr1"](), ours["uvlearn cr2"]()
    np.testing.assert_allclose(tasks["LinearRegression"]().coef_, cr1.estimate[:-1], rtol=1e-7)
    for name, task in peers.items():
        np.testing.assert_allclose(task(), cr1.stderr[:-1], rtol=1e-7, err_msg=name)

    times: dict[str, Any] = {name: 1e3 * value for name, value in best_seconds(tasks).items()}
    memory = {"X itself": X.nbytes / 1e6} | {name: peak_megabytes(t) for name, t in tasks.items()}
    for package in r_packages:
        found = times[f"{package} CR2"] = r_peer(package, **data)
        if not isinstance(found, str):
            times[f"{package} CR2"] = 1e3 * found[0]
            np.testing.assert_allclose(found[1], cr2.stderr[:-1], rtol=1e-7, err_msg=package)
    default = times["uvlearn auto"]
    ratios = {
        "fastest Python peer / default": min(times[name] for name in peers) / default,
        "statsmodels / default": times["statsmodels"] / default,
        "default / X.T @ X": default / times["X.T @ X"],
        "uv1 / X.T @ X": times["uvlearn uv1"] / times["X.T @ X"],
    }
    for name in "uv2", "uv3", "cr2":
        ratios[f"{name} / statsmodels"] = times[f"uvlearn {name}"] / times["statsmodels"]
    return times, ratios, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--no-r", action="store_true", help="leave out the R packages")
    options = parser.parse_args()
    r_packages = [] if options.no_r else list(filter(has_r_package, R_PACKAGES))
    results = [measure(shape, r_packages) for shape in options.shapes]
    titles = "Milliseconds", "Ratios of times", "Peak megabytes allocated"
    for title, columns in zip(titles, zip(*results, strict=True), strict=True):
        rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
        print_table(title, ["", *options.shapes], rows)


if __name__ == "__main__":
    main()
