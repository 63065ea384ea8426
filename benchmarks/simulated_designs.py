"""Simulated designs in which the first coefficient is zero."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

CLUSTERS = (8, 14, 25, 50)
# The largest cluster has about exp(spread) times the rows of the smallest.
SPREADS = {"equal": 0, "unequal": 2, "very unequal": 4.5}
MEAN_ROWS = 40
TREATMENT_ERRORS = ("independent", "random effects", "noisier", "quieter", "falling", "SV2")
REGRESSOR_ERRORS = ("random effects", "random slopes", "heteroskedastic")


def describe() -> Iterator[dict[str, Any]]:
    for clusters, sizes in product(CLUSTERS, SPREADS):
        ends = ["small"] if sizes == "equal" else ["small", "large"]
        for count, end, errors in product(
            sorted({1, 2, 3, 5, clusters // 2}), ends, TREATMENT_ERRORS
        ):
            regressor = f"{count} treated" if sizes == "equal" else f"{count} {end} treated"
            yield {"clusters": clusters, "sizes": sizes, "regressor": regressor, "errors": errors}
        for regressor, errors in product(["within", "between", "skewed"], REGRESSOR_ERRORS):
            yield {"clusters": clusters, "sizes": sizes, "regressor": regressor, "errors": errors}


def make_groups(clusters: int, sizes: str, mean_rows: int = MEAN_ROWS) -> np.ndarray:
    shares = np.exp(SPREADS[sizes] * np.arange(clusters) / (clusters - 1))
    rows = np.maximum(2, np.round(mean_rows * clusters * shares / shares.sum())).astype(int)
    return np.repeat(np.arange(clusters), rows)


def draw(
    rng: np.random.Generator, n_draws: int, clusters: int, sizes: str, regressor: str, errors: str
) -> dict[str, Any]:
    """The arguments of a fit, with a draw of the errors in each column of y."""
    groups = make_groups(clusters, sizes)
    n_rows, rows = len(groups), np.bincount(groups)[groups]
    own, shared = rng.normal(size=n_rows), rng.normal(size=clusters)[groups]
    if "treated" in regressor:
        count = int(regressor.split()[0])
        x = 1.0 * (groups >= clusters - count if "large" in regressor else groups < count)
    else:
        x = {"within": own, "between": shared, "skewed": np.exp(0.8 * (own + shared))}[regressor]
    noise, effect = np.ones(n_rows), np.full(n_rows, 0.1**0.5)
    if errors == "independent":
        effect *= 0
    elif errors in ("noisier", "quieter"):
        noise = np.where(x > 0, 2 if errors == "noisier" else 0.5, 1)
        effect *= noise
    elif errors == "falling":
        effect *= np.sqrt(MEAN_ROWS / rows)
    elif errors == "SV2":
        noise = np.sqrt(2 ** (1 - groups / (clusters - 1)))
        effect *= noise
    elif errors == "heteroskedastic":
        noise = np.sqrt(1 + ((x - x.mean()) / x.std()) ** 2 / 2)
    y = noise[:, None] * rng.normal(size=(n_rows, n_draws))
    y += effect[:, None] * rng.normal(size=(clusters, n_draws))[groups]
    if errors == "random slopes":
        y += 0.3 * (x / x.std())[:, None] * rng.normal(size=(clusters, n_draws))[groups]
    return {"X": np.column_stack([x, rng.normal(size=n_rows)]), "y": y, "groups": groups}
