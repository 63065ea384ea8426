"""Dask collections give the answer of the fit in memory."""

import io
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.diagnostics import ProgressBar
from designs import (
    CLUSTER_TYPES,
    assert_same_tests,
    fit,
    fit_quietly,
    make,
    people,
    take,
    with_columns,
    with_effects,
)
from distributed import Client, LocalCluster

import uvlearn

DATA = make([2, 16, 15, 3, 9] * 4, treated=9, weighted=True, shuffle=False)
CLUSTERED = {name: values for name, values in DATA.items() if name != "time"}
# An empty partition, one of a single row, and some in which the treatment is constant.
CHUNKS = (11, 0, 1, *[14] * 12)


def as_arrays(data, chunks=CHUNKS):
    return {
        name: da.from_array(values, (chunks, 2)[: values.ndim]) for name, values in data.items()
    }


def as_frame(data, partitions=11):
    frame = pd.DataFrame(data["X"]).add_prefix("x")
    frame = frame.assign(**{name: values for name, values in data.items() if name != "X"})
    return dd.from_pandas(frame.assign(groups=frame["groups"].astype(str)), partitions)


def arguments(frame):
    features = [name for name in frame.columns if name.startswith("x")]
    return {"X": frame[features]} | {
        name: frame[name] for name in frame.columns if name not in features
    }


@pytest.mark.parametrize("cov_type", CLUSTER_TYPES)
@pytest.mark.parametrize("absorb", [False, True])
def test_arrays(cov_type, absorb):
    data = CLUSTERED
    if absorb:
        data = data | {"X": data["X"][:, 1:], "absorb": 2 * data["groups"] + DATA["time"] % 2}
    for dof in "rv1", "ik":
        options = {"cov_type": cov_type, "dof": dof}
        assert_same_tests(fit_quietly(as_arrays(data), **options), fit_quietly(data, **options))


@pytest.mark.parametrize("cov_type", ["auto", "uv3"])
def test_filtered_frames_with_text_labels(cov_type):
    data = take(CLUSTERED, np.argsort(CLUSTERED["y"]))
    frame = as_frame(data)
    model = fit(arguments(frame[frame["y"] > -1]), cov_type=cov_type)
    assert_same_tests(model, fit(take(data, data["y"] > -1), cov_type=cov_type))
    assert model.coef_.shape == (3,) and list(model.feature_names_in_) == ["x0", "x1", "x2"]


def test_unknown_categories_and_unknown_chunk_sizes():
    frame = as_frame(CLUSTERED)
    given = arguments(frame) | {"groups": frame["groups"].astype("category")}
    assert_same_tests(fit(given | {"X": given["X"].values}), fit(CLUSTERED))


def test_arguments_that_are_cut_differently_or_in_memory():
    given = as_arrays(CLUSTERED) | {"y": da.from_array(DATA["y"], 50), "groups": DATA["groups"]}
    assert_same_tests(fit(given), fit(CLUSTERED))
    assert_same_tests(fit(given | {"X": as_frame(CLUSTERED)[["x0", "x1", "x2"]]}), fit(CLUSTERED))


def test_many_outcomes_zero_weights_and_ill_conditioning():
    year = 2000.0 + DATA["time"]
    data = with_columns(CLUSTERED, year, year**2, year**3, 1 - DATA["X"][:, 0])
    data |= {"y": np.c_[DATA["y"], 1e6 - DATA["y"] ** 2], "sample_weight": np.arange(180) > 30}
    assert_same_tests(
        fit_quietly(as_arrays(data), cov_type="cr2"), fit_quietly(data, cov_type="cr2")
    )


@pytest.mark.parametrize("absorb", [False, True])
def test_panel_needs_each_unit_in_one_partition(absorb):
    data = DATA | {"X": DATA["X"][:, 1:]} | ({"absorb": DATA["groups"]} if absorb else {})
    with pytest.raises(ValueError, match=r"within one partition.*shuffle"):
        fit(as_arrays(data), cov_type="panel")
    shuffled = arguments(as_frame(data).shuffle(on="groups"))
    assert_same_tests(fit(shuffled, cov_type="panel"), fit(data, cov_type="panel"))


def test_comparison_and_diagnostics():
    lazy, model = as_arrays(CLUSTERED), fit(CLUSTERED)
    np.testing.assert_allclose(uvlearn.compare(**lazy).df, uvlearn.compare(**CLUSTERED).df)
    found, expected = (model.cluster_diagnostics(0, **data) for data in (lazy, CLUSTERED))
    np.testing.assert_allclose(found.estimate_without, expected.estimate_without)


def counted(reads):
    def read(part):
        reads.append(len(part))
        return part

    frame = as_frame(CLUSTERED | {"X": DATA["X"][:, 1:]})
    return arguments(frame.map_partitions(lambda part: read(part), meta=frame._meta))


@pytest.mark.parametrize(("absorb", "passes"), [(False, 2), (True, 3)])
def test_number_of_reads_lazy_prediction_and_progress_bar(absorb, passes):
    reads, output = [], io.StringIO()
    given = counted(reads)
    with ProgressBar(out=output):
        model = fit(given | ({"absorb": given["groups"]} if absorb else {}))
    predicted = model.predict(given["X"])
    assert sum(reads) == passes * 180 and "100% Completed" in output.getvalue()
    np.testing.assert_allclose(
        predicted.compute(), DATA["X"][:, 1:] @ model.coef_ + model.intercept_
    )


@pytest.mark.parametrize("y", [DATA["y"], DATA["X"][:, 1:] ** 2])
def test_predicting_arrays(y):
    model = uvlearn.ClusterRobustOLS().fit(DATA["X"], y)
    predicted = model.predict(as_arrays(DATA)["X"])
    assert dask.is_dask_collection(predicted) and predicted.shape == y.shape
    np.testing.assert_allclose(predicted.compute(), model.predict(DATA["X"]))


SOME = np.arange(180) % 50 == 3


@pytest.mark.parametrize(
    "change",
    [
        {"y": np.where(SOME, np.nan, DATA["y"])},
        {"X": np.where(SOME[:, None], np.inf, DATA["X"])},
        {"groups": np.where(SOME, np.nan, DATA["groups"])},
        {"sample_weight": 1 - 2.0 * SOME},
        {"sample_weight": np.zeros(180)},
        {"groups": np.ones(180)},
        {"absorb": np.where(SOME, np.nan, DATA["time"])},
        {"y": DATA["y"][1:]},
    ],
)
def test_the_same_errors_as_in_memory(change):
    data = CLUSTERED | change
    with pytest.raises(ValueError) as expected:
        fit(data)
    with pytest.raises(ValueError) as found:
        fit({name: da.from_array(values, 20) for name, values in data.items()})
    assert str(found.value) == str(expected.value)


def test_worker_processes_read_parquet(tmp_path):
    """Each kind of sum, and each table that a pass needs, crosses the network."""
    as_frame(DATA, 3).shuffle(on="groups").to_parquet(tmp_path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        frame = dd.read_parquet(tmp_path)
        for cov_type in "uv1", "uv3", "panel":
            model = fit_quietly(arguments(frame), cov_type=cov_type)
            assert_same_tests(model, fit_quietly(DATA, cov_type=cov_type))
        within = arguments(frame.drop(columns="x0")) | {"absorb": frame["groups"]}
        expected = DATA | {"X": DATA["X"][:, 1:], "absorb": DATA["groups"]}
        assert_same_tests(fit(within, cov_type="cr2"), fit(expected, cov_type="cr2"))


def test_importing_uvlearn_imports_no_extra(tmp_path):
    code = "import sys, uvlearn; print({'dask', 'formulaic', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"set()"


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "blend"},
        {"cov_type": "blend", "weight_type": "sampling"},
        {"cov_type": "cr2", "weight_type": "sampling"},
        {"cov_type": "uv1"},
        {"cov_type": "uv3"},
        {"cov_type": "cr1"},
        {"cov_type": "hc2", "weight_type": "sampling"},
    ],
    ids=str,
)
@pytest.mark.parametrize("effects", [(), ("groups", "time"), (3, "time"), ("within",)], ids=str)
def test_effects_waves_and_sampling_weights(effects, options):
    data = people((3, 141, 9, 92, 2, 30, 8, 11), 2, treated=0, continuous=1, weighted=True)
    data["sample_weight"][:45] = 0
    data = with_effects(data, *effects) if effects else data
    lazy = {name: da.from_array(values, (40, *values.shape[1:])) for name, values in data.items()}
    model = fit_quietly(lazy, **options)
    assert_same_tests(model, fit_quietly(data, **options))
    if effects:
        expected = model.predict(data["X"], absorb=data["absorb"])
        np.testing.assert_allclose(
            model.predict(lazy["X"], absorb=lazy["absorb"]).compute(), expected
        )


def test_two_clusterings_and_refusals_before_any_read():
    reads, frame = [], as_frame(DATA | {"X": DATA["X"][:, 1:]})
    frame = frame.map_partitions(lambda part: reads.append(1) or part, meta=frame._meta)
    both = frame[["groups", "time"]]
    given = {"X": frame[["x0", "x1"]], "y": frame["y"], "groups": both, "absorb": both}
    with pytest.raises(ValueError, match="one clustering"):
        fit(given | {"y": DATA["y"]}, cov_type="blend")
    assert not reads
    labels = np.c_[DATA["groups"], DATA["time"]]
    expected = {"X": DATA["X"][:, 1:], "y": DATA["y"], "groups": labels, "absorb": labels}
    model = fit(given)
    assert_same_tests(model, fit(expected))
    predicted = model.predict(given["X"], absorb=both).compute()
    np.testing.assert_allclose(predicted, fit(expected).predict(expected["X"], absorb=labels))
