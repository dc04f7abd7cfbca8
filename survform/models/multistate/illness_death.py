"""`illness_death`: multi-state rows from the times of an illness and of death."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.data.response import NEAR_TIE, Surv
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_text,
    check_texts,
    listing,
    warn,
)
from survform.formula.request import Request
from survform.numerics import Array

_CENSOR = "censor"


@with_advice
def illness_death(
    illness: str,
    death: str,
    data: Any,
    *,
    id: str | None = None,
    states: Sequence[str] = ("illness", "death"),
    same_time: str | float | None = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Build the start-stop rows of an illness-death model, from one row for each subject.

    The illness does not end follow-up for death, so those who fall ill get a second row, which runs
    until death or censoring.

    Parameters
    ----------
    illness, death : str
        Responses such as ``"Surv(ptime, pstat)"``. Either may have an entry time. For someone who
        never fell ill, the time of illness may be later than that of death.
    data : DataFrame or dict
        A row for each subject. It is never changed.
    id : str, optional
        The column that identifies subjects. By default they are numbered from 1.
    states : pair of str
        The names of the two states.
    same_time : "death" or float, optional
        What to do with an illness at the very time of death: "death" counts the death alone, and a
        number moves the illness so much earlier. By default such rows are refused.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DataFrame
        The columns of `data`, then `id` (unless one is named), `tstart`, `tstop` and `state`, the
        state entered at `tstop`. Give ``Surv(tstart, tstop, state)`` to `survfit` or `coxph`.

    Examples
    --------
    >>> import survform as sf
    >>> data = {"onset": [3, 8], "ill": [1, 0], "end": [5, 8], "died": [1, 0]}
    >>> rows = sf.illness_death("Surv(onset, ill)", "Surv(end, died)", data)
    >>> rows[["id", "tstart", "tstop", "state"]]
       id  tstart  tstop    state
    0   1     0.0    3.0  illness
    1   1     3.0    5.0    death
    2   2     0.0    8.0   censor
    """
    states, id = check_texts("states", states), check_text("id", id)
    if len(states) != 2 or len({_CENSOR, *states}) != 3:
        raise OptionError(f"states={states!r} must be two different names, neither {_CENSOR!r}.")
    first, second = (_response(text, data, context) for text in (illness, death))
    table = data if isinstance(data, pd.DataFrame) else _to_pandas(data)
    _check_columns(table, id)
    entries = [y.entry for y in (first, second) if y.entry is not None]
    start = entries[0] if entries else np.zeros(len(first))
    if entries:
        _refuse(start != entries[-1], table, "The two entry times differ", "Give one.")
    onset, ill, end, died = _reconciled(first, second, same_time, table)
    _refuse(
        onset <= start,
        table,
        "The illness, or the end of follow-up, is not after the start",
        "Leave those subjects out, or move the time a little later.",
    )
    # Those who fall ill before the end get a second, `later` row.
    subject = np.repeat(np.arange(len(table)), 1 + (ill & (onset < end)))
    later = np.append(False, subject[1:] == subject[:-1])
    columns = {} if id is not None else {"id": subject + 1}
    columns["tstart"] = np.where(later, onset[subject], start[subject])
    columns["tstop"] = np.where(later, end[subject], onset[subject])
    codes = np.select([ill[subject] & ~later, died[subject]], [1, 2], default=0)
    state = pd.Categorical.from_codes(codes, [_CENSOR, *states])
    return table.iloc[subject].reset_index(drop=True).assign(**columns, state=state)


def _to_pandas(data: Any) -> pd.DataFrame:
    return pd.DataFrame(data) if isinstance(data, Mapping) else data.to_pandas()


def _response(text: str, data: Any, context: Mapping[str, Any] | None) -> Surv:
    """Evaluate `text`, which must be a right-censored response with no missing values."""
    if not isinstance(text, str) or "~" in text:
        raise FormulaError(
            f"Give each event as a response, such as 'Surv(time, status)', not {text!r}."
        )
    request = Request(f"{text} ~ 1", data, context=context)
    response, index = request.response, request.columns.index
    if response.features - {"entry"} or response.closed:
        raise FormulaError(
            f"{text} must be right-censored, with one kind of event, and not closed."
        )
    if response.missing.any():
        raise DataError(
            f"{text} is missing at index {listing(index[response.missing])}. Fill it in, or drop "
            "those rows. For someone who never fell ill, give the end of follow-up and status 0."
        )
    response._validate(index, negative=False)
    return response


def _check_columns(table: pd.DataFrame, id: str | None) -> None:
    """Refuse columns that the result would overwrite, and an `id` that is not one to a row."""
    if id is None and "id" in table:
        raise OptionError("The data has a column 'id'. Give id='id', or rename it.")
    if taken := [name for name in ("tstart", "tstop", "state") if name in table]:
        raise DataError(f"The data already has the column {listing(taken)}. Rename it.")
    if id is not None:
        if not isinstance(id, str) or id not in table:
            raise OptionError(f"id= must name one of the columns {listing(table.columns, 12)}.")
        bad = (table[id].duplicated(keep=False) | table[id].isna()).to_numpy()
        _refuse(bad, table, f"{id} is missing or repeated", "Give one row for each subject.")


def _refuse(bad: Array, table: pd.DataFrame, problem: str, remedy: str) -> None:
    """If any row is `bad`, raise an error that names the rows."""
    if bad.any():
        raise DataError(
            f"{problem} in {bad.sum():,} row(s), at index {listing(table.index[bad])}. {remedy}"
        )


def _reconciled(
    first: Surv, second: Surv, same_time: str | float | None, table: pd.DataFrame
) -> tuple[Array, Array, Array, Array]:
    """When the first row ends, whether in illness, when follow-up ends, and whether in death."""
    shift = isinstance(same_time, numbers.Real) and not isinstance(same_time, bool)
    valid = 0 < float(same_time or 0) < np.inf if shift else str(same_time) in ("None", "death")
    if not valid:
        raise OptionError(f"same_time={same_time!r} must be 'death', or a positive number.")
    ill = first.event
    died, end = second.event, second.time
    # Times that differ only by rounding are one time, as a fit would take them to be.
    close = np.abs(first.time - end) <= NEAR_TIE * np.abs(end).mean()
    onset = np.where(close, end, first.time)
    names = first.names["time"], second.names["time"]
    # A censored time of illness says only that there was none, and may be the end of the study.
    _refuse(ill & (onset > end), table, "{} is after {}".format(*names), "Correct the times.")
    both = ill & died & close
    if same_time is None:
        remedy = (
            "Give same_time='death' to count the death alone, or a number, such as same_time=0.1, "
            "to move the illness so much earlier."
        )
        _refuse(both, table, "The illness and the death are at the same time", remedy)
    elif shift:
        onset = np.where(both, onset - float(same_time), onset)
    else:
        ill = ill & ~both
    unwatched = ~first.event & (onset < end)
    if unwatched.any():
        warn(
            f"Follow-up for illness ({names[0]}) ends before that for death ({names[1]}) in "
            f"{unwatched.sum():,} row(s), at index {listing(table.index[unwatched])}. They count "
            "as free of illness to the end. If that is not known, censor their deaths too."
        )
    return np.where(ill, onset, end), ill, end, died
