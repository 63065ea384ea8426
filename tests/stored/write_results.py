"""Store a result of each kind with its table. Run it once with each release: pass its format."""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import uvlearn

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
g, t = np.divmod(np.arange(60), 5)
frame = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=60), "law": 1.0 * ((g < 4) & (t > 2))})
frame["y"] = frame["x"] + frame["law"] + rng.normal(size=12)[g] + rng.normal(size=60)
X, y = frame[["law", "x"]], frame["y"]
model = uvlearn.ols("y ~ law + x", frame, groups="g")
same = 1.0 * (g[:, None] == g)
makers = {
    "t_test": model.t_test,
    "interval": lambda: model.t_test().confidence_interval(),
    "wald_test": model.wald_test,
    "summary": model.summary,
    "diagnostics": lambda: model.cluster_diagnostics("law"),
    "compare": lambda: uvlearn.compare(X, y, groups=g),
    "size_study": lambda: uvlearn.size_study(X, g, contrast="law", n_draws=50, random_state=0),
    "unbiased_covariance": lambda: uvlearn.unbiased_covariance(X, y, [np.eye(60), same]),
    "design": lambda: uvlearn.datasets.make_design(n_samples=140, random_state=0),
}
number = int(sys.argv[1])
if number >= 2:
    panel = uvlearn.ols("y ~ law + x | g + t", frame, groups="g", time="t")
    makers |= {
        "bootstrap": lambda: model.bootstrap_test("law", n_draws=199, random_state=0),
        "bootstrap with effects": lambda: panel.bootstrap_test(
            ["law", "x"], kind="wcr-b", n_draws=99
        ),
        "compare with draws": lambda: uvlearn.compare(
            X, y, groups=g, contrast="law", methods=["cr1", "bootstrap"]
        ),
        "structure_test": lambda: uvlearn.structure_test(X, y, groups=g, random_state=0),
        "table": lambda: uvlearn.regression_table([model, panel]),
    }
if number >= 4:
    makers |= {
        "simultaneous": lambda: model.t_test(simultaneous=True),
        "anderson_rubin": lambda: uvlearn.iv("y ~ 1 | x ~ law", frame, groups="g").anderson_rubin(),
    }


if number >= 5:
    design = {"treatment": "law", "groups": "g", "time": "t", "n_draws": 50}
    makers |= {
        "ratios": lambda: model.t_test().exp(),
        "power_study": lambda: uvlearn.power_study("y ~ law | g + t", frame, **design),
        "randomization": lambda: uvlearn.randomization_test("y ~ law | g + t", frame, **design),
        "balance": lambda: uvlearn.balance_table(frame, ["x"], treatment="law", groups="g"),
    }


def stored(result):
    """Pickled before its table is asked for, which may fill caches."""
    pickled = pickle.dumps(result, protocol=4)
    table = result.to_frame().to_dict("split") if hasattr(result, "to_frame") else None
    return pickled, table


cases = {name: stored(make()) for name, make in makers.items()}
with lzma.open(Path(__file__).with_name(f"results_{number}.xz"), "xb") as file:
    pickle.dump(cases, file, protocol=4)
