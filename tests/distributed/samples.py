"""Data in awkward partitions, and the comparison of its fits with those in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import survform as sf
from tests.support import close


def table(n=600, seed=0):
    """`stop` has many ties, `month` a few huge ones, and `exact` none but near ones."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    exact = 20 * rng.exponential(np.exp(-0.5 * x + 0.4 * z))
    exact[-20:] = exact[:20] * (1 + 1e-12)
    stop = np.ceil(exact)
    data = {"exact": exact, "stop": stop, "month": np.minimum(np.ceil(exact / 15), 3)}
    data |= {"start": np.floor(stop * rng.uniform(0, 0.7, n)), "from": exact * rng.random(n) / 2}
    data |= {"d": (rng.random(n) < 0.7) * 1, "x": x, "z": z, "year": 2000.0 + rng.integers(0, 9, n)}
    data |= {"g": rng.choice(["b", "C", "d"], n), "s": rng.choice([2, 10, 11], n)}
    data |= {
        "c": rng.integers(0, n // 4, n),
        "w": rng.uniform(0.5, 2, n),
        "k": rng.integers(0, 4, n),
    }
    data = pd.DataFrame(data, index=np.arange(n) + 1000)
    data.loc[data.index[-25:], "g"] = "a"  # the reference level, in the last partition alone
    data["gappy"] = data["x"].abs().where(rng.random(n) > 0.1)
    return data


def partitioned(data, cuts=(0, 0.2, 0.2, 0.202, 0.7)):
    """By default, in partitions of which two are empty and one has a single row."""
    ends = [0, *(int(cut * len(data)) for cut in cuts), len(data)]
    parts = [dask.delayed(data.iloc[a:b]) for a, b in zip(ends, ends[1:], strict=False)]
    return dd.from_delayed(parts, meta=data.iloc[:0])


def both(verb, formula, data, **options):
    got, want = (getattr(sf, verb)(formula, d, **options) for d in (partitioned(data), data))
    assert type(got) is type(want)
    return got, want


def same_frames(got, want):
    pd.testing.assert_frame_equal(got, want, rtol=1e-8, atol=1e-10)


def same_fits(got, want):
    assert got.model.sample == want.model.sample
    same_frames(got.summary_frame(), want.summary_frame())
    same_frames(got.cov_params(), want.cov_params())
    close([got.llf, got.llnull, got.bic], [want.llf, want.llnull, want.bic], 1e-10)
    close(*([test.statistic for test in fit._global_tests()] for fit in (got, want)), 1e-8)
