"""How often any test of a family rejects a true null, and what the breakdown protects against."""

import warnings
from typing import Any

import numpy as np
import panel_designs
from timing import print_table

import uvlearn

LEVEL = 0.05
SAMPLES = 60  # from each of the ten panels
DRAWS = 600
EVENT_TIMES = [-4, -3, -2, 0, 1, 2, 3]
METHODS = ["each alone", "the usual band", "simultaneous"]


def findings(X: np.ndarray, y: np.ndarray, contrast: Any, **design: Any) -> list[bool]:
    """The usual band has CR1 and normal quantiles."""
    default = uvlearn.ClusterRobustOLS().fit(X, y, **design)
    usual = uvlearn.ClusterRobustOLS(cov_type="cr1", dof="normal").fit(X, y, **design)
    results = [
        default.t_test(contrast),
        usual.t_test(contrast, simultaneous=True),
        default.t_test(contrast, simultaneous=True),
    ]
    return [bool((result.pvalue < LEVEL).any()) for result in results]


def event_studies(rng: np.random.Generator) -> None:
    rows = []
    for treated in "half", "six", "three", "one", "one noisy":
        found = []
        for data in np.repeat(list(panel_designs.PANELS), SAMPLES):
            frame, outcomes = panel_designs.draw(rng, data, treated)
            unit, wave, start = frame[["unit", "wave", "start"]].to_numpy().T
            X = 1.0 * ((wave - start)[:, None] == EVENT_TIMES)
            design = {"groups": unit, "time": wave, "absorb": np.c_[unit, wave]}
            found.append(findings(X, outcomes[:, 0], None, **design))
        rows.append([treated, *np.mean(found, axis=0)])
    print_table("Event studies in real panels", ["treated of 24", *METHODS], rows)


def several_outcomes(rng: np.random.Generator) -> None:
    rows = []
    for n_clusters, n_treated, n_outcomes, correlation in (
        (8, 4, 5, 0.5),
        (40, 3, 10, 0.5),
        (40, 20, 10, 0),
    ):
        groups = np.repeat(np.arange(n_clusters), rng.integers(5, 60, n_clusters))
        X = 1.0 * (groups < n_treated)[:, None]
        found = []
        for _ in range(DRAWS):
            errors = rng.normal(size=(len(groups), n_outcomes + 1))
            errors += 0.5 * rng.normal(size=(n_clusters, n_outcomes + 1))[groups]
            y = np.sqrt(correlation) * errors[:, :1] + np.sqrt(1 - correlation) * errors[:, 1:]
            found.append(findings(X, y, 0, groups=groups))
        design = (
            f"{n_outcomes} outcomes, correlated {correlation}; {n_treated} of {n_clusters} treated"
        )
        rows.append([design, *np.mean(found, axis=0)])
    print_table("Several outcomes", ["design", *METHODS], rows)


def breakdowns(rng: np.random.Generator, draws: int = 4000) -> None:
    """One of 24 clusters is treated, and its errors are `ratio` times the others'."""
    groups, wave = np.divmod(np.arange(24 * 8), 8)
    designs = {
        "cross-section": (groups == 0, {}),
        "panel": ((groups == 0) & (wave >= 4), {"time": wave, "absorb": np.c_[groups, wave]}),
    }
    rows = []
    for name, (treated, design) in designs.items():
        for ratio in 1, 2, 4:
            walks = rng.normal(size=(24, 8, draws)).cumsum(axis=1).reshape(-1, draws)
            y = (0.5 * walks + rng.normal(size=walks.shape)) * np.where(groups, 1, ratio)[:, None]
            model = uvlearn.ClusterRobustOLS().fit(
                1.0 * treated[:, None], y, groups=groups, **design
            )
            found = model.t_test(0)
            rejected = [found.pvalue < LEVEL, found.breakdown() > ratio]
            rows.append([name, ratio, *map(np.mean, rejected)])
    print_table(
        "One noisy treated cluster", ["design", "ratio", "p < 0.05", "breakdown > ratio"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", uvlearn.InferenceWarning)
    for study in breakdowns, event_studies, several_outcomes:
        study(np.random.default_rng(0))
