"""Running many random draws, so that the answer does not depend on the number of threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import numpy as np

from survform.errors import DataError, OptionError, SurvformError, check_count, held_warnings
from survform.numerics import parallel
from survform.progress import track

T = TypeVar("T")
_QUEUED = 8  # tasks for each thread: enough that one slow task does not leave the others idle


def in_parallel(
    task: Callable[[int], T], count: int, label: str, n_jobs: int | None, progress: bool
) -> list[T | SurvformError]:
    """``task(k)`` for each k, or the error that it raised, on `n_jobs` threads (-1 for all).

    The tasks' warnings are dropped, since each would repeat those of the fit.
    """
    every = n_jobs is None or (isinstance(n_jobs, int) and n_jobs == -1)
    threads = parallel.thread_count() if every else check_count("n_jobs", n_jobs, 1)

    def attempt(k: int) -> T | SurvformError:
        with held_warnings():
            try:
                return task(k)
            except (DataError, OptionError) as error:
                return error

    # Only a few tasks wait at a time, so that Ctrl-C or an error stops the work at once.
    results: list[T | SurvformError] = []
    waiting: deque[Future[T | SurvformError]] = deque()
    with parallel.quiet_blas(parallel.LARGE), parallel.thread_pool(threads) as pool:
        for done in track(range(count), label, progress):
            ahead = range(done + len(waiting), min(done + _QUEUED * threads, count))
            waiting.extend(pool.submit(attempt, k) for k in ahead)
            results.append(waiting.popleft().result())
    return results


def generators(seed: int | None, count: int) -> list[np.random.Generator]:
    """A stream of its own for each resample, so that none depends on the order of the work."""
    return np.random.default_rng(None if seed is None else check_count("seed", seed)).spawn(count)
