"""Time fits with fixed effects, very wide fits and the bootstrap, beside other packages."""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from peers import LEAN, fixest, has_r_package
from timing import Task, best_seconds, make_data, print_table
from wildboottest.wildboottest import wildboottest

import uvlearn

Rows = list[list[Any]]


def frame_with(n_columns: int, **labels: np.ndarray) -> pd.DataFrame:
    """Regressors and an outcome that all have effects of the labels."""
    rng, n_rows = np.random.default_rng(0), len(next(iter(labels.values())))
    values = rng.normal(size=(n_rows, n_columns + 1))
    for codes in labels.values():
        values += 0.5 * rng.normal(size=(codes.max() + 1, n_columns + 1))[codes]
    frame = pd.DataFrame(values[:, 1:]).add_prefix("x")
    return frame.assign(y=values.sum(axis=1), **labels)


def beside_fixest(
    frame: pd.DataFrame, effects: str, groups: str, ours: dict[str, Any], test: Any = None
) -> Rows:
    formula = f"y ~ {' + '.join(frame.filter(regex='^x'))} | {effects}"

    def fit(**options: Any) -> Any:
        return uvlearn.ols(formula, frame, groups=groups, **options).t_test(test)

    def peer() -> Any:
        options = (
            {"fixef_rm": "none", "demeaner": pyfixest.LsmrDemeaner()} if "firm" in effects else {}
        )
        return pyfixest.feols(formula, frame, vcov={"CRV1": groups}, **LEAN, **options).se()

    expected = fit(cov_type="cr1").stderr
    np.testing.assert_allclose(peer(), expected, rtol=1e-5)
    times = best_seconds(
        {"pyfixest": peer, **{name: partial(fit, **o) for name, o in ours.items()}}, 3
    )
    if has_r_package("fixest"):
        times["fixest"], stderr = fixest(frame, formula, groups)
        np.testing.assert_allclose(stderr, expected, rtol=1e-3)
    return [
        [name, times[name], peer, times[peer]]
        for name in ours
        for peer in times
        if "fixest" in peer
    ]


def states() -> Rows:
    rng = np.random.default_rng(0)
    frame = frame_with(5, state=rng.integers(50, size=10**6), year=rng.integers(20, size=10**6))
    ours = {"cr1": {"cov_type": "cr1"}, "default with time": {"time": "year"}}
    return beside_fixest(frame, "state + year", "state", ours)


def strata() -> Rows:
    cluster = np.arange(20_000) // 20
    frame = frame_with(0, cluster=cluster, stratum=cluster // 2).assign(x0=cluster % 2)
    return beside_fixest(frame, "stratum", "cluster", {"default": {}})


def workers() -> Rows:
    """Firms lie on a ring, and a tenth of the years bring a move to one of the nearest."""
    rng, (n_workers, n_firms, n_years) = np.random.default_rng(0), (100_000, 10_000, 10)
    moves = rng.integers(-20, 21, (n_workers, n_years)) * (rng.random((n_workers, n_years)) < 0.1)
    firm = (rng.integers(n_firms, size=(n_workers, 1)) + moves.cumsum(axis=1)) % n_firms
    frame = frame_with(2, worker=np.arange(firm.size) // n_years, firm=firm.ravel())
    return beside_fixest(frame, "worker + firm", "worker", {"default (cr1)": {}})


def beside_statsmodels(data: dict[str, Any], design: np.ndarray, name: str = "default") -> Rows:
    def peer() -> Any:
        model = sm.OLS(data["y"], design, hasconst=True)
        return model.fit(cov_type="cluster", cov_kwds={"groups": data["groups"]}).bse

    def ours() -> Any:
        return uvlearn.ClusterRobustOLS().fit(**data).t_test(0)

    times = best_seconds({"ours": ours, "peer": peer}, 3)
    return [[name, times["ours"], "statsmodels", times["peer"]]]


def waves() -> Rows:
    unit, wave = np.divmod(np.arange(7_500), 150)
    X = 1.0 * ((unit < 10) & (wave >= 75))[:, None]
    data = {"X": X, "y": frame_with(0, unit=unit, wave=wave)["y"].to_numpy(), "groups": unit}
    design = np.hstack([X, np.eye(50)[unit], np.eye(150)[wave, 1:]])
    return beside_statsmodels(data | {"time": wave, "absorb": np.c_[unit, wave]}, design)


def wide(n_rows: int, n_columns: int, n_clusters: int) -> Rows:
    data = make_data(n_rows, n_columns, n_clusters)
    rows = beside_statsmodels(data, sm.add_constant(data["X"]))
    within = data | {"X": data["X"][:, 1:], "absorb": data["groups"]}
    return rows + beside_statsmodels(within, sm.add_constant(data["X"]), "default with absorb")


def bootstrap(n_rows: int, n_clusters: int) -> Rows:
    data = make_data(n_rows, 4, n_clusters)
    X = pd.DataFrame(sm.add_constant(data["X"]), columns=["one", "x0", "x1", "x2", "x3"])
    y = data["y"] - data["X"][:, 0] * np.linalg.lstsq(X, data["y"])[0][1] * 0.9

    def peer() -> float:
        found = wildboottest(sm.OLS(y, X), 9999, data["groups"], "x0", show=False, seed=1)
        return float(found["p-value"].iloc[0])

    def ours() -> float:
        model = uvlearn.ClusterRobustOLS().fit(data["X"], y, groups=data["groups"])
        return float(model.bootstrap_test(0, kind="wcr-c", random_state=1).pvalue[0])

    np.testing.assert_allclose(ours(), peer(), atol=0.03)
    times = best_seconds({"ours": ours, "peer": peer}, 2)
    return [["fit and 9,999 draws", times["ours"], "wildboottest", times["peer"]]]


SHAPES: dict[str, tuple[str, Task]] = {
    "states": ("1,000,000 x 5, 50 states + 20 years", states),
    "strata": ("1,000 clusters of 20 rows in 500 strata", strata),
    "workers": ("100,000 workers x 10 years + 10,000 firms, 2 columns", workers),
    "waves": ("50 units x 150 waves, both effects", waves),
    "columns": ("10,000 x 500 in 50 clusters", partial(wide, 10_000, 500, 50)),
    "thin": ("100,000 x 60 in 20,000 clusters", partial(wide, 100_000, 60, 20_000)),
    "bootstrap": ("65,000 x 4 in 51 clusters", partial(bootstrap, 65_000, 51)),
    "large bootstrap": ("1,000,000 x 4 in 500 clusters", partial(bootstrap, 10**6, 500)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    warnings.simplefilter("ignore")
    rows = []
    for title, measure in map(SHAPES.__getitem__, parser.parse_args().shapes):
        for place, (name, own, peer, theirs) in enumerate(measure()):
            rows.append(["" if place else title, name, 1e3 * own, peer, 1e3 * theirs, theirs / own])
    print_table(
        "Beside other packages", ["shape", "uvlearn", "ms", "peer", "ms", "peer / uvlearn"], rows
    )


if __name__ == "__main__":
    main()
