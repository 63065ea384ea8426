"""The part of the level study that has weights, event studies, joint tests and staggered laws."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import panel_designs
from scipy import stats
from timing import print_table

import uvlearn

METHODS = ["scaled_blend", "blend", "cr1", "cr2"]
KEYS = ["test", "regressor", "weights"]
# An effect of this many true standard errors has power 0.80 where the variance is known.
EFFECT = 2.8016
TOO_MANY = 0.09


def measure(seed: int, design: dict[str, Any], n_samples: int) -> list[dict[str, Any]]:
    """A missing test counts as no rejection."""
    rng = np.random.default_rng(seed)
    samples = [
        panel_designs.draw(rng, design["data"], design["regressor"]) for _ in range(n_samples)
    ]
    rows = []
    for method in METHODS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", uvlearn.InferenceWarning)
            results = [
                panel_designs.run_test(sample, design["test"], design["weights"], method)
                for sample in samples
            ]
        pvalue = np.ravel([result.pvalue for result in results])
        found = {"size": np.mean(pvalue < 0.05), "no_answer": np.isnan(pvalue).mean()}
        if "leads" not in design["test"]:
            parts = [[result.estimate, result.stderr, result.df] for result in results]
            estimate, stderr, df = np.swapaxes(parts, 0, 1).reshape(3, -1)
            shifted = np.abs(estimate + EFFECT * estimate.std()) / stderr
            found["power"] = np.mean(2 * stats.t.sf(shifted, df) < 0.05)
        rows.append(design | {"method": method} | found)
    return rows


def report(table: pd.DataFrame) -> None:
    def cell(part: pd.DataFrame) -> str:
        missing = part["no_answer"].mean()
        if missing > 0.99:
            return "no answer"
        power = "" if part["power"].isna().all() else f", {part['power'].mean():.2f}"
        return f"{part['size'].mean():.3f}{power}" + f" ({missing:.0%} missing)" * int(
            missing > 0.01
        )

    rows = []
    for key, part in table.groupby(KEYS, sort=False):
        own = [part[part["method"] == method] for method in METHODS]
        failures = f"{(own[0]['size'] > TOO_MANY).sum()}, {own[0]['size'].max():.2f}"
        rows.append([*key, cell(own[0]), failures, *map(cell, own[1:])])
    header = [*KEYS, METHODS[0], f"panels over {TOO_MANY}, worst", *METHODS[1:]]
    print_table("Level and power in real panels", header, rows)
    default = table[table["method"] == METHODS[0]]
    print("\nWhere the default rejects too often\n")
    print(default[default["size"] > TOO_MANY][["data", *KEYS, "size"]].to_string(index=False))
