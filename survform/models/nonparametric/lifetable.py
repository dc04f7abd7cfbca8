"""Actuarial life tables (Berkson and Gage 1950; Gehan 1969).

Those who are censored, or enter late, count as at risk for half of their interval. With n the
effective number at risk that this gives, d the events and b the interval's width:

    q = d / n                             the chance of the event, for those who start the interval
    S = product of 1 - q                  over the earlier intervals
    var(S) = S^2 sum of q / (n (1 - q))   Greenwood's formula
    h = q / (b (1 - q / 2))               the hazard at the middle
    var(h) = h^2 (1 - (h b / 2)^2) / d
    f = S q / b                           the density at the middle
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.data.arguments import read_time, read_times
from survform.data.response import NEAR_TIE
from survform.data.values import read_column, to_numbers
from survform.errors import DataError, OptionError, listing, warn
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.inference.sampling.variance import described
from survform.models.ranktests.logrank import require_counts
from survform.numerics import Array, ratio
from survform.numerics.segments import product_limit


@with_advice
def lifetable(
    formula: str,
    data: Any,
    breaks: Any,
    *,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """An actuarial (life-table) estimate of survival and the hazard, for each group.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    breaks : array_like
        The ascending boundaries of the intervals [start, end). The last may be infinite. Rows that
        outlast it count as surviving the whole table.
    weights : str or array_like, optional
        The number of subjects that each row stands for.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DataFrame
        A row for each group and interval: `group start end n_enter n_censor n_risk n_event survival
        std_err hazard hazard_se density`, with `n_late` if there is late entry. `survival` and its
        `std_err` are at `start`; `hazard` and `density` are at the midpoint.

    Notes
    -----
    A row that is censored within an interval, or that enters after its start, is at risk for half
    of it. With ``q = n_event / n_risk``, survival is the product of 1 - q over earlier intervals,
    with Greenwood's standard error, and the hazard is ``q / (width (1 - q / 2))``.

    References
    ----------
    Klein and Moeschberger (2003). Survival Analysis: Techniques for Censored and Truncated Data,
    second edition. Springer.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.lifetable("Surv(time, status) ~ 1", sf.datasets.load("lung"), [0, 365, 730])
    >>> table[["start", "end", "n_risk", "n_event", "survival"]].round(3)
       start    end  n_risk  n_event  survival
    0    0.0  365.0   207.0    121.0     1.000
    1  365.0  730.0    58.0     38.0     0.415
    """
    edges = _read_breaks(breaks)
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    accepts = Accepts("lifetable", "curves", ("strata",), ("entry",), needs_events=False)
    frame = model_frame(request, accepts)
    require_counts(frame, "lifetable", "survfit")
    described(frame, counted=True)  # for its warning
    group = frame.groups["group"]
    response = frame.response
    size = len(edges) + 1
    limits.check_result_size(len(group.levels), size, "The life table", "Use fewer breaks.")
    # A time that misses a break by rounding error is on it.
    narrowest = np.nan_to_num(np.diff(edges).min(), posinf=0.0)
    slack = NEAR_TIE * narrowest if response.timefix else 0.0

    def tally(bins: Array, rows: Any = True) -> Array:
        """(groups, intervals + 2): the weight before the table, in each interval, and after."""
        cells = np.bincount(
            group.codes * size + bins, frame.weights * rows, len(group.levels) * size
        )
        return cells.reshape(-1, size)

    exits = np.searchsorted(edges - slack, response.time, "right")
    if response.entry is None and not exits.all():
        raise OptionError(
            f"breaks start at {edges[0]:g}, after the earliest time, {response.time.min():g}. "
            "Start them earlier, or leave the early rows out with subset=."
        )
    entry = np.full(len(frame), -np.inf) if response.entry is None else response.entry
    # A row is among those who enter the first interval that starts at or after its entry. Unless it
    # came just on that break, it is also a late entry in the interval before.
    entries = np.minimum(np.searchsorted(edges + slack, entry, "left"), size - 1)
    on_break = (entries < size - 1) & (entry >= np.append(edges - slack, np.inf)[entries])
    late = tally(entries, ~on_break)[:, 1:-1]
    n_enter = np.cumsum(tally(entries) - tally(exits), axis=1)[:, :-2]
    events, censored = (tally(exits, rows)[:, 1:-1] for rows in (response.event, ~response.event))
    return _table(
        group.labels, edges, n_enter, events, censored, None if response.entry is None else late
    )


@with_advice
def lifetable_from_counts(
    breaks: Any, n_event: Any, n_censor: Any = None, *, n: Any = None
) -> pd.DataFrame:
    """An actuarial life table from the numbers of events and censorings in each interval.

    Parameters
    ----------
    breaks : array_like
        The ascending boundaries of the intervals [start, end). The last may be infinite.
    n_event : array_like
        The number of events in each interval.
    n_censor : array_like, optional
        The number censored in each; by default none.
    n : float, optional
        The number who start the first interval; by default, all those counted.

    Returns
    -------
    DataFrame
        The table of `lifetable`, which describes the columns and the method.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.lifetable_from_counts([0, 1, 2], n_event=[19, 14], n_censor=[10, 2], n=100)
    >>> table[["start", "n_enter", "n_risk", "n_event", "survival"]].round(3)
       start  n_enter  n_risk  n_event  survival
    0    0.0    100.0    95.0     19.0       1.0
    1    1.0     71.0    70.0     14.0       0.8
    """
    edges = _read_breaks(breaks)
    events = _read_counts(n_event, "n_event", len(edges) - 1)
    censored = (
        np.zeros_like(events)
        if n_censor is None
        else _read_counts(n_censor, "n_censor", len(events))
    )
    leaving = events + censored
    total = leaving.sum() if n is None else read_time(n, "n")
    if total < leaving.sum() or total <= 0:
        raise DataError(
            f"n={total:g} must be positive, and at least the {leaving.sum():g} events and "
            "censorings counted."
        )
    n_enter = total - np.cumsum(leaving) + leaving
    return _table(["all"], edges, n_enter[None], events[None], censored[None], None)


def _read_breaks(breaks: Any) -> Array:
    """The ends of the intervals, checked to be ascending."""
    edges = to_numbers(read_column(breaks, "breaks"), "breaks")
    if len(edges) < 2 or not (np.isfinite(edges[:-1]).all() and (np.diff(edges) > 0).all()):
        raise OptionError(
            f"breaks must be two or more ascending times, not [{listing(edges, 8)}]. "
            "Only the last may be infinite."
        )
    return edges


def _read_counts(given: Any, name: str, size: int) -> Array:
    """A count for each of the `size` intervals, checked not to be negative."""
    counts = read_times(given, name)
    if len(counts) != size or (counts < 0).any():
        raise DataError(
            f"{name} needs a count, not negative, for each of the {size} interval(s) between the "
            f"breaks, but holds {len(counts)}: {listing(counts)}. The last break may be inf."
        )
    return counts


def _table(
    labels: Sequence[str],
    edges: Array,
    n_enter: Array,
    events: Array,
    censored: Array,
    late: Array | None,
) -> pd.DataFrame:
    """The life table from counts that are (groups, intervals). `late` counts late entries."""
    n_risk = n_enter - censored / 2 + (0 if late is None else late / 2)
    crowded = events > n_risk
    if crowded.any():
        warn(
            f"So many enter late in the interval from {edges[np.nonzero(crowded)[1][0]]:g} that "
            "events outnumber those at risk, and survival falls to 0. Use narrower or later breaks."
        )
    q = np.minimum(ratio(events, n_risk, np.nan), 1.0)
    waiting = np.cumsum(n_risk, axis=1) == 0  # no one has entered yet
    survival = _before(product_limit(np.where(waiting, 0.0, q).T).T, 1.0)
    # An empty interval makes later survival unknown, unless it had already reached 0.
    survival[np.cumsum(survival == 0, axis=1) > 0] = 0.0
    terms = np.where(waiting, 0.0, ratio(q, n_risk * (1 - q), np.nan))
    greenwood = _before(np.cumsum(terms, axis=1), 0.0)
    width = np.where(np.isfinite(edges[1:]), np.diff(edges), np.nan)
    hazard = q / (width * (1 - q / 2))
    columns = {"start": edges[:-1], "end": edges[1:], "n_enter": n_enter}
    columns |= {} if late is None else {"n_late": late}
    columns |= {"n_censor": censored, "n_risk": n_risk, "n_event": events}
    columns |= {"survival": survival, "std_err": survival * np.sqrt(greenwood), "hazard": hazard}
    columns["hazard_se"] = hazard * np.sqrt(ratio(1 - (q / (2 - q)) ** 2, events, np.nan))
    columns["density"] = survival * q / width
    flat = {name: np.broadcast_to(value, q.shape).ravel() for name, value in columns.items()}
    return pd.DataFrame({"group": pd.array(labels, dtype="str").repeat(len(width))} | flat)


def _before(values: Array, first: float) -> Array:
    """Each interval's predecessor's value, and `first` for the first interval."""
    return np.column_stack([np.full(len(values), first), values[:, :-1]])
