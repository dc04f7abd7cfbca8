"""Coverage and bias of net survival and mortality ratios. The excess hazard depends on age."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

AGES = np.arange(111)
HAZARD = 0.02 * np.exp(0.09 * (AGES - 70))
TABLE = sf.RateTable({"age": AGES, "rate": HAZARD}, year=None)
LIVED = np.append(0, np.cumsum(HAZARD))
YEAR, N = 365.25, 400


def excess_rate(age):
    return 0.1 * np.exp(0.03 * (age - 65))


def replicate(rng):
    age, edges = rng.uniform(45, 85, N), np.arange(len(LIVED))
    other = np.interp(np.interp(age, edges, LIVED) + rng.exponential(size=N), LIVED, edges) - age
    censor, disease = rng.uniform(2, 20, N), rng.exponential(1 / excess_rate(age))

    def observed(death):
        return {"t": YEAR * np.minimum(death, censor), "d": death <= censor, "age": age}

    net = sf.net_survival("Surv(t, d) ~ 1", observed(np.minimum(other, disease)), ratetable=TABLE)
    for years in (5, 10):
        truth = np.exp(-years * excess_rate(np.linspace(45.01, 84.99, 2000))).mean()
        row, scenario = net.at(years * YEAR).iloc[0], f"{N} rows aged 45 to 85, at {years} years"
        yield "net_survival", scenario, "coverage", row["lower"] <= truth <= row["upper"]
        yield "net_survival", scenario, "bias", row["survival"] - truth
    row = sf.pyears("Surv(t, d) ~ 1", observed(other), ratetable=TABLE).iloc[0]
    yield "pyears, smr", f"{N} rows", "coverage", row["smr_lower"] <= 1 <= row["smr_upper"]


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
