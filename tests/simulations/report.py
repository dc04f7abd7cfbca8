"""Rewrite the validation page's table from the simulations' CSV files.

python -m tests.simulations.report
"""

from pathlib import Path

import numpy as np
import pandas as pd

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
MARK = "<!-- Written by tests/simulations/report.py -->\n"


def table():
    runs = pd.concat(pd.read_csv(path) for path in sorted(Path(__file__).parent.glob("*.csv")))
    error = np.sqrt(runs["nominal"] * (1 - runs["nominal"]) / runs["replicates"])
    shortfall = (runs["observed"] - runs["nominal"]) * np.where(runs["measure"] == "size", 1, -1)
    short = (runs["measure"] != "bias") & (shortfall > 2.5 * error)
    text = runs["observed"].map("{:.3f}".format).replace("-0.000", "0.000")
    runs["cell"] = np.where(short, "**" + text + "**", text)
    lines = ["| method | scenario | runs | size | coverage | bias |", "|---|---|--:|--:|--:|--:|"]
    for (method, scenario), rows in runs.groupby(["method", "scenario"], sort=False):
        cells = [
            ", ".join(rows.loc[rows["measure"] == m, "cell"]) for m in ("size", "coverage", "bias")
        ]
        lines.append(f"| {' | '.join([method, scenario, str(rows['replicates'].min()), *cells])} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "\n" + table(), "utf-8")
