"""Small seeded designs, among them every kind for which some estimator does not exist."""

import warnings

import numpy as np
import pandas as pd

from uvlearn import ClusterRobustOLS, InferenceWarning

CLUSTER_TYPES = ["uv1", "uv2", "uv3", "cr0", "cr1", "cr2", "cr3", "plugin1", "plugin2"]
PANEL_TYPES = ["panel", "plugin_panel"]
COV_TYPES = CLUSTER_TYPES + PANEL_TYPES
UNEQUAL = [3, 7, 4, 6, 5, 8, 2, 5, 6]


def make(sizes=UNEQUAL, treated=4, continuous=2, seed=0, weighted=False, shuffle=True):
    """The arguments of a fit. X is a cluster-level dummy, if any is treated, and then noise."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    n = len(groups)
    X = rng.normal(size=(n, continuous)) + 0.5 * rng.normal(size=(len(sizes), continuous))[groups]
    if treated:
        X = np.column_stack([groups < treated, X])
    data = {
        "X": X,
        "y": X.sum(axis=1) + rng.normal(size=n) + 0.7 * rng.normal(size=len(sizes))[groups],
        "groups": groups,
        "time": np.concatenate([rng.permutation(max(sizes))[:size] for size in sizes]),
    }
    if weighted:
        data["sample_weight"] = rng.uniform(0.3, 3, n)
    return take(data, rng.permutation(n)) if shuffle else data


def take(data, rows):
    return {name: values[rows] for name, values in data.items()}


def with_columns(data, *columns):
    return {**data, "X": np.column_stack([data["X"], *columns]).astype(float)}


def cluster_dummies(**options):
    data = make(treated=0, **options)
    return with_columns(data, data["groups"][:, None] == np.arange(1, len(UNEQUAL)))


def absorbed(levels_per_cluster=1, **options):
    data = make(treated=0, **options)
    return {**data, "absorb": data["groups"] * 10 + data["time"] % levels_per_cluster}


def one_treated_unit(**options):
    data = make([5] * 8, treated=0, continuous=0, **options)
    treated = (data["groups"] == 0) & (data["time"] >= 3)
    data = with_columns(data, treated, data["time"][:, None] == np.arange(1, 5))
    return {**data, "absorb": data["groups"]}


DESIGNS = {
    "unequal": make,
    "one treated": lambda **o: make(treated=1, **o),
    "two treated": lambda **o: make(treated=2, **o),
    "leverages add to one": lambda **o: make([8, 4, 4, 5, 3, 6, 4], 3, continuous=0, **o),
    "the same with a covariate": lambda **o: make([8, 4, 4, 5, 3, 6, 4], 3, continuous=1, **o),
    "dominant cluster": lambda **o: make([20, 2, 3, 2, 3, 4, 3, 2], 0, **o),
    "some single rows": lambda **o: make([1, 5, 1, 4, 6, 1, 3, 4], **o),
    "only single rows": lambda **o: make([1] * 24, 9, **o),
    "fewer rows than columns": lambda **o: make([2, 3, 4] * 7, 8, continuous=5, **o),
    "many small clusters": lambda **o: make([3, 2] * 20, 15, continuous=1, **o),
    "cluster dummies": cluster_dummies,
    "absorbed": absorbed,
    "absorbed within clusters": lambda **o: absorbed(2, **o),
    "one treated unit": one_treated_unit,
}


def people(sizes=(3, 41, 9, 22, 2, 30, 8, 11), n_waves=3, treated=1, **options):
    """Many rows in a cluster's wave, with a treatment that starts in the second wave."""
    data = make(list(sizes), treated, **options)
    data["time"] = data["time"] % n_waves
    if treated:
        data["X"][:, 0] *= data["time"] > 0
    return data


def with_effects(data, *factors):
    """Each factor is "groups", "time", "within" (two levels a cluster), or a number of levels."""
    rng = np.random.default_rng(1)
    known = {**data, "within": 2 * data["groups"] + rng.integers(2, size=len(data["y"]))}
    columns = [known[f] if f in known else rng.integers(f, size=len(data["y"])) for f in factors]
    return {**data, "absorb": np.column_stack(columns)}


def strata(**options):
    """Pairs of clusters, one of each treated."""
    data = make([3, 9, 4, 4, 12, 2, 5, 6, 3, 7], 0, 1, **options)
    return with_columns(data, data["groups"] % 2) | {"absorb": data["groups"] // 2}


def disconnected(**options):
    """Two sets of units that share no wave, and a factor that repeats another."""
    data = make([5, 4, 5, 3, 5] * 2, 0, **options)
    wave = data["time"] + 5 * (data["groups"] >= 5)
    return {
        **data,
        "absorb": np.column_stack([wave, data["groups"], wave // 2, data["groups"] // 5]),
    }


def one_treated_with_effects(**options):
    data = one_treated_unit(**options)
    return with_effects({**data, "X": data["X"][:, :1]}, "groups", "time")


EFFECTS = {
    "units and waves": lambda **o: with_effects(make(treated=0, **o), "groups", "time"),
    "one treated unit, both effects": one_treated_with_effects,
    "waves alone": lambda **o: with_effects(make(**o), "time"),
    "two crossed": lambda **o: with_effects(make(**o), 3, 5),
    "strata": strata,
    "disconnected and redundant": disconnected,
    "two nested, one crossed": lambda **o: with_effects(
        make([9, 12, 8, 11, 10, 7], 0, **o), "within", "groups", 4
    ),
}
PEOPLE = {
    "people": people,
    "people, both effects": lambda **o: with_effects(people(treated=2, **o), "groups", "time"),
    "people, nested levels": lambda **o: with_effects(people(treated=0, **o), "within", 3),
    "people, crossed": lambda **o: with_effects(
        people((60, 45, 9, 70, 5), 2, 2, continuous=1, **o), 2
    ),
}


def fit(data, **parameters):
    return ClusterRobustOLS(**parameters).fit(**data)


def fit_quietly(data, **parameters):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        return fit(data, **parameters)


def assert_same_cov(actual, expected, tolerance=1e-9, floor=0):
    """Each entry to the tolerance, relative to the variances in its row and column."""
    np.testing.assert_array_equal(np.isnan(actual), np.isnan(expected))
    size = np.sqrt(np.maximum(np.abs(np.diagonal(expected, axis1=-2, axis2=-1)), floor))
    scale = size[..., None] * size[..., None, :]
    # Beside a variance that does not exist, a covariance is compared with itself.
    scale = np.where(np.isnan(scale), np.abs(expected), scale)
    known = ~np.isnan(expected)
    error = np.abs(actual - expected)[known]
    assert (error <= tolerance * scale[known]).all(), error.max()


def assert_same_tests(actual, expected, tolerance=1e-9):
    actual, expected = actual.t_test(), expected.t_test()
    gap = np.abs(actual.estimate - expected.estimate)
    size = np.abs(expected.estimate) + np.nan_to_num(expected.stderr)
    assert (gap <= tolerance * size).all(), gap
    assert_same_cov(actual.cov, expected.cov, tolerance)
    np.testing.assert_array_equal(np.isnan(actual.stderr), np.isnan(expected.stderr))
    np.testing.assert_allclose(actual.df, expected.df, rtol=tolerance)


def survey(n_groups=12, n_waves=8):
    """A balanced panel as a data frame, with a column of each common kind."""
    rng, n = np.random.default_rng(0), n_groups * n_waves
    frame = pd.DataFrame({"g": np.arange(n) // n_waves, "t": np.arange(n) % n_waves})
    frame = frame.assign(x=rng.normal(size=n), z=rng.normal(size=n), k=rng.choice(list("abc"), n))
    frame = frame.assign(age=rng.integers(18, 65, n), edu=rng.integers(6, 20, n))
    return frame.assign(y=frame.x + 0.3 * frame.age - 0.003 * frame.age**2 + rng.normal(size=n))


def cells(n_groups, n_waves, rows=1, seed=0):
    """A panel as a data frame, with about `rows` rows in each cell and a law in a third of it."""
    rng = np.random.default_rng(seed)
    count = n_groups * n_waves
    cell = np.arange(count).repeat(1 if rows == 1 else rng.poisson(rows, count))
    frame = pd.DataFrame({"g": cell // n_waves, "t": cell % n_waves})
    frame["x"] = rng.normal(size=len(frame))
    frame["y"] = rng.normal(size=len(frame))
    frame["treated"] = 1 * (frame["g"] < n_groups // 3)
    frame["period"] = frame["t"] - n_waves // 2
    frame["law"] = 1.0 * frame["treated"] * (frame["period"] >= 0)
    return frame


def slopes(y, *columns):
    """Least squares with an intercept, by NumPy, on the rows that are complete."""
    table = np.column_stack([y, *columns, np.ones(len(y))]).astype(float)
    table = table[~np.isnan(table).any(axis=1)]
    sizes = np.abs(table[:, 1:]).max(axis=0)
    return (np.linalg.lstsq(table[:, 1:] / sizes, table[:, 0], rcond=None)[0] / sizes)[:-1]
