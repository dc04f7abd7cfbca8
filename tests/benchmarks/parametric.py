"""CPU time and peak memory of a Weibull fit on a million rows by 20 covariates."""

import time
import tracemalloc

import numpy as np
import pandas as pd

import survform as sf

if __name__ == "__main__":
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
    t = np.exp(data @ np.linspace(-0.3, 0.3, 20)) * rng.weibull(1.5, n)
    end = rng.exponential(3, n)
    data = data.assign(time=np.minimum(t, end), status=t <= end)
    for dist in ("weibull", "weibull", "lognormal", "spline"):
        start = time.process_time()
        sf.survreg("Surv(time, status) ~ .", data, dist=dist)
        print(f"{dist}: {time.process_time() - start:.2f} s")
    tracemalloc.start()
    sf.survreg("Surv(time, status) ~ .", data)
    print(f"peak: {tracemalloc.get_traced_memory()[1] / (n * 21 * 8):.2f} design matrices")
