"""Marginal structural models, a propensity in a survey, and pooled logistic regression.

python -m tests.simulations.changing_treatment
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf
from tests.simulations.awkward import NOMINAL

LOG_RATIO = -0.5
RATE = 0.12
VISITS = 5


def cohort(rng, n, confounding):
    """Young and others' (2010) design, in which a marginal structural Cox model holds exactly.

    The untreated lifetime is exponential, and treatment slows the clock by exp(LOG_RATIO). The
    marker shows a short untreated lifetime, responds to the last treatment, and prompts the next.
    """
    left = rng.exponential(1 / RATE, n)
    frail = left < 4
    previous = np.zeros(n)
    tables = []
    for visit in range(VISITS):
        marker = rng.normal(frail - 0.5 * previous)
        trt = 1.0 * (rng.random(n) < special.expit(2 * previous - 1.2 + confounding * marker))
        pace = np.exp(LOG_RATIO * trt)
        rows = {"id": np.arange(n), "start": visit, "stop": visit + np.minimum(left / pace, 1)}
        rows |= {"death": left <= pace, "trt": trt, "previous": previous, "marker": marker}
        tables.append(pd.DataFrame(rows)[left > 0])
        left = left - pace
        previous = trt
    return pd.concat(tables, ignore_index=True)


def marginal_structural(rng, n, confounding):
    rows = cohort(rng, n, confounding)
    formula = "Surv(start, stop, death) ~ trt"
    weights = sf.Propensity("trt ~ previous + marker", varying=True, numerator="~ previous")

    def log_ratio(**options):
        row = sf.coxph(formula, rows, id="id", **options).summary_frame().iloc[0]
        return row["estimate"], row["lower"], row["upper"], LOG_RATIO

    return {
        "log hazard ratio, varying=True": lambda: log_ratio(weights=weights),
        "log hazard ratio, unweighted": log_ratio,
    }


def survey(rng):
    """Treatment has no effect. Those with z = 1 are oversampled, and treated by another rule."""
    psu = np.arange(40).repeat(20)
    x = rng.normal(size=len(psu)) + 0.3 * rng.normal(size=40)[psu]
    z = rng.random(len(psu)) < 0.6
    # In the population a third have z = 1, and their two rules average to a logistic model.
    chance = special.expit(0.8 * x)
    trt = rng.random(len(psu)) < chance + np.where(z, -1, 0.5) * np.sign(x) * chance * (1 - chance)
    event = rng.exponential(np.exp(-0.7 * x))
    end = rng.uniform(0, 4, len(psu))
    rows = pd.DataFrame({"t": np.minimum(event, end), "d": event <= end, "trt": 1 * trt, "x": x})
    rows = rows.assign(psu=psu, w=np.where(z, 1, 3))
    weights = sf.Survey("w", psu="psu") * sf.Propensity("trt ~ x")

    def log_ratio():
        row = sf.coxph("Surv(t, d) ~ trt", rows, weights=weights).summary_frame().iloc[0]
        return row["estimate"], row["lower"], row["upper"], 0.0

    return {"log hazard ratio, Survey * Propensity": log_ratio}


def pooled_logistic(rng):
    """Twelve periods, a treatment whose effect wanes, and one patient in five treated."""
    n = 400
    period = np.arange(1, 13)
    hazards = special.expit(-3.5 + 0.1 * period + np.outer([0, 1], 0.1 * period - 1))
    trt = 1 * (rng.random(n) < 0.2)
    failed = rng.random((n, 12)) < hazards[trt]
    event = np.where(failed.any(axis=1), failed.argmax(axis=1) + 1, 13)
    end = rng.integers(4, 13, n)
    rows = pd.DataFrame({"t": np.minimum(event, end), "d": event <= end, "trt": trt})
    truth = np.diff(np.prod(1 - hazards[:, :10], axis=1)).item()

    def difference():
        fit = sf.discretereg("Surv(t, d) ~ trt", rows, baseline="~ trt * period")
        row = fit.adjusted_curves("trt").compare("survival", 10).iloc[0]
        return row["difference"], row["lower"], row["upper"], truth

    return {"survival difference, smooth baseline": difference}


SCENARIOS = {
    "500 patients, 5 visits": lambda rng: marginal_structural(rng, 500, 0.6),
    "500 patients, poor positivity": lambda rng: marginal_structural(rng, 500, 1.5),
    "40 sampling units of 20": survey,
    "400 patients, 80 treated": pooled_logistic,
}
REPLICATES = 400


def run(label):
    rng = np.random.default_rng(30)
    outcomes = []
    for _ in range(REPLICATES):
        for method, analysis in SCENARIOS[label](rng).items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                estimate, lower, upper, truth = analysis()
            measures = {"bias": estimate - truth, "coverage": lower <= truth <= upper}
            measures["warning"] = bool(caught)
            outcomes += [(method, label, name, float(value)) for name, value in measures.items()]
    return outcomes


if __name__ == "__main__":
    keys = ["method", "scenario", "measure"]
    runs = pd.DataFrame(
        [row for label in SCENARIOS for row in run(label)], columns=[*keys, "value"]
    )
    table = runs.groupby(keys, sort=False)["value"].agg(observed="mean", replicates="size")
    table = table.reset_index()
    table.insert(3, "nominal", table["measure"].map(NOMINAL))
    print(table.to_string())
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
