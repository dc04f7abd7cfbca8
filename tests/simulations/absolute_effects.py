"""Doubly robust risks with each working model wrong in turn, and recurrent events that death ends.

In the cohort, x and z confound the treatment and also drive dropout. A wrong model leaves x out.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import survform as sf

PATIENTS, SUBJECTS, HORIZON = 600, 200, 3.0
RIGHT = {"outcome": "trt + x + z", "propensity": "trt ~ x + z", "censoring": "~ x + trt"}
WRONG = {"outcome": "trt + z", "propensity": "trt ~ z", "censoring": "~ trt"}
SCENARIOS = {
    "all models right": (),
    "outcome model wrong": ("outcome",),
    "propensity wrong": ("propensity",),
    "censoring model wrong": ("censoring",),
    "propensity and censoring wrong": ("propensity", "censoring"),
}


def rates(x, z, trt):
    """The hazards of the two causes. They are in proportion, so that their sum is Cox's too."""
    first = 0.12 * np.exp(0.8 * x + 0.5 * z - 0.5 * trt)
    return first, first / 2


def true_risk(trt):
    """The risk of either cause, by the midpoint rule over x. The first cause has 2/3 of it."""
    x, z = np.meshgrid(np.linspace(-1.4995, 1.4995, 3000), [0, 1])
    return -np.expm1(-HORIZON * sum(rates(x, z, trt))).mean()


TRUTH = true_risk(0), true_risk(1)


def cohort(rng):
    x, z = rng.uniform(-1.5, 1.5, PATIENTS), rng.integers(2, size=PATIENTS)
    trt = 1 * (rng.random(PATIENTS) < expit(0.8 * x + 0.5 * z - 0.5))
    latent = rng.exponential(1 / np.array(rates(x, z, trt)))
    dropout = np.minimum(rng.exponential(8 * np.exp(-0.7 * x - 0.3 * trt)), 5)
    # Both are recorded at the next of eight visits a year, so that many times are tied.
    event, dropout = np.ceil(8 * latent.min(axis=0)) / 8, np.ceil(8 * dropout) / 8
    cause = (event <= dropout) * (1 + latent.argmin(axis=0))
    t = np.minimum(event, dropout)
    return pd.DataFrame({"t": t, "cause": cause, "x": x, "z": z, "trt": trt})


def judged(method, scenario, row, name, truth):
    yield method, scenario, "coverage", row["lower"] <= truth <= row["upper"]
    yield method, scenario, "bias", row[name] - truth


def doubly_robust(rng):
    data, effect = cohort(rng), TRUTH[1] - TRUTH[0]
    for method, response, share, cause in [
        ("doubly robust risk difference", "Surv(t, cause > 0)", 1, {}),
        ("the same, of a competing cause", "Surv(t, factor(cause))", 2 / 3, {"cause": 1}),
    ]:
        outcomes = RIGHT["outcome"], WRONG["outcome"]
        fits = {terms: sf.coxph(f"{response} ~ {terms}", data) for terms in outcomes}
        for scenario, wrong in SCENARIOS.items():
            models = RIGHT | {name: WRONG[name] for name in wrong}
            curves = fits[models.pop("outcome")].adjusted_curves("trt", **models)
            row = curves.compare("risk", HORIZON, **cause).iloc[0]
            yield from judged(method, scenario, row, "difference", share * effect)
    plain = sf.coxph(f"Surv(t, cause > 0) ~ {WRONG['outcome']}", data).adjusted_curves("trt")
    row = plain.compare("risk", HORIZON).iloc[0]
    yield (
        "standardised only, for contrast",
        "outcome model wrong",
        "bias",
        row["difference"] - effect,
    )


def spells(rng):
    """A frailty raises the rates of both events and death. Treatment has a mean ratio of 0.7."""
    frailty, trt = rng.gamma(2, 1 / 2, SUBJECTS), np.arange(SUBJECTS) % 2
    death = rng.exponential(1 / (0.25 * frailty))
    end = np.minimum(death, rng.uniform(1, 6, SUBJECTS))
    subject = np.repeat(np.arange(SUBJECTS), rng.poisson(end * frailty * 0.7**trt))
    events = pd.DataFrame({"id": subject, "stop": rng.uniform(0, end[subject]), "status": 1})
    ends = pd.DataFrame({"id": np.arange(SUBJECTS), "stop": end, "status": 2 * (death == end)})
    rows = pd.concat([events, ends]).sort_values(["id", "stop"], ignore_index=True)
    return rows.assign(start=rows.groupby("id")["stop"].shift(fill_value=0), trt=rows["id"] % 2)


def recurrent(rng):
    rows, scenario = spells(rng), f"{SUBJECTS} subjects; a frailty links events and death"
    formula = "Surv(start, stop, status == 1) ~ trt"
    options = {"id": "id", "terminal": "status == 2"}
    # The mean is E[(1 - exp(-0.25 frailty t)) / 0.25], by the gamma's Laplace transform.
    mean = (1 - (1 + 0.25 * HORIZON / 2) ** -2) / 0.25
    row = sf.mean_cumulative(formula, rows, **options).at(HORIZON).iloc[0]
    yield from judged("mean_cumulative, terminal=", scenario, row, "mean", mean)
    fit = sf.recreg(formula, rows, **options)
    yield from judged("recreg, mean ratio", scenario, fit.mean_ratios().iloc[0], "mean_ratio", 0.7)
    row = fit.get_prediction({"trt": [0]}, "mean", times=HORIZON).iloc[0]
    yield from judged("recreg, predicted mean", scenario, row, "estimate", mean)


def run(studies):
    rng, outcomes = np.random.default_rng(0), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for study, replicates in studies.items():
            for _ in range(replicates):
                for *key, outcome in study(rng):
                    outcomes[tuple(key)].append(outcome)
    nominal = {"bias": 0.0, "coverage": 0.95}
    rows = [(*key, nominal[key[2]], np.mean(hits), len(hits)) for key, hits in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    table = run({doubly_robust: 200, recurrent: 500})
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
