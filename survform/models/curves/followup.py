"""Follow-up by the reverse Kaplan-Meier method (Schemper and Smith 1996)."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from survform.errors import DataError, check_choice
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.habits import advising
from survform.inference.intervals import CONF_TYPES
from survform.models.curves.curve_counts import CurveCounts
from survform.models.curves.kaplan_meier import ProductLimitCurves, choose_variance


@advising
def median_followup(
    formula: str,
    data: Any,
    *,
    probs: Any = 0.5,
    conf_type: str = "log",
    alpha: float = 0.05,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Each group's median potential follow-up: the median of its curve of time to censoring.

    The table is that of `quantile`. Give ``probs=[0.25, 0.5, 0.75]`` for the quartiles too.
    """
    check_choice("conf_type", conf_type, CONF_TYPES)
    shared = {"weights": weights, "subset": subset, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, **shared)
    if "entry" in request.response.features:
        raise DataError(
            "Follow-up counts from entry, so give each subject one row with its whole length, "
            "as in Surv(stop - start, status)."
        )
    accepts = Accepts(
        "median_followup", "curves", ("strata", "cluster"), needs_events=False, designs=True
    )
    frame = model_frame(request, accepts)
    response = copy.copy(frame.response)
    response.status = 1 - response.status
    frame = replace(frame, response=response)
    variance = choose_variance(frame, None, "kaplan-meier")
    curves = ProductLimitCurves(
        CurveCounts(frame), "kaplan-meier", variance, conf_type=conf_type, alpha=alpha
    )
    curves._check()
    return curves.quantile(probs)
