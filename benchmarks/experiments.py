"""Reassigned treatments: the time beside a loop of fits, and how well the past tells the power."""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import panel_designs
from joblib import Parallel, delayed
from scipy import stats
from timing import best_seconds, print_table

import uvlearn

FORMULA = "y ~ law | unit + wave"
DESIGN = {"groups": "unit", "time": "wave"}
TIMED_DRAWS = 500
LOOPED_DRAWS = 20


def loop(formula: str, frame: pd.DataFrame, design: dict[str, str]) -> None:
    rng = np.random.default_rng(0)
    for _ in range(LOOPED_DRAWS):
        chosen = rng.permutation(frame["unit"].max() + 1)[frame["unit"]] < 10
        drawn = frame.assign(law=1 * (chosen & frame["after"]))
        uvlearn.ols(formula, drawn, **design).t_test("law")


def speed() -> None:
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"unit": rng.integers(51, size=65_000), "after": True})
    unit, wave = np.divmod(np.arange(40 * 20), 20)
    panel = pd.DataFrame({"unit": unit, "wave": wave, "after": wave >= 10})
    panel = panel[(rng.random(len(panel)) < 0.9) | (wave == 9) | (wave == 10)]
    shapes = {
        "65,000 rows in 51 clusters, a control": ("y ~ law + x", survey, {"groups": "unit"}),
        "40 x 20 with gaps, a control": ("y ~ law + x | unit + wave", panel, DESIGN),
    }
    rows = []
    for title, (formula, frame, design) in shapes.items():
        x, y = rng.normal(size=(2, len(frame)))
        frame = frame.assign(x=x, y=y, law=1 * ((frame["unit"] < 10) & frame["after"]))
        options = {"treatment": "law", "n_draws": TIMED_DRAWS, "progress": False, **design}
        tasks = {
            tool.__name__: partial(tool, formula, frame, **options)
            for tool in (uvlearn.power_study, uvlearn.randomization_test)
        }
        times = best_seconds(tasks | {"loop": partial(loop, formula, frame, design)}, 3)
        each = times.pop("loop") / LOOPED_DRAWS
        rows += [
            [title, name, 1e3 * own / TIMED_DRAWS, 1e3 * each, each * TIMED_DRAWS / own]
            for name, own in times.items()
        ]
    print_table("A draw", ["shape", "", "ms", "a fit and its test, ms", "ratio"], rows)


def later_power(seed: int, name: str, n_treated: int) -> list[float]:
    """The power in later years, of the effects that a study and the usual formula promise 0.8."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    paths = panel_designs.load(name)[0]
    n_waves = min(panel_designs.N_WAVES, paths.shape[1] // 2)
    first = rng.integers(paths.shape[1] - 2 * n_waves + 1)
    unit, wave = np.divmod(np.arange(panel_designs.N_UNITS * n_waves), n_waves)
    members = rng.permutation(len(paths))[unit]
    frame = pd.DataFrame({"unit": unit, "wave": wave})
    frame["law"] = 1 * ((unit < n_treated) & (wave >= n_waves // 2))
    before, after = (frame.assign(y=paths[members, first + wave + gap]) for gap in (0, n_waves))
    options = {"treatment": "law", "n_draws": 200, "random_state": seed, "progress": False}
    plan, outcome = (uvlearn.power_study(FORMULA, f, **options, **DESIGN) for f in (before, after))
    classical = uvlearn.ols(FORMULA, before, cov_type="classical").t_test().stderr[0]
    usual = stats.norm.ppf([0.975, 0.8]).sum() * classical
    return [outcome.power(plan.minimum_effect()), outcome.power(usual)]


def power(samples: int) -> None:
    rows = []
    for n_treated in 3, 12:
        jobs = enumerate(product(panel_designs.PANELS, range(samples)))
        found = Parallel(-1)(delayed(later_power)(j, name, n_treated) for j, (name, _) in jobs)
        quantiles = np.quantile(found, [0.5, 0.1, 0.9], axis=0).T
        rows.append([n_treated, *("{:.2f} ({:.2f} to {:.2f})".format(*q) for q in quantiles)])
    header = ["treated of 24", "power_study", "the usual formula"]
    print_table("Later power: the median, and four samples in five", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "power"])
    parser.add_argument("--samples", type=int, default=10, help="from each panel")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    speed() if options.study == "speed" else power(options.samples)
