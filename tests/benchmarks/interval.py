"""CPU time and peak memory for interval-censored curves, tests and regressions."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import survform as sf

Y, X = "Surv(l, r, type='interval2')", "x0 + x1 + x2 + x3 + x4"


def sample(n, exact=0.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 5))
    t = rng.weibull(1.5, n) * np.exp(-x @ np.linspace(-0.3, 0.3, 5))
    seen = np.cumsum(rng.exponential(0.4, (n, 6)), axis=1)
    left = np.where(seen < t[:, None], seen, 0).max(axis=1)
    right = np.where(seen >= t[:, None], seen, np.inf).min(axis=1)
    known = (rng.random(n) < exact) & np.isfinite(right)
    left[known] = right[known] = t[known]
    return pd.DataFrame(x).add_prefix("x").assign(l=left, r=right, d=np.isfinite(right))


def measure(name, verb, formula, data):
    start = time.process_time()
    str(verb(formula, data))
    seconds = time.process_time() - start
    tracemalloc.start()
    verb(formula, data)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"{name:48} {len(data):8,} rows {seconds:6.2f} s {peak:6.0f} MB", flush=True)


if __name__ == "__main__":
    str(sf.coxph(f"{Y} ~ x0", sample(100)))  # imports
    for label, exact in (("intervals", 0.0), ("30% exact", 0.3)):
        measure(f"survfit, {label}", sf.survfit, f"{Y} ~ 1", sample(100_000, exact))
        measure(f"survdiff, {label}", sf.survdiff, f"{Y} ~ I(x2 > 0)", sample(100_000, exact))
        for n in (10_000, 100_000):
            measure(f"coxph, 5 covariates, {label}", sf.coxph, f"{Y} ~ {X}", sample(n, exact))
    for error in ("logistic", "extreme", "normal"):
        verb, name = partial(sf.transreg, error=error), f"transreg {error}, 5 covariates"
        measure(f"{name}, intervals", verb, f"{Y} ~ {X}", sample(10_000))
        measure(f"{name}, right-censored", verb, f"Surv(l, d) ~ {X}", sample(10_000, 1.0))
