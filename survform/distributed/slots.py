"""The rows of a partition on the slots of all the data, where sums by slot simply add.

A *slot* is a distinct pair of a stratum and a time. Its *key* is one complex number, stratum + i
time, since NumPy sorts and searches complex numbers by the real part and then the imaginary.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from survform import limits
from survform.data.response import Surv
from survform.distributed import units
from survform.distributed.partitions import Partitions, Table, add
from survform.formula.frame import ModelFrame
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable, censored_and_entering

if TYPE_CHECKING:
    from survform.distributed.frame import DaskFrame

Placing = tuple[Array, int, bool]
"""The arguments of `PlacedSets` that all partitions share: `keys`, `n_strata` and `closed`."""


def keys_of(strata: Any, time: Any) -> Array:
    """The keys of pairs. The parts are assigned, since 1j * inf would have a real part of NaN."""
    keys = np.empty(np.broadcast(strata, time).shape, complex)
    keys.real, keys.imag = strata, time
    return keys


def plain_rows(frame: ModelFrame, curves: bool = False) -> Table:
    """The frame as a table, without covariates. For `curves`, the groups are the strata."""
    response = frame.response
    group = frame.groups.get("group")
    strata = group if curves else frame.strata
    table = {
        "time": response.time,
        "entry": response.entry,
        "event": response.event,
        "weight": frame.weights,
        "stratum": np.zeros(len(frame), np.int32) if strata is None else strata.codes,
        "group": None if group is None else group.codes,
        "unit": units.units_of(frame),
    }
    if "id" in frame.groups and response.entry is not None:
        table["subject"] = frame.groups["id"].levels[frame.groups["id"].codes]
    return {name: column for name, column in table.items() if column is not None}


def by_unit(rows: Partitions) -> Partitions:
    """The same rows, with all those of one unit in one partition."""
    return rows.map(units.addressed, len(rows)).exchange(len(rows))


def response_of(table: Table, form: Surv) -> Surv:
    """A response of the same type as `form`, with the rows of a table."""
    response = copy.copy(form)
    response.time = table["time"]
    response.entry = table.get("entry")
    response.status = table["event"].astype(np.int32)
    return response


def unit_codes(table: Table) -> Array | None:
    """The table's clusters or subjects, numbered from 0; None if its rows are independent."""
    return np.unique(table["unit"], return_inverse=True)[1] if "unit" in table else None


def all_keys(rows: Partitions, column: str, events_only: bool = False) -> Array:
    """The distinct pairs of a stratum and a "time" or an "entry"."""
    return rows.map(_keys, column, events_only).reduce("Distinct times", _union)


def _keys(table: Table, column: str, events_only: bool) -> Array:
    """The sorted distinct keys of one partition."""
    keys = keys_of(table["stratum"], table[column])
    return np.unique(keys[table["event"]] if events_only else keys)


def _union(a: Array, b: Array) -> Array:
    """The distinct keys of two sorted arrays, which a stable sort merges in linear time."""
    keys = np.sort(np.append(a, b), kind="stable")
    keys = keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
    limits.check_result_size(len(keys), 1, "The table of distinct times", "Round the times.")
    return keys


def strata_of(keys: Array, size: int) -> Segments:
    """The runs of sorted keys that belong to each of `size` strata."""
    return Segments(np.searchsorted(keys.real, np.arange(size + 1)))


class PlacedSets(RiskSets):
    """`RiskSets` of a table's rows, whose slots are the `keys`."""

    plain = False

    def __init__(self, table: Table, keys: Array, n_strata: int, closed: bool) -> None:
        self.time = keys.imag.copy()
        self.strata = strata_of(keys, n_strata)
        self.row_strata, self.late_entry = table["stratum"], "entry" in table
        self.last = np.searchsorted(keys, keys_of(self.row_strata, table["time"]), "right")
        self.first = self.strata.starts[self.row_strata]
        if self.late_entry:
            entries = keys_of(self.row_strata, table["entry"])
            self.first = np.searchsorted(keys, entries, "left" if closed else "right")
        self.event_rows = np.flatnonzero(table["event"])
        self.event_slots = self.last[self.event_rows] - 1


def risk_table(rows: Partitions, n_strata: int, frame: DaskFrame) -> tuple[RiskTable, Array]:
    """The `RiskTable` of all rows, and the number of rows in each stratum."""
    form = frame.form
    keys = all_keys(rows, "time")
    starts = None if form.entry is None else all_keys(rows, "entry")
    # A row that the subject's next row continues is not censored, so they must be together.
    if "id" in frame.groups and form.entry is not None:
        rows = rows.map(_addressed_by_subject, len(rows)).exchange(len(rows))
    table, sizes = _table_at(rows, keys, starts, n_strata, form)
    if frame.sampling_weights:
        people, _ = _table_at(rows.map(_unweighted), keys, starts, n_strata, form)
        table = replace(table, people=people)
    return table, sizes


def _unweighted(table: Table) -> Table:
    return table | {"weight": np.ones(len(table["weight"]))}


def _table_at(
    rows: Partitions, keys: Array, starts: Array | None, n_strata: int, form: Surv
) -> tuple[RiskTable, Array]:
    """As `risk_table`, given the `keys` of all the exits and the `starts`, those of the entries."""
    entries = None
    rows = rows.map(_with_flows, form)
    counts, sizes = rows.map(_counts, keys, n_strata, form.closed).reduce("Risk table", add)
    if starts is not None:
        strata = strata_of(starts, n_strata)
        none = np.zeros(len(starts))
        entering = rows.map(_entering, starts).reduce("Entries")
        waiting = strata.cumsum(entering, reverse=True)
        entries = RiskTable(strata, starts.imag.copy(), waiting, none, none)
    n_risk, n_event, n_censor = counts
    groups = strata_of(keys, n_strata)
    time = keys.imag.copy()
    return RiskTable(groups, time, n_risk, n_event, n_censor, entries, form.closed), sizes


def _addressed_by_subject(table: Table, size: int) -> Table:
    """The table, bound for the partitions that own its subjects."""
    return units.addressed(table | {"unit": table["subject"]}, size)


def _with_flows(table: Table, form: Surv) -> Table:
    """Add the weight that is "censored" and "entering" in each row, given whole subjects."""
    subject = np.unique(table["subject"], return_inverse=True)[1] if "subject" in table else None
    response = response_of(table, form)
    censored, entering = censored_and_entering(response, table["weight"], subject, table["stratum"])
    return table | {"censored": censored, "entering": entering}


def _counts(table: Table, keys: Array, n_strata: int, closed: bool) -> tuple[Array, Array]:
    """A partition's weight at risk, failing and censored in each slot; and its rows by stratum."""
    sets = PlacedSets(table, keys, n_strata, closed)
    weights = table["weight"]
    counts = sets.at_risk(weights), sets.events(weights), sets.exits(table["censored"])
    return np.array(counts), np.bincount(table["stratum"], minlength=n_strata)


def _entering(table: Table, starts: Array) -> Array:
    """The weight of a partition's rows that enter at each of the keys `starts`."""
    place = np.searchsorted(starts, keys_of(table["stratum"], table["entry"]))
    return np.bincount(place, table["entering"], len(starts))
