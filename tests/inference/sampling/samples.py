"""The invented designs of tests/r/designs.R, and a small sample for brute force."""

from functools import cache

import numpy as np
import pandas as pd

import survform as sf

SURVEY = sf.Survey("wt", psu="psu", strata="layer")


@cache
def mgus():
    d = sf.datasets.load("mgus2")
    layer = d.id % 6
    psu = d.id // 6 % (3 + layer)
    return d.assign(
        layer=layer,
        psu=psu,
        wt=10 + d.id * 7 % 50,
        psus=12 + layer,
        lone=np.where((layer == 0) & (psu == 0), 9, layer),
        drawn=(d.id % 5 == 0) | ((d.id % 5 == 1) & (d.age > 75)) | (d.ptime > 380),
        old=1 * (d.age > 75),
        entry=np.minimum(d.ptime - 0.5, d.id % 12),
    )


@cache
def small(n=120):
    """Twelve units `c` in three strata `h`; a treatment `z`, or `g` of three, that depends on x."""
    rng = np.random.default_rng(4)
    x, c = rng.normal(size=n), np.arange(n) % 12
    z = 1 * (rng.random(n) < 1 / (1 + np.exp(-0.6 * x)))
    t = np.ceil(12 * rng.exponential(np.exp(-0.4 * x + 0.3 * z)))
    d = 1 * (rng.random(n) < 0.8)
    table = {"t": t, "d": d, "x": x, "z": z, "c": c, "h": c % 3, "w": rng.uniform(1, 4, n)}
    table |= {"g": np.array(list("abc"))[np.digitize(0.4 * x + rng.normal(size=n), [-0.5, 0.5])]}
    table |= {"ev": d * rng.integers(1, 3, n), "start": np.floor(t * rng.uniform(0, 0.4, n))}
    table |= {"upper": np.where(d, t + 3, np.nan), "k": rng.integers(1, 4, n)}
    return pd.DataFrame(table)


def jackknifed(data, weight, strata, psu):
    """The data with a replicate weight for each unit left out, and their design."""
    units, columns, scale = data[[strata, psu]].drop_duplicates(), {}, []
    for h, unit in units.to_numpy():
        n = (units[strata] == h).sum()
        kept = np.where(data[strata] == h, (data[psu] != unit) * n / (n - 1), 1)
        columns[f"r{len(columns)}"] = data[weight] * kept
        scale.append((n - 1) / n)
    return data.assign(**columns), sf.Survey(weight, replicates=list(columns), scale=scale)
