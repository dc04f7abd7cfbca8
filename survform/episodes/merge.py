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
from survform.data.values import Dates, Factor, Logical, Value, is_missing, read_column, to_numbers
from survform.episodes.check import history_faults
from survform.episodes.split import cut_rows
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
from survform.numerics.segments import Segments

_KINDS = {"tdc": 3, "cumtdc": 3, "event": 2, "cumevent": 2}  # and their most arguments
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
        """The names of the time columns carry over from the call that made `base`."""
        known = [field.name for field in fields(cls)]
        if not isinstance(given, Mapping | None):
            raise OptionError(f"options must be a dict with some of {listing(known)}.")
        chosen = {str(name).replace(".", "_"): value for name, value in (given or {}).items()}
        for name in (name for name in chosen if name not in known):
            raise OptionError(f"options has {name!r}, which is not one of {listing(known)}.")
        options = cls(**base.attrs.get(_TIME_COLUMNS, {}) | chosen)
        names = [check_text(name, getattr(options, name)) for name in known[:3]]
        if None in names[1:] or len(set(names)) < 3:
            raise OptionError("idname, tstartname and tstopname must be three different names.")
        if (delay := read_time(options.delay, "delay")) < 0:
            raise OptionError(f"delay={delay:g} must not be negative.")
        if not pd.api.types.is_scalar(options.tdcstart):
            raise OptionError("tdcstart must be one value.")
        return replace(options, delay=delay, na_rm=check_flag("na_rm", options.na_rm))

    def swapped(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Between the caller's names for the time columns and ours, in either direction."""
        ours = {"tstart": self.tstartname, "tstop": self.tstopname}
        return rows.rename(columns=ours | {theirs: name for name, theirs in ours.items()})


@dataclass(frozen=True)
class _Records:
    """Dated values, by subject and then time; a later row of the table follows an earlier."""

    subjects: Segments
    time: Array
    value: Value | None


class _Clock:
    """The one scale of all the times: numbers, dates, or dates with zones. The first decides."""

    def __init__(self) -> None:
        self.first: tuple[str, str, str | None] | None = None

    def read(self, value: Value, name: str) -> Array:
        zone = value.zone if isinstance(value, Dates) else None
        kind = (
            "a date" + " with a time zone" * bool(zone) if isinstance(value, Dates) else "a number"
        )
        self.first = self.first or (kind, name, zone)
        if kind != self.first[0] and not is_missing(value).all():
            raise DataError(
                f"{name} is {kind}, but {self.first[1]} is {self.first[0]}. Give all the times, "
                "tstart= among them, in one way."
            )
        return value.values if isinstance(value, Dates) else to_numbers(value, name)

    def write(self, times: Array) -> Any:
        assert self.first is not None
        return times if self.first[0] == "a number" else Dates(times, self.first[2]).to_stamps()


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
    """Add time-dependent columns to `base`, cutting its rows where they change, as R's ``tmerge``.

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
        columns, options = columns | {"options": options}, None
    rows, scope = Columns(base).to_pandas(), Scope(Columns(updates), {})
    check_text("id", id)
    events = None if events is None else check_texts("events", events)
    calls = {name: _read_call(name, text, id) for name, text in columns.items()}
    settings = _Options.read(options, rows)
    if taken := {settings.tstartname, settings.tstopname, settings.idname} & set(calls):
        raise OptionError(f"The result would have two columns named {listing(taken)}. Rename one.")
    known, subject, owner = _match_subjects(rows, scope.columns, id)
    rows = settings.swapped(_with_id_copied(rows, id, settings.idname))
    marks = list(rows.attrs.get(_EVENT_COLUMNS, ()) if events is None else events)
    clock = _Clock()
    if {"tstart", "tstop"} <= set(rows.columns):
        rows = rows.assign(
            **{k: clock.read(read_column(rows[k], k), k) for k in ("tstart", "tstop")}
        )
        _check_continued(rows, subject, tstart is not None or tstop is not None, events)
    else:
        first = next((call.args[0].text for call in calls.values() if call.value == "event"), None)
        stop = first if tstop is None else tstop
        rows = _follow_up(rows, scope, clock, known, owner, 0 if tstart is None else tstart, stop)
    rows = rows.reset_index(drop=True)
    for name, call in calls.items():
        records = _records(call, scope, clock, owner, len(known), settings.na_rm)
        if settings.delay and "tdc" in call.value:
            records = _delayed(records, rows, subject, settings.delay)
        rows, subject = _cut(rows, subject, records, [m for m in marks if m in rows])
        if "event" in call.value:
            rows[name] = _event_column(name, call, rows, subject, records, name in marks)
            marks = list(dict.fromkeys([*marks, name]))
        else:
            initial = _initial(name, call, rows, scope, settings.tdcstart)
            rows[name] = _covariate_column(call, rows, subject, records, initial)
    rows = rows.assign(**{k: clock.write(rows[k].to_numpy()) for k in ("tstart", "tstop")})
    rows = settings.swapped(rows)
    rows.attrs[_EVENT_COLUMNS] = marks
    if (settings.tstartname, settings.tstopname) != ("tstart", "tstop"):
        rows.attrs[_TIME_COLUMNS] = {k: getattr(settings, k) for k in ("tstartname", "tstopname")}
    return rows


def _read_call(name: str, text: str, id: str) -> Node:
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
    """The subjects, and the number of each base row's and each update's subject, or -1."""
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
    if name in rows and not rows[name].equals(rows[id]):
        raise OptionError(f"idname={name!r} is already another column of base. Choose a new name.")
    return rows if name is None else rows.assign(**{name: rows[id]})


def _check_continued(rows: pd.DataFrame, subject: Array, ranged: bool, events: Any) -> None:
    if ranged:
        raise OptionError("base already has tstart and tstop, so they cannot be given again.")
    if events is None and _EVENT_COLUMNS not in rows.attrs:
        raise OptionError(
            "base has start-stop rows that tmerge did not make. Name its event columns, as in "
            "events=['death'], or give events=[]."
        )
    for name in events or ():
        if name not in rows:
            raise Columns(rows).unknown(name)
    start, stop = rows["tstart"].to_numpy(float), rows["tstop"].to_numpy(float)
    bad = ~(start < stop) | history_faults(subject, start, stop)[2]
    if bad.any():
        raise DataError(
            f"base has empty or overlapping rows at index {listing(rows.index[bad][:6])}."
        )


def _follow_up(
    rows: pd.DataFrame,
    scope: Scope,
    clock: _Clock,
    known: pd.Index,
    owner: Array,
    start: Any,
    stop: Any,
) -> pd.DataFrame:
    if stop is None:
        raise OptionError("The first call must end follow-up: give tstop= or an event() column.")
    if len(known) < len(rows) or {"tstart", "tstop"} & set(rows.columns):
        raise DataError(
            "In the first call, base needs one row for each id, and no tstart or tstop."
        )
    ends = {}
    for name, given, widest in (("tstart", start, np.fmin), ("tstop", stop, np.fmax)):
        number = isinstance(given, int | float)
        if number or isinstance(given, str):
            value = row_value(scope, str(given))
        else:
            dated = isinstance(given, datetime.date | np.datetime64)
            value = scope.columns.aligned([given] * len(owner) if dated else given, name)
        ends[name] = np.full(len(known), np.nan)
        times = clock.read(value, f"{name}={str(given)[:40]}")
        widest.at(ends[name], owner[owner >= 0], times[owner >= 0])
    if (bad := ~(ends["tstart"] < ends["tstop"])).any():
        raise DataError(
            "Follow-up is missing, or does not end after it starts, for id "
            f"{listing(known[bad][:6])}. "
            "Correct their times, or remove them from both tables."
        )
    return rows.assign(**ends)


def _records(
    call: Node, scope: Scope, clock: _Clock, owner: Array, size: int, na_rm: bool
) -> _Records:
    time = clock.read(scope.column(call.args[0], repeat=True), call.args[0].label)
    value = scope.column(call.args[1], repeat=True) if len(call.args) > 1 else None
    if value is not None and (
        call.value.startswith("cum") or not isinstance(value, Factor | Logical)
    ):
        value = to_numbers(value, call.args[1].label)
    passed_over = is_missing(value) if value is not None and na_rm else False
    usable = np.flatnonzero(~(np.isnan(time) | passed_over) & (owner >= 0))
    order = usable[np.lexsort((time[usable], owner[usable]))]
    if value is not None and not call.value.startswith("cum"):
        value, who, when = value[order], owner[order], time[order]
        codes = Factor.of(value, call.text).codes
        clash = (np.diff(who) == 0) & (when[1:] == when[:-1]) & (np.diff(codes) != 0)
        if clash.any():
            warn(
                f"{call.text} has different values for one id at one time, at index "
                f"{listing(scope.columns.index[order[1:][clash]][:6])} of updates. The last is "
                "used."
            )
    elif value is not None:
        value = value[order]
    return _Records(
        Segments.from_sizes(np.bincount(owner[order], minlength=size)), time[order], value
    )


def _delayed(records: _Records, rows: pd.DataFrame, subject: Array, delay: float) -> _Records:
    """What is known at entry is not delayed."""
    entry = np.full(len(records.subjects), np.inf)
    np.minimum.at(entry, subject, rows["tstart"].to_numpy(float))
    later = records.time > entry[records.subjects.ids]
    return replace(records, time=records.time + delay * later)


def _cut(
    rows: pd.DataFrame, subject: Array, records: _Records, marks: list[str]
) -> tuple[pd.DataFrame, Array]:
    who, time = records.subjects.ids, records.time
    fresh = np.ones(len(time), bool)
    fresh[1:] = (np.diff(who) != 0) | (time[1:] != time[:-1])
    subjects = Segments.from_sizes(np.bincount(who[fresh], minlength=len(records.subjects)))
    start, stop, cuts = rows["tstart"].to_numpy(float), rows["tstop"].to_numpy(float), time[fresh]
    inside = subjects.search(cuts, subject, start), subjects.search(cuts, subject, stop, "left")
    pieces = cut_rows(start, stop, cuts, *inside)
    rows = (
        rows.iloc[pieces.row].reset_index(drop=True).assign(tstart=pieces.start, tstop=pieces.stop)
    )
    for name in marks:
        rows[name] = rows[name].where(pieces.final, _censored(rows[name]))
    return rows, subject[pieces.row]


def _censored(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[0]
    return False if pd.api.types.is_bool_dtype(column) else 0


def _column(value: Value, positions: Array) -> pd.Series:
    """`value` at `positions`, and missing where they are -1."""
    if isinstance(value, Factor):
        codes = np.append(value.codes, -1)[positions]
        return pd.Series(pd.Categorical.from_codes(codes, value.labels, value.ordered))
    numbers = pd.Series(np.append(to_numbers(value, ""), np.nan)[positions])
    return numbers.astype("boolean") if isinstance(value, Logical) else numbers


def _running_total(records: _Records) -> Array:
    amounts = np.ones(len(records.time)) if records.value is None else records.value
    return records.subjects.cumsum(to_numbers(amounts, ""))


def _initial(
    name: str, call: Node, rows: pd.DataFrame, scope: Scope, default: Any
) -> pd.Series | None:
    """The value before a subject's first record: `init`, or else a column that is already there."""
    if len(call.args) == 2 and name not in rows and not pd.isna(default):
        start = read_column(default, "tdcstart")
        return _column(start, np.zeros(len(rows), np.intp)).set_axis(rows.index)
    if len(call.args) < 3:
        return rows.get(name)
    value = scope.column(call.args[2], repeat=True)
    given = _column(value, np.arange(len(value))).drop_duplicates()
    if len(given) != 1 or name in rows:
        raise FormulaError(
            f"In {call.text}, {call.args[2].text} must be one value, and {name!r} a new column. "
            f"For a start that varies, put it in the column {name!r} of base instead."
        )
    return given.repeat(len(rows)).set_axis(rows.index)


def _covariate_column(
    call: Node, rows: pd.DataFrame, subject: Array, records: _Records, initial: pd.Series | None
) -> Any:
    subjects = records.subjects
    if initial is not None and call.value == "cumtdc" and initial.dtype == "category":
        raise DataError(f"{call.text} is a sum, so it must start from a number, not from text.")
    position = subjects.search(records.time, subject, rows["tstart"].to_numpy(float))
    begun = position > subjects.starts[subject]
    if call.value == "cumtdc":
        total = subjects.before(_running_total(records), subject, position)
        if initial is not None:
            return total + initial
        return total if records.value is None else np.where(begun, total, np.nan)
    if records.value is None:
        return begun.astype(int) if initial is None else initial.mask(begun, 1)
    new = _column(records.value, np.where(begun, position - 1, -1))
    if initial is None:
        return new
    if isinstance(records.value, Factor):
        old = initial.astype("category").cat.categories
        levels = list(dict.fromkeys([*old, *records.value.labels]))
        return pd.Categorical(np.where(begun, new.astype(object), initial.astype(object)), levels)
    return new.where(begun, initial)


def _event_column(
    name: str, call: Node, rows: pd.DataFrame, subject: Array, records: _Records, extend: bool
) -> Any:
    stop, subjects = rows["tstop"].to_numpy(float), records.subjects
    first, last = (subjects.search(records.time, subject, stop, side) for side in ("left", "right"))
    value, hit = records.value, last > first
    if isinstance(value, Factor) and value.text:
        raise DataError(
            f"In {call.text}, the value is text. Use factor(..., levels=), censoring first."
        )
    value = np.ones(len(records.time)) if value is None else value
    real = np.append(
        0, np.cumsum(value.codes > 0 if isinstance(value, Factor) else to_numbers(value, "") != 0)
    )
    happened = real[last] - real[first]
    if lost := real[-1] - happened.sum():
        warn(f"{lost} event(s) of {call.text} fall outside follow-up, so no row ends in them.")
    if call.value == "cumevent":
        value, hit = _running_total(records), happened > 0
    elif (happened > 1).any():
        warn(f"{call.text} has several events for one id at one time. {name} shows only one.")
    new = _column(value, np.where(hit, last - 1, -1))
    new = new.where(hit, rows[name] if extend else _censored(new))
    return new.astype(bool) if isinstance(value, Logical) and new.notna().all() else new
