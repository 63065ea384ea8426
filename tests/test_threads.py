import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from designs import assert_same_tests, fit, make

from uvlearn import _threads

DATA = make([900, 3000, 1500, 4] * 16, 20, continuous=17, weighted=True) | {"time": None}


@pytest.mark.parametrize("cov_type", ["uv1", "uv2", "uv3", "cr2"])
def test_results_repeat_exactly_and_agree_across_thread_counts(cov_type):
    one, two, again, five = (fit(DATA, cov_type=cov_type, n_threads=n) for n in (1, 2, 2, 5))
    for name in "coef_", "cov_", "dof_":
        np.testing.assert_array_equal(getattr(two, name), getattr(again, name))
    assert_same_tests(two, one, 1e-11)
    assert_same_tests(five, one, 1e-11)


def test_fits_from_several_threads_at_once():
    before = threadpoolctl.threadpool_info()
    kinds = ["uv1", "uv2", "uv3", "cr2"] * 3
    with ThreadPoolExecutor(6) as pool:
        models = list(pool.map(lambda kind: fit(DATA, cov_type=kind), kinds))
    for kind, model in zip(kinds, models, strict=True):
        assert_same_tests(model, fit(DATA, cov_type=kind), 1e-11)
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fit_in_a_forked_child():
    expected = fit(DATA, n_threads=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(fit, (DATA,), {"n_threads": 2}).get(timeout=120)
    assert_same_tests(found, expected, 1e-11)


def test_default_threads_follow_omp_num_threads_and_joblib(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = joblib.cpu_count()
    assert _threads.available_threads(None) == cores
    shared = joblib.Parallel(2)([joblib.delayed(_threads.available_threads)(None)] * 2)
    assert shared == [max(1, cores // 2)] * 2
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (_threads.available_threads(None), _threads.available_threads(3)) == (1, 3)


@pytest.fixture
def ctrl_c_is_heard():
    """A shell's background job inherits an ignored SIGINT, and Python leaves it so."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears signals")
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("ctrl_c_is_heard")
def test_an_interrupt_stops_every_thread():
    helpers, finished, started = [], [], threading.Barrier(2, timeout=60)

    def long_task(span):
        if threading.current_thread() is not threading.main_thread():
            helpers.append(threading.current_thread())
        if started.wait() == 0:
            signal.raise_signal(signal.SIGINT)
        for _ in _threads.pieces((0, 3000), _threads.PIECE_COST):
            time.sleep(0.01)
        finished.append(span)

    with pytest.raises(KeyboardInterrupt):
        list(_threads.map_slabs(long_task, 2, 1e9, n_threads=2))
    helpers[0].join(60)
    assert not helpers[0].is_alive()
    assert not finished
