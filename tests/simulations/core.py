"""Size and coverage of the Cox model's basic inference, the concordance and rates."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf


def covers(limits, truth):
    return limits["lower"] <= truth <= limits["upper"]


def replicate(rng):
    """Whether each test rejected its true hypothesis, or each interval covered."""
    n = 150
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    event, censor = rng.exponential(np.exp(-0.5 * x)), rng.exponential(2, n)
    data = {"t": np.minimum(event, censor), "d": event <= censor, "x": x, "z": z}
    fit, plain = sf.coxph("Surv(t, d) ~ x + z", data), "150 rows"
    for test in ("wald", "score", "lr"):
        yield f"coxph {test}_test", plain, "size", getattr(fit, f"{test}_test")("z").pvalue < 0.05
    for method in ("wald", "profile"):
        limits = fit.conf_int(method=method).loc["x"]
        yield f"coxph {method} interval", plain, "coverage", covers(limits, 0.5)
    for method in ("harrell", "uno"):
        c = sf.concordance(
            "Surv(t, d) ~ noise", data | {"noise": rng.normal(size=n)}, method=method, tau=2
        )
        yield f"concordance, {method}", plain, "coverage", abs(c.estimate - 0.5) < 1.96 * c.std_err
    rates = sf.pyears("Surv(t * exp(x / 2), d) ~ 1", data).iloc[0]
    yield "pyears", plain, "coverage", covers(rates, 1.0)

    g = np.repeat(np.arange(100), 3)
    shared = {"t": rng.exponential(np.exp(rng.normal(size=100)[g])), "g": g}
    fit = sf.coxph("Surv(t) ~ z + cluster(g)", shared | {"z": g % 2})
    for test in ("wald", "score"):
        rejected = getattr(fit, f"{test}_test")().pvalue < 0.05
        yield f"coxph robust {test}_test", "100 clusters of 3", "size", rejected


def run(replicates):
    rng, outcomes = np.random.default_rng(2), defaultdict(list)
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
    run(1000).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
