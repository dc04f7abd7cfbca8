"""The product-limit estimate (Kaplan and Meier 1958), with Greenwood's variance."""

from __future__ import annotations

import numpy as np

from survform.base.curves import Curves, RiskTable, Steps
from survform.errors import OptionError
from survform.formula.frame import ModelFrame
from survform.numerics.inference import ratio
from survform.risksets import RiskSets


def kaplan_meier(frame: ModelFrame, conf_type: str, alpha: float) -> Curves:
    if frame.fractional_weights:
        raise OptionError("Greenwood's variance needs weights that are counts.")
    group = frame.groups["group"]
    sets = RiskSets.of(frame.response, group, every_time=True)
    table = RiskTable.of(sets, frame.response, frame.weights)
    groups, n, d = table.groups, table.n_risk, table.n_event
    survival = groups.cumprod(1 - d / n)
    greenwood = groups.cumsum(ratio(d, n * (n - d), np.nan))
    cumhaz_se = np.sqrt(groups.cumsum(d / n**2))
    steps = Steps(survival, survival * np.sqrt(greenwood), groups.cumsum(d / n), cumhaz_se)
    sizes, facts = np.bincount(group.codes), frame.sample.facts()
    return Curves(
        "Kaplan-Meier estimate",
        group.labels,
        table,
        steps,
        sizes=sizes,
        conf_type=conf_type,
        alpha=alpha,
        facts=facts,
    )
