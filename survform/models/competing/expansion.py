"""`finegray`: the rows with which a weighted Cox fit is Fine and Gray's model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.data.status import find_state
from survform.episodes.check import subject_ends
from survform.errors import DataError, OptionError, cause_given, check_flag, check_text, listing
from survform.formula.evaluate import special_name
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.parser import names_in
from survform.formula.request import Request
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.risksets.observation import ObservationCurve

_ACCEPTS = Accepts("finegray", "baseline", ("strata",), ("entry", "states"))


@with_advice
def finegray(
    formula: str,
    data: Any,
    *,
    cause: Any = None,
    etype: Any = None,
    prefix: str = "fg",
    count: str | None = None,
    id: Any = None,
    timefix: bool = True,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Expand competing-risks data into weighted rows, on which `coxph` fits a Fine-Gray model.

    `crr` fits that model without the expansion, and accounts for the estimation of the weights. Use
    these rows for what only `coxph` offers, such as penalties, Efron's ties or `cox_zph`.

    Parameters
    ----------
    formula : str
        ``Surv(time, cause) ~ age + sex``, or ``Surv(start, stop, cause)``. The right side names
        the columns to keep, or is a dot for all. The weights are estimated within any strata().
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    cause : str or int, optional
        The cause of interest, as the data has it; by default the first.
    etype : optional
        R's name for `cause`.
    prefix : str
        The start of the new columns' names.
    count : str, optional
        The name for a column that numbers the rows added to each original row, which has 0.
    id : str or array, optional
        The subject of each row. Start-stop rows need it.
    timefix : bool
        Treat times that differ only by rounding error as tied, unless the formula has
        ``Surv(..., timefix=FALSE)``. With False, write that in the formula of the Cox fit too.
    weights : str or array, optional
        Case weights, which multiply `fgwt`. As in R, a plain column does not enter the censoring
        curve. `Counts` do, as the rows that they stand for would.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        What to do with a row whose response, stratum or weight is missing. Rows whose covariates
        are missing are kept.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DataFrame
        The columns kept, then `fgstart fgstop fgstatus fgwt`, by stratum and original row. Fit
        ``Surv(fgstart, fgstop, fgstatus)`` with ``weights="fgwt"``, and the subject as `cluster`.

    Notes
    -----
    A subject who fails of another cause at T stays at risk, with its last covariates and the
    weight G(t-) H(t-) / (G(T-) H(T-)). G is the chance of being uncensored, and H that of having
    entered. Intervals that hold no event of the cause are left out.

    References
    ----------
    Fine and Gray (1999). A proportional hazards model for the subdistribution of a competing
    risk. Journal of the American Statistical Association 94, 496-509.

    Geskus (2011). Cause-specific cumulative incidence estimation and the Fine and Gray model
    under both left truncation and right censoring. Biometrics 67, 39-49.

    Examples
    --------
    >>> import survform as sf
    >>> data = {"time": [1, 2, 3, 4], "cause": [2, 0, 1, 1], "x": [5, 6, 7, 8]}
    >>> sf.finegray("Surv(time, cause) ~ x", data).head(2).round(3)
       x  fgstart  fgstop  fgstatus   fgwt
    0  5      0.0     2.0         0  1.000
    1  5      2.0     4.0         0  0.667
    """
    check_text("count", count)
    if not isinstance(prefix, str):
        raise OptionError(f"prefix={prefix!r} must be a string, such as 'fg'.")
    whole = Request(formula, data, context=context)
    whole.status_is_state = True
    nodes = [variable for term in whole.expanded.terms for variable in term]
    source = whole.columns.to_pandas()
    kept = {name for node in nodes for name in names_in(node)}
    if unknown := kept - set(whole.columns.names) - set(whole.context):
        raise whole.columns.unknown(min(unknown))
    if "states" not in whole.response.features:
        raise DataError("The response names no cause. Write Surv(time, cause), with 0 censored.")
    # The frame has only the strata, so that a missing covariate drops no row.
    strata = " + ".join(node.text for node in nodes if special_name(node) == "strata") or "1"
    shared = {"weights": weights, "subset": subset, "id": id}
    text = f"{whole.expanded.response.text} ~ {strata}"
    request = Request(text, whole.columns, missing=missing, context=context, **shared)
    request.status_is_state = True
    accepts = replace(_ACCEPTS, merge_ties=check_flag("timefix", timefix))
    frame = model_frame(request, accepts)
    causes = list(frame.response.states or ())
    cause, option = cause_given(cause, "etype", etype)
    code = 0 if cause is None else find_state(cause, causes, option)
    wanted = frame.response.status == code + 1
    if not wanted.any():
        raise DataError(f"No row used has cause {causes[code]!r}. Choose another cause=.")
    row, start, stop, weight, number = _expand(frame, wanted)
    added = {"start": start, "stop": stop, "status": wanted[row].astype(int), "wt": weight}
    columns = [(prefix + name, values) for name, values in added.items()]
    if count is not None:
        columns.append((count, number))
    out = source.loc[:, [str(name) in kept for name in source.columns]]
    out = out.iloc[frame.positions[row]].reset_index(drop=True)
    for name, values in columns:
        if name in out:
            raise OptionError(f"The result would have two columns named {name!r}. Rename one.")
        out[name] = values
    return out


def _periods(frame: ModelFrame, entry: Array) -> RiskSets:
    """The periods within which no weight changes, as slots whose times are their right ends.

    A weight can change only at a subject's censoring or first entry.
    """
    y, stratum = frame.response, frame.stratum_codes
    if y.closed or (y.entry is not None and "id" not in frame.groups):
        raise OptionError(
            "finegray takes Surv(time, cause), or Surv(start, stop, cause) with id= to name the "
            "subject of each row."
        )
    previous, last = subject_ends(frame)
    early = y.event & ~last
    if early.any():
        raise DataError(
            f"Follow-up goes on after the event at index {listing(frame.index[early][:6])}. A "
            "competing risk ends it: remove the later rows."
        )
    end = np.full(int(stratum.max()) + 1, -np.inf)
    np.maximum.at(end, stratum, y.time)
    closing = np.append((last & ~y.event) | (y.time == end[stratum]), previous < 0)
    return RiskSets(np.append(y.time, entry), closing, None, np.tile(stratum, 2))


def _expand(frame: ModelFrame, wanted: Array) -> tuple[Array, ...]:
    """Each new row's original row, start, stop, weight, and number among those of that row."""
    y, stratum = frame.response, frame.stratum_codes
    n = len(frame)
    # As in R, rows without a start begin at 0, or at -1 if a time is 0.
    entry = np.full(n, 0.0 if y.time.min() > 0 else -1.0) if y.entry is None else y.entry
    ends = _periods(frame, entry)

    # The chance of being observed, G H, in each period that has an event of the cause, and at
    # each failure of another cause.
    period = ends.strata.search(ends.time, stratum, y.time, "left")
    needed, example = np.unique(period[wanted], return_index=True)
    others = np.flatnonzero(y.event & ~wanted)
    asked = np.append(np.flatnonzero(wanted)[example], others)
    counts = frame.weights if frame.sample.declared else np.ones(n)
    curve = ObservationCurve(y, counts, stratum, y.time[asked], stratum[asked]).values
    in_period, at_failure = np.split(curve, [len(needed)])

    # A row that fails of another cause gets a new row for each later period that is needed.
    following = np.searchsorted(needed, period, "right")
    sizes = np.ones(n, np.intp)
    sizes[others] += (np.searchsorted(needed, ends.strata.stops)[stratum] - following)[others]
    limits.check_result_size(
        int(sizes.sum()), 6, "The expanded data", "Use crr, which needs no expanded rows."
    )
    order = np.argsort(stratum, kind="stable")
    pieces = Segments.from_sizes(sizes[order])
    row = order[pieces.ids]
    number = pieces.counting_from(np.zeros(n, np.intp))

    # The row itself runs on, with its full weight, to the end of the period in which it failed.
    extended = y.time.copy()
    extended[others] = ends.time[period[others]]
    start, stop = entry[row], extended[row]
    weight = frame.weights[row]

    new = number > 0
    which = (following[row] + number - 1)[new]
    start[new], stop[new] = ends.time[needed[which] - 1], ends.time[needed[which]]
    weight[new] *= in_period[which] / at_failure[np.searchsorted(others, row[new])]
    return row, start, stop, weight, number
