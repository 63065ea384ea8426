"""Each cell of a table stands under its own model and beside its own name."""

import re
from decimal import Decimal

import maketables
import numpy as np
import pytest
from designs import cells

import uvlearn
from uvlearn import InferenceWarning, regression_table

D = cells(24, 8).assign(z=lambda d: np.sin(d.index), start=lambda d: (3 + d.g % 3).where(d.g < 12))
D = D.assign(dx=D.x**3, other=D.y + D.z, k=D.index % 3, region=D.g % 2, intercept=D.z**2)
PANEL = {"groups": "g", "time": "t"}


def fit(formula, **options):
    return uvlearn.ols(formula, D, **PANEL, **options)


def staggered(**options):
    return uvlearn.did("y ~ x", D, unit="g", time="t", cohort="start", **options)


def cells_of(models, **options):
    return regression_table(models, **{"model_stats": [], "show_fe": False, **options}).to_frame()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"keep": "d(x)"}, ["d(x)"]),
        ({"keep": ["I(x**2)", "x"]}, ["I(x ** 2)", "x"]),
        ({"keep": "C(k)"}, ["k=1", "k=2"]),
        ({"keep": "z:x"}, ["x × z"]),
        ({"keep": "^d"}, ["d(x)", "dx"]),
        ({"drop": ["x", "^[dI]", "C(k)"], "order": ["Intercept"]}, ["intercept", "x × z"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*and not its products")
def test_a_name_selects_itself_and_other_text_is_a_pattern(options, expected):
    model = fit("y ~ x + d(x) + dx + I(x**2) + C(k) + x:z")
    assert list(cells_of(model, **options).index) == expected


@pytest.mark.parametrize("option", ["keep", "drop", "order", "feorder", "model_stats", "lables"])
def test_what_matches_nothing_gets_a_word(option):
    with pytest.warns(InferenceWarning, match=option):
        regression_table(fit("y ~ x"), **{option: ["w("]})


def test_averages_are_rows_and_the_comparison_is_named():
    models = [staggered(), staggered(comparison="not_yet")]
    table = cells_of(models, keep=["event", "cohort::4"], coef_fmt="b:.5f se:.5f")
    foot = regression_table(models).to_frame().loc["Compared with"]
    assert list(foot) == ["never treated", "not yet treated"]
    assert "not yet treated" in " ".join(str(regression_table(models, model_stats=["N"])).split())
    assert table.loc["event=-2"].iloc[1] == ""
    for place, model in enumerate(models):
        for name in "event::1", "cohort::4":
            test = model.t_test(name)
            expected = f"{test.estimate[0]:.5f} {test.stderr[0]:.5f}"
            assert table.loc[name.replace("::", "=")].iloc[place] == expected
    assert list(cells_of(staggered(subgroups="region"), keep="subgroup").index) == [
        "region=0",
        "region=1",
    ]


class Foreign:
    """Another package's model, with several in one object."""

    __maketables_coef_table__ = fit("y ~ z:x").__maketables_coef_table__.rename(
        {"intercept": "const"}
    )
    __maketables_depvar__ = "y"
    __maketables_fixef_string__ = "t^region + g"

    def to_list(self):
        return [self, self]


def test_notes_and_custom_rows_follow_the_columns():
    alone = uvlearn.ols("y ~ law | g + t", D.assign(law=D.law * (D.g == 0)), **PANEL)
    models = [Foreign(), fit("y + other ~ x:z | g + region^t"), alone]
    table = regression_table(models, custom_model_stats={"Sample": "ABC"}, model_heads=list("abc"))
    frame = table.to_frame()
    assert "".join(frame.loc["Sample"]) == "AABBC"
    assert "".join(frame.columns.get_level_values(1)) == "aabbc"
    assert "".join(frame.loc["region^t"]) == "xxxx-"
    assert "".join(frame.loc["g"]) == "xxxxx"
    assert [cell != "" for cell in frame.loc["x × z"]] == [True] * 4 + [False]
    assert re.findall(r"\(\d\):\sPart", repr(table).replace("\n", " ")) == ["(5): Part"]
    with pytest.warns(InferenceWarning, match="has 4 entries"):
        table = regression_table(models, custom_model_stats={"Sample": "ABCD"})
    assert list(table.to_frame().loc["Sample"]) == [*"ABCD", ""]


def test_one_thing_is_one_row(monkeypatch):
    models = [staggered(), fit("y ~ law + x | g + t")]
    assert list(cells_of(models, labels={"att": "Law", "law": "Law"}).index) == ["Law", "x"]
    assert list(cells_of(fit("y ~ intercept")).index) == ["intercept"] * 2
    assert list(cells_of(fit("y ~ x:z - 1"), labels={"z:x": "Both"}).index) == ["Both"]
    monkeypatch.setattr(maketables.MTable, "DEFAULT_LABELS", {"x": "Pay"})
    assert "Pay" in cells_of(models).index


@pytest.mark.parametrize("scale", [1, 1e3, 1e5, 1e12])
def test_no_number_is_rounded_to_zero(scale):
    model = uvlearn.ols("y ~ x + z", D.assign(x=scale * D.x), **PANEL)
    table = cells_of(model)
    test = model.t_test("x")
    shown = map(Decimal, re.sub("[*()]", "", table.loc["x"].iloc[0]).split())
    for number, exact in zip(shown, [test.estimate[0], test.stderr[0]], strict=True):
        assert number != 0
        assert number == Decimal(exact).quantize(number)
    assert table.loc["z"].iloc[0] == cells_of(fit("y ~ x + z")).loc["z"].iloc[0]


def test_text_stays_text(tmp_path):
    models = [fit("y ~ x"), fit("z ~ x"), fit("y ~ z")]
    options = {
        "labels": {"x": "Δ β₁, t − 1"},
        "notes": "\nSee {{a_b}}",
        "model_heads": ["y", "z", "0"],
    }
    table = regression_table(models, tex_style={"tab_width": "7cm"}, **options)
    page = table.to_html()
    assert "{{a_b}}" in page
    assert re.findall(r">(\(\d\))<", page) == ["(1)", "(2)", "(3)"]
    source = table.to_latex()
    assert source.isascii()
    assert "{7cm}" in source
    assert re.search(r"\\Delta.*\\beta.*_\{1\}.*, t .*-", source)
    with pytest.warns(InferenceWarning, match="pdflatex cannot set '法'"):
        regression_table(models, labels={"x": "法"}).to_latex()
    bare = regression_table(models, notes=None)
    assert "minipage" not in bare.to_latex()
    for ending in "html", "docx":
        bare.save(tmp_path / f"table.{ending}")


def test_instruments_have_their_rows():
    model = uvlearn.iv("y ~ 1 | I(x + z) ~ z", D, **PANEL)
    frame = regression_table([fit("y ~ x"), model]).to_frame()
    assert list(frame.loc["First-stage F"]) == ["-", f"{model.effective_f_:,.1f}"]
    ends = np.array(frame.loc["Anderson-Rubin 95% set"].iloc[1].strip("[]").split(","), float)
    assert ends == pytest.approx(model.anderson_rubin().intervals[0], rel=0.01)
