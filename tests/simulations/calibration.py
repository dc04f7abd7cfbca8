"""The calibration of true risks by each method, and validate on a model of pure noise."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

TIME = 2.0
N = 1000


def proportional(rng, x):
    hazard = 0.3 * np.exp(0.8 * x)
    return rng.exponential(1 / hazard), 1, -np.expm1(-TIME * hazard)


def log_logistic(rng, x):
    return np.exp(0.5 * rng.logistic(size=len(x)) - x), 1, special.expit((np.log(TIME) + x) / 0.5)


def crossing(rng, x):
    """Two strata, whose Weibull hazards fall and rise."""
    shape, cumhaz = np.where(np.arange(len(x)) % 2, 0.4, 3.0), 0.6 * np.exp(0.6 * x)
    cumhaz = cumhaz * np.where(shape < 1, 0.5, 1.5)
    return TIME * rng.exponential(1 / cumhaz) ** (1 / shape), 1, -np.expm1(-cumhaz)


def competing(rng, x):
    """Constant hazards of two causes, both of which rise with x."""
    first, second = 0.25 * np.exp(0.9 * x), 0.25 * np.exp(0.6 * x)
    total = first + second
    cause = np.where(rng.random(len(x)) < first / total, 1, 2)
    return rng.exponential(1 / total), cause, first / total * -np.expm1(-TIME * total)


SCENARIOS = {
    "proportional hazards": (proportional, {}),
    "log-logistic": (log_logistic, {}),
    "crossing hazards": (crossing, {}),
    "cause-specific hazards": (competing, {}),
    "times in whole years": (proportional, {"yearly": True}),
    "censoring by a covariate, modelled": (proportional, {"informative": True, "modelled": True}),
    "censoring by a covariate, ignored": (proportional, {"informative": True}),
}


def calibrations(rng, law, yearly=False, informative=False, modelled=False):
    """Each method's row of the calibration table, for the true risks."""
    x = rng.normal(size=N)
    event, cause, risk = law(rng, x)
    end = rng.exponential(5 * np.exp(-0.6 * x)) if informative else rng.uniform(0, 6, N)
    if yearly:
        event, end = np.ceil(event), np.ceil(end)
    data = pd.DataFrame({"t": np.minimum(event, end), "d": cause * (event <= end), "x": x})
    options = {"cause": 1, "censoring": "~ x" if modelled else None}
    for method in ("cox", "ipcw", "pseudo"):
        scores = sf.assess(risk, TIME, data, "Surv(t, d)", calibration=method, **options)
        yield method, scores.calibration.iloc[0]


def noise(rng):
    """Each method's corrected concordance of a lasso of noise, whose true concordance is 0.5."""
    event, end = rng.exponential(size=200), rng.exponential(2, 200)
    data = pd.DataFrame(rng.normal(size=(200, 300))).add_prefix("x")
    data = data.assign(t=np.minimum(event, end), d=1 * (event <= end))
    fit = sf.CoxPH.from_formula("Surv(t, d) ~ .", data).fit_regularized(0.07)
    seed = int(rng.integers(1 << 30))
    sizes = {"bootstrap": {"n_boot": 10}, ".632+": {"n_boot": 10}, "cv": {}}
    for method, size in sizes.items():
        table = sf.validate(fit, method=method, seed=seed, **size).to_frame()
        yield method, table.loc["concordance", "corrected"]


def run(replicates):
    rng, outcomes = np.random.default_rng(7), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for label, (law, options) in SCENARIOS.items():
            for _ in range(replicates):
                for method, row in calibrations(rng, law, **options):
                    truths = {"slope": 1} if method == "cox" else {"slope": 1, "intercept": 0}
                    for name, truth in truths.items():
                        key = f"assess {name}, {method}", label
                        covered = row[f"{name}_lower"] <= truth <= row[f"{name}_upper"]
                        outcomes[*key, "coverage", 0.95].append(covered)
                        outcomes[*key, "bias", 0.0].append(row[name] - truth)
        for _ in range(replicates // 10):
            for method, concordance in noise(rng):
                key = f"validate concordance, {method}", "a lasso of 300 noise columns, 200 rows"
                outcomes[*key, "bias", 0.0].append(concordance - 0.5)
    rows = [(*key, np.mean(values), len(values)) for key, values in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(200).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
