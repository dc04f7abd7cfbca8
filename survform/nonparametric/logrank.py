"""The stratified log-rank test (Mantel 1966)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survform.base.result import TestResult
from survform.errors import DataError, OptionError
from survform.formula.frame import ModelFrame
from survform.numerics.inference import ratio
from survform.numerics.linalg import gram, quadratic_form
from survform.risksets import RiskSets


def logrank(frame: ModelFrame) -> TestResult:
    group, weights = frame.groups["group"], frame.weights
    if frame.fractional_weights:
        raise OptionError("The hypergeometric variance needs weights that are counts.")
    if len(group.levels) < 2:
        raise DataError(f"There is only the group {group.labels[0]}. Put groups right of the ~.")
    sets = RiskSets.of(frame.response, frame.strata)
    n, d = sets.at_risk(weights), sets.events(weights)
    share = sets.at_risk(weights, np.eye(len(group.levels))[group.codes]) / n[:, None]
    observed = np.bincount(group.codes, weights * frame.response.event)
    spread = d * ratio(n - d, n - 1)
    variance = np.diag(spread @ share) - gram(share, spread)
    table = pd.DataFrame(
        {"n": np.bincount(group.codes), "observed": observed, "expected": d @ share}, group.labels
    )
    statistic, df = quadratic_form((observed - d @ share)[1:], variance[1:, 1:])
    return TestResult("Log-rank test", statistic, df, table=table, facts=frame.sample.facts())
