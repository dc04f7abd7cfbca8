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
from survform.data.response import NEAR_TIE, Surv
from survform.errors import DataError, FormulaError, OptionError, check_text, listing
from survform.formula.parser import Node, names_in
from survform.formula.request import Request
from survform.formula.terms import split
from survform.numerics import Array
from survform.numerics.segments import Segments

_ROUNDING = 1e-13
"""A cut within this share of a row's end is at that end: adding the origin has rounded the end."""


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
    step = np.arange(len(row)) - rows.starts[row]  # each episode's number within its row
    period = first[row] + step
    final = step == counts[row] - 1
    padded = np.append(cuts, np.nan)  # so that there is something to read beyond either end
    starts = np.where(step == 0, start[row], padded[period - 1])
    stops = np.where(final, stop[row], padded[period])
    return Pieces(row, starts, stops, final, period)


def cut_on_clock(origin: Array, start: Array, stop: Array, cuts: Array) -> Pieces:
    """Cut each row where a clock that reads `origin` at time 0, such as age, passes `cuts`."""
    low, high = origin + start, origin + stop
    first = np.searchsorted(cuts, low + _ROUNDING * np.abs(low), "right")
    last = np.searchsorted(cuts, high - _ROUNDING * np.abs(high), "left")
    pieces = cut_rows(low, high, cuts, first, last)
    # A row keeps its own ends exactly, which adding and subtracting the origin would not.
    row = pieces.row
    opens = pieces.period == first[row]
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
    """Split follow-up into episodes at the times in `cut`, as R's ``survSplit`` or Stata's stsplit.

    The result has the columns named right of the ~ (all others, for a dot), then start, stop and
    status. These keep their names if `Surv` had plain columns, and are otherwise `tstart`,
    `tstop` and `event`. The status is 0/1, or a factor. Rows with missing values are kept.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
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
    response = request.response
    source = request.columns.to_pandas()
    if response.features - {"entry", "states"} or response.closed:
        raise FormulaError("surv_split takes Surv(time, status) or Surv(start, stop, status).")
    response._validate(source.index)
    cuts = np.unique(read_times(cut, "cut"))
    entry = _start_times(response, zero, source.index)
    stop = response.time
    # A cut within rounding error of an end would make an episode of no length.
    first = np.searchsorted(cuts, entry + NEAR_TIE * np.abs(entry), "right")
    last = np.searchsorted(cuts, stop - NEAR_TIE * np.abs(stop), "left")
    last[response.missing] = 0  # a row with a missing response is kept whole
    pieces = cut_rows(entry, stop, cuts, first, last)

    kept = _covariate_names(request)
    if "." in _leaves(split(formula)[1]):
        # A dot takes in a column of the response too, if the result calls that something else.
        renamed = {"entry": start, "time": end, "status": event}
        old = [response.names.get(role) for role, name in renamed.items() if name is not None]
        kept += [name for name in old if name is not None and name not in names.values()]
    out = source.loc[:, [str(name) in kept for name in source.columns]].iloc[pieces.row]

    def name_of(role: str, default: str) -> str:
        """The name of a part of the response if it is a plain column, and otherwise `default`."""
        return response.names[role] if response.names.get(role, "") in request.columns else default

    new = [
        (id, source.index[pieces.row]),
        (start or name_of("entry", "tstart"), pieces.start),
        (end or name_of("time", "tstop"), pieces.stop),
        (event or name_of("status", "event"), _episode_status(request, pieces)),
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


def _start_times(response: Surv, zero: float, index: pd.Index) -> Array:
    """When each row starts: at its entry time, or at `zero` if the response has none."""
    if response.entry is not None:
        if zero != 0:
            raise OptionError("zero= is for a response without start times. Remove it.")
        return response.entry
    entry = np.full(len(response), read_time(zero, "zero"))
    empty = response.time <= entry
    if empty.any():
        raise DataError(
            f"{response.names['time']} is not after zero={zero} at index "
            f"{listing(index[empty][:6])}. Give an earlier zero=."
        )
    return entry


def _covariate_names(request: Request) -> list[str]:
    """The names on the right of the formula, each of which must be a column or in the context."""
    names = [name for term in request.expanded.terms for v in term for name in names_in(v)]
    for name in names:
        if name not in request.columns and name not in request.context:
            raise request.columns.unknown(name)
    return names


def _episode_status(request: Request, pieces: Pieces) -> Array | pd.Categorical:
    """The status of each episode: its row's if it is the last, and otherwise censored."""
    response = request.response
    codes = np.where(pieces.final, response.status[pieces.row], 0)
    if response.states is not None:
        censored = request.scope.learned[request.expanded.response.text][0]  # the first level
        return pd.Categorical.from_codes(codes, [censored, *response.states])
    return np.where(codes < 0, np.nan, codes) if response.missing.any() else codes


def _leaves(node: Node) -> list[str]:
    """The names, numbers and dots that an expression is made of."""
    return [text for arg in node.args for text in _leaves(arg)] or [node.text]
