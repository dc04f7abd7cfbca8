"""Cox's (1964) F test of two groups, on exponential scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.core.result import TestResult
from survform.errors import DataError, check_choice
from survform.formula.frame import Accepts
from survform.formula.request import Request
from survform.habits import advising
from survform.models.ranktests.group_test import ALTERNATIVES, describe_alternative
from survform.models.ranktests.logrank import require_counts, two_groups
from survform.risksets import RiskSets


@advising
def cox_f_test(
    formula: str,
    data: Any,
    *,
    alternative: str = "two-sided",
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> TestResult:
    """Cox's F test of two groups, within any strata().

    Each time is replaced by the expected exponential order statistic of its rank, averaged over
    ties, and a censored time by that of the last event up to it. `statistic` is F: the second
    group's events per unit of score over the first's, which estimates the hazard ratio. `df` is
    twice the events of the first group and of the second.
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    frame = two_groups(request, Accepts("cox_f_test", "groups", ("strata",), ("entry",)))
    require_counts(frame, "cox_f_test", "survdiff")
    group, sets = frame.groups["group"], RiskSets.of(frame.response, frame.strata)
    n, d = sets.at_risk(frame.weights), sets.events(frame.weights)
    jump = special.digamma(n + 1) - special.digamma(n - d + 1)
    scores = sets.accumulate(jump)
    scores[sets.event_rows] += (1 - n / d * jump)[sets.event_slots]
    events = np.bincount(group.codes, frame.weights * frame.response.event)
    totals = np.bincount(group.codes, frame.weights * scores)
    if not events.all():
        raise DataError(
            f"{group.labels[np.argmin(events)]} has no events, so F has no degrees of freedom. "
            "Use survdiff."
        )
    statistic, df = totals[0] / events[0] / (totals[1] / events[1]), 2 * events.astype(int)
    tails = {"greater": special.fdtrc(*df, statistic), "less": special.fdtr(*df, statistic)}
    sizes = np.bincount(group.codes, frame.weights).astype(int)
    return TestResult(
        "Cox's F test",
        statistic,
        tuple(df.tolist()),
        pvalue=tails.get(alternative, min(2 * min(tails.values()), 1.0)),
        statistic_name="F",
        table=pd.DataFrame({"n": sizes, "observed": events, "score": totals}, group.labels),
        facts=frame.sample.facts() + describe_alternative(alternative, group.labels),
    )
