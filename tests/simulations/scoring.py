"""Coverage of Uno's C-index, of a landmark's scores, and of the calibration band."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf
from survform.analysis.validation.calibration import Calibration
from tests.simulations.validation import SCENARIOS, TIME, sample

LANDMARK = 0.2
Y = "Surv(t, d)"


def options_of(scenario):
    return {"weights": "w", "cluster": "c" if scenario.get("clustered") else None, "cause": 1}


def scores_of(data, scenario):
    """The first row of each table, by name. The covariate x serves as a marker."""
    models = {"x": data["x"], "noisy": data["noisy"]}
    whole = sf.assess(models, TIME, data, Y, **options_of(scenario))
    later = sf.assess(models, TIME, data, Y, start_time=LANDMARK, **options_of(scenario))
    tables = {
        "assess concordance": whole.concordance,
        "assess concordance difference": whole.compare("concordance"),
        "landmark auc": later.auc,
        "landmark brier": later.brier,
    }
    return {name: table.iloc[0] for name, table in tables.items()}


def bands(data, scenario):
    """Whether each method's band holds the diagonal, at the true risk nearest to 0.3."""
    risk = data["true"].to_numpy()
    weighting = sf.assess(risk, TIME, data, Y, **options_of(scenario))._weighting
    for method in ("cox", "ipcw", "pseudo"):
        curve = pd.DataFrame(Calibration(weighting, risk, TIME, "", method).curve(0.05))
        row = curve.loc[(curve["expected"] - 0.3).abs().idxmin()]
        yield f"calibration band, {method}", row["lower"] <= row["expected"] <= row["upper"]


def run(replicates):
    """The true scores are those of 200,000 independent rows with equal weights."""
    rng = np.random.default_rng(5)
    covered = defaultdict(list)
    for label in ("competing risks", "100 clusters of 4", "sampling weights"):
        scenario = SCENARIOS[label]
        truths = scores_of(sample(rng, 200_000, scenario.get("competing", False)), {})
        for _ in range(replicates):
            data = sample(rng, 600 if scenario.get("weighted") else 400, **scenario)
            for name, row in scores_of(data, scenario).items():
                covered[name, label].append(row["lower"] <= truths[name].iloc[2] <= row["upper"])
            for name, inside in bands(data, scenario):
                covered[name, label].append(inside)
    rows = [(*key, "coverage", 0.95, np.mean(hits), len(hits)) for key, hits in covered.items()]
    columns = ["method", "scenario", "measure", "nominal", "observed", "replicates"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)
    run(200).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
