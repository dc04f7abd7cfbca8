"""Cutting follow-up into episodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.data.arguments import read_time, read_times
from survform.data.response import NEAR_TIE
from survform.errors import DataError, FormulaError, OptionError, check_text, listing
from survform.formula.parser import Node, names_in
from survform.formula.request import Request
from survform.formula.terms import split
from survform.numerics import Array
from survform.numerics.segments import Segments

_ROUNDING = 1e-13  # of a clock's reading


@dataclass(frozen=True)
class Pieces:
    """Episodes: the row that each came from, its ends, and whether it is that row's last.

    `period` is the number of cuts at or before its start.
    """

    row: Array
    start: Array
    stop: Array
    final: Array
    period: Array


def cut_rows(start: Array, stop: Array, cuts: Array, first: Array, last: Array) -> Pieces:
    """Cut row i at ``cuts[first[i]:last[i]]``, which lie inside it in ascending order."""
    counts = np.maximum(last - first, 0) + 1
    limits.check_result_size(counts.sum(), 1, "The episodes", "Use fewer cut points.")
    rows = Segments.from_sizes(counts)
    row = rows.ids
    step = np.arange(len(row)) - rows.starts[row]
    period, final, padded = first[row] + step, step == counts[row] - 1, np.append(cuts, np.nan)
    starts = np.where(step == 0, start[row], padded[period - 1])
    return Pieces(row, starts, np.where(final, stop[row], padded[period]), final, period)


def cut_on_clock(origin: Array, start: Array, stop: Array, cuts: Array) -> Pieces:
    """Cut each row where a clock that reads `origin` at time 0, such as age, passes `cuts`."""
    low, high = origin + start, origin + stop
    first = np.searchsorted(cuts, low + _ROUNDING * np.abs(low), "right")
    last = np.searchsorted(cuts, high - _ROUNDING * np.abs(high), "left")
    pieces = cut_rows(low, high, cuts, first, last)
    # A row keeps its own ends exactly, which adding and subtracting the origin would not.
    row, opens = pieces.row, pieces.period == first[pieces.row]
    begins = np.where(opens, start[row], pieces.start - origin[row])
    ends = np.where(pieces.final, stop[row], pieces.stop - origin[row])
    return replace(pieces, start=begins, stop=ends)


@with_advice
def surv_split(
    formula: str,
    data: Any,
    cut: Any,
    *,
    start: str | None = None,
    episode: str | None = None,
    id: str | None = None,
    zero: float = 0,
    context: Mapping[str, Any] | None = None,
    end: str | None = None,
    event: str | None = None,
    added: str | None = None,
) -> pd.DataFrame:
    """Cut each row's follow-up at the times in `cut`, as R's ``survSplit``.

    The result has the columns named right of the ~ (all others, for a dot), then start, stop and
    status. These keep their names if `Surv` had plain columns, and are otherwise `tstart`,
    `tstop` and `event`. The status is 0/1, or a factor. Rows with missing values are kept.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        The columns that the formula names: a pandas, polars or Arrow table. It is never
        changed.
    cut : float or array_like
        The times at which to cut.
    start, episode, id : str, optional
        Names for new columns: the start time, the period (from 1), and the original row's index.
    zero : float
        Where follow-up starts, if the response has no start time.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.
    end, event : str, optional
        Other names for the stop time and the status. With a dot on the right, a column of the
        response that is renamed is also kept as it was.
    added : str, optional
        The name for a new column, which is True in the rows that end at a cut.

    Returns
    -------
    DataFrame
        A row for each episode, with the columns described above.

    Examples
    --------
    >>> import survform as sf
    >>> sf.surv_split("Surv(t, d) ~ 1", {"t": [400], "d": [1]}, cut=365, end="stop", episode="year")
       tstart   stop  d  year
    0     0.0  365.0  0     1
    1   365.0  400.0  1     2
    """
    names = {"start": start, "end": end, "event": event, "episode": episode, "added": added}
    for name, given in (names | {"id": id}).items():
        check_text(name, given)
    request = Request(formula, data, context=context)
    response, source = request.response, request.columns.to_pandas()
    if response.features - {"entry", "states"} or response.closed:
        raise FormulaError("surv_split takes Surv(time, status) or Surv(start, stop, status).")
    response._validate(source.index)
    cuts, stop, entry = np.unique(read_times(cut, "cut")), response.time, response.entry
    if entry is None:
        entry = np.full(len(stop), read_time(zero, "zero"))
        if (stop <= entry).any():
            raise DataError(
                f"{response.names['time']} is not after zero={zero} at index "
                f"{listing(source.index[stop <= entry][:6])}. Give an earlier zero=."
            )
    elif zero != 0:
        raise OptionError("zero= is for a response without start times. Remove it.")
    # A cut within rounding error of an end would make an episode of no length.
    first = np.searchsorted(cuts, entry + NEAR_TIE * np.abs(entry), "right")
    last = np.searchsorted(cuts, stop - NEAR_TIE * np.abs(stop), "left")
    pieces = cut_rows(entry, stop, cuts, first, np.where(response.missing, 0, last))

    kept = [name for term in request.expanded.terms for v in term for name in names_in(v)]
    for name in kept:
        if name not in request.columns and name not in request.context:
            raise request.columns.unknown(name)
    if "." in _leaves(split(formula)[1]):
        renamed = {"entry": start, "time": end, "status": event}
        old = [response.names.get(role) for role, name in renamed.items() if name is not None]
        kept += [name for name in old if name is not None and name not in names.values()]
    out = source.loc[:, [str(name) in kept for name in source.columns]].iloc[pieces.row]
    codes = np.where(pieces.final, response.status[pieces.row], 0)
    status: Any = np.where(codes < 0, np.nan, codes) if response.missing.any() else codes
    if response.states is not None:
        censored = request.scope.learned[request.expanded.response.text][0]
        status = pd.Categorical.from_codes(codes, [censored, *response.states])

    def name_of(role: str, default: str) -> str:
        return response.names[role] if response.names.get(role, "") in request.columns else default

    new = [
        (id, source.index[pieces.row]),
        (start or name_of("entry", "tstart"), pieces.start),
        (end or name_of("time", "tstop"), pieces.stop),
        (event or name_of("status", "event"), status),
        (episode, pieces.period + 1),
        (added, ~pieces.final),
    ]
    out = out.reset_index(drop=True)
    for column, values in new:
        if column in out:
            raise OptionError(f"The result would have two columns named {column!r}. Rename one.")
        if column is not None:
            out[column] = values
    return out


def _leaves(node: Node) -> list[str]:
    """The names, numbers and dots that an expression is made of."""
    return [text for arg in node.args for text in _leaves(arg)] or [node.text]
