import numpy as np
import pandas as pd
import pytest


def _visits(n=80, seed=0, exact=0.0, visits=4, grid=False):
    """Intervals (l, r] from random visits, with truncation bounds u and v that hold them."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    t = 4 * rng.weibull(1.5, n) * np.exp(-0.4 * x + 0.3 * z)
    seen = np.cumsum(rng.exponential(2, (n, visits)), axis=1)
    if grid:
        t, seen = np.ceil(t), np.ceil(seen)
    left = np.where(seen < t[:, None], seen, 0).max(axis=1)
    right = np.where(seen >= t[:, None], seen, np.inf).min(axis=1)
    known = rng.random(n) < exact
    left[known] = right[known] = t[known]
    table = {"l": left, "r": right, "t": t, "x": x, "z": z, "g": rng.choice(list("abc"), n)}
    table["u"] = left * rng.uniform(0.1, 0.9, n) * (rng.random(n) < 0.4)
    table["v"] = np.where(rng.random(n) < 0.3, 99, np.minimum(right + rng.uniform(0.5, 9, n), 99))
    table |= {"s": rng.integers(0, 2, n), "c": rng.integers(0, max(n // 4, 2), n)}
    return pd.DataFrame(table | {"k": rng.integers(1, 4, n), "w": rng.uniform(0.5, 2, n)})


@pytest.fixture
def visits():
    return _visits
