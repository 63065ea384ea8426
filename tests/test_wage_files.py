"""The placebo study's reader of users' CSV files."""

import numpy as np
import pandas as pd
import pytest
from placebo_study import read_wages
from wage_files import read_csv

ROWS = np.arange(150)
PEOPLE = pd.DataFrame({"wage": 10.5 + ROWS % 7, "state": [f"New {chr(65 + r % 15)}" for r in ROWS]})
PEOPLE = PEOPLE.assign(educ=ROWS % 5, age=20 + ROWS % 31)


def read(folder, frame, **options):
    frame.to_csv(folder / "wages.csv", index=False, **options)
    return read_wages(read_csv(folder / "wages.csv"), "wage", "state", ["educ", "age"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-8-sig"},
    ],
)
def test_case_spaces_and_missing_codes(tmp_path, options):
    state = PEOPLE.state.mask(ROWS % 2 == 0, " " + PEOPLE.state.str.upper().str.replace(" ", "  "))
    messy = PEOPLE.assign(state=state, age=PEOPLE.age.astype(object).mask(ROWS == 0, "."))
    states = read(tmp_path, messy.rename(columns={"age": " Age"}), **options)
    assert [rows.shape for rows in states] == [(9, 4)] + [(10, 4)] * 14
    np.testing.assert_allclose(states[0][0], [np.log(11.5), 0, 35, 35**2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": PEOPLE.age.astype(str).mask(ROWS == 4, "90+")}, r"'age' should hold.*'90\+'"),
        ({"educ": PEOPLE.educ.astype(str).mask(ROWS == 4, "refused")}, "'educ'.*'refused'"),
        ({"wage": "$" + PEOPLE.wage.astype(str)}, r"'wage'.*\$10.5"),
        ({"Age": 1}, "more than one column 'age'"),
    ],
)
def test_the_cause_is_named(tmp_path, change, message):
    with pytest.raises(SystemExit, match=message):
        read(tmp_path, PEOPLE.assign(**change))
