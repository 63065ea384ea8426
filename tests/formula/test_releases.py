"""Programs keep working: each release's names still name the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from released_formulas import fit, predict

STORED = Path(__file__).parents[1] / "stored"
CASES = {
    f"{path.stem}: {formula}": (formula, answers)
    for path in sorted(STORED.glob("formulas_*.json"))
    for formula, answers in json.loads(path.read_text("utf-8")).items()
}


def test_both_releases_are_there():
    assert {name.partition(":")[0] for name in CASES} >= {"formulas_1", "formulas_2"}


@pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_names_and_numbers(case):
    formula, expected = CASES[case]
    model = fit(formula)
    assert len(model.t_test().names) == len(expected["names"])
    tests = model.t_test(expected["names"])
    found = {"estimate": tests.estimate, "stderr": tests.stderr, "predicted": predict(model)}
    for name, values in found.items():
        np.testing.assert_allclose(values.ravel(), expected[name], rtol=1e-8, atol=1e-12)
