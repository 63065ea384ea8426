"""Spreading compiled work over threads, so that it repeats exactly and stops on Ctrl-C.

Costs are rough nanoseconds. Threads live for one call: a lasting pool, like OpenMP's,
hangs in a forked child.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import joblib
import numpy as np
import threadpoolctl

from ._typing import Array

T = TypeVar("T")
Span = tuple[int, int]

# Starting threads takes longer than work below this cost.
PARALLEL_COST = 1e6
SLAB_COST = 4e6
PIECE_COST = 5e7
WAIT_SECONDS = 0.05
# Up to this many columns, the threads are ours and not those of BLAS.
SMALL_ALGEBRA = 256
# The same for the equations of absorbed levels, which are a small part of a fit that has them.
SMALL_LEVELS = 1024


class _Worker(threading.local):
    cancelled: threading.Event | None = None
    is_sharing = False  # whether it works on a slab beside other threads
    pulse: Callable[[], None] | None = None  # called between the steps of long work


_worker = _Worker()
_blas_lock = threading.Lock()


def available_threads(n_threads: int | None) -> int:
    """The threads to use. joblib sets OMP_NUM_THREADS in its workers, to share the cores."""
    if n_threads is not None:
        return int(n_threads)
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = _cores(os.getpid())
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


@cache
def _cores(process: int) -> int:
    """Counted once in each process, as joblib reads files to find a container's share."""
    return int(joblib.cpu_count())


@cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def serial_blas(
    n_columns: int, n_values: float = 0, most: int = SMALL_ALGEBRA
) -> AbstractContextManager[None]:
    """Keep BLAS to one thread for algebra that is just large enough to wake its others.

    They would gain nothing, and then spin on the cores that the next pass needs. `n_values` is the
    size of the tall matrices that take part.
    """
    wakes = n_columns >= 16 or n_values >= 50_000
    return _one_blas_thread() if wakes and n_columns <= most else nullcontext()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so only one fit at a time changes and restores it."""
    if not _blas_lock.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _blas_lock.release()


def split(count: int, parts: int) -> list[Span]:
    """Cut range(count) into at most `parts` near-equal spans."""
    parts = max(1, min(parts, count))
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def even_parts(span: Span, most: int) -> list[slice]:
    """Cut a span into the fewest near-equal parts of at most `most` items."""
    start, stop = span
    parts = split(stop - start, math.ceil((stop - start) / most))
    return [slice(start + first, start + last) for first, last in parts if first < last]


def pieces(span: Span, item_cost: float) -> Iterable[Span]:
    """Cut a span into short steps, between which an interrupt takes effect."""
    if 0 < (span[1] - span[0]) * item_cost < PARALLEL_COST:
        return (span,)
    return _steps(span, item_cost)


def _steps(span: Span, item_cost: float) -> Iterator[Span]:
    start, stop = span
    step = max(1, int(PIECE_COST / max(item_cost, 1)))
    cancelled = _worker.cancelled
    for first in range(start, stop, step):
        if cancelled is not None and cancelled.is_set():
            raise CancelledError
        if _worker.pulse is not None:
            _worker.pulse()
        yield first, min(first + step, stop)


def swap_pulse(pulse: Callable[[], None] | None) -> Callable[[], None] | None:
    """Have this thread call `pulse` between its steps, and return what it called before."""
    before, _worker.pulse = _worker.pulse, pulse
    return before


def _run_all(task: Callable[[Span], T], spans: Sequence[Span], threads: int) -> Iterator[T]:
    """Each thread takes the next span when it is free. The caller works too, and hears Ctrl-C."""
    results: dict[int, T] = {}
    failures: list[BaseException] = []
    queue = deque(enumerate(spans))
    cancelled = threading.Event()

    def work() -> None:
        while not cancelled.is_set():
            try:
                place, span = queue.popleft()
            except IndexError:
                return
            results[place] = task(span)

    def assist() -> None:
        _worker.cancelled = cancelled
        _worker.is_sharing = True
        try:
            work()
        except BaseException as failure:
            failures.append(failure)
            cancelled.set()

    helpers = [threading.Thread(target=assist) for _ in range(min(threads, len(spans)) - 1)]
    _worker.is_sharing = bool(helpers)
    try:
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    finally:
        cancelled.set()
        _worker.is_sharing = False
    if failures:
        raise failures[0]
    return (results.pop(place) for place in range(len(spans)))


def map_slabs(
    task: Callable[[Span], T],
    count: int,
    item_cost: float,
    n_threads: int | None,
    slab_cost: float = 0,
) -> Iterator[T]:
    """Run `task` on slabs of range(count), and yield the results in order.

    `slab_cost` is what one more slab would cost, usually to clear and add up its own sums. Within
    a slab, there are no further threads.
    """
    cost = count * item_cost
    if cost < max(PARALLEL_COST, slab_cost) or _worker.is_sharing:
        return map(task, [(0, count)])
    threads = available_threads(n_threads)
    rounds = math.ceil(cost / max(SLAB_COST, 30 * slab_cost) / threads)
    spans = split(count, rounds * threads)
    return map(task, spans) if threads == 1 else _run_all(task, spans, threads)


def share_out(task: Callable[[T], None], items: Sequence[T], n_threads: int | None) -> None:
    """Run a long task on each item: side by side while they fill the threads, and then in turn."""
    threads = 1 if _worker.is_sharing or len(items) < 2 else available_threads(n_threads)
    count = len(items) - len(items) % threads if threads > 1 else 0
    if count:
        _run_all(lambda span: task(items[span[0]]), split(count, count), threads)
    for item in items[count:]:
        task(item)


def interruptible(call: Callable[[], T]) -> T:
    """Wait for one long call that releases the GIL. After Ctrl-C it runs out on its own."""
    done = Future[T]()

    def run() -> None:
        try:
            done.set_result(call())
        except BaseException as failure:
            done.set_exception(failure)

    threading.Thread(target=run, daemon=True).start()
    while not wait([done], WAIT_SECONDS).done:
        if _worker.pulse is not None:
            _worker.pulse()
    return done.result()


def add_up(parts: Iterator[Sequence[Array]]) -> Sequence[Array]:
    """Sum tuples of arrays into the first, in order. As in the kernels, overflow is silent."""
    totals = next(parts)
    for part in parts:
        with np.errstate(all="ignore"):
            for total, term in zip(totals, part, strict=True):
                total += term
    return totals


class Recent:
    """Keeps what was made for the last few keys. Threads that race only make a thing twice."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._kept: dict[object, Any] = {}

    def get(self, key: object, make: Callable[[], T]) -> T:
        found = self._kept.get(key)
        if found is None:
            found = make()
        others = [pair for pair in self._kept.items() if pair[0] != key]
        self._kept = dict([*others, (key, found)][-self._most :])
        return found
