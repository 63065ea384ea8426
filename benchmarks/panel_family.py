"""A seeded random family of ordinary panels, each with our analysis and a peer's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
from peers import LEAN
from timing import Task

import uvlearn

MOST_ROWS = 400_000
# The peer holds several copies of a matrix of rows x cells.
MOST_PEER_VALUES = 100_000_000
EVENT_PERIODS = 20


@dataclass(frozen=True)
class Design:
    kind: str  # "law", "event" or "did"
    n_units: int
    n_waves: int
    n_cohorts: int = 1
    gaps: str = "none"  # or "random", or "late" for late entry
    weights: str = "none"  # or "fixed", or "varying"
    n_controls: int = 0
    groups: str = "unit"  # or "state"
    effects: str = "year"  # or "region^year"
    seed: int = 0

    def __str__(self) -> str:
        kind = f"did, {self.n_cohorts} cohorts" if self.kind == "did" else self.kind
        return (
            f"{kind}, {self.n_units:,} x {self.n_waves}, gaps {self.gaps}, weights {self.weights}, "
            f"{self.n_controls} controls, by {self.groups}, {self.effects}"
        )


def draw_designs(count: int, seed: int) -> list[Design]:
    """The kinds take turns. Units and waves are uniform in their logarithms."""
    rng = np.random.default_rng(seed)
    designs: list[Design] = []
    while len(designs) < count:
        kind = ("law", "event", "did")[len(designs) % 3]
        n_units, n_waves = np.exp(rng.uniform(np.log([30, 6]), np.log([20_001, 241]))).astype(int)
        n_cohorts = min(int(rng.integers(3, 21)), n_waves - 2) if kind == "did" else 1
        rows = n_units * n_waves
        if rows > MOST_ROWS or (kind == "did" and rows * n_cohorts * n_waves > MOST_PEER_VALUES):
            continue
        designs.append(
            Design(
                kind,
                int(n_units),
                int(n_waves),
                int(n_cohorts),
                gaps=str(rng.choice(["none", "random", "late"])),
                weights=str(rng.choice(["none", "fixed", "varying"])),
                n_controls=int(rng.integers(4)),
                groups=str(rng.choice(["unit", "state"])),
                effects=str(rng.choice(["year", "region^year"])),
                seed=int(rng.integers(2**31)),
            )
        )
    return designs


def make_panel(design: Design) -> pd.DataFrame:
    """Units in up to 50 states and 4 regions, with persistent errors. Half the states adopt."""
    rng = np.random.default_rng(design.seed)
    n_units, n_waves = design.n_units, design.n_waves
    n_states = min(50, n_units)
    unit, year = np.divmod(np.arange(n_units * n_waves), n_waves)
    state = np.append(np.arange(n_states), rng.integers(n_states, size=n_units - n_states))[unit]
    dates = [n_waves // 2]
    if design.kind == "did":
        dates = rng.choice(np.arange(2, n_waves), design.n_cohorts, replace=False)
    start = np.where(state % 2, np.take(dates, state // 2, mode="wrap"), np.nan)
    frame = pd.DataFrame({"unit": unit, "year": year, "state": state, "start": start})
    frame["region"] = state // 2 % 4
    frame["y"] = 0.3 * rng.normal(size=(n_units, n_waves)).cumsum(axis=1).ravel()
    frame["y"] += rng.normal(size=len(frame))
    for place in range(design.n_controls):
        frame[f"x{place}"] = rng.normal(size=len(frame))
    frame["w"] = rng.lognormal(size=n_units)[unit]
    if design.weights == "varying":
        frame["w"] *= rng.lognormal(0, 0.3, len(frame))
    seen = np.ones(len(frame), bool)
    if design.gaps == "random":
        seen = rng.random(len(frame)) < 0.9
    elif design.gaps == "late":
        entry = rng.integers(n_waves // 2, size=n_units) * (rng.random(n_units) < 0.5)
        seen = year >= entry[unit]
    # Every unit is seen just before it adopts, and one control of each region always.
    return frame[seen | (year == start - 1) | (unit < 8)].reset_index(drop=True)


def race(design: Design) -> tuple[Task, Task]:
    """Our fit with its tests, and pyfixest's CR1 for the same regression."""
    frame = make_panel(design)
    elapsed = frame["year"] - frame["start"]
    controls = [f"x{place}" for place in range(design.n_controls)]
    weights = None if design.weights == "none" else "w"
    options = {"groups": design.groups, "time": "year", "weights": weights}
    effects = f"unit + {design.effects}"
    if design.kind == "law":
        frame["law"] = 1.0 * (elapsed >= 0)
        term = "law"
    elif design.kind == "event":
        half = EVENT_PERIODS // 2
        frame["period"] = elapsed.clip(-half, half - 1).fillna(-1).astype(int)
        term = "i(period, ref=-1)"
    else:
        cell = (1000 * frame["start"] + frame["year"]).where(elapsed != -1)
        frame["cell"] = cell.fillna(0).astype(int)
        term = "i(cell, ref=0)"
    formula = f"y ~ {' + '.join([term, *controls])} | {effects}"

    def ours() -> Any:
        if design.kind == "did":
            others = f"y ~ {' + '.join(controls) or 1} | {effects}"
            model = uvlearn.did(others, frame, unit="unit", cohort="start", **options)
            return model.average(), model.average("event"), model.pretrend_test()
        model = uvlearn.ols(formula, frame, **options)
        tests = model.t_test()
        leads = [name for name in tests.names if name.startswith("period::-")]
        return tests, leads and model.wald_test(leads)

    def peer() -> Any:
        vcov = {"CRV1": design.groups}
        return pyfixest.feols(formula, frame, vcov=vcov, weights=weights, **LEAN).se()

    return ours, peer
