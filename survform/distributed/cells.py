"""Cutting the (stratum, time) axis into cells, and sending each row to the shard of its cell.

A row is at risk in part of the cell where it ends, perhaps in part of the one where it enters,
and *passes through* those between. Only the sums of the passing rows matter to a cell.

A cell has one shard, unless it is *heavy*: a single time with too many rows for one, as when
times are whole months or a study closes. Its rows are dealt among several.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.distributed.partitions import Table, stack, take
from survform.distributed.slots import keys_of, plain_rows
from survform.formula.frame import ModelFrame
from survform.numerics import Array
from survform.numerics.linalg import group_sums

PER_CELL = 64
"""How many times are drawn for each cell, to place the cells' ends. The cells' sizes then vary by
about 1 / sqrt(64), or an eighth."""
_ROW_BITS = 40
"""A row's *address* is its position in its partition, with that one's number above these bits."""


@dataclass(frozen=True)
class ShardCells:
    """Cell c is the keys above ``bounds[c - 1]``, up to ``bounds[c]``, and has `counts` shards."""

    bounds: Array
    heavy: Array
    counts: Array

    @classmethod
    def of(cls, exits: Array, entries: Array, n_strata: int) -> ShardCells:
        """Cells of about equal size, from the keys of exit and of entry of a sample of rows."""
        keys, repeats = np.unique(exits, return_counts=True)
        # A time that fills a cell's share of the sample is heavy, and gets a cell to itself.
        crowded, repeats = keys[repeats >= PER_CELL], repeats[repeats >= PER_CELL]
        ends = np.sort(np.append(exits, entries))[PER_CELL - 1 :: PER_CELL]
        just_before = keys_of(crowded.real, np.nextafter(crowded.imag, -np.inf))
        bounds = np.unique(np.concatenate([ends, just_before, keys_of([n_strata - 1], np.inf)]))
        heavy = np.isin(bounds, crowded)
        counts = np.ones(len(bounds), int)
        counts[heavy] = -(-repeats // PER_CELL)  # rounded up
        return cls(bounds, heavy, counts)

    def __len__(self) -> int:
        return len(self.bounds)

    @cached_property
    def owners(self) -> Array:
        """The cell of each shard."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def starts(self) -> Array:
        """The first shard of each cell."""
        return np.cumsum(self.counts) - self.counts


def address(number: int, positions: Array) -> Array:
    """The addresses of some rows of one partition."""
    return (np.int64(number << _ROW_BITS) + positions).astype(np.uint64)


def home_of(rows: Array) -> Array:
    """The partition of each address."""
    return (rows >> np.uint64(_ROW_BITS)).astype(np.int32)


def position_of(rows: Array) -> Array:
    """The position of each address within its partition."""
    return (rows & np.uint64((1 << _ROW_BITS) - 1)).astype(np.intp)


def by_position(arrived: Table, n: int) -> Array:
    """(n, k): the "sum" that has come home for each of a partition's rows and its copies."""
    rows = arrived["row"]
    return group_sums(position_of(rows), n, np.ones(len(rows)), arrived["sum"])


def _open_entries(frame: ModelFrame, entry: Array) -> Array:
    """Entry times for the rule entry < t. A closed entry is moved to just before its time."""
    return np.nextafter(entry, -np.inf) if frame.response.closed else entry


def drawn_keys(frame: ModelFrame, rate: float, number: int) -> tuple[Array, Array]:
    """The keys of exit and of entry of a random share of the rows."""
    table = take(plain_rows(frame), np.random.default_rng(number).random(len(frame)) < rate)
    exits = keys_of(table["stratum"], table["time"])
    if "entry" not in table:
        return exits, exits[:0]
    return exits, keys_of(table["stratum"], _open_entries(frame, table["entry"]))


def addressed(frame: ModelFrame, cells: ShardCells, centre: Array, number: int) -> Table:
    """The rows, each with its shard "to" and the cells ``first:last`` that it passes through.

    A row that enters inside an earlier cell sends a censored copy there, with the same "unit" and
    the same address, "row".
    """
    table = plain_rows(frame) | {"x": frame.exog - centre}
    table["row"] = address(number, np.arange(len(frame)))
    if frame.offset is not None:
        table["offset"] = frame.offset
    stratum, bounds = table["stratum"], cells.bounds
    ending = np.searchsorted(bounds, keys_of(stratum, table["time"]))
    # The shards of a heavy cell take its rows in turn.
    turn = np.arange(len(frame)) + number
    table["to"] = (cells.starts[ending] + turn % cells.counts[ending]).astype(np.int32)
    # A row censored in a heavy cell is at risk for the whole cell, and so passes through it.
    table["last"] = (ending + (cells.heavy[ending] & ~table["event"])).astype(np.int32)
    if "entry" not in table:
        first = np.searchsorted(bounds, keys_of(stratum, -np.inf))
        return table | {"first": first.astype(np.int32)}
    table["entry"] = _open_entries(frame, table["entry"])
    table.setdefault("unit", table["row"])
    entries = keys_of(stratum, table["entry"])
    entered = np.searchsorted(bounds, entries, "right")
    # A row that enters exactly at a cell's lower bound passes through it, and needs no copy.
    inside = (entered < ending) & (bounds[entered - 1] != entries)
    table["first"] = (entered + inside).astype(np.int32)
    copies = take(table, inside)
    copies["time"][:] = np.inf
    copies["event"][:] = False
    copies["last"][:] = copies["first"]  # a copy passes through no cell
    copies["to"][:] = cells.starts[entered[inside]]
    return stack(table, copies)


def in_order(table: Table) -> Table:
    """A shard by stratum and time, which makes each later sort quick."""
    order = np.lexsort((table["time"], table["stratum"]))
    return {name: column[order] for name, column in table.items() if name != "to"}
