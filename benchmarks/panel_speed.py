"""Time the default on ordinary panels, as a multiple of a peer's CR1."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
from peers import LEAN, fixest, has_r_package
from timing import Task, best_seconds, print_table

import uvlearn

# Our task, and the tasks or seconds to compare it with.
Race = tuple[Task, dict[str, Any]]


def panel(n_units: int, n_waves: int, n_columns: int = 2, keep: float = 1) -> pd.DataFrame:
    """Units in 50 states and 50 industries, with persistent errors. `keep` leaves gaps."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(n_units * n_waves), n_waves)
    frame = pd.DataFrame(rng.normal(size=(len(unit), n_columns))).add_prefix("x")
    walks = rng.normal(size=(n_units, n_waves)).cumsum(axis=1).ravel()
    frame["y"] = frame.sum(axis=1) + 0.3 * walks + rng.normal(size=len(unit))
    frame = frame.assign(unit=unit, year=year, state=unit % 50, industry=unit // 50 % 50)
    frame["w"] = rng.lognormal(size=n_units)[unit]
    return frame[rng.random(len(frame)) < keep]


def with_effects(frame: pd.DataFrame, effects: str, in_r: bool = False, **design: Any) -> Race:
    formula = f"y ~ {' + '.join(frame.filter(regex='^x'))} | {effects}"
    groups = design["groups"]
    vcov = {"CRV1": groups if isinstance(groups, str) else "+".join(groups)}
    weights = design.get("weights")
    peers: dict[str, Any] = {
        "pyfixest": lambda: pyfixest.feols(formula, frame, vcov=vcov, weights=weights, **LEAN).se()
    }
    if in_r and has_r_package("fixest"):
        peers["fixest"] = fixest(frame, formula, groups)[0]
    return lambda: uvlearn.ols(formula, frame, **design).t_test(), peers


def staggered(frame: pd.DataFrame, groups: str = "unit", weights: str | None = None) -> Race:
    """Seven cohorts and the never treated. The peer's cells are made beforehand."""
    start = (frame["year"].max() // 3 + frame["state"] % 10).where(frame["state"] % 10 < 7)
    cell = (100 * start + frame["year"]).where(frame["year"] != start - 1).fillna(0).astype(int)
    frame = frame.assign(start=start, cell=cell)
    design = {"unit": "unit", "time": "year", "cohort": "start", "groups": groups}

    def ours() -> Any:
        model = uvlearn.did("y ~ 1", frame, **design, weights=weights)
        return model.average(), model.average("event"), model.pretrend_test()

    def peer() -> Any:
        formula = "y ~ i(cell, ref=0) | unit + year"
        return pyfixest.feols(formula, frame, vcov={"CRV1": groups}, weights=weights, **LEAN).se()

    return ours, {"pyfixest": peer}


def trends(frame: pd.DataFrame, **options: Any) -> Race:
    def fit(effects: str) -> Any:
        return uvlearn.ols(f"y ~ x0 + x1 | {effects}", frame, groups="unit", **options).t_test()

    peers: dict[str, Any] = {"no trends": partial(fit, "unit + year")}
    if options.get("cov_type") == "cr1" and has_r_package("fixest"):
        seconds, stderr = fixest(frame, "y ~ x0 + x1 | unit[year] + year", "unit")
        np.testing.assert_allclose(fit("unit[year] + year").stderr, stderr, rtol=1e-5)
        peers = {"fixest": seconds}
    return partial(fit, "unit[year] + year"), peers


BOTH = "unit + year"
BY_UNIT = {"groups": "unit", "time": "year"}
BY_STATE = {"groups": "state", "time": "year"}
SHAPES: dict[str, tuple[str, Callable[[], Race]]] = {
    "counties": (
        "3,000 counties x 20 years, county + state^year, by state",
        lambda: with_effects(panel(3000, 20), "unit + state^year", **BY_STATE),
    ),
    "days": ("100 units x 1,000 days", lambda: with_effects(panel(100, 1000), BOTH, **BY_UNIT)),
    "days-cr2": (
        "the same without `time`",
        lambda: with_effects(panel(100, 1000), BOTH, groups="unit"),
    ),
    "firms": (
        "5,000 firms x 20 years, firm + industry^year, by firm and year",
        lambda: with_effects(panel(5000, 20), "unit + industry^year", groups=["unit", "year"]),
    ),
    "did": ("`did`, 50 states x 30 years", lambda: staggered(panel(50, 30))),
    "did-counties": ("`did`, 3,000 counties x 20 years", lambda: staggered(panel(3000, 20))),
    "trends": ("county[year] + year, 3,000 x 20", lambda: trends(panel(3000, 20), time="year")),
    "trends-cr1": ("the same by `cr1`", lambda: trends(panel(3000, 20), cov_type="cr1")),
    "units": (
        "100,000 units x 10 years, 5 columns",
        lambda: with_effects(panel(100_000, 10, 5), BOTH, in_r=True, **BY_UNIT),
    ),
    "did-by-state": (
        "`did`, 3,000 counties x 20 years, by state",
        lambda: staggered(panel(3000, 20), "state"),
    ),
    "did-weights": ("`did`, 50 x 30, with weights", lambda: staggered(panel(50, 30), weights="w")),
    "did-gaps": ("`did`, 50 x 30, with gaps", lambda: staggered(panel(50, 30, keep=0.9))),
    "did-counties-weights": (
        "`did`, 3,000 x 20, with weights, by state",
        lambda: staggered(panel(3000, 20), "state", "w"),
    ),
    "did-counties-gaps": (
        "`did`, 3,000 x 20, with gaps, by county",
        lambda: staggered(panel(3000, 20, keep=0.9)),
    ),
    "did-500-weights": (
        "`did`, 500 units x 20 years, with weights",
        lambda: staggered(panel(500, 20), weights="w"),
    ),
    "states": ("50 states x 40 years", lambda: with_effects(panel(50, 40), BOTH, **BY_UNIT)),
    "countries": (
        "180 countries x 60 years, with gaps",
        lambda: with_effects(panel(180, 60, keep=0.8), BOTH, **BY_UNIT),
    ),
    "months": (
        "50 states x 240 months, with weights",
        lambda: with_effects(panel(50, 240), BOTH, weights="w", **BY_UNIT),
    ),
    "counties-weights": (
        "3,000 counties x 20 years, with weights, by state",
        lambda: with_effects(panel(3000, 20), BOTH, weights="w", **BY_STATE),
    ),
    "people": (
        "20,000 people x 12 years, with gaps and sampling weights",
        lambda: with_effects(
            panel(20_000, 12, 5, 0.7), BOTH, weights="w", weight_type="sampling", **BY_UNIT
        ),
    ),
    "firms-by-firm": (
        "5,000 firms x 20 years, firm + industry^year, by firm",
        lambda: with_effects(panel(5000, 20), "unit + industry^year", **BY_UNIT),
    ),
    "days-gaps": (
        "100 units x 1,000 days, with gaps",
        lambda: with_effects(panel(100, 1000, keep=0.9), BOTH, **BY_UNIT),
    ),
    "days-gaps-cr2": (
        "the same without `time`",
        lambda: with_effects(panel(100, 1000, keep=0.9), BOTH, groups="unit"),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    # pyfixest compiles on its first call.
    with_effects(panel(50, 5), BOTH, groups="unit")[1]["pyfixest"]()
    rows = []
    for title, prepare in map(SHAPES.__getitem__, options.shapes):
        ours, peers = prepare()
        tasks = {name: task for name, task in peers.items() if callable(task)}
        times = peers | best_seconds({"ours": ours, **tasks}, options.rounds)
        own = times.pop("ours")
        rows += [
            [title, 1e3 * own, peer, 1e3 * theirs, own / theirs] for peer, theirs in times.items()
        ]
    print_table("Ordinary panels", ["design", "ms", "beside", "ms", "multiple"], rows)


if __name__ == "__main__":
    main()
