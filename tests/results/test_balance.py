"""Each cell of a balance table is what pandas or ols gives on that variable's own rows."""

import re

import docx
import numpy as np
import polars
import pytest
from designs import cells
from numpy.testing import assert_allclose

import uvlearn
from uvlearn import balance_table

D = cells(18, 6).assign(arm=lambda d: d.g % 2, block=lambda d: d.g // 6, w=lambda d: 1 + d.t % 3)
D = D.assign(x=D.x.mask(D.index % 7 == 0), kind=np.array(["a", "b", "c & d"])[D.index % 7 % 3])


def numbers(table, row):
    text = " ".join(table.to_frame().loc[row])
    return np.array(re.findall(r"-?\d+\.?\d*", text), float)


@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"groups": "g", "absorb": "block"}])
def test_each_variable_has_its_own_rows(options):
    table = balance_table(D, ["x", "y"], treatment="arm", digits=8, **options)
    for name in "xy":
        tests = uvlearn.ols(f"{name} ~ arm", D, **options).t_test("arm")
        arms = D.groupby("arm")[name].agg(["mean", "std"]).to_numpy().ravel()
        rest = [*tests.estimate, *tests.stderr, tests.pvalue[0].round(3), D[name].count()]
        assert_allclose(numbers(table, name), [*arms, *rest], atol=1e-8)


def test_summary_statistics_and_categories():
    table = balance_table(D, ["x", "kind"], digits=8, labels={"kind": "Kind"})
    assert_allclose(numbers(table, "x"), D.x.agg(["mean", "std", "min", "max", "count"]), atol=1e-8)
    assert_allclose(numbers(table, "Kind = b")[0], (D.kind == "b").mean())


def test_weights_and_counts():
    options = {"treatment": "arm", "groups": "g", "digits": 7}
    counted = balance_table(D, ["x"], weights="w", weight_type="frequency", **options)
    repeated = balance_table(D.loc[D.index.repeat(D.w)], ["x"], **options)
    assert counted.to_frame().equals(repeated.to_frame())
    first = D[D.arm == 0]
    mean = numbers(balance_table(D, ["y"], weights="w", **options), "y")[0]
    assert_allclose(mean, np.average(first.y, weights=first.w), atol=1e-7)


def test_each_of_several_arms_is_compared_with_the_first():
    table = balance_table(D, "y", treatment="block", groups="g", digits=8)
    tests = uvlearn.ols("y ~ C(block)", D, groups="g").t_test("C(block)")
    assert_allclose(numbers(table, "y")[[6, 9, 7, 10]], [*tests.estimate, *tests.stderr], atol=1e-8)


def test_order_and_storage_do_not_matter():
    options = {"variables": ["x", "kind"], "treatment": "arm", "groups": "g"}
    other = polars.from_pandas(D.sample(frac=1, random_state=0))
    assert str(balance_table(other, **options)) == str(balance_table(D, **options))


def test_rows_without_a_test_say_why():
    frame = D.assign(same=3, none=np.nan, later=D.y.where(D.arm == 1), early=D.y.where(D.arm == 0))
    with pytest.warns(uvlearn.InferenceWarning, match="early"):
        table = balance_table(
            frame, ["same", "none", "later", "early"], treatment="arm", groups="g"
        )
    assert list(table.to_frame()["p"]) == ["-"] * 4
    assert "nan" not in table.to_frame().to_string().lower()
    assert all(f"\n{name}: " in str(table) for name in ["same", "none", "later", "early"])


def test_one_treated_cluster_has_its_note():
    frame = D.assign(arm=D.g == 0)
    assert "borrowed" in str(balance_table(frame, ["y"], treatment="arm", groups="g"))


def test_text_stays_text_in_each_format(tmp_path):
    table = balance_table(D, ["kind"], treatment="arm", labels={0: "<b>50%</b>", "kind": "a_b"})
    assert r"a\_b = c \& d" in table.to_latex() and "&lt;b&gt;50%" in table.to_html()
    table.save(tmp_path / "table.docx")
    (saved,) = docx.Document(tmp_path / "table.docx").tables
    assert "a_b = c & d" in [cell.text for row in saved.rows for cell in row.cells]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["typo"]}, "not a column"),
        ({"variables": []}, "empty"),
        ({"variables": ["x"], "treatment": "y"}, "2 to 12 arms"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        balance_table(D, **options)
