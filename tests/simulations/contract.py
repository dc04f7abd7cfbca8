"""Coverage of the errors that every model gets from its forecast and its influence.

The hazard is constant, 0.2 exp(0.5 x + 0.4 arm), for which the Cox, Weibull, accelerated failure
time and Fine-Gray models are all true. The additive models are true when x is 0.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import survform as sf

F, NEW, TIME = "Surv(t, d) ~ x + arm", pd.DataFrame({"x": [0.5], "arm": [1]}), 3.0
RATE = 0.2 * np.exp(0.25 + 0.4)
NODES, MASS = np.polynomial.hermite_e.hermegauss(40)
MARGINAL = MASS @ np.exp(-0.2 * np.exp(0.5 * NODES + 0.4) * TIME) / MASS.sum()


def covers(table, truth):
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def cohort(rng, x, arm, quantile):
    event = -np.log(quantile) / (0.2 * np.exp(0.5 * x + 0.4 * arm))
    end = rng.uniform(2, 12, len(x))
    return pd.DataFrame({"t": np.minimum(event, end), "d": 1 * (event <= end), "x": x, "arm": arm})


def replicate(rng, number):
    n, plain = 200, "200 rows"
    data = cohort(rng, rng.normal(size=n), rng.integers(2, size=n), rng.random(n))
    for verb in (sf.coxph, sf.survreg, sf.aftreg, sf.crr):
        fit, name = verb(F, data), verb.__name__
        truth = (lambda s: 1 - s) if verb is sf.crr else (lambda s: s)
        adjusted = fit.adjusted_curves("arm").at(TIME)[1:]
        yield f"{name} adjusted_curves", plain, covers(adjusted, truth(MARGINAL))
        band = fit.survfit(NEW).bands("ep", 1, 5)
        yield f"{name} predicted band", plain, covers(band, truth(np.exp(-RATE * band["time"])))
        if verb is not sf.crr:
            mean = fit.get_prediction(NEW, "rmst", times=[TIME])
            yield f"{name} predicted rmst", plain, covers(mean, -np.expm1(-RATE * TIME) / RATE)

    binary, rate = cohort(rng, np.zeros(n), data["arm"], rng.random(n)), 0.2 * np.exp(0.4)
    for verb in (sf.aareg, sf.addreg):
        mean = verb("Surv(t, d) ~ arm", binary).get_prediction(NEW, "rmst", times=[TIME])
        yield f"{verb.__name__} predicted rmst", plain, covers(mean, -np.expm1(-rate * TIME) / rate)

    # A Gaussian copula ties each cluster's times together, and leaves the marginal model true.
    site, shared = np.arange(300) // 3, "100 clusters of 3"
    z = 0.8 * rng.normal(size=100)[site] + 0.6 * rng.normal(size=300)
    tied = cohort(rng, rng.normal(size=300), site % 2, ndtr(z)).assign(site=site)
    fit = sf.coxph(F + " + cluster(site)", tied)
    curve = fit.survfit(NEW, variance="robust").at(TIME)
    yield "coxph curve, variance='robust'", shared, covers(curve, np.exp(-RATE * TIME))
    if number % 4 == 0:
        limits = sf.bootstrap(fit, n_boot=199, seed=number).summary_frame().loc[["arm"]]
        yield "bootstrap, percentile", shared, covers(limits, 0.4)


def run(replicates):
    rng, outcomes = np.random.default_rng(15), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for number in range(replicates):
            for *key, outcome in replicate(rng, number):
                outcomes[tuple(key)].append(outcome)
    rows = [(*key, "coverage", 0.95, np.mean(hits), len(hits)) for key, hits in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(1500).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
