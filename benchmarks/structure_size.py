"""The level and power of `structure_test`, on 2,800 rows in unequal clusters."""

import argparse
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from simulated_designs import make_groups
from timing import print_table

import uvlearn

CASES = ["normal errors", "t(5) errors", "sd from 1 to 2", "random slopes of sd 0.3"]


def rejections(clusters: int, case: str, n_draws: int) -> list[str]:
    """Of the test of the noise, and of those for a treatment of half the clusters and for x."""
    rng, groups = (
        np.random.default_rng(clusters),
        make_groups(clusters, "unequal", 2800 // clusters),
    )
    n_rows, rejected = len(groups), np.zeros(3)
    for _ in range(n_draws):
        x, treated = rng.normal(size=n_rows), rng.permutation(clusters)[groups] < clusters // 2
        noise, effects = rng.normal(size=n_rows), rng.normal(size=clusters)
        if case == "t(5) errors":
            noise, effects = (rng.standard_t(5, count) * 0.6**0.5 for count in (n_rows, clusters))
        elif case == "sd from 1 to 2":
            noise *= rng.permutation(np.linspace(1, 2, clusters))[groups]
        elif case == "random slopes of sd 0.3":
            noise += 0.3 * rng.normal(size=clusters)[groups] * x
        y = noise + 0.1**0.5 * effects[groups]
        found = uvlearn.structure_test(
            np.c_[treated, x], y, groups=groups, contrast=["x0", "x1"], random_state=rng
        )
        rejected += np.append(found.noise_pvalue, found.pvalue) < 0.05
    return [f"{share:.3f}" for share in rejected / n_draws]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400, help="a quarter of this for power")
    n_draws, cases = parser.parse_args().draws, list(product(CASES, (14, 50)))
    jobs = (
        delayed(rejections)(c, case, n_draws // (1 if "errors" in case else 4)) for case, c in cases
    )
    rows = [[*case, *found] for case, found in zip(cases, Parallel(-1)(jobs), strict=True)]
    print_table("Rejections at 5%", ["", "clusters", "noise", "treatment", "x"], rows)


if __name__ == "__main__":
    main()
