"""The level of two-way clustered tests on firms over a few years."""

import argparse
import warnings
from itertools import product

import numpy as np
from timing import print_table

import uvlearn

FIRMS, YEARS, DESIGNS = 100, (5, 10, 20), 20
# Whether the effects are absorbed, and whether firms have 1 to 8 rows a year rather than one.
CASES = {
    "no effects": (False, False),
    "both effects": (True, False),
    "both, unequal firms": (True, True),
}


def rejections(years: int, absorbed: bool, unequal: bool, n_draws: int) -> dict[str, float]:
    """x and y each have firm and year effects, a firm's own trend, and common shocks."""
    rng, counts = np.random.default_rng(years), {"cr3": 0.0, "cr1": 0.0}
    for _ in range(DESIGNS):
        rows = np.ceil(8 ** rng.random(FIRMS)).astype(int) if unequal else np.ones(FIRMS, int)
        firm, year = np.divmod(np.repeat(np.arange(FIRMS * years), rows.repeat(years)), years)
        exposure, trend = rng.normal(size=FIRMS)[firm, None], np.linspace(-1, 1, years)[year, None]
        by_firm = rng.normal(size=(2, FIRMS, 1 + n_draws // DESIGNS))[:, firm]
        by_year = rng.normal(size=(2, years, by_firm.shape[2]))[:, year]
        values = by_firm[0] + by_year[0] + by_firm[1] * trend + by_year[1] * exposure
        values = rng.normal(size=values.shape) + 0.5 * values
        labels = np.c_[firm, year]
        for cov_type in counts:
            model = uvlearn.ClusterRobustOLS(cov_type=cov_type)
            model.fit(
                values[:, :1], values[:, 1:], groups=labels, absorb=labels if absorbed else None
            )
            counts[cov_type] += np.mean(model.t_test(0).pvalue < 0.05) / DESIGNS
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4_000)
    n_draws = parser.parse_args().draws
    warnings.simplefilter("ignore", uvlearn.InferenceWarning)
    found = {(c, y): rejections(y, *CASES[c], n_draws) for c, y in product(CASES, YEARS)}
    rows = [
        [case, cov_type, *(f"{found[case, years][cov_type]:.3f}" for years in YEARS)]
        for case, cov_type in product(CASES, ["cr3", "cr1"])
    ]
    print_table("Rejections of a true null at 5%", ["", "", *(f"{y} years" for y in YEARS)], rows)


if __name__ == "__main__":
    main()
