"""Gaps and overlaps in subjects' start-stop rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.habits import advising
from survform.numerics import Array
from survform.risksets.sets import stratified_order


def history_faults(subject: Array, start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """Per row: its subject's previous row (or -1), and whether it leaves a gap, or overlaps."""
    order = stratified_order(start, subject)
    follows = subject[order[1:]] == subject[order[:-1]]
    previous = np.full(len(order), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    reached = np.empty(len(order))
    reached[order] = pd.Series(stop[order]).groupby(subject[order]).cummax()
    later = previous >= 0
    return previous, later & (start > reached[previous]), later & (start < reached[previous])


@advising
def surv_check(
    formula: str,
    data: Any,
    *,
    id: Any,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """List the rows that overlap, or leave a gap after, their subject's earlier rows.

    Gives `id problem start stop previous_stop`, indexed like the data, and empty if all is well.
    A row that the formula drops for a missing value leaves a gap, as it would in a fit.
    """
    if id is None:
        raise OptionError("id= must say whose each row is.")
    request = Request(formula, data, id=id, subset=subset, missing=missing, context=context)
    specials, responses = ("strata", "cluster", "offset"), ("entry", "states")
    frame = model_frame(
        request, Accepts("surv_check", "baseline", specials, responses, needs_events=False)
    )
    subject, stop, start = frame.groups["id"], frame.response.time, frame.response.entry
    start = np.zeros(len(stop)) if start is None else start
    previous, gap, overlap = history_faults(subject.codes, start, stop)
    table = {"id": subject.levels[subject.codes], "problem": np.where(gap, "gap", "overlap")}
    table |= {"start": start, "stop": stop, "previous_stop": stop[previous]}
    return pd.DataFrame(table, index=frame.index)[gap | overlap]
