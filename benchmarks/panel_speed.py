"""Time the default on ordinary panels, as a multiple of a peer's CR1."""

import argparse
import signal
import warnings
from collections.abc import Callable
from functools import partial
from timeit import repeat, timeit
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
from panel_family import Design, draw_designs, make_panel, race
from peers import LEAN, fixest, has_r_package
from timing import Task, best_seconds, peak_megabytes, print_table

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


def many_levels() -> pd.DataFrame:
    frame = panel(20_000, 10)
    return frame.assign(level=np.random.default_rng(1).integers(2500, size=len(frame)))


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
    "units": (
        "100,000 units x 10 years, 5 columns",
        lambda: with_effects(panel(100_000, 10, 5), BOTH, in_r=True, **BY_UNIT),
    ),
    "firms": (
        "5,000 firms x 20 years, firm + industry^year, by firm and year",
        lambda: with_effects(panel(5000, 20), "unit + industry^year", groups=["unit", "year"]),
    ),
    "levels": (
        "200,000 rows, 2,500 crossed levels, by state",
        lambda: with_effects(many_levels(), "level", groups="state"),
    ),
    "trends": ("county[year] + year, 3,000 x 20", lambda: trends(panel(3000, 20), time="year")),
    "trends-cr1": ("the same by `cr1`", lambda: trends(panel(3000, 20), cov_type="cr1")),
    "did": ("`did`, 50 states x 30 years", lambda: race_of(Design("did", 50, 30, 7))),
    "did-by-state": (
        "`did`, 3,000 x 25, 18 cohorts, by state",
        lambda: race_of(Design("did", 3000, 25, 18, groups="state")),
    ),
    "days": ("100 units x 1,000 days", lambda: with_effects(panel(100, 1000), BOTH, **BY_UNIT)),
    "days-gaps": (
        "the same with gaps",
        lambda: with_effects(panel(100, 1000, keep=0.9), BOTH, **BY_UNIT),
    ),
    "days-gaps-cr2": (
        "with gaps, and without `time`",
        lambda: with_effects(panel(100, 1000, keep=0.9), BOTH, groups="unit"),
    ),
}


def weigh_did() -> None:
    """The peak of a large `did` with all its tests, beside a frame of four columns."""
    frame = make_panel(Design("did", 100_000, 20, 17))[["unit", "year", "start", "y"]]

    def analyse() -> Any:
        model = uvlearn.did("y ~ 1", frame, unit="unit", time="year", cohort="start")
        return model.average(), model.average("event"), model.pretrend_test()

    size = frame.memory_usage().sum() / 1e6
    peak = peak_megabytes(analyse)
    row = ["`did`, 100,000 x 20, 17 cohorts", size, peak, peak / size]
    print_table("Memory", ["design", "frame, MB", "peak, MB", "multiple"], [row])


def race_of(design: Design) -> Race:
    ours, peer = race(design)
    return ours, {"pyfixest": peer}


def seconds_up_to(task: Task, limit: int) -> float:
    """A call that is stopped counts as the limit. The alarm needs a Unix."""

    def stop(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(limit)
    try:
        return timeit(task, number=1)
    except TimeoutError:
        return limit
    finally:
        signal.alarm(0)


def time_family(count: int, seed: int, limit: int) -> None:
    """A call of under half a second is the best of three."""
    rows = []
    for design in draw_designs(count, seed):
        tasks = dict(zip(("ours", "peer"), race(design), strict=True))
        times = {
            "ours": seconds_up_to(tasks["ours"], limit),
            "peer": timeit(tasks["peer"], number=1),
        }
        for name, task in tasks.items():
            if times[name] < 0.5:
                times[name] = min(times[name], *repeat(task, number=1, repeat=2))
        ratio = times["ours"] / times["peer"]
        rows.append([design.kind, design.n_waves, str(design), 1e3 * times["ours"], ratio])
    table = pd.DataFrame(rows, columns=["kind", "waves", "design", "ms", "multiple"])
    print_table("The family", list(table)[2:], [row[2:] for row in rows])
    parts = {"all": table, **dict(list(table.groupby("kind", sort=False)))}
    parts |= {"up to 40 waves": table.query("waves <= 40"), "more waves": table.query("waves > 40")}
    rows = [
        [name, len(part), *part["multiple"].agg(["median", "max"]), sum(part["ms"] == 1e3 * limit)]
        for name, part in parts.items()
    ]
    print_table("Multiples of pyfixest", ["", "designs", "median", "worst", "stopped"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="*", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--family", type=int, default=48, help="how many random designs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=int, default=20, help="seconds for a design; 0 is none")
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
    print_table("Named panels", ["design", "ms", "beside", "ms", "multiple"], rows)
    weigh_did()
    if options.family:
        time_family(options.family, options.seed, options.limit)


if __name__ == "__main__":
    main()
