"""Bias and coverage after multiple imputation, in the studies where linear equations fail.

    python -m tests.simulations.imputation [scenario ...]

Each study has 1,000 patients. A scenario gives its rows, its formula, and the name or place of one
coefficient with its true value.
The column x is missing at random: in 30% of those with an event, and in half of the censored.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

N, IMPUTATIONS, CYCLES = 1000, 5, 5
Y = "Surv(t, d) ~ "


def covariates(rng, n):
    z = rng.normal(size=n)
    return pd.DataFrame({"z": z, "x": 0.5 * z + rng.normal(size=n), "g": rng.integers(2, size=n)})


def followed(rng, rows, log_hazard, shape=1.0, censoring=1.5):
    event = rng.exponential(np.exp(-log_hazard)) ** (1 / shape)
    censor = rng.exponential(censoring, len(rows))
    return rows.assign(t=np.minimum(event, censor), d=event <= censor)


def strong(rng, n):
    rows = covariates(rng, n)
    return followed(rng, rows, rows.x + rows.z), Y + "x + z", "x", 1.0


def interaction(rng, n):
    rows = covariates(rng, n)
    rows = followed(rng, rows, 0.2 * rows.x + 0.3 * rows.g + 0.6 * rows.x * rows.g)
    return rows, Y + "x + g + I(x * g)", "I(x * g)", 0.6


def spline(rng, n):
    """The truth is a restricted cubic spline with knots at -1, 0 and 1, on Harrell's scale."""
    rows = covariates(rng, n)
    cubes = np.maximum(rows.x.to_numpy()[:, None] - [-1, 0, 1], 0) ** 3
    rows = followed(rng, rows, -0.5 * rows.x + cubes @ [1, -2, 1] / 4)
    return rows, Y + "z + rcs(x, c(-1, 0, 1))", -1, 1.0


def strata(rng, n):
    rows = covariates(rng, n).assign(s=rng.integers(4, size=n))
    rows["x"] += 0.5 * (rows.s == 1)
    rows = followed(rng, rows, 0.5 * rows.x + np.array([2, 1, 0, -2])[rows.s])
    return rows, Y + "x + strata(s)", "x", 0.5


def small_strata(rng, n):
    rows = covariates(rng, n).assign(s=np.arange(n) // 4)
    shift, frailty = rng.normal(size=(2, n // 4))[:, rows.s]
    rows["x"] += shift
    return followed(rng, rows, 0.5 * rows.x + frailty), Y + "x + strata(s)", "x", 0.5


def late_entry(rng, n):
    rows = covariates(rng, 5 * n).assign(entry=rng.uniform(0, 1, 5 * n))
    rows = followed(rng, rows, rows.x + 0.5 * rows.z, censoring=3)
    return rows[rows.t > rows.entry][:n], "Surv(entry, t, d) ~ x + z", "x", 1.0


def competing(rng, n):
    rows = covariates(rng, n)
    rows = followed(rng, rows, rows.x + 0.5 * rows.z, censoring=3)
    other = rng.exponential(2 * np.exp(0.7 * rows.x))
    cause = np.where(other < rows.t, 2, rows.d)
    rows = rows.assign(t=np.minimum(rows.t, other), d=cause > 0, cause=cause)
    return rows, "Surv(t, factor(cause)) ~ x + z", 0, 1.0


def weibull(rng, n):
    rows = covariates(rng, n)
    return followed(rng, rows, rows.x + rows.z, shape=2), Y + "x + z", "x", -0.5


def categorical(rng, n):
    rows = covariates(rng, n)
    level = np.argmax(np.outer(rows.z, [0, 0.5, 1]) + rng.gumbel(size=(n, 3)), axis=1)
    rows = rows.assign(x=level, b=1.0 * (rng.random(n) < special.expit(rows.z)))
    rows = followed(rng, rows, np.array([0, -0.5, 1])[level] + rows.b + 0.5 * rows.z)
    return rows, Y + "z + b + factor(x)", -1, 1.0


def skewed(rng, n):
    rows = covariates(rng, n)
    rows["x"] = np.exp(0.7 * rows.x)
    return followed(rng, rows, 0.5 * rows.x + 0.5 * rows.z - 1), Y + "x + z", "x", 0.5


def rare(rng, n):
    rows = covariates(rng, n)
    return followed(rng, rows, 0.7 * rows.x + 0.5 * rows.z - 3), Y + "x + z", "x", 0.7


SCENARIOS = {
    strong: "strong effects",
    interaction: "an interaction in I()",
    spline: "a spline",
    strata: "four strata with very different hazards",
    small_strata: "250 strata of four",
    late_entry: "late entry",
    competing: "cause-specific hazards",
    weibull: "a Weibull model",
    categorical: "a factor and a binary column",
    skewed: "a log-normal column",
    rare: "about 100 events",
}


def with_missing(rng, rows):
    chances = np.where(rows.d, 0.3, 0.5)
    hidden = {
        name: rows[name].mask(rng.random(len(rows)) < chances)
        for name in ("x", "b")
        if name in rows
    }
    return rows.assign(**hidden)


def study(scenario, rng, methods):
    """For each method, the error of the estimate and whether its interval holds the truth."""
    rows, formula, name, truth = scenario(rng, N)
    rows = with_missing(rng, rows)
    analyse = sf.survreg if scenario is weibull else sf.coxph
    analysis = formula.replace("factor(cause)", "cause == 1")
    for method in methods:
        seed = int(rng.integers(2**31))
        tables = sf.impute(formula, rows, IMPUTATIONS, method=method, cycles=CYCLES, seed=seed)
        table = sf.pool([analyse(analysis, each) for each in tables]).summary_frame()
        row = table.loc[name] if isinstance(name, str) else table.iloc[name]
        label = f'impute, method="{method}"', f"{SCENARIOS[scenario]}; truth {truth:g}"
        yield *label, "coverage", 0.95, row["lower"] <= truth <= row["upper"]
        yield *label, "bias", 0.0, row["estimate"] - truth


def run(scenario):
    rng = np.random.default_rng(27)
    compared = scenario in (strong, interaction)
    methods = ["smcfcs", "chained"] if compared else ["smcfcs"]
    replicates = 120 if compared else 60
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        results = [row for _ in range(replicates) for row in study(scenario, rng, methods)]
    keys = ["method", "scenario", "measure", "nominal"]
    table = pd.DataFrame(results, columns=[*keys, "outcome"]).astype({"outcome": float})
    summary = table.groupby(keys, sort=False)["outcome"].agg(observed="mean", replicates="size")
    return summary.reset_index().round(4)


if __name__ == "__main__":
    path = Path(__file__).with_suffix(".csv")
    chosen = [s for s in SCENARIOS if s.__name__ in sys.argv[1:]] or list(SCENARIOS)
    tables = dict(list(pd.read_csv(path).groupby("scenario", sort=False))) if path.exists() else {}
    for scenario in chosen:
        table = run(scenario)
        tables[table["scenario"][0]] = table
        pd.concat(tables.values()).to_csv(path, index=False)
