"""An offset leaves rounding in the level means. It must not reach the standard errors."""

import numpy as np
import pytest
import scipy.linalg
from designs import assert_same_tests, cells, fit_quietly, make, with_effects

import uvlearn
from uvlearn import InferenceWarning
from uvlearn._engines import wave_system
from uvlearn._linalg import gmres

PANEL = {"groups": "g", "time": "t", "cov_type": "blend"}


@pytest.mark.parametrize(
    ("shape", "formula", "column", "offset"),
    [
        ((6, 36, 1000), "y ~ law | g + t", "y", 2e5),
        ((10, 32, 3), "y ~ x + law | g", "y", 1e8),
        ((10, 40, 1), "y ~ x + law | g + t", "y", 1e8),
        ((10, 8, 3), "y ~ x + law | g", "x", 1.7e9),
        ((10, 40, 3), "y ~ x + law | g + t", "x", 1.7e9),
        ((10, 40, 3), "y ~ x | g^t", "y", 1e8),
    ],
)
def test_an_offset_changes_no_test(shape, formula, column, offset):
    frame = cells(*shape)
    moved = frame.assign(**{column: frame[column] + offset})
    found, expected = (uvlearn.ols(formula, own, **PANEL).t_test() for own in (moved, frame))
    # The offset itself rounds the data at 1e-7.
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-5)
    np.testing.assert_allclose(found.df, expected.df, rtol=1e-5)


def test_the_iteration_checks_its_true_residual():
    """Rounding makes the recurrence promise a solution that an ill-conditioned system lacks."""
    matrix = scipy.linalg.hilbert(14)
    rhs = np.array([matrix.sum(axis=0), (-1.0) ** np.arange(14)])
    easy, hard = gmres.gmres(lambda vectors: vectors @ matrix, rhs, np.zeros(2))
    np.testing.assert_allclose(easy @ matrix, rhs[0], rtol=1e-10)
    assert np.isnan(hard).all()


def test_an_iteration_that_fails_gives_way_to_the_direct_solver(monkeypatch):
    frame = cells(10, 24, 3)
    expected = uvlearn.ols("y ~ law | g", frame, **PANEL)
    expected.t_test()
    monkeypatch.setattr(gmres, "MAX_STEPS", 2)
    assert_same_tests(uvlearn.ols("y ~ law | g", frame, **PANEL), expected, 1e-7)


def test_an_iteration_that_fails_gives_no_number_and_its_remedy_works(monkeypatch):
    monkeypatch.setattr(gmres, "MAX_STEPS", 2)
    monkeypatch.setattr(wave_system, "MOST_EQUATIONS", 100)
    frame = cells(10, 40, 3)
    with pytest.warns(InferenceWarning, match="coarser periods"):
        model = uvlearn.ols("y ~ law | g", frame, **PANEL)
    assert np.isnan(model.t_test().stderr).all()
    coarser = uvlearn.ols("y ~ law | g", frame.assign(t=frame["t"] // 4), **PANEL)
    assert np.isfinite(coarser.t_test().pvalue).all()


@pytest.mark.parametrize("cov_type", ["blend", "cr1", "uv3", "hc2"])
@pytest.mark.parametrize("extra", ["year and square", "collinear"])
def test_a_refined_read_gives_the_same_on_dask(cov_type, extra):
    import dask.array as da

    data = with_effects(make([8] * 12, 0), "groups")
    year = data["time"] + 2000.0
    columns = [year, year**2] if extra == "year and square" else [data["X"].sum(axis=1)]
    data["X"] = np.column_stack([data["X"], *columns])
    lazy = {name: da.from_array(values, (35, 9)[: values.ndim]) for name, values in data.items()}
    assert_same_tests(
        fit_quietly(lazy, cov_type=cov_type), fit_quietly(data, cov_type=cov_type), 1e-7
    )


SMALL = cells(20, 8).assign(v=lambda d: 1.0 * d.t, phase=lambda d: (d.g < 2) * (d.t // 3))
BY_UNIT = {"groups": "g", "time": "t"}


@pytest.mark.parametrize(("low", "high"), [(0, 0.1 + 0.2), (0.1 + 0.2 - 0.3, 0.3)])
@pytest.mark.parametrize("order", [1, -1])
def test_rounding_leaves_a_dummy_a_dummy(low, high, order):
    exact = SMALL.assign(law=0.3 * ((SMALL.g < 2) & (SMALL.t >= 4)))
    rounded = exact.assign(law=exact.law.mask(exact.t == 5, np.where(exact.law > 0, high, low)))
    found, expected = (
        uvlearn.ols("y ~ law | g + t", d[::order], **BY_UNIT) for d in (rounded, exact)
    )
    assert_same_tests(found, expected)


@pytest.mark.parametrize("coding", ["contr.sum", "contr.helmert", "contr.poly"])
def test_the_coding_of_a_category_changes_no_joint_test(coding):
    found, expected = (
        uvlearn.ols(f"y ~ {term} | g + t", SMALL, **BY_UNIT).wald_test()
        for term in (f"C(phase, {coding})", "C(phase)")
    )
    np.testing.assert_allclose(
        [found.statistic, found.df_den], [expected.statistic, expected.df_den]
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e160, 0), (1e-170, 0), (1, 1e14)])
def test_the_units_of_a_slope_do_not_matter(scale, offset):
    moved = SMALL.assign(v=SMALL.v * scale + offset)
    found, expected = (uvlearn.ols("y ~ law | g[v] + t", d, **BY_UNIT) for d in (moved, SMALL))
    assert_same_tests(found, expected)
    with pytest.raises(ValueError, match="last digits"):
        uvlearn.ols("y ~ law | g[v] + t", SMALL.assign(v=SMALL.v + 8e15), **BY_UNIT)


@pytest.mark.parametrize("effects", ["g", "g + t", "g[v]"])
@pytest.mark.parametrize("cov_type", ["panel", "plugin_panel", "uv3", "uv2", "cr2", "scaled_blend"])
@pytest.mark.filterwarnings("ignore:.*cannot tell the cluster effect")
def test_the_level_of_a_control_takes_no_estimator_away(cov_type, effects):
    found, expected = (
        uvlearn.ols(f"y ~ x + law | {effects}", d, cov_type=cov_type, psd=True, **BY_UNIT).t_test()
        for d in (SMALL.assign(x=SMALL.x + 1.7e9), SMALL)
    )
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-5)
