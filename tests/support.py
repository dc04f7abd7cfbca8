"""What the tests share."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

# For tests whose small or separated samples earn these warnings on the way to something else.
FEW_CLUSTERS = pytest.mark.filterwarnings("ignore:The robust variance rests on only")
HINDSIGHT = pytest.mark.filterwarnings("ignore:.*which is the outcome")


@cache
def frozen(name):
    """R's numbers, as written by tests/r/<name>.R."""
    return json.loads((Path(__file__).parent / "r" / f"{name}.json").read_text("utf-8"))


def close(got, want, rtol=1e-7, atol=1e-10):
    got, want = np.asarray(got, dtype=float), np.asarray(want, dtype=float)
    np.testing.assert_allclose(got.ravel(), want.ravel(), rtol=rtol, atol=atol)


def numerical_jacobian(function, point, step=1e-5):
    point = np.asarray(point, dtype=float)
    moves = np.eye(len(point)) * step
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


def messy_sample(n=60, seed=0):
    """Tied times, late entry, strata, clusters and weights."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    stop = np.ceil(8 * rng.exponential(np.exp(-0.5 * x + 0.4 * z)))
    table = {"start": np.floor(stop * rng.uniform(0, 0.7, n)), "stop": stop, "x": x, "z": z}
    table |= {"d": (rng.random(n) < 0.75).astype(int), "g": rng.choice(list("abc"), n)}
    table |= {"s": rng.integers(0, 2, n), "c": rng.integers(0, n // 3, n)}
    return pd.DataFrame(table | {"w": rng.uniform(0.5, 2, n), "k": rng.integers(1, 4, n)})
