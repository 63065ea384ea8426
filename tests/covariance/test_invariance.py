"""What must not matter does not, for every estimator on every route.

The designs are random but seeded. `--hypothesis-profile=long` tries many more.
"""

import pickle
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import pytest
from designs import assert_same_cov, fit_quietly, make, take, with_columns, with_effects
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import dummies
from routes import ROUTES, forced

from uvlearn._covariance.table import METHODS
from uvlearn._fit import plan

pytestmark = [
    pytest.mark.parametrize("cov_type", ["auto", "two-way", "iterated sweep", *METHODS]),
    pytest.mark.filterwarnings("ignore::uvlearn.InferenceWarning"),
]
some = settings(max_examples=settings().max_examples // 6)
seeds = st.integers(0, 2**32 - 1)
EFFECTS = [(), ("groups",), ("time",), ("groups", "time"), ("within", 3), ("within", "period")]


@dataclass
class Case:
    data: dict
    options: dict
    route: str
    threads: bool
    most_levels: int
    rng: np.random.Generator

    def fit(self, data=None, route=None):
        with forced(route or self.route, self.threads), pytest.MonkeyPatch.context() as patch:
            patch.setattr(plan, "MAX_LEVELS", self.most_levels)
            return fit_quietly(data or self.data, **self.options)

    def assert_same(self, model, units=1, tolerance=1e-7):
        """As the usual route has it. A variance may be near zero by chance, so errors count
        against the classical one too.
        """
        expected = self.fit(route="usual")
        inference = expected._fitted.inference
        basis = inference.fit.basis[:-1]
        classical = (basis**2).sum(axis=1) * inference.classical * inference.fit.unit**2
        p = len(classical)
        gap = np.abs(model.coef_[:p] / units - expected.coef_)
        assert (gap <= tolerance * np.sqrt(classical)).all()
        cov = model.cov_[:p, :p] / np.outer(units, units)
        assert_same_cov(cov, expected.cov_, tolerance, floor=classical)
        np.testing.assert_allclose(model.dof_[:p], expected.dof_, rtol=100 * tolerance, atol=1e-6)


def draw_problem(draw, cov_type):
    one_row_a_cell = "panel" in cov_type or draw(st.booleans())
    sizes = st.integers(3, 6) if one_row_a_cell else st.sampled_from([1, 4, 7, 12, 30])
    sizes = draw(st.lists(sizes, min_size=8, max_size=12))
    route = draw(st.sampled_from(list(ROUTES)))
    assume(sum(sizes) >= 6 * len(sizes) or one_row_a_cell)
    effects = draw(st.sampled_from(EFFECTS[: 4 if one_row_a_cell else None]))
    treated = draw(st.integers(0, 4))
    weighted = draw(st.booleans())
    data = make(sizes, treated, draw(st.integers(1, 2)), draw(seeds), weighted)
    if not one_row_a_cell:
        data["time"] = data["time"] % 3
    if treated:
        data["X"][:, 0] *= data["time"] > 0
    if route == "kinds of cluster":
        data["X"] = 1.0 * (data["groups"][:, None] % 3 == [0, 1]) * (data["time"][:, None] > 1)
    if effects:
        data = with_effects(data | {"period": 9 * data["groups"] + data["time"] // 2}, *effects)
        del data["period"]

    options = {"cov_type": cov_type}
    if cov_type == "two-way":
        options["cov_type"] = draw(st.sampled_from(["cr0", "cr1", "cr3"]))
        data["groups"] = np.c_[data["groups"], data["time"]]
    elif cov_type == "iterated sweep":
        options["cov_type"] = draw(st.sampled_from(["cr0", "cr1"]))
    if "panel" not in cov_type and draw(st.booleans()):
        del data["time"]
    is_general = cov_type not in METHODS or METHODS[cov_type].is_general
    if weighted and is_general and cov_type != "classical":
        options["weight_type"] = draw(st.sampled_from(["precision", "sampling"]))
    return Case(
        data,
        options,
        route=route,
        threads=draw(st.booleans()),
        most_levels=1 if cov_type == "iterated sweep" else plan.MAX_LEVELS,
        rng=np.random.default_rng(draw(seeds)),
    )


@some
@given(st.data())
def test_order_of_rows_and_type_of_labels(cov_type, source):
    problem = draw_problem(source.draw, cov_type)
    other = take(problem.data, problem.rng.permutation(len(problem.data["y"])))
    for name in {"groups", "time", "absorb"} & set(other):
        kind = source.draw(st.sampled_from([str, float, object, "datetime64[s]"]))
        other[name] = (problem.rng.permutation(200) * 1009).astype(kind)[other[name]]
    problem.assert_same(problem.fit(other))


@some
@given(st.data())
def test_offsets_and_units(cov_type, source):
    problem = draw_problem(source.draw, cov_type)
    data = problem.data
    rng = problem.rng
    # On this grid and in powers of two, the changed data are exact.
    data.update({name: np.round(data[name] * 2**20) / 2**20 for name in ("X", "y")})
    count = data["X"].shape[1] + 1
    offsets = rng.choice([0, 2_000, -(10**5)], count)
    units = 2.0 ** rng.integers(-40, 40, count)
    other = data | {"X": (data["X"] + offsets[1:]) * units[1:]}
    other["y"] = (data["y"] + offsets[0]) * units[0]
    if "sample_weight" in data:
        other["sample_weight"] = data["sample_weight"] * 10 ** rng.uniform(-9, 9)
    problem.assert_same(problem.fit(other), units[0] / units[1:], tolerance=1e-6)


@some
@given(st.data())
def test_absorb_against_dummies(cov_type, source):
    problem = draw_problem(source.draw, cov_type)
    data = problem.data
    # CR1's factor leaves out nested levels, and the plug-ins neglect dummies but not those.
    if problem.options["cov_type"] == "cr1":
        problem.options["cov_type"] = "cr0"
    data["absorb"] = (
        np.arange(len(data["y"]))[:, None] % 4 if "absorb" not in data else data["absorb"]
    )
    if "plugin" in cov_type:
        data["absorb"] = np.arange(len(data["y"]))[:, None] % 4
    expected = problem.fit(route="usual")
    assume(expected.rank_ == data["X"].shape[1])
    # Where CR0 warns of one cluster, the dummies may show a single row behind it, and give NaN.
    assume(expected.cov_type_ != "cr0" or not expected.t_test().notes)
    problem.options["cov_type"] = expected.cov_type_
    columns = [dummies(factor) for factor in data["absorb"].T]
    model = problem.fit(with_columns({**data, "absorb": None}, *columns))
    # Without leverages that warning rests on a threshold, which so few rows can pass.
    if cov_type in ("two-way", "iterated sweep") and expected.cov_type_ == "cr0":
        assume(np.isfinite(model.dof_[0]))
    problem.assert_same(model)


@some
@given(st.data())
def test_dask_and_pickles(cov_type, source):
    problem = draw_problem(source.draw, cov_type)
    data = problem.data
    n_rows = len(data["y"])
    cuts = np.sort(problem.rng.integers(n_rows, size=2))
    if "panel" in cov_type:  # it needs each unit in one partition
        problem.data = data = take(data, np.argsort(data["groups"]))
        cuts = np.searchsorted(data["groups"], data["groups"][cuts])
    chunks = tuple(np.diff([0, *cuts, n_rows]).tolist())
    lazy = {name: da.from_array(v, (chunks, -1)[: v.ndim]) for name, v in data.items()}
    with dask.config.set(scheduler="synchronous"):
        model = problem.fit(lazy)
    problem.assert_same(model)
    problem.assert_same(pickle.loads(pickle.dumps(model)))
