import dataclasses

import docx
import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import fit, fit_quietly, make, survey
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import uvlearn

NAMES = ["<script>x</script>", "50% & $5_{a}", "[b]\\input"]
DATA = make([8, 12, 10, 6, 12] * 3, treated=6) | {"time": None}
DATA |= {
    "X": pd.DataFrame(DATA["X"], columns=NAMES),
    "y": pd.Series(DATA["y"], name="<script>y_1"),
    "groups": pd.Series([f"<script>{code}" for code in DATA["groups"]], name="<script>g_1"),
}
RESULTS = {
    "t_test": lambda data: fit(data).t_test(),
    "wald_test": lambda data: fit(data).wald_test(),
    "summary": lambda data: fit(data).summary(),
    "diagnostics": lambda data: fit(data, cov_type="cr2").cluster_diagnostics(0),
    "bootstrap": lambda data: fit(data).bootstrap_test(0, n_draws=99),
    "compare": lambda data: uvlearn.compare(**data),
    "size_study": lambda data: uvlearn.size_study(data["X"], data["groups"], n_draws=20),
    "general": lambda data: uvlearn.unbiased_covariance(
        data["X"], data["y"], [range(144), data["groups"]]
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.parametrize("many", [False, True])
def test_every_result_is_a_frozen_table_in_which_text_stays_text(kind, many):
    result = RESULTS[kind](DATA | {"y": np.c_[DATA["y"], -DATA["y"]]} if many else DATA)
    html, frame = result._repr_html_(), result.to_frame()
    assert NAMES[0] in repr(result) and "<script>" not in html and "&lt;script&gt;" in html
    assert html.count("<tr>") == len(frame) + 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.notes = ()


def test_frame_holds_the_numbers():
    result = fit(DATA).t_test()
    frame = result.to_frame()
    assert list(frame.index) == [*NAMES, "intercept"]
    np.testing.assert_array_equal(frame["df"], result.df)
    np.testing.assert_array_equal(frame["ci_low"], result.confidence_interval().low)
    with pytest.raises(ValueError, match="read-only"):
        result.stderr[0] = 0


def test_publication_table():
    models = [fit(DATA), fit_quietly(DATA | {"absorb": DATA["groups"]})]
    table = uvlearn.regression_table(models, coef_fmt="b:.3f* \n (se:.3f) \n [df:.1f]")
    latex, tests = table.to_latex(), models[0].t_test()
    for text in (
        f"({tests.stderr[1]:.3f})",
        f"[{tests.df[1]:.1f}]",
        "Blend(fitted)",
        "CR2(RV0)",
        "144",
    ):
        assert text in latex and text in repr(table)
    assert r"50\% \& \$5\_\{a\}" in latex and r"{[}b{]}\textbackslash{}input" in latex
    assert r"\\ [" not in latex  # LaTeX would read a length
    assert "<" not in latex and "_1" not in latex.replace(r"\_", "")
    assert "<script>" not in table.to_html() and "&lt;script&gt;x" in table.to_html()


def test_maketables_reads_a_model_directly():
    model = fit(DATA)
    assert f"{model.coef_[0]:.3f}" in maketables.ETable([model]).df.iloc[0, 0]


def test_the_interval_reaches_a_table_with_its_ends_in_order():
    model = fit(DATA)
    low, high = model.t_test().confidence_interval()
    table = uvlearn.regression_table([model], coef_fmt="ci95l:.3f ci95u:.3f")
    assert table.to_frame().iloc[0, 0].split() == [f"{low[0]:.3f}", f"{high[0]:.3f}"]


def test_caption_and_notes_are_text():
    table = uvlearn.regression_table([fit(DATA)], caption="<b>5% & up", notes="<i>a_b")
    assert r"\textless{}b\textgreater{}5\% \& up" in table.to_latex()
    assert r"\textless{}i\textgreater{}a\_b" in table.to_latex()
    assert "&lt;b&gt;5% &amp; up" in table.to_html() and "&lt;i&gt;a_b" in table.to_html()


def test_users_text_stays_as_typed():
    frame = survey().rename(columns={"x": "price[usd]", "z": "time: hours", "t": "a+b"})
    arrays = uvlearn.ClusterRobustOLS().fit(
        frame[["price[usd]", "time: hours"]], frame.y, groups=frame.g
    )
    formula = uvlearn.ols(
        "y ~ `price[usd]`:k + C(edu > 9, levels=[True, False]) | `a+b` + g", frame
    )
    table = uvlearn.regression_table(
        [arrays, formula], custom_model_stats={"Sample": ["top 5%", "<i>&"]}
    )
    rows = list(table.to_frame().index)
    assert rows[:3] == ["price[usd]", "time: hours", "edu > 9=False"] and "price[usd] × k=a" in rows
    assert rows[6:9] == ["intercept", "a+b", "g"] and {"R²", "Within R²"} <= set(rows)
    assert r"top 5\%" in table.to_latex() and r"\textless{}i\textgreater{}\&" in table.to_latex()
    assert "&lt;i&gt;&amp;" in table.to_html() and "price[usd]" in table.to_html()


def test_one_intercept_beside_other_packages_and_no_mixed_r_squared():
    frame = survey()
    ours = [uvlearn.ols(formula, frame, groups="g") for formula in ("y ~ k + x", "y ~ 0 + k + x")]
    cells = uvlearn.regression_table([smf.ols("y ~ k + x", frame).fit(), *ours]).to_frame()
    assert [row for row in cells.index if row.lower() == "intercept"] == ["Intercept"]
    assert cells.loc["Intercept"].iloc[0].split()[0] == cells.loc["Intercept"].iloc[1].split()[0]
    assert cells.loc["R²"].iloc[2] == cells.loc["Uncentred R²"].iloc[1] == "-"


PANEL = survey().assign(law=lambda d: 1 * ((d.g == 0) & (d.t > 3)), state=lambda d: d.g)
DESIGN = {"groups": "state", "time": "t", "weights": "age"}


def test_summary_and_table_name_the_clusters_and_the_weights():
    model = uvlearn.ols("y ~ x", PANEL, weight_type="sampling", **DESIGN)
    assert "12 by state" in repr(model.summary()) and "age (sampling)" in repr(model.summary())
    cells = uvlearn.regression_table([model], labels={"state": "State"}).to_frame().iloc[:, 0]
    assert (cells["Clustered by"], cells["Weights"]) == ("State", "age (sampling)")


def test_further_statistics_are_those_of_statsmodels():
    peer = smf.wls("y ~ x + C(g)", PANEL, weights=PANEL.age).fit()
    model = uvlearn.ols("y ~ x | g", PANEL, **DESIGN)
    keys = ["y_mean", "adj_r2", "df_resid"]
    expected = [np.average(PANEL.y, weights=PANEL.age), peer.rsquared_adj, peer.df_resid]
    cells = uvlearn.regression_table([model], model_stats=keys).to_frame().iloc[-3:, 0]
    np.testing.assert_allclose(cells.astype(float), expected, atol=5e-4)
    assert list(cells.index) == ["Mean of outcome", "Adj. R²", "Residual d.f."]
    plain = uvlearn.ols("y ~ x", PANEL).__maketables_stat__("y_mean")
    assert plain == pytest.approx(PANEL.y.mean())


def test_every_format_keeps_the_note_on_borrowing(tmp_path):
    models = [uvlearn.ols(f"y ~ {terms} | g + t", PANEL, **DESIGN) for terms in ("x", "x + law")]
    table = uvlearn.regression_table(models, labels={"law": "The law"}, notes="Mine")
    for ending in "tex", "html", "docx":
        table.save(tmp_path / f"table.{ending}")
    word = docx.Document(str(tmp_path / "table.docx"))
    cells = " ".join(cell.text for row in word.tables[0].rows for cell in row.cells)
    for text in cells, *((tmp_path / f"table.{e}").read_text("utf-8") for e in ("tex", "html")):
        assert "(2): Part of the variance is borrowed" in text and "(1):" not in text
        assert f"{models[1].coef_[1]:.3f}" in text
    assert "borrowed" not in repr(uvlearn.regression_table(models, keep=["x"]))
    with pytest.raises(ValueError, match=r"'\.docx'"):
        table.save(tmp_path / "table.pdf")


@pytest.mark.filterwarnings("ignore:No inference")
def test_outcomes_empty_models_and_pipelines_are_columns():
    pipeline = make_pipeline(FunctionTransformer(), uvlearn.ClusterRobustOLS())
    pipeline.fit(PANEL[["x"]], PANEL.y, clusterrobustols__groups=PANEL.g)
    formulas = ["y + z ~ x", "y ~ 1 | g + t", "y ~ state | g", "z ~ x"]
    models = [uvlearn.ols(formula, PANEL, groups="g") for formula in formulas]
    cells = uvlearn.regression_table([*models, pipeline]).to_frame()
    assert list(cells.columns.get_level_values(0)) == ["y", "z", "y", "y", "z", "y"]
    assert list(cells.index[:3]) == ["x", "intercept", "g"]
    y, z, bare, absorbed, z_alone, piped = cells.loc["x"]
    assert (z, y, bare, absorbed) == (z_alone, piped, "", "")
    assert "Observations" in uvlearn.regression_table(models[1]).to_latex()


def test_intervals_at_another_level():
    model = fit(DATA)
    low = model.t_test().confidence_interval(0.9).low
    summary = model.summary(confidence_level=0.9)
    assert "90% intervals" in repr(summary) and f"{low[1]:.4f}" in repr(summary)
    for frame in summary.to_frame(), model.t_test().to_frame(confidence_level=0.9):
        np.testing.assert_array_equal(frame["ci_low"], low)
