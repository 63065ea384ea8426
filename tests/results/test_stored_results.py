"""Every kind of result that a release pickled opens, with the table that it had."""

import lzma
import pickle
import pickletools
from pathlib import Path

import pandas as pd
import pytest

import uvlearn

FILES = sorted((Path(__file__).parents[1] / "stored").glob("results_*.xz"))
CASES = {
    f"{path.stem} {name}": case
    for path in FILES
    for name, case in pickle.loads(lzma.decompress(path.read_bytes())).items()
}


@pytest.mark.parametrize("name", CASES)
def test_a_stored_result_opens_and_can_be_stored_again(name):
    stored, expected = CASES[name]
    if name in ("results_2 table", "results_3 table"):
        pytest.importorskip("pandas", minversion="3")  # they hold frames that it pickled
    first = pickle.loads(stored)
    again = pickle.dumps(first, protocol=2)
    paths = {
        text.split()[0] for code, text, _ in pickletools.genops(again) if code.name == "GLOBAL"
    }
    assert {path for path in paths if "uvlearn" in path} <= {"uvlearn.results", "uvlearn._stored"}
    for result in first, pickle.loads(again):
        assert repr(result)
        if expected is not None:
            found = result.to_frame().to_dict("split")
            assert (found["index"], found["columns"]) == (expected["index"], expected["columns"])
            pd.testing.assert_frame_equal(
                pd.DataFrame(found["data"]), pd.DataFrame(expected["data"])
            )
    if "unbiased" in name:
        assert first.wald_test("x").pvalue == pytest.approx(first.t_test("x").pvalue[0])
    if "table" in name:
        assert "tabular" in first.to_latex()


def test_every_kind_is_stored():
    latest = [stored for name, (stored, _) in CASES.items() if name.startswith(FILES[-1].stem)]
    assert {type(pickle.loads(stored)).__name__ for stored in latest} >= {*uvlearn.results.__all__}
