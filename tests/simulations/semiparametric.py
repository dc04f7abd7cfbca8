"""Bias, coverage and size of the models for hazards that are not proportional.

A bias is in units of the estimate's standard deviation. A fit that warns is left out, as a user
who heeds the warning would leave it out, and `replicates` counts the rest.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

FORMULA = "Surv(t, d) ~ z + x"
B = np.array([0.6, -0.5])
NEW = pd.DataFrame({"z": [1], "x": [0.3]})
ETA = float(B @ [1, 0.3])


def covariates(rng, n):
    z, x = rng.integers(0, 2, n), rng.uniform(0, 1, n)
    return pd.DataFrame({"z": z, "x": x}), B[0] * z + B[1] * x


def censored(data, time, censoring):
    return data.assign(t=np.minimum(time, censoring), d=time <= censoring)


def effect(fit, name, truth):
    row = fit.summary_frame().loc[name]
    label = name if isinstance(name, str) else f"{name[1]} at {name[0]}"
    return {
        (f"coefficient of {label}", "bias"): row["estimate"] - truth,
        (f"coefficient of {label}", "coverage"): row["lower"] <= truth <= row["upper"],
    }


def effects(fit, truth=B):
    return effect(fit, "z", truth[0]) | effect(fit, "x", truth[1])


def covers(what, table, truth):
    return {(what, "coverage"): table["lower"].iloc[0] <= truth <= table["upper"].iloc[0]}


def survival(fit, time, truth):
    return covers("predicted survival", fit.get_prediction(NEW, "survival", times=time), truth)


def size(what, test):
    return {(what, "size"): test.pvalue < 0.05}


def additive_sample(rng, n, clustered):
    data, eta = covariates(rng, n)
    if not clustered:
        return censored(data, rng.exponential(1 / (1 + eta)), rng.uniform(0, 3, n))
    # Four rows share z and an additive frailty, which leaves the marginal effects additive.
    data = data.assign(c=np.arange(n) // 4, z=np.repeat(data.z[: n // 4], 4).to_numpy())
    rate = 0.5 + data[["z", "x"]] @ B + np.repeat(rng.exponential(size=n // 4), 4)
    return censored(data, rng.exponential(1 / rate), rng.uniform(0, 3, n))


def additive(verb, clustered=False, late=False):
    def scenario(rng):
        data, formula = additive_sample(rng, 400 if clustered or late else 200, clustered), FORMULA
        if late:
            data["entry"] = np.maximum(rng.uniform(-0.5, 0.5, len(data)), 0)
            data, formula = data[data.t > data.entry], "Surv(entry, t, d) ~ z + x"
        fit = verb(formula, data, cluster="c" if clustered else None)
        base = np.exp(-0.25) / 1.5 if clustered else np.exp(-0.5)
        out = effects(fit) | survival(fit, 0.5, base * np.exp(-0.5 * ETA))
        if verb is sf.aareg:
            out |= covers("cumulative coefficient", fit.coefficient_curve("z", 0.5), 0.5 * B[0])
            out |= size("test of constant effects", fit.constancy_test())
        return out

    return scenario


def aft(method, n=200, step=None):
    def scenario(rng):
        data, eta = covariates(rng, n)
        time = np.exp(eta + 0.5 * rng.logistic(size=n))
        data = censored(data, time, rng.exponential(3 + 2 * data.z))
        if step:
            data["t"] = np.maximum(np.round(data.t / step), 0.25) * step
        fit = sf.aftreg(FORMULA, data, method=method)
        if step:
            return effects(fit)
        median = covers("predicted median", fit.get_prediction(NEW, "quantile"), np.exp(ETA))
        return effects(fit) | survival(fit, np.exp(ETA), 0.5) | median

    return scenario


def accelerated(n, inverse, cumhaz, **options):
    def scenario(rng):
        data, eta = covariates(rng, n)
        time = np.exp(-eta) * inverse(rng.exponential(size=n) * np.exp(eta))
        fit = sf.ahreg(FORMULA, censored(data, time, rng.exponential(4, n)), **options)
        return effects(fit) | survival(fit, 0.7, np.exp(-cumhaz(0.7 * np.exp(ETA)) / np.exp(ETA)))

    return scenario


def quantile(n, unequal):
    def scenario(rng):
        data, eta = covariates(rng, n)
        time = np.exp(eta + (0.4 + 0.4 * unequal * data.z) * rng.normal(size=n))
        data = censored(data, time, rng.exponential(3 + 2 * data.z))
        fit = sf.crq(FORMULA, data, quantiles=[0.25, 0.5])
        out = effect(fit, (0.5, "z"), B[0]) | effect(fit, (0.5, "x"), B[1])
        out |= effect(fit, (0.25, "z"), B[0] - 0.4 * unequal * 0.6744898)
        out |= covers("predicted median", fit.get_prediction(NEW, probs=0.5), np.exp(ETA))
        return out if unequal else out | size("test of equal effects", fit.constancy_test())

    return scenario


def residual_life(link, n, varying=False):
    """A mean residual life of m - t / 4 (identity) or m (log), where m is linear in the link."""

    def scenario(rng):
        data, eta = covariates(rng, n)
        if link == "log":
            time, truth = rng.exponential(np.exp(eta)), np.exp(ETA)
        else:
            time, truth = 4 * (1.5 + eta) * (1 - rng.random(n) ** (1 / 3)), 1.5 + ETA - 0.125
        formula = "Surv(t, d) ~ tvc(z) + x" if varying else FORMULA
        fit = sf.mrlreg(formula, censored(data, time, rng.exponential(8, n)), link=link)
        out = covers("prediction", fit.get_prediction(NEW, times=0.5), truth)
        if not varying:
            return out | effects(fit)
        out |= covers("coefficient curve", fit.coefficient_curve("z", 0.5), B[0])
        return out | size("test of constant effects", fit.constancy_test())

    return scenario


def restricted_life(rng):
    data, _ = covariates(rng, 300)
    data = censored(data, rng.exponential(2.0, 300), rng.uniform(0, 3, 300))
    fit = sf.mrlreg(FORMULA, data, link="log", tau=1.5)
    truth = 2 * -np.expm1(-0.5)
    return effects(fit, (0, 0)) | covers("prediction", fit.get_prediction(NEW, times=0.5), truth)


def restricted_mean(method, link):
    def scenario(rng):
        data, _ = covariates(rng, 200)
        data = censored(data, rng.exponential(1.0 + data.z), rng.uniform(0, 3 + 2 * data.z))
        means = np.array([1, 2]) * -np.expm1(-1.5 / np.array([1, 2]))
        fit = sf.rmstreg(FORMULA, data, tau=1.5, method=method, link=link, cengroup="z")
        truth = np.diff(np.log(means) if link == "log" else means)[0]
        return effects(fit, (truth, 0)) | covers("prediction", fit.get_prediction(NEW), means[1])

    return scenario


def discrete(link):
    def hazard(eta):
        return 1 / (1 + np.exp(1.5 - eta)) if link == "logit" else -np.expm1(-np.exp(eta - 1.5))

    def scenario(rng):
        data, eta = covariates(rng, 200)
        data = censored(data, rng.geometric(hazard(eta)), rng.integers(1, 11, 200))
        fit = sf.discretereg(FORMULA, data, link=link)
        out = effects(fit) | survival(fit, 3, (1 - hazard(ETA)) ** 3)
        return out | size("likelihood-ratio test", fit.lr_test("z = 0.6"))

    return scenario


LOG_LOGISTIC = (lambda h: np.expm1(h) ** (1 / 3), lambda t: np.log1p(t**3))
WEIBULL = (np.sqrt, np.square)
SCENARIOS = {
    ("aareg", "n = 200"): additive(sf.aareg),
    ("aareg", "100 clusters of 4"): additive(sf.aareg, clustered=True),
    ("addreg", "n = 200"): additive(sf.addreg),
    ("addreg", "late entry, about 330 rows"): additive(sf.addreg, late=True),
    ("addreg", "100 clusters of 4"): additive(sf.addreg, clustered=True),
    ("aftreg, Gehan", "n = 200"): aft("gehan"),
    ("aftreg, Gehan", "n = 400, rounded times"): aft("gehan", 400, 0.25),
    ("aftreg, Buckley-James", "n = 200"): aft("buckley-james"),
    ("ahreg", "n = 500, log-logistic baseline"): accelerated(500, *LOG_LOGISTIC),
    ("ahreg", "n = 300, Weibull baseline"): accelerated(300, *WEIBULL),
    ("ahreg, Gehan", "n = 300, Weibull baseline"): accelerated(300, *WEIBULL, weighting="gehan"),
    ("crq", "n = 200"): quantile(200, False),
    ("crq", "n = 500, unequal spreads"): quantile(500, True),
    ("mrlreg, log", "n = 400"): residual_life("log", 400),
    ("mrlreg, identity", "n = 400"): residual_life("identity", 400),
    ("mrlreg, identity", "n = 400, tvc()"): residual_life("identity", 400, varying=True),
    ("mrlreg, restricted", "n = 300, half censored"): restricted_life,
    ("rmstreg, pseudo-values", "n = 200"): restricted_mean("pseudo", "identity"),
    ("rmstreg, pseudo-values, log", "n = 200"): restricted_mean("pseudo", "log"),
    ("rmstreg, inverse weights", "n = 200"): restricted_mean("ipcw", "identity"),
    ("rmstreg, inverse weights, log", "n = 200"): restricted_mean("ipcw", "log"),
    ("discretereg, logit", "n = 200"): discrete("logit"),
    ("discretereg, cloglog", "n = 200"): discrete("cloglog"),
}
NOMINAL = {"bias": 0.0, "coverage": 0.95, "size": 0.05}


def run(replicates: int, only: str = "") -> pd.DataFrame:
    rows = []
    for seed, ((method, setting), scenario) in enumerate(SCENARIOS.items()):
        rng, results = np.random.default_rng(seed), defaultdict(list)
        for _ in range(replicates * method.startswith(only)):
            with warnings.catch_warnings():
                warnings.simplefilter("error", sf.SurvformWarning)
                try:
                    outcome = scenario(rng)
                except sf.SurvformWarning:
                    continue
            for key, value in outcome.items():
                results[key].append(value)
        for (what, measure), values in results.items():
            observed = np.mean(values) / (np.std(values) if measure == "bias" else 1)
            outcome = NOMINAL[measure], round(observed, 4), len(values)
            rows.append((f"{method}: {what}", setting, measure, *outcome))
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(600).to_csv(Path(__file__).with_suffix(".csv"), index=False)
