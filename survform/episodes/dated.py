"""Dated measurements and events, and the columns that `tmerge` makes of them.

Rows are intervals (tstart, tstop]. A covariate that is measured at t takes effect in the row that
starts at t, so that no row uses its own future. An event at t belongs to the row that ends at t.

Throughout, `rows` are the start-stop rows so far, and `subject` numbers the subject of each. A
`call` is the parsed definition of a column, such as ``tdc(day, value)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survform.data.values import Dates, Factor, Logical, Value, is_missing, read_column, to_numbers
from survform.episodes.split import cut_rows
from survform.errors import DataError, FormulaError, listing, warn
from survform.formula.evaluate import Scope
from survform.formula.parser import Node
from survform.numerics import Array
from survform.numerics.segments import Segments


@dataclass(frozen=True)
class Records:
    """Dated values, by subject and then time. Those at one time keep the order of their table."""

    subjects: Segments
    time: Array
    value: Value | None


class _Scale(NamedTuple):
    """What `kind` of time the column `name` holds, in the words of a message, and its zone."""

    kind: str
    name: str
    zone: str | None


class Clock:
    """The one scale of all the times: numbers, dates, or dates with zones. The first decides."""

    def __init__(self) -> None:
        self.first: _Scale | None = None

    def read(self, value: Value, name: str) -> Array:
        """A column of times as numbers, if it is on the scale of the first that was read."""
        if isinstance(value, Dates):
            scale = _Scale("a date with a time zone" if value.zone else "a date", name, value.zone)
        else:
            scale = _Scale("a number", name, None)
        self.first = self.first or scale
        if scale.kind != self.first.kind and not is_missing(value).all():
            raise DataError(
                f"{name} is {scale.kind}, but {self.first.name} is {self.first.kind}. Give all the "
                "times, tstart= among them, in one way."
            )
        return value.values if isinstance(value, Dates) else to_numbers(value, name)

    def write(self, times: Array) -> Array | pd.DatetimeIndex:
        """Numbers from `read`, back on the caller's scale."""
        assert self.first is not None
        return times if self.first.kind == "a number" else Dates(times, self.first.zone).to_stamps()


def read_records(
    call: Node, scope: Scope, clock: Clock, owner: Array, n_subjects: int, na_rm: bool
) -> Records:
    """Evaluate the time and value of `call` in the updates, whose subjects are `owner` (or -1)."""
    cumulative = call.value.startswith("cum")
    time = clock.read(scope.column(call.args[0], repeat=True), call.args[0].label)
    usable = ~np.isnan(time) & (owner >= 0)
    value = None
    if len(call.args) > 1:
        value = scope.column(call.args[1], repeat=True)
        if cumulative or not isinstance(value, Factor | Logical):
            value = to_numbers(value, call.args[1].label)
        if na_rm:
            usable &= ~is_missing(value)

    order = np.flatnonzero(usable)
    order = order[np.lexsort((time[order], owner[order]))]
    subjects = Segments.from_sizes(np.bincount(owner[order], minlength=n_subjects))
    records = Records(subjects, time[order], None if value is None else value[order])

    # Values at one time add up in a running total, but otherwise only one of them can hold.
    if records.value is not None and not cumulative:
        codes = Factor.of(records.value, call.text).codes
        clash = _repeats(records)[1:] & (np.diff(codes) != 0)
        if clash.any():
            warn(
                f"{call.text} has different values for one id at one time, at index "
                f"{listing(scope.columns.index[order[1:][clash]][:6])} of updates. The last is "
                "used."
            )
    return records


def delayed(records: Records, rows: pd.DataFrame, subject: Array, delay: float) -> Records:
    """The records `delay` later, except those that are already known at their subject's entry."""
    entry = np.full(len(records.subjects), np.inf)
    np.minimum.at(entry, subject, rows["tstart"].to_numpy(float))
    after_entry = records.time > entry[records.subjects.ids]
    return replace(records, time=np.where(after_entry, records.time + delay, records.time))


def cut_at(
    rows: pd.DataFrame, subject: Array, records: Records, event_columns: list[str]
) -> tuple[pd.DataFrame, Array]:
    """`rows` and `subject`, cut at each subject's records. An event stays in the last piece."""
    distinct = ~_repeats(records)
    cuts = records.time[distinct]
    counts = np.bincount(records.subjects.ids[distinct], minlength=len(records.subjects))
    subjects = Segments.from_sizes(counts)
    start, stop = rows["tstart"].to_numpy(float), rows["tstop"].to_numpy(float)
    # Only a time that is strictly inside a row cuts it.
    first = subjects.search(cuts, subject, start, "right")
    last = subjects.search(cuts, subject, stop, "left")
    pieces = cut_rows(start, stop, cuts, first, last)

    rows = rows.iloc[pieces.row].reset_index(drop=True)
    rows = rows.assign(tstart=pieces.start, tstop=pieces.stop)
    for name in event_columns:
        rows[name] = rows[name].where(pieces.final, _censored(rows[name]))
    return rows, subject[pieces.row]


def initial_values(
    name: str, call: Node, rows: pd.DataFrame, scope: Scope, default: Any
) -> pd.Series | None:
    """Per row, the covariate's value before its subject's first record, if there is one.

    That is the third argument of `call`, or the column `name` if it is already there, or `default`.
    """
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


def covariate_column(
    call: Node, rows: pd.DataFrame, subject: Array, records: Records, initial: pd.Series | None
) -> Array | pd.Series | pd.Categorical:
    """The column of a ``tdc`` or ``cumtdc``: what the records say by the start of each row."""
    subjects = records.subjects
    if initial is not None and call.value == "cumtdc" and initial.dtype == "category":
        raise DataError(f"{call.text} is a sum, so it must start from a number, not from text.")
    # One past the last record at or before the row's start, and whether there is any such record.
    position = subjects.search(records.time, subject, rows["tstart"].to_numpy(float))
    begun = position > subjects.starts[subject]

    if call.value == "cumtdc":
        total = subjects.before(_running_total(records), subject, position)
        if initial is not None:
            return total + initial
        # A count starts from 0, but a sum is unknown until its first term.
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


def event_column(
    name: str, call: Node, rows: pd.DataFrame, subject: Array, records: Records, extend: bool
) -> pd.Series:
    """The column of an ``event`` or ``cumevent``: what the records say at the end of each row.

    A row without a record is censored, or with `extend` keeps its value in the column `name`.
    """
    value = np.ones(len(records.time)) if records.value is None else records.value
    if isinstance(value, Factor) and value.text:
        raise DataError(
            f"In {call.text}, the value is text. Use factor(..., levels=), censoring first."
        )
    # The records at a row's end are ``first:last``.
    stop = rows["tstop"].to_numpy(float)
    first = records.subjects.search(records.time, subject, stop, "left")
    last = records.subjects.search(records.time, subject, stop, "right")
    recorded = last > first

    # A record of 0, or of the first level, is a censoring and not an event.
    is_event = value.codes > 0 if isinstance(value, Factor) else to_numbers(value, "") != 0
    events_before = np.append(0, np.cumsum(is_event))
    n_events = events_before[last] - events_before[first]
    lost = events_before[-1] - n_events.sum()
    if lost:
        warn(f"{lost} event(s) of {call.text} fall outside follow-up, so no row ends in them.")
    if call.value == "cumevent":
        value = _running_total(records)
        recorded = n_events > 0
    elif (n_events > 1).any():
        warn(f"{call.text} has several events for one id at one time. {name} shows only one.")

    new = _column(value, np.where(recorded, last - 1, -1))
    new = new.where(recorded, rows[name] if extend else _censored(new))
    return new.astype(bool) if isinstance(value, Logical) and new.notna().all() else new


def _repeats(records: Records) -> Array:
    """Whether each record has the subject and the time of the one before."""
    time = records.time
    repeats = np.zeros(len(time), bool)
    repeats[1:] = (np.diff(records.subjects.ids) == 0) & (time[1:] == time[:-1])
    return repeats


def _censored(column: pd.Series) -> Any:
    """What means "no event" in an event column: its first level, False or 0."""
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


def _running_total(records: Records) -> Array:
    """At each record, the sum of its subject's values so far; without values, their count."""
    amounts = np.ones(len(records.time)) if records.value is None else records.value
    return records.subjects.cumsum(to_numbers(amounts, ""))
