"""How often wald_test rejects a true joint null at the 5% level."""

import argparse
import warnings
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from timing import print_table

import uvlearn

METHODS = ["blend/fitted", "cr1/clusters", "cr2/rv0", "cr2/ik"]
METHODS += [f"uv{kind}/rv{rule}" for kind in "123" for rule in "01"] + ["panel/rv0"]
HYPOTHESES = {"2 arms": ["x0", "x1"], "2 arms and x": ["x0", "x1", "x2"]}


def simulate(method: str, balanced: bool, n_draws: int) -> list[str]:
    """The paper's SV1 design with two treatment arms, of clusters 1 to 4 and 5 to 9."""
    size = 280 if method.startswith("panel") else 2800  # a cluster's rows are its waves
    design = uvlearn.datasets.make_design(4, balanced=balanced, n_samples=size, random_state=0)
    groups = design.groups
    X = np.column_stack([design.X[:, 0], (groups >= 4) & (groups < 9), design.X[:, 1]])
    waves = np.arange(size) - np.searchsorted(groups, groups) if "panel" in method else None
    rng = np.random.default_rng(1)
    Y = rng.standard_normal((size, n_draws)) + 0.1**0.5 * rng.standard_normal((14, n_draws))[groups]
    cov_type, dof = method.split("/")
    with warnings.catch_warnings(action="ignore", category=uvlearn.InferenceWarning):
        model = uvlearn.ClusterRobustOLS(cov_type=cov_type, dof=dof)
        model.fit(X, Y, groups=groups, time=waves)
        pvalues = [model.wald_test(terms).pvalue for terms in HYPOTHESES.values()]
    return [
        f"{np.mean(p < 0.05):.3f}"
        + f" ({np.isnan(p).mean():.0%})" * bool(np.isnan(p).mean() > 0.005)
        for p in pvalues
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    n_draws = parser.parse_args().draws
    cases = product(METHODS, [True, False])
    cells = Parallel(n_jobs=-1)(delayed(simulate)(*case, n_draws) for case in cases)
    rows = [[name, *cells[2 * i], *cells[2 * i + 1]] for i, name in enumerate(METHODS)]
    header = map(", ".join, product(["balanced", "unbalanced"], HYPOTHESES))
    print_table("Rejections (and draws without an answer)", ["", *header], rows)


if __name__ == "__main__":
    main()
