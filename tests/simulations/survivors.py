"""Coverage and bias of predictions from a start time.

The study is small, enters late and is heavily censored. Its hazard is constant given the arm, so
that every model here is true.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

N, HORIZON = 150, 2.0
NEW = pd.DataFrame({"arm": [0, 1], "lived": [0.5, 1.2]})
RATE = np.array([0.4, 0.7])
SURVIVAL = np.exp(-RATE * (HORIZON - NEW["lived"].to_numpy()))
TRUTH = {"survival": SURVIVAL, "rmst": (1 - SURVIVAL) / RATE}


def replicate(rng):
    arm = (np.arange(N) % 3 == 0).astype(int)
    entry = rng.uniform(0, 1, N) * (rng.random(N) < 0.5)
    event, censor = rng.exponential(1 / RATE[arm]), rng.uniform(0.2, 3, N)
    data = {"entry": entry, "t": entry + np.minimum(event, censor), "d": event <= censor}
    for function in (sf.coxph, sf.survreg, sf.addreg):
        fit = function("Surv(entry, t, d) ~ arm", data | {"arm": arm})
        for kind, truths in TRUTH.items():
            table = fit.get_prediction(NEW, kind, HORIZON, start_time="lived")
            for row, start, truth in zip(table.itertuples(), NEW["lived"], truths, strict=True):
                key = f"{function.__name__}, {kind}", f"{N} rows, late entry, from {start} to 2"
                yield *key, "coverage", row.lower <= truth <= row.upper
                yield *key, "bias", row.estimate - truth


def run(replicates):
    rng, outcomes = np.random.default_rng(0), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for _ in range(replicates):
            for *key, outcome in replicate(rng):
                outcomes[tuple(key)].append(outcome)
    nominal = {"bias": 0.0, "coverage": 0.95}
    rows = [(*key, nominal[key[2]], np.mean(hits), replicates) for key, hits in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(1000).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
