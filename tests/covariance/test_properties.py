"""Seeded random designs. `--hypothesis-profile=long` tries many more."""

import numpy as np
from designs import COV_TYPES, PANEL_TYPES, assert_same_cov, fit_quietly, make, take
from hypothesis import assume, given
from hypothesis import strategies as st
from reference import Reference

seeds = st.integers(0, 2**32 - 1)


@st.composite
def problems(draw):
    sizes = draw(st.lists(st.integers(1, 6), min_size=6, max_size=12))
    absorbs = draw(st.booleans())
    treated = 0 if absorbs else draw(st.integers(0, len(sizes) - 1))
    data = make(sizes, treated, draw(st.integers(1, 3)), draw(seeds), draw(st.booleans()))
    assume(sum(sizes) >= 12 + absorbs * len(sizes))
    cov_type = draw(st.sampled_from(COV_TYPES))
    dof = "rv0" if cov_type in PANEL_TYPES else draw(st.sampled_from(["rv0", "rv1", "ik"]))
    return data | ({"absorb": data["groups"]} if absorbs else {}), {
        "cov_type": cov_type,
        "dof": dof,
    }


def assert_close(model, cov, df, r, units=1):
    """A variance may be near zero by chance, so errors count against the classical one too."""
    p = len(model.coef_)
    classical = (r.influence[:p] ** 2).sum(axis=1) * (r.e @ r.e) / r.M.trace()
    assert_same_cov(model.cov_, cov[:p, :p], floor=classical * units**2)
    np.testing.assert_allclose(model.dof_, np.where(df > 0, df, np.nan)[:p], rtol=1e-9)


@given(problems())
def test_agrees_with_the_definition(problem):
    data, options = problem
    r = Reference(**data)
    assert_close(
        fit_quietly(data, **options), *r.table(r.forms(options["cov_type"]), options["dof"]), r
    )


@given(problems(), seeds)
def test_row_order_labels_and_deleted_rows_do_not_matter(problem, seed):
    (data, options), rng = problem, np.random.default_rng(seed)
    n, expected = len(data["y"]), fit_quietly(data, **options)
    rows = rng.permutation(n + 5)
    other = take(data, rows % n)
    other["sample_weight"] = other.get("sample_weight", 1) * (rows < n)
    for name in {"groups", "time", "absorb"} & set(other):
        other[name] = rng.normal(size=12).astype(str)[other[name]]
    assert_close(fit_quietly(other, **options), expected.cov_, expected.dof_, Reference(**data))


@given(problems(), st.lists(st.floats(-12, 12), min_size=6, max_size=6), st.floats(-1e3, 1e3))
def test_units_and_origins_do_not_matter(problem, exponents, shift):
    (data, options), units = problem, 10.0 ** np.array(exponents)
    columns = units[: data["X"].shape[1]]
    other = data | {
        "X": (data["X"] + shift) * columns,
        "y": (data["y"] - shift) * units[-1],
        "sample_weight": data.get("sample_weight", np.ones(len(data["y"]))) * units[-2],
    }
    expected, factors = fit_quietly(data, **options), units[-1] / columns
    cov = expected.cov_ * np.outer(factors, factors)
    assert_close(fit_quietly(other, **options), cov, expected.dof_, Reference(**data), factors)
