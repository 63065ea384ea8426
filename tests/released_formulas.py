"""Formulas whose names and numbers every release must keep.

Run with a release installed, this writes its answers to the file that is named as the argument.
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd

import uvlearn

FORMULAS = [
    *["y ~ x + z", "y ~ x * z - 1", "y ~ x:z + age", "y ~ (x + z + age)**2", "y + z ~ x"],
    *["np.log(age) ~ x", "I(y - z) ~ x", "y ~ I(x**2) + I(x * age) + {x + 1}", "y ~ x / k"],
    *["y ~ k", "y ~ 0 + k", "y ~ k * x", "y ~ C(t) + C(k):x", "y ~ C(k, contr.sum)", "y ~ k:C(t)"],
    *["y ~ C(k, Treatment('b'))", "y ~ C(k, levels=['c', 'a', 'b'])", "y ~ C(t, contr.poly)"],
    *["y ~ flag", "y ~ C(flag)", "y ~ maybe", "y ~ x * maybe", "y ~ I(x > 0)", "y ~ I(k == 'a')"],
    *["y ~ level", "y ~ C(level, contr.helmert)", "y ~ C(day)", "y ~ C(half)", "y ~ code"],
    *["y ~ center(x) + scale(z)", "y ~ bs(x, df=4)", "y ~ poly(age, 3)", "y ~ cr(x, df=3) - 1"],
    *["y ~ `a b`", "y ~ np.exp(`a b`)", "y ~ Q('a b')", "y ~ double(x)", "y ~ np.sqrt(age):k"],
    *["y ~ gaps", "y ~ center(gaps):x", "y ~ I(gaps - gaps.mean())", "y ~ I(gaps > 0)"],
    *["y ~ np.where(gaps > 0, 1, 0)", "y ~ double(gaps) + k", "y ~ I(x.fillna(0))"],
    *["y ~ lag(x)", "y ~ I(x.shift(2))", "y ~ I(x.groupby(g).diff())", "y ~ I(age // 10)"],
    *[
        "y ~ I(x.groupby(g).transform('mean'))",
        "y ~ I(k.isin(['a', 'b']))",
        "y ~ I(age.clip(25, 50))",
    ],
    *["y ~ x | g + t", "y ~ x | g^k", "y ~ i(t, flag, ref=2) | g", "y ~ i(k, ref=['a'])"],
]


def double(values):
    return 2 * values


def make_frame():
    """Without random numbers, which a later NumPy might draw differently."""
    row = np.arange(96)
    frame = pd.DataFrame({"g": row // 8, "t": row % 8, "age": 18 + row**2 % 47})
    for name, speed in {"x": 1.7, "z": 2.9, "y": 0.37, "a b": 4.1}.items():
        frame[name] = np.sin(speed * row**2)
    return frame.assign(
        k=np.array(["a", "b", "c"])[row**3 % 7 % 3 + (row % 5 == 0) * (row**3 % 7 % 3 == 0) * 2],
        flag=frame.z > 0,
        maybe=(frame.z > 0).astype(object).mask(row % 11 == 0),
        level=pd.Categorical.from_codes(row % 3, ["low", "mid", "high"], ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.t, "D"),
        half=row % 3 / 2,
        code=(row % 3).astype(str),
        gaps=frame.z.mask(row % 7 == 0),
    )


def fit(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return uvlearn.ols(formula, make_frame(), groups="g", cov_type="uv1", dof="rv0")


def predict(model):
    return model.predict(make_frame())[4:7]


def rounded(values):
    return [float(f"{value:.10g}") for value in np.ravel(values)]


if __name__ == "__main__":
    lines = []
    for formula in FORMULAS:
        try:
            model = fit(formula)
            tests = model.t_test()
            found = {"names": tests.names, "estimate": rounded(tests.estimate)}
            found |= {"stderr": rounded(tests.stderr), "predicted": rounded(predict(model))}
        except Exception as error:
            print(f"This release cannot fit {formula}: {error}")
        else:
            lines.append(f"{json.dumps(formula)}: {json.dumps(found)}")
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
