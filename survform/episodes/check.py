"""Gaps and overlaps in subjects' start-stop rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.data.values import Factor
from survform.errors import DataError, OptionError, listing, warn
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.numerics import Array
from survform.risksets.sets import stratified_order

_FEWEST_COINCIDENCES = 10  # fewer rows than this may follow an event by chance


def history_faults(subject: Array, start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """Per row: its subject's previous row (or -1), and whether it leaves a gap, or overlaps."""
    order = stratified_order(start, subject)
    follows = subject[order[1:]] == subject[order[:-1]]
    previous = np.full(len(order), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    # Compare with the latest stop so far, since one long row can cover several short ones.
    reached = np.empty(len(order))
    reached[order] = pd.Series(stop[order]).groupby(subject[order]).cummax()
    later = previous >= 0
    return previous, later & (start > reached[previous]), later & (start < reached[previous])


def subject_ends(frame: ModelFrame) -> tuple[Array, Array]:
    """Per row: its subject's previous row (or -1), and whether it is the last. Rows must join."""
    y, n = frame.response, len(frame)
    if "id" not in frame.groups:
        return np.full(n, -1), np.ones(n, bool)
    subject = frame.groups["id"]
    start = np.full(n, -np.inf) if y.entry is None else y.entry
    previous, gap, overlap = history_faults(subject.codes, start, y.time)
    bad = gap | overlap
    if bad.any():
        raise DataError(
            f"The rows of id {listing(pd.unique(subject.levels[subject.codes[bad]]))} overlap or "
            "leave a gap. Each must start where the one before stops; surv_check lists the faults."
        )
    n_successors = np.bincount(previous + 1, minlength=n + 1)[1:]
    return previous, n_successors == 0


def check_first_events(frame: ModelFrame, function: str) -> None:
    """Refuse start-stop rows that go on after an event, where a subject can have only one.

    Clusters are taken to be subjects if none of them ever has two rows at risk at once, as a
    family or a centre would. Without clusters there is only a sign of it, which gets a warning.
    """
    y = frame.response
    if y.entry is None:
        return
    remedy = (
        f"{function} is for each subject's first event. Remove the later rows or, for events that "
        "recur or follow one another, use coxph or survfit with id=."
    )
    subject = frame.groups.get("id", frame.groups.get("cluster"))
    if subject is None:
        if _enter_at_events(y.entry, y.time[y.event]):
            warn(f"Many rows start just as another ends in an event, as if they followed. {remedy}")
        return
    previous, gap, overlap = history_faults(subject.codes, y.entry, y.time)
    after_event = (previous >= 0) & y.event[previous]
    one_history = (after_event & ~gap).any() or after_event.sum() >= _FEWEST_COINCIDENCES
    if one_history and not overlap.any():
        raise DataError(
            f"Follow-up goes on after an event in {after_event.sum():,} row(s), at index "
            f"{listing(frame.index[after_event][:6])}. {remedy}"
        )


def _enter_at_events(entry: Array, event_times: Array) -> bool:
    """Whether far more of the times of late entry are event times than rounding would explain."""
    matched = np.isin(np.unique(entry)[1:], event_times)  # the first is the start of the study
    if matched.sum() < _FEWEST_COINCIDENCES:
        return False
    # An unrelated time meets an event time about as often as one event meets another.
    by_chance = pd.Series(event_times).duplicated(keep=False).mean()
    # That is only a rough guide, so the margin is wide: sound data must not get the warning.
    return bool(matched.mean() > 0.3 + 3 * by_chance)


@with_advice
def surv_check(
    formula: str,
    data: Any,
    *,
    id: Any,
    istate: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Check start-stop (counting process) data for overlaps and gaps, as R's ``survcheck``.

    It lists the rows that overlap, or leave a gap after, their subject's earlier rows.

    A row that the formula drops for a missing value leaves a gap, as it would in a fit.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    istate : str or array_like, optional
        For a multi-state response, the state during each row. It is checked against the state in
        which the row before ended.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DataFrame
        The columns are `id problem start stop previous_stop`, indexed like the data, and empty if
        all is well. The problem is "overlap" or "gap"; or, as R calls a change of state without an
        event, "teleport" between rows that join and "jump" across a gap.

    Examples
    --------
    >>> import survform as sf
    >>> rows = {"id": [1, 1], "start": [0, 6], "stop": [5, 9], "status": [0, 1]}
    >>> sf.surv_check("Surv(start, stop, status) ~ 1", rows, id="id")["problem"].tolist()
    ['gap']
    """
    if id is None:
        raise OptionError("id= is needed, to name the subject of each row.")
    shared = {"id": id, "istate": istate, "subset": subset}
    request = Request(formula, data, missing=missing, context=context, **shared)
    if istate is not None and "states" not in request.response.features:
        raise OptionError("istate= is for a multi-state response, Surv(time, factor(state)).")
    specials = ("strata", "cluster", "offset")
    responses = ("entry", "states")
    frame = model_frame(
        request, Accepts("surv_check", "baseline", specials, responses, needs_events=False)
    )
    subject = frame.groups["id"]
    stop = frame.response.time
    start = np.zeros(len(stop)) if frame.response.entry is None else frame.response.entry
    previous, gap, overlap = history_faults(subject.codes, start, stop)
    moved = np.zeros(len(stop), bool)
    if istate is not None:
        moved = _moved_unseen(frame, frame.groups["istate"], previous)
    problem = np.select([overlap, gap & moved, gap], ["overlap", "jump", "gap"], "teleport")
    table = {"id": subject.levels[subject.codes], "problem": problem}
    table |= {"start": start, "stop": stop, "previous_stop": stop[previous]}
    return pd.DataFrame(table, index=frame.index)[gap | overlap | moved]


def _moved_unseen(frame: ModelFrame, istate: Factor, previous: Array) -> Array:
    """The rows whose `istate` is not the state in which the row before ended."""
    y = frame.response
    # Number the states as the status does, less one, and then those that no row enters.
    entered = list(y.states or ())
    during = istate.with_levels(entered + [s for s in istate.labels if s not in entered]).codes
    at_end = np.where(y.event, y.status - 1, during)
    return (previous >= 0) & (during != at_end[previous])
