"""The level and power of the default and its rivals, on simulated and on real designs."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import panel_designs
import panel_levels
import real_designs
import simulated_designs
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy import stats
from timing import print_table

import uvlearn

METHODS = ["default", "uv1 or panel", "uv3", "cr1", "cr2", "bootstrap"]
BOOTSTRAP_DRAWS, BOOTSTRAP_OUTCOMES = 399, 500
TOO_MANY = {"simulated": 0.08, "real": 0.09}


def run_tests(data: dict[str, Any]) -> tuple[np.ndarray, Any]:
    """(3, draws, methods): estimates, standard errors and d.f.; and the default's fitted model."""
    pooled = "uv1" if data.get("time") is None else "panel"
    default = "blend" if data.get("time") is None else "scaled_blend"
    data = {**data, "y": np.reshape(data["y"], (len(data["y"]), -1))}
    table = uvlearn.compare(**data, contrast=0, methods=[default, pooled, "uv3", "cr1", "cr2"])
    model = uvlearn.ClusterRobustOLS(cov_type=default)
    model.fit(**data | {"y": data["y"][:, :BOOTSTRAP_OUTCOMES]})
    return np.array([table.estimate, table.stderr, table.df])[:, :, 0], model


def summarise(design: dict[str, Any], runs: list[tuple[np.ndarray, Any]]) -> list[dict[str, Any]]:
    """A missing test counts as no rejection."""
    estimate, stderr, df = np.concatenate([found for found, _ in runs], axis=1)
    shift = panel_levels.EFFECT * estimate[:, 0].std()
    pvalues = [2 * stats.t.sf(np.abs(estimate + effect) / stderr, df) for effect in (0, shift)]
    columns = list(np.transpose(pvalues, (2, 0, 1)))
    options = {"value": [0, -shift], "n_draws": BOOTSTRAP_DRAWS}
    drawn = [
        m.bootstrap_test(["x0"] * 2, random_state=j, **options) for j, (_, m) in enumerate(runs)
    ]
    columns.append(np.vstack([result.pvalue for result in drawn]).T)
    borrowed = np.nanmean([model.t_test(0).borrowed for _, model in runs[:50]])
    return [
        design
        | {"method": method, "size": np.mean(null < 0.05), "power": np.mean(shifted < 0.05)}
        | {
            "no_answer": np.isnan(null).mean(),
            "borrowed": borrowed if method == "default" else np.nan,
        }
        for method, (null, shifted) in zip(METHODS, columns, strict=True)
    ]


def measure(kind: str, seed: int, design: dict[str, Any], n_draws: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uvlearn.InferenceWarning)
        if kind == "simulated":
            runs = [run_tests(simulated_designs.draw(rng, n_draws, **design))]
        else:
            runs = [run_tests(real_designs.draw(rng, **design)) for _ in range(n_draws)]
        return summarise({"kind": kind, **design}, runs)


def report(table: pd.DataFrame) -> None:
    panels = {name for name, source in real_designs.SOURCES.items() if source.time}
    family = table["data"].map(
        lambda name: "real panels" if name in panels else "real cross-sections"
    )
    rows = []
    for name, part in table.groupby(family.where(table["kind"] == "real", "simulated"), sort=False):
        by_method, limit = part.groupby("method", sort=False), TOO_MANY[part["kind"].iloc[0]]
        over = (part["size"] > limit).groupby(part["method"], sort=False).mean()
        missing = by_method["no_answer"].mean()
        rows += [
            [
                f"{len(part) // len(METHODS)} {name}",
                f"share over {limit}",
                *over.map("{:.0%}".format),
            ],
            ["", "worst", *by_method["size"].max().map("{:.2f}".format)],
            ["", "no answer", *missing.map("{:.1%}".format)],
            ["", "power", *by_method["power"].mean().map("{:.2f}".format)],
        ]
    print_table("Level and power", ["designs", "", *METHODS], rows)
    default = table[table["method"] == "default"]
    failures = default[default["size"] > default["kind"].map(TOO_MANY)].sort_values("size")
    print("\nWhere the default rejects too often\n")
    print(failures.drop(columns=["method", "power"]).round(3).to_string(index=False, na_rep=""))


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    axes = figure.subplots(2, 2, sharey=True, sharex="col", width_ratios=[3, 2])
    jitter = np.random.default_rng(0)
    for (left, right), (kind, part) in zip(axes, table.groupby("kind", sort=False), strict=True):
        for place, method in enumerate(METHODS):
            own = part[(part["method"] == method) & (part["no_answer"] < 0.5)]
            heights = place + jitter.uniform(-0.3, 0.3, len(own))
            style = {"s": 7, "alpha": 0.5, "linewidths": 0, "color": "C0" if place == 0 else "0.35"}
            left.scatter(own["size"], heights, **style)
            right.scatter(own["power"], heights, **style)
        for ax, guide in (left, 0.05), (right, 0.8):
            ax.axvline(guide, color="C3", linewidth=0.9)
            ax.spines[["top", "right"]].set_visible(False)
        left.set_title(f"{kind.capitalize()} designs", loc="left")
    left.set_xscale("function", functions=(lambda v: np.sqrt(np.abs(v)), np.square))
    left.set(xlim=(0, 1), xlabel="Rejections of a true null at 5%", ylim=(len(METHODS) - 0.5, -0.5))
    left.set_xticks(
        [0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.7, 1],
        ["0", "0.01", "0.05", "0.1", "0.2", "0.4", "0.7", "1"],
    )
    left.set_yticks(range(len(METHODS)), METHODS)
    right.set(xlim=(0, 1), xlabel="Power")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", type=int, default=2_000, help="draws of each design")
    parser.add_argument("--real", type=int, default=400, help="draws of each design")
    parser.add_argument("--out", type=Path, default=Path("docs/study"))
    parser.add_argument("--panels", type=int, default=100, help="samples of 10 outcomes each")
    options = parser.parse_args()
    designs = [("simulated", own, options.simulated) for own in simulated_designs.describe()]
    designs += [("real", own, options.real) for own in real_designs.describe()]
    jobs = (delayed(measure)(kind, seed, own, n) for seed, (kind, own, n) in enumerate(designs))
    table = pd.DataFrame([row for rows in Parallel(-1, verbose=2)(jobs) for row in rows])
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "levels.csv", index=False, float_format="%.3g")
    draw(table, options.out / "levels.png")
    report(table)

    panels = enumerate(panel_designs.describe())
    jobs = (delayed(panel_levels.measure)(seed, own, options.panels) for seed, own in panels)
    table = pd.DataFrame([row for rows in Parallel(-1, verbose=2)(jobs) for row in rows])
    table.to_csv(options.out / "panel_levels.csv", index=False, float_format="%.3g")
    panel_levels.report(table)


if __name__ == "__main__":
    main()
