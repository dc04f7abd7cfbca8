"""Coverage and bias in a small trial of old patients, extrapolated from 6 years to a lifetime.

The arms are 2 to 1, some patients are cured, and about a third of the deaths are the population's.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate

import survform as sf
from tests.simulations.population import LIVED, TABLE, YEAR

N = 300
CURED = np.array([0.3, 0.5])
SCALE, SHAPE = 1.5, 1.3  # of the Weibull time of the uncured, in years
EDGES = np.arange(len(LIVED))
PATIENT = pd.DataFrame({"arm": [1], "age": [70.0]})
SHAPES = np.array([1.4, 0.8])  # of each arm, where the hazards cross


def life_expectancy(arm, age):
    years = np.linspace(0, 41, 8001)
    net = CURED[arm] + (1 - CURED[arm]) * np.exp(-((years / SCALE) ** SHAPE))
    expected = np.exp(np.interp(age, EDGES, LIVED) - np.interp(age + years, EDGES, LIVED))
    return integrate.simpson(net * expected, x=years)


def replicate(rng):
    arm = 1 * (np.arange(N) % 3 > 0)
    age = rng.uniform(60, 90, N)
    other = np.interp(np.interp(age, EDGES, LIVED) + rng.exponential(size=N), LIVED, EDGES) - age
    disease = np.where(rng.random(N) < CURED[arm], np.inf, SCALE * rng.weibull(SHAPE, N))
    censor = rng.uniform(3, 6, N)

    def observed(death):
        return {"t": YEAR * np.minimum(death, censor), "d": death <= censor, "age": age, "arm": arm}

    data = observed(np.minimum(other, disease))
    fit = sf.survreg("Surv(t, d) ~ 1", data, cure="~ arm", ratetable=TABLE)
    scenario = f"{N} rows, excess hazard with cure"
    row = fit.get_prediction(PATIENT, "cured").iloc[0]
    yield "cured fraction", scenario, "coverage", row["lower"] <= CURED[1] <= row["upper"]
    yield "cured fraction", scenario, "bias", row["estimate"] - CURED[1]
    row = fit.get_prediction(PATIENT, "mean", all_cause=True).iloc[0] / YEAR
    truth = life_expectancy(1, 70)
    yield "life expectancy, in years", scenario, "coverage", row["lower"] <= truth <= row["upper"]
    yield "life expectancy, in years", scenario, "bias", row["estimate"] - truth

    data = observed(3 * rng.weibull(SHAPES[arm]))
    fit = sf.survreg("Surv(t, d) ~ tvc(arm, df=2)", data, dist="spline")
    table = fit.contrast("arm", at={"time": [YEAR / 2, 3 * YEAR]}).to_frame()
    for years, (_, row) in zip((0.5, 3), table.iterrows(), strict=True):
        truth = np.diff(np.log(SHAPES) + SHAPES * np.log(years / 3)).item()
        scenario = f"{N} rows, crossing hazards, at {years} years"
        yield "log hazard ratio, tvc", scenario, "coverage", row["lower"] <= truth <= row["upper"]
        yield "log hazard ratio, tvc", scenario, "bias", row["difference"] - truth


def run(replicates):
    rng = np.random.default_rng(0)
    outcomes = defaultdict(list)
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
    run(300).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
