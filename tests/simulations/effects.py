"""Size and coverage of contrasts, tests of whole variables, subgroups, medians and small tests."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf


def censored(rng, mean, scale):
    event, censor = rng.exponential(mean), rng.uniform(0, scale, len(mean))
    return {"t": np.minimum(event, censor), "d": event <= censor}


def replicate(rng):
    """Whether each test rejected its true hypothesis, or each interval covered."""
    n = 200
    x, arm, site = rng.normal(size=n), rng.integers(2, size=n), rng.integers(3, size=n)
    data = censored(rng, np.exp(-0.4 * x - 0.5 * arm), 4) | {"x": x, "arm": arm, "site": site}
    fit, plain = sf.coxph("Surv(t, d) ~ rcs(x, 4) + arm", data), "200 rows"
    row = fit.contrast("x", 1, -1).to_frame().iloc[0]
    yield "contrast through a spline", plain, "coverage", row["lower"] <= 0.8 <= row["upper"]
    bends = fit.variable_tests().loc[("x", "nonlinear"), "pvalue"]
    yield "variable_tests, nonlinear", plain, "size", bends < 0.05

    for size in (25, 100):
        group = np.repeat([0, 1], size)
        curves = sf.survfit("Surv(t, d) ~ g", censored(rng, 1 + group / 2, 6) | {"g": group})
        row = curves.compare("median").iloc[0]
        covered = row["lower"] <= np.log(2) / 2 <= row["upper"]
        yield "difference of medians", f"{size} in each group", "coverage", covered

    group = np.repeat([0, 1], [3, 9])
    test = sf.survdiff("Surv(t, d) ~ g", censored(rng, np.ones(12), 8) | {"g": group})
    yield "survdiff, chi-square", "3 against 9", "size", test.pvalue < 0.05
    yield "survdiff, exact", "3 against 9", "size", test.permutation_test().pvalue < 0.05

    x = rng.random(n)
    for link, mean in (("identity", 1 + x + arm / 2), ("log", np.exp(x / 2 + arm / 2))):
        data = censored(rng, mean, 30) | {"x": x, "arm": arm}
        check = sf.mrlreg("Surv(t, d) ~ x + arm", data, link=link).goodness_of_fit(399)
        yield f"mrlreg goodness_of_fit, {link}", plain, "size", check.pvalue < 0.05


def subgroup_studies(rng):
    """Fits in which `arm` has one effect in all levels of `g`, though much else differs."""
    n, y = 200, "Surv(t, d) ~ "
    x, arm, g = rng.normal(size=n), rng.integers(2, size=n), rng.integers(3, size=n)
    data = censored(rng, np.exp(-0.4 * x - 0.5 * arm), 4) | {"x": x, "arm": arm, "g": g}
    yield "200 rows in 3 levels", sf.coxph(y + "arm + x", data)

    n = 600
    x, (g, coin) = rng.normal(size=n), rng.integers(2, size=(2, n))

    event = (rng.exponential(size=n) * np.exp(0.7 * coin)) ** np.where(g, 1 / 2.5, 1 / 0.8)
    censor = rng.uniform(1, 4, n)
    data = {"t": np.minimum(event, censor), "d": event <= censor, "arm": coin, "g": g}
    yield "baselines differ", sf.coxph(y + "arm", data)

    arm = rng.logistic(size=n) < 0.8 * x
    data = censored(rng, np.exp(0.4 * arm - np.where(g, 0.9, 0.1) * x), 3)
    data |= {"x": x, "arm": arm, "g": g}
    yield "a confounder's effects differ", sf.coxph(y + "arm + x", data)
    yield "a confounder's effects differ, Weibull", sf.survreg(y + "arm + x", data)

    arm = rng.logistic(size=n) < 0.8 * x * g
    data = censored(rng, np.exp(-x), 4) | {"x": x, "arm": arm, "g": g}
    yield "propensities differ", sf.coxph(y + "arm", data, weights=sf.Propensity("arm ~ x + g"))

    # Whole clinics are treated, and each has patients of both levels.
    clinic = np.arange(n) % 60
    arm = clinic % 2
    data = censored(rng, np.exp(0.3 * arm + rng.normal(0, 0.7, 60)[clinic]), 4)
    data |= {"arm": arm, "g": g, "clinic": clinic, "w": rng.uniform(1, 3, n)}
    design = sf.Survey("w", psu="clinic", strata="clinic %% 5")
    yield "60 clusters span the levels", sf.coxph(y + "arm", data, cluster="clinic")
    yield "60 sampling units span the levels", sf.coxph(y + "arm", data, weights=design)
    yield "60 random effects span the levels", sf.coxme(y + "arm + (1 | clinic)", data)


def subgroup_replicate(rng):
    for scenario, fit in subgroup_studies(rng):
        pvalue = sf.subgroups(fit, "arm", "g").to_frame()["interaction_pvalue"][1]
        yield "subgroups, interaction", scenario, "size", pvalue < 0.05


def run(replicate, replicates, seed):
    rng, outcomes = np.random.default_rng(seed), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for _ in range(replicates):
            for *key, outcome in replicate(rng):
                outcomes[tuple(key)].append(outcome)
    nominal = {"size": 0.05, "coverage": 0.95}
    rows = [(*key, nominal[key[2]], np.mean(hits), replicates) for key, hits in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    table = pd.concat([run(replicate, 600, seed=16), run(subgroup_replicate, 600, seed=17)])
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
