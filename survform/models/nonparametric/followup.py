"""Follow-up by the reverse Kaplan-Meier method (Schemper and Smith 1996).

Censoring is taken as the event, and the event as censoring. The curve then estimates how long a
patient would have been followed, had the event not cut that short.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from survform.advice import with_advice
from survform.errors import DataError, check_choice
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.inference.intervals import CONF_TYPES
from survform.models.nonparametric.curve_counts import CurveCounts
from survform.models.nonparametric.kaplan_meier import ProductLimitCurves, choose_variance


@with_advice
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
    """The median follow-up time in each group, by the reverse Kaplan-Meier method.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    probs : float or array_like
        The quantiles of follow-up to give, such as ``[0.25, 0.5, 0.75]`` for the quartiles too.
    conf_type : str
        The scale on which the confidence intervals are computed: "log", "log-log", "plain", "logit"
        or "arcsin".
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DataFrame
        The columns are `group prob quantile lower upper`, as from the `quantile` of curves.

    Notes
    -----
    The status is reversed: censoring is the event, and an event censors. The curve is then that of
    how long subjects would have been followed had none failed. The median of the observed times is
    shorter, since early events cut it.

    References
    ----------
    Schemper and Smith (1996). A note on quantifying follow-up in studies of failure time.
    Controlled Clinical Trials 17, 343-346.

    Examples
    --------
    >>> import survform as sf
    >>> sf.median_followup("Surv(time, status) ~ 1", sf.datasets.load("lung"))
      group  prob  quantile  lower   upper
    0   all   0.5     588.0  511.0  1010.0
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
