"""`tmerge`: start-stop rows from a baseline table and dated measurements and events."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.data.arguments import read_time
from survform.data.columns import Columns
from survform.data.values import read_column
from survform.episodes import dated
from survform.episodes.check import history_faults
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_flag,
    check_text,
    check_texts,
    listing,
    warn,
)
from survform.formula.evaluate import Scope
from survform.formula.parser import Node, parse
from survform.formula.request import row_value
from survform.numerics import Array

_KINDS = {"tdc": 3, "cumtdc": 3, "event": 2, "cumevent": 2}  # and their most arguments
# The keys in a result's `attrs` by which the next call knows its event and time columns.
_EVENT_COLUMNS = "survform_events"
_TIME_COLUMNS = "survform_times"


@dataclass(frozen=True)
class _Options:
    """R's `options`, as `tmerge` describes them."""

    idname: str | None = None
    tstartname: str = "tstart"
    tstopname: str = "tstop"
    delay: float = 0.0
    na_rm: bool = True
    tdcstart: Any = None

    @classmethod
    def read(cls, given: Any, base: pd.DataFrame) -> _Options:
        """Check the `given` options. The time columns' names default to those that `base` has."""
        known = [field.name for field in fields(cls)]
        if not isinstance(given, Mapping | None):
            raise OptionError(f"options must be a dict with some of {listing(known)}.")
        chosen = {str(name).replace(".", "_"): value for name, value in (given or {}).items()}
        unknown = [name for name in chosen if name not in known]
        if unknown:
            raise OptionError(f"options has {unknown[0]!r}, which is not one of {listing(known)}.")
        options = cls(**base.attrs.get(_TIME_COLUMNS, {}) | chosen)
        id_name = check_text("idname", options.idname)
        start_name = check_text("tstartname", options.tstartname)
        stop_name = check_text("tstopname", options.tstopname)
        if start_name is None or stop_name is None or len({id_name, start_name, stop_name}) < 3:
            raise OptionError("idname, tstartname and tstopname must be three different names.")
        delay = read_time(options.delay, "delay")
        if delay < 0:
            raise OptionError(f"delay={delay:g} must not be negative.")
        if not pd.api.types.is_scalar(options.tdcstart):
            raise OptionError("tdcstart must be one value.")
        return replace(options, delay=delay, na_rm=check_flag("na_rm", options.na_rm))

    def swapped(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Exchange the caller's names for the time columns with "tstart" and "tstop".

        The work is done under those two names, and a second exchange undoes the first.
        """
        ours = {"tstart": self.tstartname, "tstop": self.tstopname}
        return rows.rename(columns=ours | {theirs: name for name, theirs in ours.items()})


@with_advice
def tmerge(
    base: Any,
    updates: Any,
    id: str,
    *,
    tstart: Any = None,
    tstop: Any = None,
    events: Sequence[str] | None = None,
    options: Any = None,
    **columns: str,
) -> pd.DataFrame:
    """Build start-stop (counting process) data with time-dependent covariates, as R's ``tmerge``.

    It adds columns to `base`, and splits each subject's follow-up at the times when they change.

    Each keyword names a new column, and is one of these, evaluated in `updates`:

    | value | the column holds |
    |---|---|
    | `"tdc(time, x)"` | the latest x measured by the row's start; missing before the first |
    | `"tdc(time)"` | 0 before that time, and 1 after |
    | `"cumtdc(time, x)"` | the sum of x so far; missing before the first |
    | `"cumtdc(time)"` | the count so far |
    | `"tdc(time, x, init)"`, `"cumtdc(time, x, init)"` | as above, but starting from `init` |
    | `"event(time, x)"` | x (or 1) in the row that ends at that time, and otherwise 0 |
    | `"cumevent(time, x)"` | the same, but the running total |

    The first call takes one row for each `id`, and sets follow-up to (`tstart`, `tstop`]: by
    default from 0 to the time of the first ``event()``. Later calls take its result as `base`.
    If that was since rebuilt or read from a file, name its event columns in `events`, so that
    an event is not copied to both halves of a row. Missing times and values are passed over.
    The times may all be dates, and `tstart` and `tstop` are then dates too.
    Updates of an `id` that `base` lacks are left out, with a warning.

    `options` is a dict of any of these:

    | key | meaning |
    |---|---|
    | `delay` | a covariate changes this long after its time, unless that is at or before entry |
    | `na_rm` | if False, a missing value is not passed over, but makes the column missing |
    | `tdcstart` | the `init` of each new covariate with an x that has none |
    | `tstartname`, `tstopname` | names for `tstart` and `tstop`, which later calls remember |
    | `idname` | the name for a copy of the `id` |

    Parameters
    ----------
    base : DataFrame
        A row for each subject, or the result of an earlier call.
    updates : DataFrame
        The dated measurements and events.
    id : str
        The column of both tables that names the subject.
    tstart, tstop : str, float or array_like, optional
        In the first call, the ends of follow-up, evaluated in `updates`.
    events : list of str, optional
        The event columns of start-stop rows that `tmerge` did not make.
    options : dict, optional
        As in the table above.
    **columns
        The new columns, as in the first table.

    Returns
    -------
    DataFrame
        The columns of `base`, then `tstart tstop` and the new ones.

    Examples
    --------
    >>> import survform as sf
    >>> people = {"id": [1], "days": [400], "died": [1]}
    >>> rows = sf.tmerge({"id": [1]}, people, "id", death="event(days, died)")
    >>> sf.tmerge(rows, {"id": [1], "day": [90]}, "id", treated="tdc(day)", options={"delay": 7})
       id  tstart  tstop  death  treated
    0   1     0.0   97.0    0.0        0
    1   1    97.0  400.0    1.0        1
    """
    if isinstance(options, str):  # a new column of that name
        columns["options"] = options
        options = None
    rows = Columns(base).to_pandas()
    scope = Scope(Columns(updates), {})
    check_text("id", id)
    events = None if events is None else check_texts("events", events)
    calls = {name: _read_call(name, text, id) for name, text in columns.items()}
    settings = _Options.read(options, rows)
    if taken := {settings.tstartname, settings.tstopname, settings.idname} & set(calls):
        raise OptionError(f"The result would have two columns named {listing(taken)}. Rename one.")
    known, subject, owner = _match_subjects(rows, scope.columns, id)
    rows = settings.swapped(_with_id_copied(rows, id, settings.idname))
    event_columns = list(rows.attrs.get(_EVENT_COLUMNS, ()) if events is None else events)

    # Follow-up is that of an earlier call's rows, or else is set now.
    clock = dated.Clock()
    if {"tstart", "tstop"} <= set(rows.columns):
        ends = {end: clock.read(read_column(rows[end], end), end) for end in ("tstart", "tstop")}
        rows = rows.assign(**ends)
        if tstart is not None or tstop is not None:
            raise OptionError("base already has tstart and tstop, so they cannot be given again.")
        _check_continued(rows, subject, events)
    else:
        event_times = (call.args[0].text for call in calls.values() if call.value == "event")
        stop = next(event_times, None) if tstop is None else tstop
        rows = _follow_up(rows, scope, clock, known, owner, 0 if tstart is None else tstart, stop)
    rows = rows.reset_index(drop=True)

    # Each new column cuts the rows at its own times, and is then constant within each row.
    for name, call in calls.items():
        is_event = call.value in ("event", "cumevent")
        records = dated.read_records(call, scope, clock, owner, len(known), settings.na_rm)
        if settings.delay and not is_event:
            records = dated.delayed(records, rows, subject, settings.delay)
        present = [column for column in event_columns if column in rows]
        rows, subject = dated.cut_at(rows, subject, records, present)
        if is_event:
            extend = name in event_columns
            rows[name] = dated.event_column(name, call, rows, subject, records, extend)
            event_columns = list(dict.fromkeys([*event_columns, name]))
        else:
            initial = dated.initial_values(name, call, rows, scope, settings.tdcstart)
            rows[name] = dated.covariate_column(call, rows, subject, records, initial)

    rows = rows.assign(**{end: clock.write(rows[end].to_numpy()) for end in ("tstart", "tstop")})
    rows = settings.swapped(rows)
    rows.attrs[_EVENT_COLUMNS] = event_columns
    if (settings.tstartname, settings.tstopname) != ("tstart", "tstop"):
        rows.attrs[_TIME_COLUMNS] = {
            "tstartname": settings.tstartname,
            "tstopname": settings.tstopname,
        }
    return rows


def _read_call(name: str, text: str, id: str) -> Node:
    """Parse the definition of the new column `name`, such as "tdc(day, value)"."""
    call = parse(text) if isinstance(text, str) else None
    plain = call is not None and call.kind == "call" and not any(call.keywords)
    if call is None or not plain or not 1 <= len(call.args) <= _KINDS.get(call.value, 0):
        raise FormulaError(
            f"{name}={text!r} must be a string such as 'tdc(day, value)', with one of "
            f"{listing(_KINDS)}, a time, perhaps a value, and for a covariate its start."
        )
    if name == id:
        raise OptionError(f"The new column {name!r} would replace the id. Give it another name.")
    return call


def _match_subjects(rows: pd.DataFrame, updates: Columns, id: str) -> tuple[pd.Index, Array, Array]:
    """The distinct ids, then the number among them of each row of base, and of each update.

    An update whose id is not in base has the number -1.
    """
    for table in (Columns(rows), updates):
        if id not in table:
            raise table.unknown(id)
    subject, known = pd.factorize(rows[id].to_numpy())
    given = updates.to_pandas()[id].to_numpy()
    owner = pd.Index(known).get_indexer(given)
    if (subject < 0).any():
        raise DataError(f"{id} is missing at index {listing(rows.index[subject < 0][:6])} of base.")
    if (owner < 0).any():
        problem = f"updates has {id} {listing(pd.unique(given[owner < 0]))}, which base does not."
        if (owner < 0).all():
            raise DataError(f"{problem} None match: check that the two columns have the same type.")
        warn(f"{problem} Those {(owner < 0).sum():,} row(s) are left out.")
    return pd.Index(known), subject, owner


def _with_id_copied(rows: pd.DataFrame, id: str, name: str | None) -> pd.DataFrame:
    """`rows` with a copy of the id under `name`, if the option idname asks for one."""
    if name in rows and not rows[name].equals(rows[id]):
        raise OptionError(f"idname={name!r} is already another column of base. Choose a new name.")
    return rows if name is None else rows.assign(**{name: rows[id]})


def _check_continued(rows: pd.DataFrame, subject: Array, events: list[str] | None) -> None:
    """Refuse start-stop rows that are empty or overlap, or whose event columns are not known."""
    if events is None and _EVENT_COLUMNS not in rows.attrs:
        raise OptionError(
            "base has start-stop rows that tmerge did not make. Name its event columns, as in "
            "events=['death'], or give events=[]."
        )
    for name in events or ():
        if name not in rows:
            raise Columns(rows).unknown(name)
    start, stop = rows["tstart"].to_numpy(float), rows["tstop"].to_numpy(float)
    _, _, overlap = history_faults(subject, start, stop)
    bad = ~(start < stop) | overlap  # a missing time fails the comparison too
    if bad.any():
        raise DataError(
            f"base has empty or overlapping rows at index {listing(rows.index[bad][:6])}. Each "
            "row must stop after it starts, and no later than the id's next row starts."
        )


def _follow_up(
    rows: pd.DataFrame,
    scope: Scope,
    clock: dated.Clock,
    known: pd.Index,
    owner: Array,
    start: Any,
    stop: Any,
) -> pd.DataFrame:
    """`rows`, one for each subject, with the columns tstart and tstop.

    `start` and `stop` give a time for each update. A subject with several takes the widest range.
    """
    if stop is None:
        raise OptionError("The first call must end follow-up: give tstop= or an event() column.")
    if len(known) < len(rows) or {"tstart", "tstop"} & set(rows.columns):
        raise DataError(
            "In the first call, base needs one row for each id, and no tstart or tstop."
        )
    ends = {}
    for name, given, widest in (("tstart", start, np.fmin), ("tstop", stop, np.fmax)):
        if isinstance(given, int | float | str):
            value = row_value(scope, str(given))
        else:
            one_date = isinstance(given, datetime.date | np.datetime64)
            value = scope.columns.aligned([given] * len(owner) if one_date else given, name)
        ends[name] = np.full(len(known), np.nan)
        times = clock.read(value, f"{name}={str(given)[:40]}")
        widest.at(ends[name], owner[owner >= 0], times[owner >= 0])
    bad = ~(ends["tstart"] < ends["tstop"])
    if bad.any():
        raise DataError(
            "Follow-up is missing, or does not end after it starts, for id "
            f"{listing(known[bad][:6])}. "
            "Correct their times, or remove them from both tables."
        )
    return rows.assign(**ends)
