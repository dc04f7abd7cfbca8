"""The benchmarks' data and clocks."""

import gc
import time
import tracemalloc

import numpy as np
import pandas as pd


def sample(n, p, tied=False):
    """Normal covariates and Weibull times, about a third censored; `tied` rounds up to days."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    terms, effects = " + ".join(data), np.linspace(-1, 1, p) / np.sqrt(p)
    event = 365 * rng.weibull(1.5, n) * np.exp(-data.to_numpy() @ effects / 1.5)
    censor = rng.exponential(800, n)
    t, d = np.minimum(event, censor), (event <= censor).astype(int)
    data = data.assign(t=np.ceil(t) if tied else t, d=d)
    return data.assign(cause=d * rng.integers(1, 3, n), arm=rng.integers(0, 2, n)), terms


def timed(job, budget=6.0, clock=time.perf_counter):
    """The least time of as many runs as start within `budget` seconds, and the answer."""
    times = []
    gc.collect()
    while sum(times) < budget and len(times) < 500:
        start = clock()
        answer = job()
        times.append(clock() - start)
    return min(times), answer


def peak_bytes(job):
    """The most memory that `job` holds at once, beyond what was there before."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
