import numpy as np
import paper_study
import placebo_study
import pytest
from designs import DESIGNS, make

import uvlearn
from uvlearn import _progress, datasets
from uvlearn._studies import error_models

# Sizes for the treatment with unbalanced clusters, from an independent NumPy computation with
# 50,000 draws.
EXPECTED = {
    "SV1": {
        (1, "STATA"): 0.5711,
        (1, "UV1(RV0)"): 0.0805,
        (1, "UV1(RV1)"): 0.0561,
        (3, "STATA"): 0.1265,
        (3, "LZIK"): 0.029,
        (3, "UV1(RV1)"): 0.0514,
        (3, "UV2(RV0)"): 0.0113,
        (3, "UV3(RV1)"): 0.0248,
    },
    "SV2": {
        (1, "STATA"): 0.6504,
        (1, "UV1(RV0)"): 0.1478,
        (1, "UV1(RV1)"): 0.1106,
        (3, "STATA"): 0.1409,
        (3, "LZIK"): 0.0392,
        (3, "UV1(RV1)"): 0.0918,
        (3, "UV2(RV0)"): 0.0191,
        (3, "UV3(RV1)"): 0.0348,
    },
    "SV3": {
        (1, "STATA"): 0.5783,
        (1, "UV1(RV0)"): 0.0752,
        (1, "UV1(RV1)"): 0.0554,
        (3, "STATA"): 0.1288,
        (3, "LZIK"): 0.0305,
        (3, "UV1(RV1)"): 0.0546,
        (3, "UV2(RV0)"): 0.0134,
        (3, "UV3(RV1)"): 0.0257,
    },
}


def assert_within_monte_carlo_error(size, expected, n_draws):
    assert abs(size - expected) < 4 * np.sqrt(expected * (1 - expected) * (1 / n_draws + 1 / 5e4))


def test_designs():
    design = datasets.make_design(3, errors="SV2", balanced=False, random_state=0)
    sizes = np.bincount(design.groups)
    assert (sizes.min(), sizes.max(), sizes.sum()) == (67, 438, 2800)  # as the paper states
    assert design.X[:, 0].sum() == sizes[:3].sum()
    np.testing.assert_allclose([design.sigma2[[0, -1]], design.tau2[[0, -1]]], [[2, 1], [0.2, 0.1]])


@pytest.mark.parametrize("errors", ["SV1", "SV2", "SV3"])
def test_the_papers_study_in_small(errors):
    table = paper_study.simulate(errors, "unbalanced", 4000, [1, 3])
    sizes = table[table["coefficient"] == "treatment"].set_index(["treated", "method"])["size"]
    assert sizes[1].isna().sum() == 5
    for (treated, method), expected in EXPECTED[errors].items():
        assert_within_monte_carlo_error(sizes[treated, method], expected, 4000)


@pytest.mark.parametrize("errors", ["SV1", "SV2", "SV3"])
def test_size_study_on_the_papers_designs(errors):
    design = datasets.make_design(3, errors=errors, balanced=False, random_state=0)
    study = uvlearn.size_study(
        design.X, design.groups, sigma2=design.sigma2, tau2=design.tau2, contrast=0, n_draws=4000
    )
    sizes = dict(zip(study.methods, study.rejection_rate[0], strict=True))
    for (treated, method), expected in EXPECTED[errors].items():
        if treated == 3:
            assert_within_monte_carlo_error(sizes[method], expected, 4000)


def test_the_placebo_study_in_small():
    states = placebo_study.read_wages(placebo_study.census(), "wage", "state", ["educ", "age"])
    table = placebo_study.run(states, 20, n_jobs=1).set_index(["design", "treated", "method"])
    assert table.loc[("random", 1, "STATA"), "size"] > 0.3
    assert table.loc[("3-11", 2, "UV3(RV1)"), "no_answer"] == 1


def test_an_exact_test_has_its_level_and_the_study_is_seeded(monkeypatch, capsys):
    monkeypatch.setattr(error_models, "BATCH_VALUES", 2**19)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    data = make([5] * 8, treated=1, continuous=0)
    options = {"methods": ["uv1", "cr2"], "contrast": 0, "level": 0.1, "n_draws": 20_000}
    study, again = (uvlearn.size_study(data["X"], data["groups"], **options) for _ in range(2))
    assert_within_monte_carlo_error(study.rejection_rate[0, 0], 0.1, 20_000)
    assert study.monte_carlo_error[0, 0] == pytest.approx(0.3 / 20_000**0.5, rel=0.05)
    np.testing.assert_allclose([study.mean_df[0], study.no_answer[0]], [[6, np.nan], [0, 1]])
    assert repr(study) == repr(again) and "CR2 does not exist" in repr(study)
    assert "20,000 of 20,000 draws" in capsys.readouterr().err


def test_errors_fitted_to_y():
    data = make([9] * 30, 10)
    components = (
        uvlearn.ClusterRobustOLS(cov_type="uv1").fit(**data | {"time": None}).variance_components_
    )
    fitted = uvlearn.size_study(data["X"], data["groups"], y=data["y"], n_draws=200)
    given = uvlearn.size_study(data["X"], data["groups"], **components, n_draws=200)
    np.testing.assert_allclose(fitted.mean_df, given.mean_df)


def test_serial_correlation_breaks_uv1_but_not_panel():
    data = DESIGNS["one treated unit"]()
    del data["y"]
    walk = np.minimum.outer(range(1, 6), range(1, 6))
    study = uvlearn.size_study(**data, wave_cov=walk, contrast=0, methods=["uv1", "panel"])
    assert study.rejection_rate[0, 0] > 0.1
    assert_within_monte_carlo_error(study.rejection_rate[0, 1], 0.05, 10_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau2": -1}, "tau2 is a variance"),
        ({"sigma2": [1, 2]}, "one for each of the 46 rows"),
        ({"sigma2": 1, "wave_cov": np.eye(8)}, "one way only"),
        ({"wave_cov": np.eye(8)}, "needs time="),
        ({"n_draws": 0}, "positive integer"),
        ({"level": 5}, "between 0 and 1"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        uvlearn.size_study(make()["X"], make()["groups"], **options)
