"""Bias and coverage under censoring weights, where a changing marker drives death and switching.

python -m tests.simulations.censoring

The treatment has no effect, but the controls switch four times as often. Times are coarse, there is
a competing cause, and some patients drop out for reasons that are not modelled.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

VISITS = 6
HORIZON = 5
Y = "Surv(start, stop, death) ~ "
NOMINAL = {"size": 0.05, "coverage": 0.95, "bias": 0.0}
SCENARIOS = {
    "400 patients, moderate dependence": (400, 0.5, 150),
    "400 patients, strong dependence": (400, 1.0, 150),
}


def trial(rng, n, dependence, switching=0.16, dropout=0.03):
    """A row for each visit. `dependence` is the marker's log hazard ratio for switching."""
    rows = pd.DataFrame({"id": np.arange(n).repeat(VISITS), "start": np.tile(range(VISITS), n)})
    rows["arm"] = rows["id"] % 2
    rows["marker"] = rng.normal(0, 0.8, n).repeat(VISITS) + rng.normal(0, 0.6, len(rows))
    rates = np.exp(np.outer(rows["marker"], [0.9, 0.3, dependence, 0]))
    rates *= [0.08, 0.03, switching, dropout]
    rates[:, 2] /= 4 ** rows["arm"]
    with np.errstate(divide="ignore"):
        waits = np.ceil(20 * rng.exponential(size=rates.shape) / rates) / 20
    ending = np.where(waits.min(axis=1) <= 1, waits.argmin(axis=1), -1)
    rows["stop"] = rows["start"] + np.minimum(waits.min(axis=1), 1)
    rows["cause"] = np.select([ending == 0, ending == 1], [1, 2])
    rows["death"] = rows["cause"] > 0
    rows["switched"] = ending == 2
    ended = pd.Series(1 * (ending >= 0))
    return rows[ended.groupby(rows["id"]).cumsum() == ended]


def truth():
    """Survival and the first cause's incidence at the horizon, if no one is censored."""
    n = 400_000
    rows = trial(np.random.default_rng(0), n, 0.0, switching=0.0, dropout=0.0)
    causes = rows["cause"][rows["stop"] <= HORIZON]
    return 1 - (causes > 0).sum() / n, (causes == 1).sum() / n


def judged(method, estimate, lower, upper, true):
    yield method, "bias", estimate - true
    yield method, "coverage", lower <= true <= upper


def analyses(rows, survival, incidence):
    weighted = {"id": "id", "weights": sf.Censoring("switched ~ arm + marker")}
    truncated = {"id": "id", "weights": sf.Censoring("switched ~ arm + marker", truncate=0.01)}
    for label, options in (("unweighted", {}), ("weighted", weighted), ("truncated", truncated)):
        curve = sf.survfit(Y + "arm", rows, **options).at(HORIZON).iloc[0]
        yield from judged(f"survfit, {label}", *curve[["survival", "lower", "upper"]], survival)
    curve = sf.cuminc("Surv(start, stop, cause) ~ arm", rows, **weighted).at(HORIZON).iloc[0]
    yield from judged("cuminc", *curve[["incidence", "lower", "upper"]], incidence)
    yield "survdiff, unweighted", "size", sf.survdiff(Y + "arm", rows).pvalue < 0.05
    yield "survdiff", "size", sf.survdiff(Y + "arm", rows, **weighted).pvalue < 0.05
    fits = {
        "coxph": sf.coxph(Y + "arm", rows, **weighted),
        "discretereg": sf.discretereg(Y + "arm", rows, **weighted),
        "rmstreg, pseudo": sf.rmstreg(Y + "arm", rows, tau=HORIZON, **weighted),
        "rmstreg, ipcw": sf.rmstreg(Y + "arm", rows, tau=HORIZON, method="ipcw", **weighted),
    }
    for method, fit in fits.items():
        yield from judged(method, fit.params["arm"], *fit.conf_int().loc["arm"], 0.0)


def run(label, true):
    n, dependence, replicates = SCENARIOS[label]
    rng = np.random.default_rng(5)
    outcomes = defaultdict(list)
    for _ in range(replicates):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for method, measure, outcome in analyses(trial(rng, n, dependence), *true):
                outcomes[method, measure].append(outcome)
        extreme = any("extreme" in str(warning.message) for warning in caught)
        outcomes["survfit, weighted", "warning"].append(extreme)
    return [
        (method, label, measure, NOMINAL.get(measure, np.nan), np.mean(values), replicates)
        for (method, measure), values in outcomes.items()
    ]


if __name__ == "__main__":
    true = truth()
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    table = pd.DataFrame([row for label in SCENARIOS for row in run(label, true)], columns=columns)
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(table.to_string())
