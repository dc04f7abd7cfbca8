"""Awkward studies: rare events, unequal arms, few clusters, coarse times, unequal censoring.

Every hypothesis tested is true. Each method also records how often it warned, and how often it was
wrong without a warning ("silent").

python -m tests.simulations.awkward [part of a scenario's name ...]

With arguments, only those scenarios are run, and the other rows of the CSV file are kept.
"""

import sys
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

Y = "Surv(t, d) ~ "
NOMINAL = {"size": 0.05, "coverage": 0.95, "bias": 0.0}


def followed(event, end, cause=1, **columns):
    return pd.DataFrame({"t": np.minimum(event, end), "d": cause * (event <= end), **columns})


def size(pvalue):
    return {"size": pvalue < 0.05}


def coverage(row, truth):
    return {"coverage": row["lower"] <= truth <= row["upper"]}


def two_arms(rng, sizes, rate, ends=(2, 2), visits=None):
    """Both arms have one hazard. Each arm's follow-up is uniform, up to its end."""
    arm = np.repeat([0, 1], sizes)
    event = rng.exponential(1 / rate, len(arm))
    end = rng.uniform(0, np.array(ends)[arm])
    if visits:
        event, end = np.ceil(event * visits) / visits, np.ceil(end * visits) / visits
    rows = followed(event, end, arm=arm)

    def fit():
        return sf.coxph(Y + "arm", rows)

    def compared(measure):
        table = sf.survfit(Y + "arm", rows).compare(measure, 1.0)
        return size(table["pvalue"].iloc[0])

    return {
        "survdiff": lambda: size(sf.survdiff(Y + "arm", rows).pvalue),
        "survdiff, gamma=1": lambda: size(sf.survdiff(Y + "arm", rows, gamma=1).pvalue),
        "maxcombo": lambda: size(sf.maxcombo(Y + "arm", rows).pvalue),
        "coxph, Wald": lambda: size(fit().pvalues.iloc[0]),
        "coxph, lr_test": lambda: size(fit().lr_test().pvalue),
        "cox_zph": lambda: size(sf.cox_zph(fit()).pvalue),
        'compare("rmst")': partial(compared, "rmst"),
        'compare("survival")': partial(compared, "survival"),
    }


def competing(rng, sizes, rate, ends=(2, 2)):
    """The first cause has the hazard `rate` in both arms, and the second has 1."""
    arm = np.repeat([0, 1], sizes)
    event = rng.exponential(1 / (1 + rate), len(arm))
    cause = np.where(rng.random(len(arm)) < rate / (1 + rate), 1, 2)
    rows = followed(event, rng.uniform(0, np.array(ends)[arm]), cause, arm=arm)
    return {
        "Gray's test": lambda: size(sf.cuminc(Y + "arm", rows).tests["pvalue"].iloc[0]),
        "crr": lambda: size(sf.crr(Y + "arm", rows).pvalues.iloc[0]),
        "crr, cengroup=": lambda: size(sf.crr(Y + "arm", rows, cengroup="arm").pvalues.iloc[0]),
    }


def few_events(rng):
    """One strong covariate, and a treatment without effect."""
    x = rng.normal(size=200)
    arm = 1 * (rng.logistic(size=200) < x)
    rows = followed(rng.exponential(18 * np.exp(-x)), rng.uniform(0, 2, 200), x=x, arm=arm)
    nodes, mass = special.roots_hermitenorm(40)
    survival = np.average(np.exp(-np.exp(nodes) / 18), weights=mass)
    fit = sf.coxph(Y + "x + arm", rows)

    def bootstrapped():
        return coverage(sf.bootstrap(fit, n_boot=99, seed=1).summary_frame().loc["x"], 1.0)

    methods = {
        "adjusted_curves": lambda: coverage(fit.adjusted_curves("arm").at(1).iloc[0], survival),
        "concordance of noise": lambda: coverage(noise_concordance(rng, rows), 0.5),
    }
    if rng.random() < 0.25:  # it is a hundred times slower
        methods["bootstrap"] = bootstrapped
    return methods


def noise_concordance(rng, rows):
    result = sf.concordance(Y + "noise", rows.assign(noise=rng.normal(size=len(rows))))
    margin = 1.96 * result.std_err
    return {"lower": result.estimate - margin, "upper": result.estimate + margin}


def clinics(rng, count):
    """Clinics of 20 are randomised. Three subgroups cut across them."""
    clinic = np.arange(count).repeat(20)
    event = rng.exponential(np.exp(rng.normal(0, 0.5, count)[clinic]))
    columns = {"clinic": clinic, "arm": clinic % 2, "level": rng.choice(list("abc"), len(clinic))}
    rows = followed(event, rng.uniform(0, 4, len(clinic)), **columns)
    formula = Y + "arm + cluster(clinic)"
    return {
        "coxph, robust": lambda: size(sf.coxph(formula, rows).pvalues.iloc[0]),
        "survdiff, robust": lambda: size(sf.survdiff(formula, rows).pvalue),
        "subgroups, interaction": lambda: interaction(sf.coxph(formula, rows)),
    }


def interaction(fit):
    table = sf.subgroups(fit, "arm", ["level"]).to_frame()
    return size(table["interaction_pvalue"].dropna().iloc[0])


def yearly_subgroups(rng):
    """One odds ratio, in two subgroups whose yearly hazards run in opposite directions."""
    level = rng.integers(2, size=400)
    arm = 1 * (rng.random(400) < np.where(level, 0.3, 0.7))
    baseline = np.array([[-2.5, -2, -1, 0], [0, -1, -2, -2.5]])[level]
    fails = rng.logistic(size=(400, 4)) < baseline - 0.6 * arm[:, None]
    event = np.where(fails.any(axis=1), fails.argmax(axis=1) + 1, 5)
    rows = followed(event, 4, arm=arm, level=np.array(["a", "b"])[level])
    return {"subgroups of discretereg": lambda: interaction(sf.discretereg(Y + "arm", rows))}


def uneven_survey(rng, heavy, weight, advised=None):
    """80 units of 15 people, in 20 strata. The units of `heavy` strata have a larger `weight`."""
    unit = np.arange(80).repeat(15)
    x = 0.7 * rng.normal(size=1200) + 0.7 * rng.normal(size=80)[unit]
    event = rng.exponential(np.exp(rng.normal(0, 0.5, 80)[unit]))
    columns = {"x": x, "unit": unit, "layer": unit // 4, "w": np.where(unit < 4 * heavy, weight, 1)}
    rows = followed(event, rng.uniform(0, 4, 1200), **columns)

    def covered(df):
        design = sf.Survey("w", "unit", "layer", df=df)
        return coverage(sf.coxph(Y + "x", rows, weights=design).conf_int().iloc[0], 0.0)

    methods = {"coxph, Survey": partial(covered, None)}
    if advised:
        methods["coxph, Survey(df=) as its warning advises"] = partial(covered, advised)
    return methods


def coarse_imputation(rng, width):
    """Times are rounded up to visits. The bias is against the same fit with nothing missing."""
    z = rng.normal(size=1000)
    x = 0.5 * z + rng.normal(size=1000)
    event = np.ceil(rng.exponential(np.exp(-x - 0.5 * z)) / width) * width
    rows = followed(event, 2.0, x=x, z=z)
    incomplete = rows.assign(x=np.where(rng.logistic(size=1000) < z - 0.4, np.nan, x))

    def bias():
        tables = sf.impute(Y + "x + z", incomplete, m=2, cycles=6, seed=int(rng.integers(1e9)))
        imputed = np.mean([sf.coxph(Y + "x + z", table).params["x"] for table in tables])
        return {"bias": imputed / sf.coxph(Y + "x + z", rows).params["x"] - 1}

    return {"impute, relative to the full data": bias}


SCENARIOS = {
    "100 an arm, 12 events": (partial(two_arms, sizes=(100, 100), rate=0.065), 400),
    "20 against 380, 40 events": (partial(two_arms, sizes=(380, 20), rate=0.11), 400),
    "100 an arm, one followed a third as long": (
        partial(two_arms, sizes=(100, 100), rate=0.7, ends=(4.5, 1.5)),
        1000,
    ),
    "100 an arm, four visits": (partial(two_arms, sizes=(100, 100), rate=1, visits=2), 400),
    "competing risks, 100 an arm, 12 events": (
        partial(competing, sizes=(100, 100), rate=0.11),
        400,
    ),
    "competing risks, 20 against 380, 40 events": (
        partial(competing, sizes=(380, 20), rate=0.2),
        400,
    ),
    "competing risks, 300 an arm, one followed a third as long": (
        partial(competing, sizes=(300, 300), rate=0.7, ends=(4.5, 1.5)),
        400,
    ),
    "200 patients, 16 events": (few_events, 300),
    "12 clinics of 20": (partial(clinics, count=12), 400),
    "30 clinics of 20": (partial(clinics, count=30), 400),
    "4 yearly visits": (yearly_subgroups, 300),
    "80 units of equal weight": (partial(uneven_survey, heavy=0, weight=1), 600),
    "80 units, of which 20 have half the weight": (partial(uneven_survey, heavy=5, weight=3), 600),
    "80 units, of which 8 have half the weight": (
        partial(uneven_survey, heavy=2, weight=9, advised=7),
        600,
    ),
    "imputation, 2 visits": (partial(coarse_imputation, width=1), 40),
    "imputation, 4 visits": (partial(coarse_imputation, width=0.5), 40),
    "imputation, 16 visits": (partial(coarse_imputation, width=0.125), 40),
}


def outcomes_of(method):
    """What a method concludes, and whether it warned. A refusal counts only as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcomes = method()
        except sf.DataError:
            return {"warning": True}
    wrong = outcomes.get("size", False) or not outcomes.get("coverage", True)
    if "bias" not in outcomes:
        outcomes["silent"] = wrong and not caught
    return outcomes | {"warning": bool(caught)}


def run(label):
    scenario, replicates = SCENARIOS[label]
    rng = np.random.default_rng(27)
    outcomes = defaultdict(list)
    for _ in range(replicates):
        for name, method in scenario(rng).items():
            for measure, outcome in outcomes_of(method).items():
                outcomes[name, measure].append(outcome)
    return [
        (method, label, measure, NOMINAL.get(measure, np.nan), np.mean(values), len(values))
        for (method, measure), values in outcomes.items()
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)
    path = Path(__file__).with_suffix(".csv")
    chosen = [label for label in SCENARIOS if any(part in label for part in sys.argv[1:] or [""])]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    table = pd.DataFrame([row for label in chosen for row in run(label)], columns=columns)
    print(table.to_string())
    if path.exists():
        table = pd.concat([pd.read_csv(path).query("scenario not in @chosen"), table])
    order = table["scenario"].map(list(SCENARIOS).index)
    table.iloc[np.argsort(order, kind="stable")].round(4).to_csv(path, index=False)
