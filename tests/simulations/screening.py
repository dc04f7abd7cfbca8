"""How often a screen of columns without any effect makes a discovery, at a q-value of 0.05.

Every discovery is then false, so that share is the false-discovery rate.
"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

N = 300
COLUMNS = 500
# How the columns are drawn, and the mean time to an event beside follow-up of 0 to 2.
SCENARIOS = {
    "1% are carriers, 60 events": (lambda rng: rng.random((N, COLUMNS)) < 0.01, 4.0),
    "2% are carriers, 225 events": (lambda rng: rng.random((N, COLUMNS)) < 0.02, 0.5),
    "log-normal columns, 60 events": (lambda rng: rng.lognormal(size=(N, COLUMNS)), 4.0),
    "normal columns, 60 events": (lambda rng: rng.normal(size=(N, COLUMNS)), 4.0),
}


def discoveries(rng, draw, mean_time):
    event, end = rng.exponential(mean_time, N), rng.uniform(0, 2, N)
    data = pd.DataFrame({"t": np.minimum(event, end), "d": 1 * (event <= end)})
    columns = draw(rng).astype(float)
    # A variant with no event in a carrier takes a slow fit, and with so few carriers is never a
    # discovery. So it is not fitted, but it still counts among the tests that the q-values share.
    fitted = columns[:, columns[data["d"] == 1].any(axis=0)]
    n_tests = columns.any(axis=0).sum()
    for label, test in {"screen": None, 'screen, test="wald"': "wald"}.items():
        qvalue = sf.screen("Surv(t, d) ~ 1", data, fitted, test)["qvalue"]
        yield label, (qvalue * n_tests / qvalue.count() < 0.05).any()


def run(replicates):
    rng, outcomes = np.random.default_rng(8), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)
        for label, scenario in SCENARIOS.items():
            for _ in range(replicates):
                for method, any_made in discoveries(rng, *scenario):
                    outcomes[method, label, "size", 0.05].append(any_made)
    rows = [(*key, np.mean(values), len(values)) for key, values in outcomes.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    run(120).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
