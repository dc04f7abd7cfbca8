"""Size, coverage and bias of the curves and tests that assume no model.

Event times are standard exponential, and censoring is uniform on (0, 3): about 32% are censored.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

RIGHT, LATE = "Surv(t, d) ~ g", "Surv(entry, t, d) ~ g"
SURVIVAL, RMST = np.exp(-1.0), 1 - np.exp(-1.5)


def sample(rng, n, time=None):
    time = rng.exponential(size=n) if time is None else time
    end = rng.uniform(0, 3, n)
    return pd.DataFrame({"t": np.minimum(time, end), "d": time < end, "g": np.arange(n) % 2})


def covers(name, table, truth):
    """A limit that does not exist leaves that side open."""
    first = table.iloc[0]
    return name, "coverage", not (first["lower"] > truth or first["upper"] < truth)


def rejects(name, pvalue):
    return name, "size", float(np.ravel(pvalue)[0]) < 0.05


def summaries(curves):
    yield covers("survival, log interval", curves.at(1), SURVIVAL)
    yield covers("restricted mean", curves.rmst(1.5), RMST)
    yield covers("median", curves.median(), np.log(2))
    yield covers("mean residual life", curves.mean_residual_life(0.5, 1.5), 1 - SURVIVAL)
    yield covers("smoothed hazard", curves.hazard(0.7, 0.5), 1)
    for measure in ("survival", "rmst", "cumhaz"):
        contrast = curves.compare(measure, 1)
        yield rejects(f"difference in {measure}", contrast["pvalue"])
        limits = contrast[["ratio_lower", "ratio_upper"]].set_axis(["lower", "upper"], axis=1)
        yield covers(f"ratio of {measure}", limits, 1)


def bands(curves, method, conf_type, of):
    band = curves.bands(method, 0.1, 1.5, conf_type, of).dropna()
    time = band["time"].to_numpy()
    ends = np.array([time, np.append(time[1:], time[-1])])  # a step holds until the next
    truth = np.exp(-ends) if of == "survival" else ends
    held = (band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy())
    return f"{method} band for {of}, {conf_type}", "coverage", held.all()


def one_curve(rng):
    data, formula = sample(rng, 100), "Surv(t, d) ~ 1"
    curves = sf.survfit(formula, data)
    yield "survival", "bias", curves.at(1)["survival"][0] - SURVIVAL
    yield "restricted mean", "bias", curves.rmst(1.5)["rmst"][0] - RMST
    options = [{"conf_type": c} for c in ("log-log", "plain", "logit", "arcsin")]
    options += [{"variance": v} for v in ("aalen", "peto")] + [{"estimator": "fleming-harrington"}]
    for option in options:
        name = ", ".join(["survival", *option.values()])
        yield covers(name, sf.survfit(formula, data, **option).at(1), SURVIVAL)
    for conf_type in ("log", "plain", "arcsin"):
        yield covers(f"cumhaz, {conf_type}", curves.cumhaz(1, conf_type), 1)
    yield covers("cumhaz, klein", sf.survfit(formula, data, variance="klein").cumhaz(1), 1)
    yield covers("median, density", curves.quantile(0.5, method="density"), np.log(2))
    yield covers("smoothed hazard at time 0", curves.hazard(0, 0.8), 1)
    yield covers("median follow-up", sf.median_followup(formula, data), 1.5)
    row = sf.lifetable(formula, data, np.arange(6) / 4).iloc[-1]
    yield "life table", "coverage", abs(row["survival"] - SURVIVAL) < 1.96 * row["std_err"]
    for method in ("ep", "hw"):
        for conf_type in ("arcsin", "log-log", "plain"):
            yield bands(curves, method, conf_type, "survival")
        for conf_type in ("arcsin", "log", "plain"):
            yield bands(curves, method, conf_type, "cumhaz")


def uncensored(rng):
    curves = sf.survfit("Surv(t) ~ 1", {"t": rng.exponential(size=15)}, conf_type="exact")
    yield covers("survival, exact", curves.at(1), SURVIVAL)


def two_arms(rng):
    data = sample(rng, 200)
    yield from summaries(sf.survfit(RIGHT, data))
    for weighting in ("logrank", "gehan", "tarone-ware", "peto-prentice"):
        yield rejects(weighting, sf.survdiff(RIGHT, data, weighting=weighting).pvalue)
    yield rejects("Fleming-Harrington(0, 1)", sf.survdiff(RIGHT, data, gamma=1).pvalue)
    yield rejects("logrank, permutation", sf.survdiff(RIGHT, data, variance="permutation").pvalue)
    yield rejects("logrank, one-sided", sf.survdiff(RIGHT, data, alternative="less").pvalue)
    for verb in (sf.renyi_test, sf.maxcombo, sf.pepe_fleming, sf.cox_f_test):
        yield rejects(verb.__name__, verb(RIGHT, data).pvalue)
    data["g"] = np.arange(200) % 4
    test = sf.survdiff(RIGHT, data, trend=True)
    yield rejects("trend over four groups", test.pvalue)
    yield rejects("any pair of four groups, Holm", test.pairwise()["pvalue_adjusted"].min())


def late_entry(rng):
    data = sample(rng, 400).assign(entry=np.maximum(rng.uniform(-0.5, 1, 400), 0))
    data = data[data["entry"] < data["t"]]
    curves = sf.survfit(LATE, data)
    yield covers("survival, log interval", curves.at(1), SURVIVAL)
    yield covers("survival, lai-ying", sf.survfit(LATE, data, estimator="lai-ying").at(1), SURVIVAL)
    yield covers("restricted mean", curves.rmst(1.5), RMST)
    yield bands(sf.survfit("Surv(entry, t, d) ~ 1", data), "ep", "arcsin", "survival")
    yield rejects("logrank", sf.survdiff(LATE, data).pvalue)


def clusters(rng):
    cluster = np.arange(400) // 4
    frailty = rng.gamma(1.0, size=100)[cluster]
    data = sample(rng, 400, np.log1p(rng.exponential(size=400) / frailty))
    options = {"cluster": cluster, "weights": rng.uniform(0.5, 2, 400)}
    yield from summaries(sf.survfit(RIGHT, data, **options))
    yield rejects("logrank", sf.survdiff(RIGHT, data, **options).pvalue)
    yield rejects("maxcombo", sf.maxcombo(RIGHT, data, **options).pvalue)


def recurrent(rng):
    end = rng.uniform(1, 3, 200)
    subject = np.repeat(np.arange(200), rng.poisson(end * rng.gamma(2, 0.5, 200)))
    time = np.append(end[subject] * rng.random(len(subject)), end)
    data = pd.DataFrame({"id": np.append(subject, np.arange(200)), "t": time})
    data = data.assign(d=data.index < len(subject), g=data["id"] % 2).sort_values("t")
    data["entry"] = data.groupby("id")["t"].shift(fill_value=0.0)
    fit = sf.mean_cumulative("Surv(entry, t, d, timefix=FALSE) ~ g", data, id="id")
    yield covers("mean cumulative count", fit.at(2), 2)
    yield rejects("difference in mean counts", fit.compare(2)["pvalue"])


SCENARIOS = {
    "100 subjects": one_curve,
    "15 subjects, uncensored": uncensored,
    "100 subjects an arm": two_arms,
    "late entry, about 140 an arm": late_entry,
    "100 clusters of 4, sampling weights": clusters,
    "recurrent events, 100 subjects an arm": recurrent,
}


def run(replicates: int) -> pd.DataFrame:
    rows = []
    for seed, (scenario, simulate) in enumerate(SCENARIOS.items()):
        rng = np.random.default_rng(seed)
        for _ in range(replicates):
            rows += [(name, scenario, measure, float(x)) for name, measure, x in simulate(rng)]
    keys = ["method", "scenario", "measure"]
    outcomes = pd.DataFrame(rows, columns=[*keys, "observed"])
    table = outcomes.groupby(keys, sort=False, as_index=False).mean()
    table.insert(3, "nominal", table["measure"].map({"size": 0.05, "coverage": 0.95, "bias": 0.0}))
    return table.assign(replicates=replicates)


if __name__ == "__main__":
    run(1000).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
