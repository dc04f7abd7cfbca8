"""Coverage with few sampling units, few groups or late entry, and how often the warnings fire.

python -m tests.simulations.small_designs
"""

import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import survform as sf

Y = "Surv(t, d) ~ "
NOMINAL = {"size": 0.05, "coverage": 0.95, "bias": 0.0}


def followed(rng, rate, **columns):
    event, censor = rng.exponential(1 / rate), rng.uniform(0, 4, len(rate))
    return pd.DataFrame({"t": np.minimum(event, censor), "d": event <= censor, **columns})


def covers(row, truth):
    return row["lower"] <= truth <= row["upper"]


def survey(rng, strata):
    """Two units of 30 people in each stratum, so as many degrees of freedom as strata."""
    unit = np.arange(2 * strata).repeat(30)
    x = 0.7 * rng.normal(size=len(unit)) + 0.5 * rng.normal(size=2 * strata)[unit]
    rows = followed(rng, np.ones(len(x)), x=x, unit=unit, w=rng.uniform(1, 2, len(x)))
    rows["layer"] = unit // 2
    for label, df in (("Survey", None), ("Survey(df=inf)", np.inf)):
        design = sf.Survey("w", "unit", "layer", df=df)
        fit = sf.coxph(Y + "x", rows, weights=design)
        yield f"coxph, {label}", "coverage", covers(fit.conf_int().iloc[0], 0.0)
        curve = sf.survfit(Y + "1", rows, weights=design).at(1).iloc[0]
        yield f"survfit, {label}", "coverage", covers(curve, np.exp(-1))


def cluster_trial(rng, groups):
    """A treatment without effect is given to half of the groups, of 40 people each."""
    g = np.arange(groups).repeat(40)
    rows = followed(rng, np.exp(rng.normal(0, 0.6, groups)[g]), g=g, arm=g % 2)
    statistic = abs(sf.coxme(Y + "arm + (1 | g)", rows).tvalues["arm"])
    yield "coxme, the printed interval", "coverage", statistic < stats.norm.isf(0.025)
    yield (
        "coxme, on t as its warning advises",
        "coverage",
        statistic < stats.t.isf(0.025, groups - 2),
    )


def late_entry(rng, delay):
    """A confounded treatment without effect. With a `delay`, the treated tend to enter later."""
    x = rng.normal(size=2000)
    arm = 1 * (rng.logistic(size=2000) < 0.8 * x)
    entry = rng.beta(1 + delay * arm, 1 + delay * (1 - arm))
    rows = followed(rng, np.exp(0.7 * x), x=x, arm=arm, entry=entry, id=np.arange(2000))
    rows = rows[rows["t"] > entry]
    for terms in ("x", "x + entry"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            weights = sf.Propensity(f"arm ~ {terms}")
            fit = sf.coxph("Surv(entry, t, d) ~ arm", rows, weights=weights, id="id")
        warned = any("enter later" in str(each.message) for each in caught)
        method = f"coxph, Propensity of {terms}"
        yield method, "bias", fit.params["arm"]
        yield method, "coverage", covers(fit.conf_int().iloc[0], 0.0)
        yield method, "warning", warned


SCENARIOS = {
    "3 strata of 2 units": (partial(survey, strata=3), 1000),
    "8 strata of 2 units": (partial(survey, strata=8), 1000),
    "15 strata of 2 units": (partial(survey, strata=15), 1000),
    "4 groups of 40": (partial(cluster_trial, groups=4), 300),
    "10 groups of 40": (partial(cluster_trial, groups=10), 300),
    "the arms enter alike": (partial(late_entry, delay=0), 1000),
    "the treated enter later": (partial(late_entry, delay=0.5), 300),
}


def run(label):
    (scenario, replicates), rng = SCENARIOS[label], np.random.default_rng(5)
    outcomes = defaultdict(list)
    for _ in range(replicates):
        for method, measure, outcome in scenario(rng):
            outcomes[method, measure].append(outcome)
    return [
        (method, label, measure, NOMINAL.get(measure, np.nan), np.mean(values), replicates)
        for (method, measure), values in outcomes.items()
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    table = pd.DataFrame([row for label in SCENARIOS for row in run(label)], columns=columns)
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(table.to_string())
