"""Cox's (1964) F test of two groups, on exponential scores.

The k-th of n ordered times is replaced by its expectation in a sample of unit exponentials, 1/n +
... + 1/(n - k + 1). A censored time takes the score of the last event before it. With T_g the sum
of the scores of group g and d_g its events, (T_1 / d_1) / (T_2 / d_2) is referred to an F on 2 d_1
and 2 d_2 degrees of freedom, as it would be for exponential times.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.advice import with_advice
from survform.base.result import TestResult
from survform.errors import DataError, check_choice
from survform.formula.frame import Accepts
from survform.formula.request import Request
from survform.inference.sampling.variance import described
from survform.models.ranktests.group_test import ALTERNATIVES, describe_alternative
from survform.models.ranktests.logrank import require_counts, two_groups
from survform.risksets import RiskSets


@with_advice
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
    """Cox's F test of two groups, on exponential scores.

    Parameters
    ----------
    formula : str
        A response and two groups, such as ``"Surv(time, status) ~ arm"``. ``strata()`` and late
        entry are allowed.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    alternative : {"two-sided", "less", "greater"}
        "greater" says that the second group has the greater hazard, and "less" the smaller.
    weights : str or array_like, optional
        Frequency weights, which must be whole numbers: a column, an expression or an array.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    TestResult
        `statistic` is F, which estimates the hazard ratio of the second group to the first, and
        `df` is a pair. `to_frame()` has each group's size `n`, `observed` events and total `score`.

    Notes
    -----
    Each time is replaced by the expected exponential order statistic of its rank, averaged over
    ties, and a censored time by that of the last event up to it. With d1 and d2 events, and total
    scores s1 and s2::

        F = (d2 / s2) / (d1 / s1)

    on 2 d1 and 2 d2 degrees of freedom.

    Examples
    --------
    >>> import survform as sf
    >>> test = sf.cox_f_test("Surv(weeks, relapse) ~ trt", sf.datasets.load("leukemia"))
    >>> print(f"F {test.statistic:.3f} on {test.df}")
    F 0.228 on (42, 18)
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    frame = two_groups(request, Accepts("cox_f_test", "groups", ("strata",), ("entry",)))
    require_counts(frame, "cox_f_test", "survdiff")
    group = frame.groups["group"]
    sets = RiskSets.of(frame.response, frame.strata, order=frame.order)
    n = sets.at_risk(frame.weights)
    d = sets.events(frame.weights)
    jump = special.digamma(n + 1) - special.digamma(n - d + 1)  # 1/n + ... + 1/(n - d + 1)
    scores = sets.accumulate(jump)
    # Tied events share the mean of their d scores, which falls short of the last by n jump / d - 1.
    scores[sets.event_rows] += (1 - n / d * jump)[sets.event_slots]
    events = np.bincount(group.codes, frame.weights * frame.response.event)
    totals = np.bincount(group.codes, frame.weights * scores)
    if not events.all():
        raise DataError(
            f"{group.labels[np.argmin(events)]} has no events, so F has no degrees of freedom. "
            "Use survdiff."
        )
    statistic = totals[0] / events[0] / (totals[1] / events[1])
    df = 2 * events.astype(int)
    tails = {"greater": special.fdtrc(*df, statistic), "less": special.fdtr(*df, statistic)}
    sizes = np.bincount(group.codes, frame.weights).astype(int)
    return TestResult(
        "Cox's F test",
        statistic,
        tuple(df.tolist()),
        pvalue=tails.get(alternative, min(2 * min(tails.values()), 1.0)),
        statistic_name="F",
        table=pd.DataFrame({"n": sizes, "observed": events, "score": totals}, group.labels),
        facts=described(frame, True).facts() + describe_alternative(alternative, group.labels),
    )
