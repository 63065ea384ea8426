"""Section 6 of Boot, Niccodemi and Wansbeek (2023): the size of eight t-tests, by simulation."""

import argparse
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from figures import METHODS, draw
from joblib import Parallel, delayed

import uvlearn

ERRORS, BALANCES = ["SV1", "SV2", "SV3"], ["balanced", "unbalanced"]
COEFFICIENTS = {"x0": "treatment", "x1": "continuous"}
BATCH = 1_000


def simulate(errors: str, balance: str, n_draws: int, treated: Any = range(1, 14)) -> pd.DataFrame:
    """Every number of treated clusters sees the same draws, which halves the work."""
    options = {"errors": errors, "balanced": balance == "balanced", "random_state": 0}
    designs = [uvlearn.datasets.make_design(count, **options) for count in treated]
    groups, sigma2, tau2 = designs[0].groups, designs[0].sigma2, designs[0].tau2
    rng = np.random.default_rng([ERRORS.index(errors), BALANCES.index(balance)])
    answered, rejected, dof = np.zeros((3, len(designs), 2, len(METHODS)))
    for done in range(0, n_draws, BATCH):
        count = min(BATCH, n_draws - done)
        Y = np.sqrt(sigma2)[:, None] * rng.standard_normal((len(groups), count))
        Y += np.sqrt(tau2)[:, None] * rng.standard_normal((14, count))[groups]
        for place, design in enumerate(designs):
            tests = uvlearn.compare(
                design.X, Y, groups=groups, contrast=list(COEFFICIENTS), methods=METHODS
            )
            answered[place] += (tests.pvalue >= 0).sum(axis=0)
            rejected[place] += (tests.pvalue < 0.05).sum(axis=0)
            dof[place] += tests.df.sum(axis=0, where=tests.pvalue >= 0)
    rows = product([errors], [balance], treated, COEFFICIENTS.values(), tests.methods)
    table = pd.DataFrame(rows, columns=["errors", "clusters", "treated", "coefficient", "method"])
    # A draw with a negative variance gives no test, and so no rejection.
    return table.assign(
        size=np.where(answered, rejected / n_draws, np.nan).ravel(),
        mean_dof=(dof / np.where(answered, answered, np.nan)).ravel(),
        no_answer=1 - answered.ravel() / n_draws,
    )


def draw_figures(table: pd.DataFrame, folder: Path) -> None:
    figures = [(errors, "size", "Size") for errors in ERRORS] + [("SV1", "mean_dof", "Mean d.f.")]
    for errors, column, title in figures:
        rows = table[(table["errors"] == errors) & (table["coefficient"] == "treatment")]
        panels = [(name.title(), rows[rows["clusters"] == name], column) for name in BALANCES]
        path = folder / f"{column}_{errors.lower()}.png"
        draw(path, f"{title} of the test of the treatment under {errors}", panels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200_000)
    parser.add_argument("--out", type=Path, default=Path("docs/study"))
    options = parser.parse_args()
    started = time.monotonic()
    jobs = (delayed(simulate)(*case, options.draws) for case in product(ERRORS, BALANCES))
    table = pd.concat(Parallel(n_jobs=-1, verbose=10)(jobs))
    options.out.mkdir(parents=True, exist_ok=True)
    table.dropna().to_csv(options.out / "simulation.csv", index=False, float_format="%.4g")
    draw_figures(table, options.out)
    print(f"Wrote {options.out} in {(time.monotonic() - started) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
