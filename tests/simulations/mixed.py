"""Size, coverage and bias of Cox models with random effects."""

from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

NOMINAL = {"size": 0.05, "coverage": 0.95, "bias": 0.0}


def sample(rng, groups, size, deviation):
    g = np.arange(groups).repeat(size)
    x, arm = rng.normal(size=len(g)), g % 2  # the arm is that of the whole group
    event = rng.exponential(np.exp(-0.4 * x - 0.5 * arm - rng.normal(0, deviation, groups)[g]))
    end = rng.exponential(2.5, len(g))
    return {"t": np.minimum(event, end), "d": event <= end, "x": x, "arm": arm, "g": g}


def replicate(rng):
    formula, scenario = "Surv(t, d) ~ x + arm + (1 | g)", "30 groups of 10"
    none = sf.coxme(formula, sample(rng, 30, 10, 0.0))
    yield "coxme variance_tests", scenario, "size", none.variance_tests()["pvalue"][0] < 0.05
    fit = sf.coxme(formula, sample(rng, 30, 10, 0.5))
    variance, arm = fit.variances.iloc[0], fit.conf_int().loc["arm"]
    name = "coxme variance of 0.25"
    yield name, scenario, "coverage", variance["lower"] <= 0.25 <= variance["upper"]
    yield name, scenario, "bias", variance["variance"] - 0.25
    yield "coxme, a group's covariate", scenario, "coverage", arm["lower"] <= 0.5 <= arm["upper"]
    at = fit.get_prediction({"x": [0], "arm": [0]}, "survival", times=[0.7]).iloc[0]
    yield "coxme, survival", scenario, "coverage", at["lower"] <= np.exp(-0.7) <= at["upper"]
    pairs = sf.coxme(formula, sample(rng, 100, 2, 1.0))
    estimate = (pairs._random_part.roots[0] ** 2).item()
    yield "coxme variance of 1", "100 pairs", "bias", estimate - 1


if __name__ == "__main__":
    streams = np.random.default_rng(0).spawn(300)
    keys = ["method", "scenario", "measure"]
    runs = pd.DataFrame(
        [row for rng in streams for row in replicate(rng)], columns=[*keys, "value"]
    )
    table = runs.astype({"value": float}).groupby(keys, sort=False)["value"]
    table = table.agg(observed="mean", replicates="size").round(4).reset_index()
    table.insert(3, "nominal", table["measure"].map(NOMINAL))
    table.to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(table.to_string())
