"""Poisson and logit: the time beside pyfixest, and how often the tests are wrong."""

import argparse
import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from count_designs import PANELS, TREATED, draw_panel, draw_trial
from joblib import Parallel, delayed
from panel_levels import EFFECT
from scipy import special, stats
from timing import best_seconds, peak_megabytes, print_table

import uvlearn

METHODS = ["cr1", "cr2", "default", "sampling weights"]


def speed() -> None:
    import pyfixest
    from peers import LEAN

    rng = np.random.default_rng(0)

    def rows(count: int, n_units: int, n_waves: int) -> pd.DataFrame:
        unit, year = np.divmod(rng.permutation(count) % (n_units * n_waves), n_waves)
        frame = pd.DataFrame({"unit": unit, "year": year, "x": rng.normal(size=count)})
        frame["law"] = 1.0 * ((unit % 3 == 0) & (year >= n_waves // 2))
        index = 0.3 * frame["x"] + rng.normal(0, 0.5, n_units)[unit]
        frame["count"] = rng.poisson(np.exp(1 + index + rng.normal(0, 0.3, count)))
        return frame.assign(yes=1 * (rng.random(count) < special.expit(index)))

    shapes = {
        "Poisson, a million rows, state and year effects": rows(1_000_000, 50, 20),
        "Poisson, 3,000 counties x 20 years": rows(60_000, 3000, 20),
        "logit, 200,000 rows in 51 clusters": rows(200_000, 51, 1),
    }
    table = []
    for title, frame in shapes.items():
        formula = "count ~ law + x | unit + year"
        fit = partial(uvlearn.poisson, time="year")
        other: Any = pyfixest.fepois
        if title.startswith("logit"):
            formula = "yes ~ law + x"
            fit = partial(uvlearn.logit)
            other = partial(pyfixest.feglm, family="logit")
        frame = frame.drop(columns="count" if title.startswith("logit") else "yes")
        ours = partial(fit, formula, frame, groups="unit")
        theirs = partial(other, formula, frame, vcov={"CRV1": "unit"}, **LEAN)
        np.testing.assert_allclose(ours().coef_, theirs().coef()[["law", "x"]], atol=1e-5)
        tasks = {"ours": lambda f=ours: f().t_test(), "peer": lambda f=theirs: f().se()}
        own, peer = best_seconds(tasks, 3).values()
        memory = 1e6 * peak_megabytes(tasks["ours"]) / frame.memory_usage().sum()
        table.append([title, 1e3 * own, 1e3 * peer, peer / own, memory])
    header = ["shape", "ms", "pyfixest, ms", "pyfixest / uvlearn", "peak / frame"]
    print_table("A fit and its tests", header, table)


def run_tests(model: uvlearn.FormulaGLM, frame: pd.DataFrame) -> np.ndarray:
    """(3, methods): estimates, standard errors and d.f."""
    table = uvlearn.compare(model, frame, contrast="law", methods=["cr1", "cr2", "auto"])
    other = uvlearn.compare(model, frame, contrast="law", methods=["auto"], weight_type="sampling")
    return np.hstack([np.reshape([t.estimate, t.stderr, t.df], (3, -1)) for t in (table, other)])


def measure(seed: int, source: Any, treated: Any, draws: int) -> np.ndarray:
    """(3, methods): the level, the power and the share without an answer."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    if source in PANELS:
        design = {"formula": "y ~ law | unit + wave", "time": "wave", "exposure": "size"}
        model = uvlearn.FormulaGLM(family="poisson", groups="unit", **design)
        frames = (draw_panel(rng, source, treated) for _ in range(draws))
    else:
        family, n_clusters = source
        model = uvlearn.FormulaGLM(family=family, groups="unit", formula=f"{family} ~ law")
        count = n_clusters // 2 if treated == "half" else TREATED[treated]
        frames = (draw_trial(rng, n_clusters, count) for _ in range(draws))
    estimate, stderr, df = np.stack([run_tests(model, frame) for frame in frames], axis=1)
    shifts = np.array([0, EFFECT * np.nanstd(estimate[:, 0])])[:, None, None]
    pvalues = 2 * stats.t.sf(np.abs(estimate + shifts) / stderr, df)
    return np.vstack([np.mean(pvalues < 0.05, axis=1), np.isnan(pvalues[0]).mean(axis=0)])


def levels(draws: int) -> None:
    sources = {name: list(product([name], [8, 14])) for name in ("logit", "poisson")}
    sources["real counts"] = list(PANELS)
    rows = []
    details = []
    for (title, members), treated in product(sources.items(), TREATED):
        if treated == "one small" and title != "real counts":
            continue
        jobs = enumerate(members, 10 * len(rows))
        found = np.array(Parallel(-1)(delayed(measure)(*job, treated, draws) for job in jobs))
        cells = [
            "no answer"
            if missing.min() == 1
            else f"{size.mean():.3f} ({size.max():.2f}), {power.mean():.2f}"
            for size, power, missing in found.T
        ]
        rows.append([title, treated, *cells])
        for name, (sizes, powers, missing) in zip(members, found, strict=True):
            cells = [f"{size:.3f}, {power:.2f}" for size, power in zip(sizes, powers, strict=True)]
            details.append([name, treated, *cells, missing[2]])
    print_table("Level (its worst), and power", ["", "treated", *METHODS], rows)
    print_table("Each design", ["", "treated", *METHODS, "default's missing"], details)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "levels"])
    parser.add_argument("--draws", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    speed() if options.study == "speed" else levels(options.draws)
