"""`rttright`: the weights that redistribute each censored subject to those followed longer.

With G the Kaplan-Meier curve of censoring, a subject who is still followed at t weighs 1 / G(t-).
One who had the event at T before t weighs 1 / G(T-), and one who was censored weighs 0. Weighted
proportions then equal the Kaplan-Meier estimate (Efron 1967).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.data.arguments import read_times
from survform.episodes.check import subject_ends
from survform.errors import DataError, check_flag, listing
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.risksets.censoring import CensoringCurve

_ACCEPTS = Accepts("rttright", "curves", ("strata",), ("entry", "states"), needs_events=False)


@with_advice
def rttright(
    formula: str,
    data: Any,
    *,
    times: Any = None,
    renorm: bool = True,
    id: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.Series | pd.DataFrame:
    """Inverse probability of censoring weights (IPCW) by redistribution to the right, as in R.

    Parameters
    ----------
    formula : str
        ``Surv(time, status) ~ group``. A censored subject's weight is redistributed only within its
        group. The status may be a factor of competing causes.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    times : number or list, optional
        Redistribute only those who were censored before each time. By default, all of them.
    renorm : bool
        Divide by the total weight of each group at the start.
    id : str or array, optional
        The subject of each row, for start-stop rows. All subjects must enter at the same time. A
        subject's weight goes to the row in force at each time, or to the last.
    weights : str or array_like, optional
        Case weights, which must be the same in all the rows of a subject.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    Series or DataFrame
        Indexed like the rows used, with a column for each of `times` if they are given.

    Notes
    -----
    At time t, a subject who was censored earlier has no weight, and any other has
    ``w / G(min(T, t)-)``, where G is the Kaplan-Meier curve of the censoring. The weighted
    proportion who have failed is then one minus Kaplan-Meier's estimate, or the cumulative
    incidence.

    References
    ----------
    Efron (1967). The two sample problem with censored data. Proceedings of the Fifth Berkeley
    Symposium 4, 831-853.

    Examples
    --------
    >>> import survform as sf
    >>> data = {"time": [1, 2, 3, 4], "status": [1, 0, 1, 1]}
    >>> sf.rttright("Surv(time, status) ~ 1", data).round(3).tolist()
    [0.25, 0.0, 0.375, 0.375]
    """
    shared = {"weights": weights, "subset": subset, "id": id}
    frame = model_frame(
        Request(formula, data, missing=missing, context=context, **shared), _ACCEPTS
    )
    response = frame.response
    group = frame.groups["group"].codes
    case_weights = frame.weights
    previous, last = subject_ends(frame)
    first = previous < 0
    late = (
        np.zeros(len(frame), bool)
        if response.entry is None
        else first & (response.entry > response.entry.min())
    )
    if late.any():
        raise DataError(
            f"rttright needs everyone to be followed from the start, but the rows at index "
            f"{listing(frame.index[late][:6])} enter late. If they go on from other rows, give id=."
        )
    changed = ~first & ((group != group[previous]) | (case_weights != case_weights[previous]))
    if changed.any():
        raise DataError(
            f"A subject's group or weight changes at index {listing(frame.index[changed][:6])}. "
            "Give all the rows of an id the same."
        )
    grid = np.array([np.inf]) if times is None else read_times(times)
    limits.check_result_size(len(frame), len(grid), "The weights", "Ask for fewer times.")
    censoring = CensoringCurve(
        response.time[last], response.event[last], case_weights[last], group[last]
    )
    stop = response.time[:, None]
    start = np.where(first, -np.inf, response.time[previous])[:, None]
    # A subject's weight is on the row that covers the time, and stays on a final event's row.
    holds = (start < grid) & ((grid <= stop) | (last & response.event)[:, None])
    followed = censoring.before(np.minimum(stop, grid), group[:, None])
    values = holds * case_weights[:, None] / np.where(holds, followed, 1.0)
    if check_flag("renorm", renorm):
        values /= np.bincount(group, case_weights * last)[group, None]
    if times is None:
        return pd.Series(values[:, 0], frame.index, name="weight")
    return pd.DataFrame(values, frame.index, pd.Index(grid, name="time"))
