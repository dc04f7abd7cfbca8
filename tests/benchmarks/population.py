"""CPU seconds to compare 1,000,000 subjects, followed for up to 15 years, with the population."""

import time

import numpy as np
import pandas as pd

import survform as sf

rng, n = np.random.default_rng(0), 1_000_000
data = pd.DataFrame({"age": rng.uniform(40, 80, n), "year": rng.uniform(1980, 2000, n)})
death, censor = rng.exponential(2500, n), rng.uniform(0, 5479, n)
data["days"], data["dead"] = np.ceil(np.minimum(death, censor)), death < censor
data["sex"] = pd.Categorical(rng.choice(["male", "female"], n))
US = {"ratetable": sf.RateTable(sf.datasets.load("us_rates"))}

CALLS = {
    "Mortality ratios": lambda: sf.pyears("Surv(days, dead) ~ sex", data, **US),
    "Expected survival": lambda: sf.survexp("days ~ sex", data, method="conditional", **US),
    "Net survival": lambda: sf.net_survival("Surv(days, dead) ~ sex", data, **US),
}

if __name__ == "__main__":
    for name, call in CALLS.items():
        start = time.process_time()
        call()
        print(f"{name:32}{time.process_time() - start:.2f}")
