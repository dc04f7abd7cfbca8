"""Write docs/simulations.md from the simulations' CSV files.

python -m tests.simulations.report
"""

from pathlib import Path

import numpy as np
import pandas as pd

PAGE = Path(__file__).parents[2] / "docs" / "simulations.md"
INTRO = """\
# Simulations

<!-- Written by `python -m tests.simulations.report`. -->

Each script in `tests/simulations` draws data from a known model, with a fixed seed, and writes a
CSV file from which this page is made. [Validation](validation.md) sums them up.

- *Size* is how often a test at 5% rejected a true hypothesis.
- *Coverage* is how often a 95% interval or band held the truth.
- *Bias* is the mean error, in the estimate's units. For the models without a likelihood it is in
  standard deviations, and fits that warned are left out.
- *Warned* is how often the method gave a warning. *Silent* is how often it rejected a true
  hypothesis, or missed the truth, without one.
- A **bold** figure falls short by over 2.5 Monte Carlo standard errors. Chance alone would do that
  to about one figure in 160.
"""
TOPICS = {
    "core": "Basic inference",
    "curves": "Curves and rank tests",
    "cox": "Cox models",
    "contract": "Predicted and adjusted curves, and the bootstrap",
    "effects": "Contrasts and subgroups",
    "mixed": "Random effects",
    "parametric": "Parametric models",
    "survivors": "Predictions from a start time",
    "extrapolation": "Excess hazards, life expectancy and varying spline effects",
    "multistate": "Competing risks and multi-state models",
    "interval": "Interval censoring and truncation",
    "semiparametric": "Models without a likelihood",
    "designs": "Surveys, propensity weights, case-cohort samples and imputation",
    "absolute_effects": "Doubly robust risks, and recurrent events that death ends",
    "changing_treatment": "Changing treatment, a propensity in a survey, and smooth baselines",
    "comparisons": "Risk differences and bands, with weights or imputations",
    "censoring": "Dependent censoring",
    "imputation": "Multiple imputation",
    "small_designs": "Few sampling units, few groups and late entry",
    "awkward": "Rare events, unequal arms, few clusters and coarse times",
    "validation": "Judging predictions",
    "calibration": "Calibration of true risks, and validation of noise",
    "scoring": "Uno's C-index, landmarks and calibration bands",
    "screening": "Screens of columns without an effect",
    "population": "Population rates",
}
HEADINGS = {
    "size": "size",
    "coverage": "coverage",
    "bias": "bias",
    "warning": "warned",
    "silent": "silent",
}


def table(topic):
    runs = pd.read_csv(Path(__file__).with_name(f"{topic}.csv"))
    error = np.sqrt(runs["nominal"] * (1 - runs["nominal"]) / runs["replicates"])
    shortfall = (runs["observed"] - runs["nominal"]) * np.where(runs["measure"] == "size", 1, -1)
    short = (runs["measure"] != "bias") & (shortfall > 2.5 * error)
    text = runs["observed"].map("{:.3f}".format).replace("-0.000", "0.000")
    runs["cell"] = np.where(short, "**" + text + "**", text)
    measures = [measure for measure in HEADINGS if (runs["measure"] == measure).any()]
    headings = " | ".join(HEADINGS[measure] for measure in measures)
    lines = [f"| method | scenario | runs | {headings} |", "|---|---|--:|" + "--:|" * len(measures)]
    for (method, scenario), rows in runs.groupby(["method", "scenario"], sort=False):
        cells = [", ".join(rows.loc[rows["measure"] == m, "cell"]) for m in measures]
        lines.append(f"| {' | '.join([method, scenario, str(rows['replicates'].min()), *cells])} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    sections = [f"## {title}\n\n{table(topic)}" for topic, title in TOPICS.items()]
    PAGE.write_text("\n".join([INTRO, *sections]), "utf-8")
