"""Bias and coverage for a survey, a confounded cohort, a case-cohort sample and missing values.

Name some of the scenarios to run only those: python -m tests.simulations.designs survey cohort
"""

import sys
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

Y = "Surv(t, d) ~ "


def followed(rng, rate, **columns):
    event, censor = rng.exponential(1 / rate), rng.exponential(2, len(rate))
    return pd.DataFrame({"t": np.minimum(event, censor), "d": event <= censor, **columns})


def judged(method, row, truth, name="estimate"):
    yield method, "coverage", row["lower"] <= truth <= row["upper"]
    yield method, "bias", row[name] - truth


@cache
def population():
    """20 strata of 30 units of 10 people. Units differ in risk, and strata in the effect of x."""
    rng, unit = np.random.default_rng(0), np.arange(6000) // 10
    layer, x = unit // 30, rng.normal(size=6000) + rng.normal(size=600)[unit]
    rate = np.exp(x * np.where(layer < 10, 0.2, 0.6) + 0.5 * rng.normal(size=600)[unit])
    people = followed(rng, rate, x=x, unit=unit, layer=layer)
    curve = sf.survfit(Y + "1", people).at(1)["survival"].item()
    return people, sf.coxph(Y + "x", people).params["x"], curve


def survey(rng):
    """Two units are drawn from each of ten strata, and six from each of the others."""
    people, beta, survival = population()
    counts = np.where(np.arange(20) < 10, 2, 6)
    units = np.concatenate(
        [30 * h + rng.choice(30, n, replace=False) for h, n in enumerate(counts)]
    )
    rows = people[people["unit"].isin(units)]
    rows = rows.assign(w=30 / counts[rows["layer"]], size=30)
    design = sf.Survey("w", "unit", "layer", "size")
    yield from judged(
        "coxph, Survey", sf.coxph(Y + "x", rows, weights=design).summary_frame().iloc[0], beta
    )
    yield from judged(
        "coxph, the same weights as counts",
        sf.coxph(Y + "x", rows, weights="w").summary_frame().iloc[0],
        beta,
    )
    curve = sf.survfit(Y + "1", rows, weights=design).at(1).iloc[0]
    yield from judged("survfit, Survey", curve, survival, "survival")
    # These columns have no effect, and are no fixed part of the population: so there is no fpc.
    noise = rng.normal(size=(2, 600))[:, rows["unit"]] + rng.normal(size=(2, len(rows)))
    rows, design = rows.assign(a=noise[0], b=noise[1] > 0), sf.Survey("w", "unit", "layer")
    fit = sf.coxph(Y + "x + a + b", rows, weights=design)
    yield "Rao-Scott lr_test", "size", fit.lr_test(terms=["a", "b"]).pvalue < 0.05
    yield "survdiff, Survey", "size", sf.survdiff(Y + "b", rows, weights=design).pvalue < 0.05


def treated(x):
    return special.expit(0.8 * x - 0.3)


@cache
def causal_difference(estimand):
    """That in survival at time 1, in the population that the estimand aims at."""
    x, mass = special.roots_hermitenorm(80)
    mass = mass * {"ate": 1, "att": treated(x), "overlap": treated(x) * (1 - treated(x))}[estimand]
    return np.average(np.exp(-np.exp(0.7 * x - 0.5)) - np.exp(-np.exp(0.7 * x)), weights=mass)


def cohort(rng):
    x = rng.normal(size=600)
    z = 1 * (rng.random(600) < treated(x))
    rows = followed(rng, np.exp(0.7 * x - 0.5 * z), x=x, z=z)
    for estimand in ("ate", "att", "overlap"):
        curves = sf.survfit(Y + "z", rows, weights=sf.Propensity("z ~ x", estimand))
        found, truth = curves.compare("survival", 1).iloc[0], causal_difference(estimand)
        yield from judged(f"survival difference, Propensity {estimand}", found, truth, "difference")
    crude = sf.survfit(Y + "z", rows).compare("survival", 1).iloc[0]
    yield from judged(
        "survival difference, unweighted", crude, causal_difference("ate"), "difference"
    )
    null = followed(rng, np.exp(0.7 * x), x=x, z=z)
    fit = sf.coxph(Y + "z", null, weights=sf.Propensity("z ~ x"))
    yield from judged("coxph, Propensity ate", fit.summary_frame().iloc[0], 0.0)


def case_cohort(rng):
    x = rng.normal(size=3000)
    event, censor = rng.exponential(16 * np.exp(-0.5 * x)), rng.uniform(0.5, 1, 3000)
    rows = pd.DataFrame({"t": np.minimum(event, censor), "d": event <= censor, "x": x})
    rows = rows.assign(id=rows.index, s=x + rng.normal(size=3000) > 0, drawn=rows.index < 300)
    sample = rows[rows["d"] | rows["drawn"]]
    for method in ("Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan"):
        size, stratum = (rows["s"].value_counts(), "s") if "Borgan" in method else (3000, None)
        fit = sf.cch(Y + "x", sample, "drawn", "id", size, method, stratum)
        yield from judged(f"cch, {method}", fit.summary_frame().iloc[0], 0.5)


def missing(rng):
    """x is missing more often among the censored, and the factor g where z is high."""
    n = 400
    z = rng.normal(size=n)
    x, g = 0.5 * z + rng.normal(size=n), 1.0 * (rng.random(n) < special.expit(z))
    rows = followed(rng, np.exp(0.5 * x + 0.3 * z + 0.5 * g), x=x, z=z, g=g)
    rows["x"] = rows["x"].mask(rng.random(n) < np.where(rows["d"], 0.15, 0.6))
    rows["g"] = rows["g"].mask(rng.random(n) < 0.5 * special.expit(z))
    formula = Y + "x + g + z"
    tables = sf.impute(
        formula, rows, m=5, method="chained", cycles=3, seed=int(rng.integers(2**31))
    )
    pooled = sf.pool([sf.coxph(formula, table) for table in tables])
    for label, fit in (("chained equations", pooled), ("complete rows", sf.coxph(formula, rows))):
        for name in ("x", "g"):
            yield from judged(f"{label}, coefficient of {name}", fit.summary_frame().loc[name], 0.5)
    yield "pooled wald_test", "size", pooled.wald_test("x = 0.5, g = 0.5").pvalue < 0.05
    yield "pooled lr_test", "size", pooled.lr_test("x = 0.5, g = 0.5").pvalue < 0.05


SCENARIOS = {
    survey: ("80 of 600 units, in 20 strata", 1000),
    cohort: ("600 rows, confounded", 1000),
    case_cohort: ("subcohort of 300 in 3,000", 600),
    missing: ("400 rows, half incomplete at random", 400),
}


def run(scenario):
    (label, replicates), rng, outcomes = (
        SCENARIOS[scenario],
        np.random.default_rng(5),
        defaultdict(list),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for _ in range(replicates):
            for *key, outcome in scenario(rng):
                outcomes[tuple(key)].append(outcome)
    nominal = {"size": 0.05, "coverage": 0.95, "bias": 0.0}
    rows = [
        (method, label, measure, nominal[measure], np.mean(found), replicates)
        for (method, measure), found in outcomes.items()
    ]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns).round(4)


if __name__ == "__main__":
    path = Path(__file__).with_suffix(".csv")
    chosen = [s for s in SCENARIOS if s.__name__ in sys.argv[1:]] or list(SCENARIOS)
    tables = dict(list(pd.read_csv(path).groupby("scenario", sort=False))) if path.exists() else {}
    tables |= {SCENARIOS[scenario][0]: run(scenario) for scenario in chosen}
    pd.concat(tables.values()).to_csv(path, index=False)
