"""Threads for large arrays. NumPy releases the GIL, so they run at once.

Work is always cut into the same pieces and combined in the same order, so a result does not
depend on the number of threads. BLAS is held to one thread meanwhile, or the two would compete.
"""

from __future__ import annotations

import contextvars
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

T = TypeVar("T")

LARGE = 1_000_000
"""The count of numbers from which threads pay."""

_PIECES = 8
"""Large work is cut into this many pieces on every machine, so more threads would be idle."""

_inside = contextvars.ContextVar("inside", default=False)
"""Whether this is one of our threads, which starts no more of its own."""
_lock = threading.Lock()
_holders: list[Any] = []
"""The one limit on BLAS's threads, repeated for each caller that is relying on it."""


def thread_count() -> int:
    """The usable cores, or fewer if OMP_NUM_THREADS says so, as Dask and joblib make it do."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(setting) if setting.isdecimal() else _PIECES, _PIECES))


@cache
def _blas() -> Any:
    """The control of BLAS's threads. Making it searches the loaded libraries, so it is kept."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def quiet_blas(size: int) -> Iterator[None]:
    """Hold BLAS to one thread during large work. The last caller to leave restores it."""
    if size < LARGE:
        yield
        return
    with _lock:
        _holders.append(_holders[0] if _holders else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that, after Ctrl-C or an error, drops the tasks that have not started."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run(tasks: Sequence[Callable[[], T]], size: int) -> list[T]:
    """The results of `tasks`, which together work on `size` numbers."""
    if size < LARGE:
        return [task() for task in tasks]
    with quiet_blas(size):
        count = 1 if _inside.get() else min(thread_count(), len(tasks))
        if count < 2:
            return [task() for task in tasks]
        with thread_pool(count) as pool:
            # The copied context carries NumPy's error state into the thread.
            futures = [pool.submit(contextvars.copy_context().run, _nested, t) for t in tasks]
            return [future.result() for future in futures]


def _nested(task: Callable[[], T]) -> T:
    """Run `task` in a thread of the pool, marking that any work within it is to stay there."""
    _inside.set(True)
    return task()


def pieces(n: int, size: int) -> list[slice]:
    """Slices of `n` rows, one for each task."""
    step = max(n if size < LARGE else math.ceil(n / _PIECES), 1)
    return [slice(start, start + step) for start in range(0, max(n, 1), step)]


def over_rows(function: Callable[[slice], T], n: int, size: int) -> list[T]:
    """The results of `function` on each of the `pieces` of `n` rows, which hold `size` numbers."""
    return run([partial(function, rows) for rows in pieces(n, size)], size)
