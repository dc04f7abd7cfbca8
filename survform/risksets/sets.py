"""The one at-risk rule."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from survform.data.response import Surv
from survform.data.values import Factor
from survform.numerics import Array, parallel
from survform.numerics.linalg import group_sums, row_blocks
from survform.numerics.segments import Segments
from survform.numerics.sorting import are_whole, heavily_tied, order_of
from survform.risksets import ranges

# A difference is recomputed without subtraction when it is this much smaller than its operands.
_CANCELLATION = 1e4


class RiskSets:
    """The risk sets of right-censored or start-stop rows.

    A row is at risk at t if start < t <= stop (start <= t if `closed`), in its own stratum.
    A *slot* is a distinct event time of a stratum; with `every_time`, any distinct stop time.
    Slots are ordered by stratum, then time, so row i is at risk in the slots
    ``first[i]:last[i]``. Rows stay in the caller's order: no matrix is ever sorted.

    Attributes
    ----------
    time : (m,) the time of each slot
    strata : the slots' division into strata
    first, last : (n,) each row's range of slots
    event_rows, event_slots : the rows that end in an event, ascending, and their slots
    """

    def __init__(
        self,
        stop: Array,
        event: Array,
        start: Array | None = None,
        strata: Array | None = None,
        *,
        n_strata: int | None = None,
        closed: bool = False,
        every_time: bool = False,
        order: Array | None = None,
    ) -> None:
        n = len(stop)
        self.late_entry = start is not None
        self.row_strata = np.zeros(n, np.intp) if strata is None else strata
        time, group, marked = stop, strata, np.ones(n, bool) if every_time else event
        if start is not None:
            time = np.concatenate([stop, start])
            group = None if strata is None else np.tile(strata, 2)
            marked = np.concatenate([marked, np.zeros(n, bool)])
        run, example = distinct_times(time, group, order)
        is_slot = np.zeros(len(example), bool)
        is_slot[run[marked]] = True
        through = is_slot.cumsum()
        example = example[is_slot]
        self.time = time[example]
        if group is None:
            self.strata = Segments(np.array([0, len(example)]))
        else:
            size = n_strata or int(group.max(initial=0)) + 1
            self.strata = Segments.from_sizes(
                np.bincount(group.astype(np.min_scalar_type(size))[example], minlength=size)
            )
        self.last = through[run[:n]]
        if start is None:
            self.first = self.strata.starts[self.row_strata]
        else:
            self.first = (through - is_slot if closed else through)[run[n:]]
        self.event_rows = event.nonzero()[0]
        self.event_slots = self.last[self.event_rows] - 1

    @classmethod
    def of(cls, response: Surv, strata: Factor | None = None, every_time: bool = False) -> RiskSets:
        """The risk sets of a right-censored or start-stop response."""
        return cls(
            response.time,
            response.event,
            response.entry,
            None if strata is None else strata.codes,
            n_strata=None if strata is None else len(strata.levels),
            closed=response.closed,
            every_time=every_time,
            order=vars(response).pop("_order", None),
        )

    def __len__(self) -> int:
        return len(self.time)

    def events(self, weights: Array, x: Array | None = None) -> Array:
        """Per slot, the sum of `weights` (times the rows of `x`) over its events."""
        rows = self.event_rows
        return group_sums(self.event_slots, len(self), weights[rows], x, rows)

    def exits(self, weights: Array, x: Array | None = None) -> Array:
        """Per slot, the same sum over the rows for which it is the last one at risk."""
        return group_sums(self.exit_bins, len(self) + 1, weights, x)[1:]

    def at_risk(self, weights: Array, x: Array | None = None) -> Array:
        """Per slot, the sum of `weights` (times the rows of `x`) over the rows at risk.

        `weights` is (n,) and `x` is (n, p); the result is (m,) or (m, p).
        """
        if not self.late_entry:
            return self._tail_sums(self.exit_bins, weights, x)
        size = np.abs(weights)
        gross = self._tail_sums(self.exit_bins, size)
        net = gross - self._tail_sums(self._entry_bins, size)
        sums = self._tail_sums(self.exit_bins, weights, x)
        sums -= self._tail_sums(self._entry_bins, weights, x)
        lossy = gross > _CANCELLATION * net
        if lossy.any():
            renumber = np.concatenate([[0], np.cumsum(lossy)])
            first, last = renumber[self.first], renumber[self.last]
            sums[lossy] = ranges.spread(first, last, renumber[-1], weights, x)
        return sums

    def at_risk_streams(self, weights: Array, x: Array) -> list[Iterator[tuple[slice, Array]]]:
        """`at_risk`, as (slots, sums) for a few slots at a time where the whole would be large.

        The streams cover different slots, and can be read at the same time.
        """
        plain = type(self) is RiskSets and not self.late_entry
        if not plain or len(self) * x.shape[1] < parallel.LARGE:
            return [((slots, self.at_risk(weights, x)) for slots in [slice(0, len(self))])]
        blocks = row_blocks(len(self), x.shape[1] // 2)
        halves = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
        return [self._stream(half, weights, x, *self._by_exit) for half in halves if half]

    def _stream(
        self, blocks: list[slice], weights: Array, x: Array, rows: Array, ends: Array
    ) -> Iterator[tuple[slice, Array]]:
        carry, bounds, top = np.zeros(x.shape[1]), self.strata.bounds, blocks[-1].stop
        for piece in row_blocks(len(x) * (top < len(self)), 1):
            bins, end = self.exit_bins[piece], bounds[np.searchsorted(bounds, top)]
            carry += (weights[piece] * ((bins > top) & (bins <= end))) @ x[piece]
        for slots in reversed(blocks):
            low, high = slots.start, min(slots.stop, len(self))
            leaving, pointers = rows[ends[low] : ends[high]], ends[low : high + 1] - ends[low]
            entries = weights.take(leaving), np.arange(len(leaving), dtype=ends.dtype), pointers
            sums = sparse.csr_array(entries, shape=(high - low, len(leaving))) @ x.take(leaving, 0)
            inner = bounds[
                np.searchsorted(bounds, low, "right") : np.searchsorted(bounds, high) + 1
            ]
            if inner[-1] > high:  # the stratum goes on into the block after
                sums[-1] += carry
            Segments(np.append(0, np.minimum(inner, high) - low)).accumulate(np.add, sums, True)
            carry = sums[0].copy()
            yield slice(low, high), sums

    @cached_property
    def _by_exit(self) -> tuple[Array, Array]:
        """The rows in order of their last slot, and where each slot's rows begin."""
        n = len(self.last)
        entries = (
            np.ones(n, bool),
            self.exit_bins.astype(np.int32),
            np.arange(n + 1, dtype=np.int32),
        )
        by_bin = sparse.csc_array(entries, shape=(len(self) + 1, n)).tocsr()
        return by_bin.indices, by_bin.indptr[1:]

    def accumulate(self, increments: Array) -> Array:
        """Per row, the sum of `increments` over the slots in which it is at risk.

        `increments` is (m,) or (m, p); the result is (n,) or (n, p).
        """
        running = self._head_sums(increments)
        sums = running.take(self.exit_bins, axis=0)
        if self.late_entry:
            sums -= running.take(self._entry_bins, axis=0)
            size = np.abs(increments)
            running = self._head_sums(size if size.ndim == 1 else size.sum(axis=1))
            gross = running[self.exit_bins]
            lossy = gross > _CANCELLATION * (gross - running[self._entry_bins])
            if lossy.any():
                sums[lossy] = ranges.gather(self.first[lossy], self.last[lossy], increments)
        return sums

    @cached_property
    def exit_bins(self) -> Array:
        """One more than each row's last slot; bin 0 takes the rows that are never at risk."""
        return np.where(self.last > self.first, self.last, 0)

    @cached_property
    def _entry_bins(self) -> Array:
        late = (self.last > self.first) & (self.first > self.strata.starts[self.row_strata])
        return np.where(late, self.first, 0)

    def _tail_sums(self, bins: Array, weights: Array, x: Array | None = None) -> Array:
        binned = group_sums(bins, len(self) + 1, weights, x)[1:]
        return self.strata.accumulate(np.add, binned, reverse=True)

    def _head_sums(self, increments: Array) -> Array:
        running = np.zeros((len(self) + 1, *increments.shape[1:]))
        running[1:] = increments
        self.strata.accumulate(np.add, running[1:])
        return running


def stratified_order(time: Array, strata: Array | None, order: Array | None = None) -> Array:
    """The order of rows by stratum, then time. A known `order` of the times saves a sort."""
    if order is None or len(order) != len(time):
        order = order_of(time)
    if strata is None:
        return order
    narrow = strata.astype(np.min_scalar_type(strata.max(initial=0)))[order]
    if narrow.itemsize <= 2:  # a radix sort
        return order[np.argsort(narrow, kind="stable")]
    return order[order_of(narrow.astype(np.int64) * len(order) + np.arange(len(order)))]


def distinct_times(
    time: Array, strata: Array | None = None, hint: Array | None = None
) -> tuple[Array, Array]:
    """Number the distinct (stratum, time) pairs in order.

    Returns each row's number, and one row for each number.
    """
    if len(time) and are_whole(time, reach := 2 * len(time) + 5000):
        cell = time.astype(np.intp)
        cell -= cell.min()
        width = int(cell.max()) + 1
        if strata is None or width * (int(strata.max()) + 1) <= reach:  # they can be counted off
            example = np.full(width if strata is None else reach, -1)
            cell = cell if strata is None else cell + strata * np.intp(width)
            example[cell] = np.arange(len(time))
            seen = example >= 0
            return (seen.cumsum() - 1)[cell], example[seen]
    if heavily_tied(time):
        number, values = pd.factorize(time, sort=True)
        if strata is not None:
            number, values = pd.factorize(strata * np.int64(len(values)) + number, sort=True)
        example = np.empty(len(values), np.intp)
        example[number] = np.arange(len(time))
        return number, example
    order = stratified_order(time, strata, hint)
    ordered = time[order]
    fresh, falls = np.ones(len(time), bool), np.zeros(len(time), bool)
    fresh[1:], falls[1:] = ordered[1:] != ordered[:-1], ordered[1:] < ordered[:-1]
    if strata is not None:
        starts = np.cumsum(np.bincount(strata))[:-1]
        fresh[starts], falls[starts] = True, False
    if falls.any() and hint is not None:  # it was the order of other times
        return distinct_times(time, strata)
    number = np.empty(len(time), np.intp)
    number[order] = np.cumsum(fresh) - 1
    return number, order[fresh]
