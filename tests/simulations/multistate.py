"""Size, coverage and bias of the competing-risks and multi-state methods."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.linalg import expm

import survform as sf

NOMINAL = {"size": 0.05, "coverage": 0.95, "bias": 0.0}
RATES = np.array([0.5, 0.3, 0.6])  # of illness, death when well, and death when ill
EFFECTS = np.array([0.5, 0.0, -0.3])


def incidence(time, x=0.0):
    """Of cause 1, in Fine and Gray's own design."""
    return 1 - (1 - 0.5 * (1 - np.exp(-time))) ** np.exp(0.5 * x)


def competing(rng, n):
    """z changes when the other cause strikes, but not the incidence of cause 1."""
    x, z, u = rng.normal(size=n), rng.integers(0, 2, n), rng.random(n)
    first = u < incidence(np.inf, x)
    share = 2 * (1 - (1 - u * first) ** np.exp(-0.5 * x))
    time = np.where(first, -np.log1p(-share), rng.exponential(1 / (1 + z)))
    end = rng.uniform(0, 4, n)
    table = {"t": np.minimum(time, end), "k": np.where(end < time, 0, 2 - first)}
    return pd.DataFrame(table | {"x": x, "z": z})


def constant_hazards(rng, n, late):
    """Hazards of 0.5 for both causes, in three groups that differ in their censoring."""
    g, time = rng.integers(0, 3, n), rng.exponential(size=n)
    entry = late * rng.uniform(0, 1, n) * (rng.random(n) < 0.6)
    end = entry + rng.uniform(0, 3 + g)
    table = {"entry": entry, "t": np.minimum(time, end), "g": g, "s": rng.integers(0, 2, n)}
    return pd.DataFrame(table | {"k": rng.integers(1, 3, n) * (time < end)})[time > entry]


def illness(rng, n, effects):
    x = rng.normal(size=n)
    onset, direct, after = rng.exponential(1 / (RATES * np.exp(np.outer(x, effects)))).T
    death, end = np.where(onset < direct, onset + after, direct), rng.uniform(0, 6, n)
    last = np.minimum(death, end)
    table = {"p": np.where(onset < direct, np.minimum(onset, last), last), "t": last, "x": x}
    table |= {"ill": onset < np.minimum(direct, end), "d": death < end}
    return sf.illness_death("Surv(p, ill)", "Surv(t, d)", table, same_time="death")


def ill_at(time, rates):
    a, b, c = rates
    return expm(time * np.array([[-a - b, a], [0, -c]]))[0, 1]


def covers(row, truth):
    return "coverage", row["lower"] <= truth <= row["upper"]


def incidence_trials(rng):
    truth = 0.5 * (1 - np.exp(-1))
    for late, scenario in ((0, "n = 200"), (1, "late entry, n about 240")):
        data = constant_hazards(rng, 200 + 100 * late, late)
        curves = sf.cuminc("Surv(entry, t, k) ~ 1", data)
        at = curves.at(1).iloc[0]
        yield "cuminc", scenario, *covers(at, truth)
        yield "cuminc", scenario, "bias", at["incidence"] - truth
        near = abs(at["conditional"] - truth / (1 - truth)) < 1.96 * at["conditional_se"]
        yield "Conditional probability", scenario, "coverage", near
        yield "Time lost", scenario, *covers(curves.time_lost(1).iloc[0], 0.5 * np.exp(-1))
        rho, terms = (0, "g") if late else (1, "g + strata(s)")
        test = sf.cuminc(f"Surv(entry, t, k) ~ {terms}", data, rho=rho).tests.iloc[0]
        yield "Gray's test", f"~ {terms}, rho = {rho}, {scenario}", "size", test["pvalue"] < 0.05


def fine_gray_trials(rng):
    data = competing(rng, 200)
    pvalue = sf.cuminc("Surv(t, k) ~ z", data).tests["pvalue"].iloc[0]
    yield "Gray's test", "the other cause differs, n = 200", "size", pvalue < 0.05
    twins = pd.concat([data, data]).assign(c=lambda d: d.index, s=lambda d: d.index % 2)
    fits = {
        "n = 200": sf.crr("Surv(t, k) ~ x + z", data),
        "strata, censoring groups, 200 clusters": sf.crr(
            "Surv(t, k) ~ x + z + strata(s) + cluster(c)", twins, cengroup="z"
        ),
    }
    for scenario, fit in fits.items():
        yield "crr coefficient", scenario, *covers(fit.conf_int().loc["x"], 0.5)
        yield "crr coefficient", scenario, "bias", fit.params["x"] - 0.5
        yield "crr Wald test", scenario, "size", fit.pvalues["z"] < 0.05
        yield "crr score test", scenario, "size", fit.score_test("z = 0").pvalue < 0.05
        row = fit.get_prediction({"x": [1], "z": [1], "s": [0]}, "cif", 1).iloc[0]
        yield "crr predicted incidence", scenario, *covers(row, incidence(1, 1))


def illness_trials(rng, areas):
    scenario, response = "illness-death, n = 300", "Surv(tstart, tstop, state)"
    curves = sf.survfit(f"{response} ~ 1", illness(rng, 300, 0 * EFFECTS), id="id")
    row = curves.at(1.5).iloc[1]
    yield "Aalen-Johansen", scenario, *covers(row, ill_at(1.5, RATES))
    yield "Aalen-Johansen", scenario, "bias", row["probability"] - ill_at(1.5, RATES)
    yield "Time in state", scenario, *covers(curves.rmst(2).iloc[1], areas[0])
    fit = sf.coxph(f"{response} ~ x", illness(rng, 300, EFFECTS), id="id")
    yield "Multi-state Cox coefficient", scenario, *covers(fit.conf_int().iloc[2], EFFECTS[2])
    curves, truth = fit.survfit({"x": [1]}), ill_at(1.5, RATES * np.exp(EFFECTS))
    yield "Multi-state Cox probability", scenario, *covers(curves.at(1.5).iloc[1], truth)
    yield "Multi-state Cox time in state", scenario, *covers(curves.rmst(2).iloc[1], areas[1])


def run(replicates: int) -> pd.DataFrame:
    rng, outcomes = np.random.default_rng(6), defaultdict(list)
    areas = [quad(ill_at, 0, 2, (rates,))[0] for rates in (RATES, RATES * np.exp(EFFECTS))]
    for _ in range(replicates):
        for *key, value in (
            *incidence_trials(rng),
            *fine_gray_trials(rng),
            *illness_trials(rng, areas),
        ):
            outcomes[tuple(key)].append(value)
    rows = [(*key, NOMINAL[key[2]], np.mean(v), len(v)) for key, v in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(1400).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
