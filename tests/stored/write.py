"""Store one model of each kind with its answers. Run once, when the format number rises."""

import pickle
import sys
from pathlib import Path

import pandas as pd

import uvlearn
from uvlearn._model.storage import FORMAT

sys.path.insert(0, str(Path(__file__).parents[1]))
from designs import COV_TYPES, cells, fit, make

data = make([4, 5, 3] * 4, treated=5, weighted=True)
X = pd.DataFrame(data["X"], columns=["policy", "a", "b"])
data |= {"X": X, "groups": [f"unit {code}" for code in data["groups"]]}
models = {cov_type: (fit(data, cov_type=cov_type), X) for cov_type in COV_TYPES}
frame = X.assign(y=data["y"], unit=data["groups"], wave=data["time"])
formula = "y ~ scale(a) + C(wave)"
models["formula"] = uvlearn.ols(formula, frame, groups="unit", absorb="unit"), frame
for name, options in {
    "blend": {"groups": "unit"},
    "scaled blend": {"groups": "unit", "time": "wave", "weights": "w"},
    "blend with waves": {
        "cov_type": "blend",
        "groups": "unit",
        "time": "wave",
        "weights": "w",
        "weight_type": "sampling",
    },
    "two clusterings": {"groups": ["unit", "wave"]},
    "hc2": {"weights": "w", "weight_type": "sampling"},
}.items():
    formula = "y ~ a + b" if name == "blend" else "y ~ a + i(wave, b, ref=0) | unit + wave"
    models[name] = uvlearn.ols(formula, frame.assign(w=data["sample_weight"]), **options), frame

waves = cells(12, 6).assign(start=lambda d: 2 + 2 * (d.g % 3), g=lambda d: d.g.astype(str))
design = {"unit": "g", "time": "t"}
models["staggered"] = uvlearn.did("y ~ x", waves, cohort="start", **design), waves
models["lags and trends"] = uvlearn.ols("y ~ l(x) | g[t] + t", waves, groups="g", time="t"), waves
models["instruments"] = uvlearn.iv("y ~ 1 | g + t | x ~ l(x)", waves, groups="g", time="t"), waves

counts = waves.assign(n=(3 * waves.y).abs().round(), w=1 + waves.index % 3)
clustered = {"groups": "g", "time": "t"}
models["poisson"] = uvlearn.poisson("n ~ x | g + t", counts, exposure="w", **clustered), counts
models["logit"] = uvlearn.logit("I(n > 2) ~ x", counts, groups="g"), counts
frequency = {"weights": "w", "weight_type": "frequency"}
models["counted rows"] = uvlearn.ols("y ~ center(x)", counts, groups="g", **frequency), counts
models["classical"] = uvlearn.ols("y ~ x", counts, cov_type="classical"), counts
models["context"] = uvlearn.ols("y ~ I(x > cut)", counts, groups="g", context={"cut": 0.2}), counts

cases = {
    name: {
        "model": model,
        "t_test": {key: getattr(model.t_test(), key) for key in ("estimate", "stderr", "df")},
        "joint": model.wald_test().pvalue,
        "rows": rows[:3].to_dict("list"),
        "predicted": model.predict(rows[:3]),
        "components": set(model.variance_components_),
    }
    for name, (model, rows) in models.items()
}
with Path(__file__).with_name(f"format_{FORMAT}.pickle").open("xb") as file:
    pickle.dump(cases, file, protocol=4)
