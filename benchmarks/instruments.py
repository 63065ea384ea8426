"""Instrumental variables: the time beside pyfixest, and how often the tests are wrong."""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
import panel_designs
from timing import best_seconds, print_table

import uvlearn

METHODS = ["cr1", "cr2", "auto"]


def speed(n_rows: int = 1_000_000) -> None:
    import pyfixest
    from peers import LEAN

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 5)), columns=["x0", "x1", "z", "u", "v"])
    frame = frame.assign(state=rng.integers(50, size=n_rows), year=rng.integers(20, size=n_rows))
    frame["z"] += rng.normal(size=(50, 20))[frame["state"], frame["year"]]
    frame = frame.eval("d = 0.2 * z + x0 + u + v").eval("y = d + x1 + u")
    formula = "y ~ x0 + x1 | state + year | d ~ z"
    tasks = {
        "pyfixest": lambda: pyfixest.feols(formula, frame, vcov={"CRV1": "state"}, **LEAN).se(),
        "with time": lambda: uvlearn.iv(formula, frame, groups="state", time="year").summary(),
        "without": lambda: uvlearn.iv(formula, frame, groups="state").summary(),
    }
    times = best_seconds(tasks)
    rows = [[name, 1e3 * own, own / times["pyfixest"]] for name, own in times.items()]
    print_table("The fit and its summary", ["", "ms", "multiple"], rows)
    time_summary()


def time_summary() -> None:
    """On a weighted panel with gaps, where each value of the set needs its own scales."""
    from panel_speed import panel

    frame = panel(5000, 20, keep=0.8).eval("d = x0 + 0.5 * y")

    def fit() -> uvlearn.FormulaIV:
        options = {"groups": "unit", "time": "year", "weights": "w"}
        model = uvlearn.iv("y ~ x1 | unit + year | d ~ x0", frame, **options)
        model.t_test()
        return model

    times = best_seconds({"fit": fit, "both": lambda: fit().summary()})
    row = ["5,000 units x 20 years", 1e3 * times["fit"], times["both"] / times["fit"] - 1]
    print_table("The summary, over a fit and its tests", ["", "fit, ms", "multiple"], [row])


def draw(rng: np.random.Generator, errors: str, offered: int, strength: float) -> pd.DataFrame:
    """24 clusters. The outcome's error is correlated 0.8 with the first stage's, and β is 0.

    `strength` is the first-stage F of a known variance. Real errors are two sets of units' paths.
    """
    if errors == "simulated":
        sizes = np.round(8 * np.exp(np.linspace(0, 2, 24))).astype(int)
        unit = np.repeat(rng.permutation(24), sizes)
        frame = pd.DataFrame({"unit": unit, "z": 1.0 * (unit < offered)})
        u, v = rng.normal(size=(2, len(unit))) + 0.4 * rng.normal(size=(2, 24))[:, unit]
        centred = frame["z"] - frame["z"].mean()
        variance = centred @ centred + 0.16 * (np.bincount(unit, centred) ** 2).sum()
    else:
        name = rng.choice(list(panel_designs.PANELS))
        (frame, first), (_, second) = (panel_designs.draw(rng, name, "half") for _ in range(2))
        frame["z"] = 1.0 * ((frame["unit"] < offered) & (frame["wave"] >= panel_designs.START))
        u, v = first[:, 0], second[:, 0]
        table = frame["z"].to_numpy().reshape(24, -1)
        table = table - table.mean(axis=0)
        table -= table.mean(axis=1, keepdims=True)
        paths = np.r_[u, v].reshape(48, -1)
        variance = np.mean((paths @ table.T) ** 2, axis=0).sum()
        centred = table.ravel()
    slope = np.sqrt(strength * variance) / (centred @ centred)
    return frame.assign(y=u, d=slope * frame["z"] + 0.8 * u + 0.6 * v)


def rejections(frame: pd.DataFrame, cov_type: str) -> list[bool]:
    """By the t-test and by Anderson and Rubin's, which at zero is the reduced form's test."""
    design = {"groups": "unit", "cov_type": cov_type}
    if "wave" in frame:
        design |= {"absorb": ["unit", "wave"], "time": "wave"}
    tests = uvlearn.iv("y ~ 1 | d ~ z", frame, **design), uvlearn.ols("y ~ z", frame, **design)
    return [model.t_test(0).pvalue[0] < 0.05 for model in tests]


def levels(draws: int) -> None:
    rng = np.random.default_rng(0)
    rows = []
    for errors, offered, strength in product(["simulated", "real"], [1, 4, 12], [4, 50]):
        frames = [draw(rng, errors, offered, strength) for _ in range(draws)]
        rates = [np.mean([rejections(frame, name) for frame in frames], axis=0) for name in METHODS]
        rows.append([errors, offered, strength, *(f"{t:.3f}, {s:.3f}" for t, s in rates)])
    print_table("Rejections by t, and by the set", ["errors", "offered", "F", *METHODS], rows)


def draw_arms(rng: np.random.Generator, n_arms: int, size: int, strength: float) -> pd.DataFrame:
    """40 clusters, and an offer in each of some arms of `size`. "exogenous" is apart from y."""
    unit = np.repeat(rng.permutation(40), np.geomspace(8, 60, 40).astype(int))
    arm = np.where(unit < n_arms * size, unit // size + 1, 0)
    u, v = rng.normal(size=(2, len(unit))) + 0.4 * rng.normal(size=(2, 40))[:, unit]
    shift = rng.normal(size=n_arms + 1)[arm]
    shift -= shift.mean()
    variance = shift @ shift + 0.16 * (np.bincount(unit, shift) ** 2).sum()
    shift *= np.sqrt((strength - 1) * n_arms * variance) / (shift @ shift)
    frame = pd.DataFrame({"unit": unit, "arm": arm, "y": u})
    return frame.assign(d=shift + 0.8 * u + 0.6 * v, exogenous=shift + v)


def checks(frame: pd.DataFrame, cov_type: str) -> list[bool]:
    """Rejections by t, Anderson and Rubin's test, overidentification and endogeneity."""
    design = {"groups": "unit", "cov_type": cov_type}
    model = uvlearn.iv("y ~ 1 | d ~ C(arm)", frame, **design)
    tests = [
        model.t_test(0),
        uvlearn.ols("y ~ C(arm)", frame, **design).wald_test("C(arm)"),
        model.overidentification(),
        uvlearn.iv("y ~ 1 | exogenous ~ C(arm)", frame, **design).endogeneity(),
    ]
    return [np.all(test.pvalue < 0.05) for test in tests]


def several(draws: int) -> None:
    rng = np.random.default_rng(0)
    rows = []
    for (n_arms, size), strength in product([(2, 3), (2, 8), (10, 3)], [2, 50]):
        frames = [draw_arms(rng, n_arms, size, strength) for _ in range(draws)]
        rates = [np.mean([checks(f, name) for f in frames], axis=0) for name in ("cr1", "auto")]
        cells = [f"{usual:.3f}, {own:.3f}" for usual, own in zip(*rates, strict=True)]
        rows.append([f"{n_arms} of {size}", strength, *cells])
    header = ["arms", "F", "t-test", "Anderson and Rubin", "overidentification", "endogeneity"]
    print_table("Rejections by cr1, and by the default", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "levels", "several"])
    parser.add_argument("--draws", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    studies = {"levels": levels, "several": several}
    speed() if options.study == "speed" else studies[options.study](options.draws)
