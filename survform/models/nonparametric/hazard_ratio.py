"""The hazard ratios between Kaplan-Meier curves, from the rows that the curves keep."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.errors import ConvergenceWarning, held_warnings, warn
from survform.formula.weighting import Counts
from survform.models.cox.model import CoxPH
from survform.models.nonparametric.influence import CurveRows
from survform.numerics import Array
from survform.risksets.table import RiskTable


def hazard_ratios(
    table: RiskTable,
    rows: CurveRows,
    entry: Array | None,
    chosen: Array,
    counts: bool,
    alpha: float,
) -> Array:
    """The hazard ratio of each `chosen` group to the first, and its interval, as `coxph` gives it.

    `entry` is each row's time of entry, if any. `counts` is whether the weights were `Counts`.
    """
    used = np.isin(rows.group, chosen)
    data = {
        "time": table.time[rows.last[used] - 1],
        "event": rows.event[used],
        "weight": rows.weights[used],
        "group": pd.Categorical(rows.group[used], categories=chosen),
    }
    if not data["event"].any():
        return np.full((len(chosen) - 1, 3), np.nan)
    # Near ties were merged when the curves were fitted.
    response = "Surv(time, event, timefix=FALSE)"
    if entry is not None:
        data["entry"] = entry[used]
        response = f"Surv(entry, time, event, closed={str(table.closed).upper()}, timefix=FALSE)"
    weights: Any = Counts("weight") if counts else "weight"
    with held_warnings() as held:
        fit = CoxPH.from_formula(f"{response} ~ group", data, weights=weights).fit()
    # A ratio that did not converge is shown as NE.
    for warning in held:
        if not isinstance(warning, ConvergenceWarning):
            warn(str(warning))
    return np.asarray(fit.hazard_ratios(alpha)[["hazard_ratio", "lower", "upper"]])
