"""Bias and coverage of `compare` and of simulated bands, where the groups are not independent.

python -m tests.simulations.comparisons
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, special

import survform as sf

ANY_CAUSE = "Surv(t, cause > 0) ~ arm"
CAUSES = "Surv(t, cause) ~ arm"
FIRST_CAUSE = 0.6
"""The share of events that are of cause 1."""
SITE_VARIANCE = 0.25
RANGE = (0.4, 1.0)
WITH_BANDS = 60
"""Bands are slow to simulate, so only this many replicates have them."""


def rate(arm, x):
    return 0.5 * np.exp(0.5 * x - 0.5 * arm)


def true_risk(time, arm, site_variance=0.0):
    """The risk of any event, over x = 0, 1, 2 and a gamma frailty of the site."""
    cumhaz = np.multiply.outer(time, rate(arm, np.arange(3)))
    survival = (
        (1 + site_variance * cumhaz) ** (-1 / site_variance) if site_variance else np.exp(-cumhaz)
    )
    return 1 - survival.mean(axis=-1)


def followed(rng, arm, x, frailty=1.0, **columns):
    event = rng.exponential(1 / (frailty * rate(arm, x)))
    censor = rng.uniform(0.3, 3, len(x))
    cause = (1 + (rng.random(len(x)) > FIRST_CAUSE)) * (event <= censor)
    return pd.DataFrame(
        {"t": np.minimum(event, censor), "cause": cause, "arm": arm, "x": x} | columns
    )


def judged(with_bands, analyse, site_variance=0.0):
    """`analyse(function, formula)` gives the curves."""
    survival = analyse(sf.survfit, ANY_CAUSE)
    incidence = analyse(sf.cuminc, CAUSES)
    control, treated = (true_risk(1.0, arm, site_variance) for arm in (0, 1))
    lost = [integrate.quad(true_risk, 0, 1, (arm, site_variance))[0] for arm in (0, 1)]
    rows = {
        "risk difference": (survival.compare("risk", 1, reference=1), control - treated),
        "difference in a cause's risk": (
            incidence.compare("risk", 1, reference=1, cause=1),
            FIRST_CAUSE * (control - treated),
        ),
        "difference in time lost to a cause": (
            incidence.compare("time_lost", 1, reference=1, cause=1),
            FIRST_CAUSE * (lost[0] - lost[1]),
        ),
    }
    for method, (table, truth) in rows.items():
        yield method, "coverage", holds(table, truth)
        yield method, "bias", table["difference"].item() - truth
    row = rows["difference in a cause's risk"][0].iloc[0]
    yield (
        "ratio of a cause's risks",
        "coverage",
        row["ratio_lower"] <= control / treated <= row["ratio_upper"],
    )

    if with_bands:
        yield from judged_bands(survival, incidence, site_variance)


def judged_bands(survival, incidence, site_variance):
    """The band of each arm, and of each of its causes, counts as a trial."""
    for group, band in survival.bands("ep", *RANGE).dropna().groupby("group"):
        risk = true_risk(band["time"].to_numpy(), int(group[-1]), site_variance)
        yield "band of survival", "coverage", holds(band, 1 - risk)
    for (group, cause), band in incidence.bands("ep", *RANGE).dropna().groupby(["group", "cause"]):
        risk = true_risk(band["time"].to_numpy(), int(group[-1]), site_variance)
        share = FIRST_CAUSE if cause == "1" else 1 - FIRST_CAUSE
        yield "band of incidence", "coverage", holds(band, share * risk)


def holds(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).all()


def survey(rng, with_bands):
    """Patients at high risk are oversampled, and both arms are in every site."""
    site = np.arange(300) % 30
    chance = np.array([0.2, 0.3, 0.5])
    x = rng.choice(3, 300, p=chance)
    frailty = rng.gamma(1 / SITE_VARIANCE, SITE_VARIANCE, 30)[site]
    data = followed(rng, rng.integers(0, 2, 300), x, frailty, site=site, w=1 / chance[x])
    design = sf.Survey("w", "site")
    return judged(
        with_bands, lambda function, formula: function(formula, data, weights=design), SITE_VARIANCE
    )


def cohort(rng, with_bands):
    x = rng.integers(0, 3, 300)
    data = followed(rng, rng.binomial(1, special.expit(0.8 * (x - 1))), x)
    weights = sf.Propensity("arm ~ x", estimand="ate")
    return judged(with_bands, lambda function, formula: function(formula, data, weights=weights))


def imputed(rng, with_bands):
    data = followed(rng, rng.integers(0, 2, 200), rng.integers(0, 3, 200))
    data["arm"] = data["arm"].mask(rng.random(200) < 0.2)
    tables = sf.impute(ANY_CAUSE + " + x", data, m=5, cycles=3, seed=int(rng.integers(2**31)))
    return judged(
        with_bands, lambda function, formula: sf.pool([function(formula, t) for t in tables])
    )


SCENARIOS = {
    survey: ("a survey of 300 patients in 30 sites", 300),
    cohort: ("propensity weights, 300 patients", 300),
    imputed: ("200 patients, a fifth without their arm, 5 imputations", 100),
}


def run(scenario):
    label, replicates = SCENARIOS[scenario]
    rng = np.random.default_rng(30)
    outcomes = defaultdict(list)
    for replicate in range(replicates):
        for method, measure, outcome in scenario(rng, replicate < WITH_BANDS):
            outcomes[method, measure].append(outcome)
    nominal = {"coverage": 0.95, "bias": 0.0}
    return [
        (method, label, measure, nominal[measure], np.mean(values), len(values))
        for (method, measure), values in outcomes.items()
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    table = pd.DataFrame([row for scenario in SCENARIOS for row in run(scenario)], columns=columns)
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
