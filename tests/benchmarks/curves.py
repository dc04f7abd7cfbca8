"""CPU seconds for curves and tests on 1,000,000 rows in two groups: the best of three runs."""

import time
import timeit

import numpy as np
import pandas as pd

import survform as sf

rng, n = np.random.default_rng(0), 1_000_000
data = pd.DataFrame({"t": rng.exponential(size=n), "d": rng.random(n) < 0.7, "g": np.arange(n) % 2})
data["day"], data["entry"] = np.ceil(365 * data["t"]), data["t"] * rng.uniform(0, 0.5, n) - 0.001
data["w"], data["c"] = rng.uniform(0.5, 2, n), rng.integers(0, n // 5, n)

CALLS = {
    "Kaplan-Meier, distinct times": lambda: sf.survfit("Surv(t, d) ~ g", data),
    "Kaplan-Meier, whole days": lambda: sf.survfit("Surv(day, d) ~ g", data),
    "Kaplan-Meier, late entry": lambda: sf.survfit("Surv(entry, t, d) ~ g", data),
    "Kaplan-Meier, sampling weights": lambda: sf.survfit("Surv(t, d) ~ g", data, weights="w"),
    "Kaplan-Meier, 200,000 clusters": lambda: sf.survfit("Surv(t, d) ~ g", data, cluster="c"),
    "Log-rank test": lambda: sf.survdiff("Surv(t, d) ~ g", data),
    "Max-combo test": lambda: sf.maxcombo("Surv(t, d) ~ g", data),
}

if __name__ == "__main__":
    for name, call in CALLS.items():
        print(
            f"{name:32}{min(timeit.repeat(call, timer=time.process_time, repeat=3, number=1)):.2f}"
        )
