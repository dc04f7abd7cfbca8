"""Coverage of assess's intervals, and the bias left after validate's correction."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

TIME = 0.8
SCENARIOS = {
    "400 rows": {},
    "competing risks": {"competing": True},
    "100 clusters of 4": {"clustered": True},
    "sampling weights": {"weighted": True},
    "censoring by a covariate": {"informative": True},
}


def sample(rng, n, competing=False, clustered=False, weighted=False, informative=False):
    """Rows with their true risk by TIME, whose `latent` outcome is what censoring hides."""
    c = np.arange(n) // (4 if clustered else 1)
    x = rng.normal(size=n)[c]
    # A normal copula ties a cluster's times together, and leaves each one's law alone.
    u = special.ndtr(0.8 * rng.normal(size=n)[c] + 0.6 * rng.normal(size=n))
    hazard = np.exp(0.8 * x - 0.3)
    # With two causes, Fine and Gray's model: F(t) = 1 - (1 - 0.7 (1 - exp(-t)))^hazard.
    with np.errstate(all="ignore"):
        first = -np.log1p(-(1 - (1 - u) ** (1 / hazard)) / (0.7 if competing else 1))
    cause = np.where(np.isnan(first), 2, 1)
    event = np.where(cause == 1, first, rng.exponential(size=n))
    base = 1 - (0.7 if competing else 1) * -np.expm1(-TIME)
    censor = rng.exponential(2 * np.exp(-0.6 * x * informative))
    table = {"t": np.minimum(event, censor), "d": cause * (event <= censor), "x": x, "c": c}
    table |= {"latent": (event <= TIME) & (cause == 1), "true": 1 - base**hazard}
    table["noisy"] = 1 - base ** (hazard * np.exp(0.6 * rng.normal(size=n)))
    data = pd.DataFrame(table).assign(w=np.where(x > 0, 1.0, 2.5) if weighted else 1.0)
    return data[rng.random(n) * data["w"] < 1]


def truths(rng, competing=False, **_):
    """The scores of a million uncensored rows, from their definitions."""
    data = sample(rng, 1_000_000, competing)
    case, found = data["latent"], {}
    for name in ("true", "noisy"):
        ranks = data[name].rank()[case].mean()
        found[name] = (
            (ranks - (case.sum() + 1) / 2) / (~case).sum(),
            ((case - data[name]) ** 2).mean(),
        )
    return np.array(found["true"]), np.subtract(found["noisy"], found["true"])


def intervals(rng, scenario, own, gaps):
    """Whether each interval covered. The true risks have a ratio and a slope of 1."""
    data = sample(rng, 600 if scenario.get("weighted") else 400, **scenario)
    options = {"weights": "w", "cluster": "c" if scenario.get("clustered") else None}
    options |= {"cause": 1, "censoring": "~ x" if scenario.get("informative") else None}
    scores = sf.assess(dict(data[["true", "noisy"]]), TIME, data, "Surv(t, d)", **options)
    for k, name in enumerate(("auc", "brier")):
        row, gap = getattr(scores, name).iloc[0], scores.compare(name).iloc[0]
        yield f"assess {name}", row["lower"] <= own[k] <= row["upper"]
        yield f"assess {name} difference", gap["lower"] <= gaps[k] <= gap["upper"]
    row = sf.assess(data["true"], TIME, data, "Surv(t, d)", **options).calibration.iloc[0]
    for name in ("ratio", "slope"):
        yield f"assess calibration {name}", row[f"{name}_lower"] <= 1 <= row[f"{name}_upper"]


def optimism(rng):
    """Each estimate of the concordance, less that on 3,000 new rows."""
    data = sample(rng, 3150).reset_index(drop=True)
    data = data.join(pd.DataFrame(rng.normal(size=(3150, 9))).add_prefix("z"))
    fit = sf.coxph("Surv(t, d) ~ x + " + " + ".join(f"z{k}" for k in range(9)), data[:150])
    truth, seed = sf.concordance(fit, data[150:]).estimate, int(rng.integers(1 << 30))
    boot = sf.validate(fit, n_boot=30, seed=seed).to_frame().loc["concordance"]
    crossed = sf.validate(fit, method="cv", seed=seed).to_frame().loc["concordance"]
    yield "concordance, apparent", boot["apparent"] - truth
    yield "validate concordance, bootstrap", boot["corrected"] - truth
    yield "validate concordance, cv", crossed["corrected"] - truth


def run(replicates):
    rng, outcomes = np.random.default_rng(4), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for label, scenario in SCENARIOS.items():
            own, gaps = truths(rng, **scenario)
            for _ in range(replicates):
                for method, covered in intervals(rng, scenario, own, gaps):
                    outcomes[method, label, "coverage", 0.95].append(covered)
        for _ in range(replicates // 5):
            for method, error in optimism(rng):
                outcomes[method, "150 rows, 10 covariates", "bias", 0.0].append(error)
    rows = [(*key, np.mean(found), len(found)) for key, found in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(500).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
