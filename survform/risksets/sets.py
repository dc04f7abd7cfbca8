"""The one at-risk rule, and the two sums that every rank-based method needs.

With Y_i(t) = 1 while row i is at risk, they are

    at_risk     for each event time t, the sum over rows of Y_i(t) w_i x_i
    accumulate  for each row i, the sum over event times of Y_i(t) h(t)

Neither forms Y. For the first, each row is put in a bin at the last time at which it is at risk,
and the bins are added up from the end of follow-up backwards. A row that enters late is taken off
again at its entry. The second is a running sum of h, read at the row's exit less at its entry.

Those subtractions lose digits when the risks differ widely. Any result that they have spoilt is
computed again without them, by `risksets.ranges`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, reduce
from operator import iadd
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from survform.data.response import Surv
from survform.data.values import Factor
from survform.numerics import Array, parallel, repeated
from survform.numerics.linalg import group_sums, row_blocks
from survform.numerics.segments import Segments
from survform.numerics.sorting import counted_off, heavily_tied, order_of
from survform.risksets import ranges

_CANCELLATION = 1e4
"""A difference this much smaller than its operands has lost four digits, and is recomputed."""
_CROWDED = 20
"""With this many rows to a slot, the time goes to passing over the rows, and not to the bins."""
_NONE = np.empty(0, np.intp)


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

    plain: ClassVar[bool] = True
    """Whether a row counts in full throughout its range of slots, and in no other. A subclass
    that changes `at_risk` sets it to False, which turns off the shortcuts that rest on it."""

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
        self.row_strata = repeated(0, n) if strata is None else strata

        # Number the distinct times within strata, entries and exits together. Some are slots.
        time, group = stop, strata
        makes_slot = np.ones(n, bool) if every_time else event
        if start is not None:
            time = np.concatenate([stop, start])
            group = None if strata is None else np.tile(strata, 2)
            makes_slot = np.concatenate([makes_slot, np.zeros(n, bool)])
        number, example = distinct_times(time, group, order)
        all_slots = every_time and start is None
        is_slot = np.full(len(example), all_slots)
        if not all_slots:
            is_slot[number.compress(makes_slot)] = True
            example = example.compress(is_slot)
        self.time = time[example]
        if group is None:
            self.strata = Segments(np.array([0, len(example)]))
        else:
            size = n_strata or int(group.max(initial=0)) + 1
            slot_strata = group.astype(np.min_scalar_type(size))[example]  # narrow is quicker
            labels = np.arange(size + 1, dtype=slot_strata.dtype)
            self.strata = Segments(slot_strata.searchsorted(labels))

        # A row is at risk in the slots up to and at its stop, but not those up to and at its start.
        if all_slots:
            number += 1
            self.last = number
        else:
            slots_through = is_slot.cumsum()
            self.last = slots_through[number[:n]]
        if start is None:
            self.first = self.row_strata if strata is None else self.strata.starts[strata]
        elif closed:
            self.first = (slots_through - is_slot)[number[n:]]
        else:
            self.first = slots_through[number[n:]]
        self.event_rows = event.nonzero()[0]
        self.event_slots = self.last[self.event_rows] - 1

    @classmethod
    def of(
        cls,
        response: Surv,
        strata: Factor | None = None,
        every_time: bool = False,
        order: Array | None = None,
    ) -> RiskSets:
        """The risk sets of a right-censored or start-stop response."""
        return cls(
            response.time,
            response.event,
            response.entry,
            None if strata is None else strata.codes,
            n_strata=None if strata is None else len(strata.levels),
            closed=response.closed,
            every_time=every_time,
            order=order,
        )

    def __len__(self) -> int:
        return len(self.time)

    def events(self, weights: Array, x: Array | None = None) -> Array:
        """Per slot, the sum of `weights` (times the rows of `x`) over its events."""
        rows = self.event_rows
        return group_sums(self.event_slots, len(self), weights[rows], x, rows)

    def exits(self, weights: Array, x: Array | None = None) -> Array:
        """Per slot, the same sum over the rows for which it is the last one at risk."""
        bins = np.where(self.last > self.first, self.last, 0) if self.late_entry else self.exit_bins
        return group_sums(bins, len(self) + 1, weights, x)[1:]

    def at_risk(self, weights: Array, x: Array | None = None) -> Array:
        """Per slot, the sum of `weights` (times the rows of `x`) over the rows at risk.

        `weights` is (n,) and `x` is (n, p); the result is (m,) or (m, p).
        """
        lossy, exact = self._without_subtraction(weights, x)
        sums = group_sums(self.exit_bins, len(self) + 1, weights, x)[1:]
        if self.late_entry:
            sums -= group_sums(self._entry_bins, len(self) + 1, weights, x)[1:]
        self.strata.accumulate(np.add, sums, reverse=True)
        if len(lossy):
            sums[lossy] = exact
        return sums

    @property
    def crowded(self) -> bool:
        """Whether many rows share each slot, as with whole days, and there is no late entry.

        Then `at_risk_and_events` and `accumulate_sparing` each take only one pass over the rows.
        """
        return self.plain and not self.late_entry and len(self.last) >= _CROWDED * len(self)

    def at_risk_and_events(self, weights: Array, x: Array | None = None) -> tuple[Array, Array]:
        """`at_risk` and `events` together."""
        if not self.crowded:
            return self.at_risk(weights, x), self.events(weights, x)
        binned = group_sums(self._outcome_bins, 2 * (len(self) + 1), weights, x)
        censored, events = binned[2::2], binned[3::2]
        return self.strata.accumulate(np.add, censored + events, reverse=True), events

    def accumulate_sparing(self, increments: Array, spared: Array) -> Array:
        """`accumulate`, but a row that fails at slot j gets ``increments[j] - spared[j]`` there."""
        if not self.crowded:
            sums = self.accumulate(increments)
            sums[self.event_rows] -= spared.take(self.event_slots, axis=0)
            return sums
        running = self._head_sums(increments).repeat(2, axis=0)
        running[3::2] -= spared
        return running.take(self._outcome_bins, axis=0)

    @cached_property
    def _outcome_bins(self) -> Array:
        """`exit_bins`, split in two: slot j's censored rows are in 2j + 2, its events in 2j + 3."""
        bins = 2 * self.exit_bins
        np.add.at(bins, self.event_rows, 1)
        return bins

    def _without_subtraction(self, weights: Array, x: Array | None) -> tuple[Array, Any]:
        """The slots at which taking off the later entries loses digits, and `at_risk` there."""
        if not self.late_entry:
            return _NONE, None
        size = np.abs(weights) if (weights < 0).any() else weights
        # `gross` is the total before the later entries are taken off, and `net` the total after.
        gross = self._tail_sums(self.exit_bins, size)
        net = self._tail_sums(self._entry_bins, size)
        np.subtract(gross, net, out=net)
        net *= _CANCELLATION
        lossy = np.flatnonzero(gross > net)
        del gross, net  # this is where a large fit needs the most memory
        if not len(lossy):
            return lossy, None

        # Number the lossy slots alone, and sum over the rows that are at risk in any of them.
        lossy_before = np.zeros(len(self) + 1, np.min_scalar_type(len(lossy)))
        lossy_before[lossy + 1] = 1
        np.cumsum(lossy_before, out=lossy_before)
        rows = np.flatnonzero(lossy_before[self.first] < lossy_before[self.last])
        first = lossy_before[self.first[rows]].astype(np.intp)
        last = lossy_before[self.last[rows]].astype(np.intp)
        values = None if x is None else x[rows]
        return lossy, ranges.spread(first, last, len(lossy), weights[rows], values)

    def at_risk_streams(self, weights: Array, x: Array) -> list[Iterator[tuple[slice, Array]]]:
        """`at_risk`, as (slots, sums) for a few slots at a time where the whole would be large.

        The streams cover different slots, and can be read at the same time.
        """
        if not self.plain or len(self) * x.shape[1] < parallel.LARGE:
            return [((slots, self.at_risk(weights, x)) for slots in [slice(0, len(self))])]
        lossy, exact = self._without_subtraction(weights, x)
        moves = [_Binned(self.exit_bins, len(self), 1.0)]
        if self.late_entry:
            moves.append(_Binned(self._entry_bins, len(self), -1.0))
        blocks = row_blocks(len(self), x.shape[1] // 2)
        middle = len(blocks) // 2
        halves = [half for half in (blocks[:middle], blocks[middle:]) if half]
        return [self._stream(half, weights, x, moves, lossy, exact) for half in halves]

    def _stream(
        self,
        blocks: list[slice],
        weights: Array,
        x: Array,
        moves: list[_Binned],
        lossy: Array,
        exact: Any,
    ) -> Iterator[tuple[slice, Array]]:
        """`at_risk` for each of some consecutive `blocks` of slots, from the last backwards.

        `moves` puts the rows in and takes them off. The slots `lossy` have the sums `exact`.
        """
        bounds = self.strata.bounds
        # `carry` is the sum at the slot after the block. It begins as the total of the rows that
        # are binned after the last block, within the stratum that is under way there.
        carry = np.zeros(x.shape[1])
        top = blocks[-1].stop
        if top < len(self):
            stratum_end = bounds[np.searchsorted(bounds, top)]
            for piece in row_blocks(len(x), 1):
                sign = sum(move.between(top, stratum_end, piece) for move in moves)
                carry += (weights[piece] * sign) @ x[piece]

        for slots in reversed(blocks):
            low, high = slots.start, min(slots.stop, len(self))
            sums = reduce(iadd, (move.sums(low, high, weights, x) for move in moves))
            stratum_ends = bounds[
                np.searchsorted(bounds, low, "right") : np.searchsorted(bounds, high) + 1
            ]
            if stratum_ends[-1] > high:  # the stratum goes on into the block after
                sums[-1] += carry
            strata = Segments(np.append(0, np.minimum(stratum_ends, high) - low))
            strata.accumulate(np.add, sums, reverse=True)
            carry = sums[0].copy()
            if len(lossy):
                here = slice(*lossy.searchsorted([low, high]))
                sums[lossy[here] - low] = exact[here]
            yield slice(low, high), sums

    def accumulate(self, increments: Array) -> Array:
        """Per row, the sum of `increments` over the slots in which it is at risk.

        `increments` is (m,) or (m, p); the result is (n,) or (n, p).
        """
        if not self.late_entry:
            return self._head_sums(increments).take(self.exit_bins, axis=0)
        lossy = self._lossy_rows(increments)
        exact = ranges.gather(self.first[lossy], self.last[lossy], increments)
        running = self._head_sums(increments)
        sums = running.take(self.exit_bins, axis=0)
        for rows in row_blocks(len(sums), 4 * running[0].size):
            sums[rows] -= running.take(self._entry_bins[rows], axis=0)
        sums[lossy] = exact
        return sums

    def _lossy_rows(self, increments: Array) -> Array:
        """The rows for which taking off the slots before entry loses digits."""
        size = np.abs(increments)
        running = self._head_sums(size if size.ndim == 1 else size.sum(axis=1))
        lossy = self.last > self.first
        for rows in row_blocks(len(lossy), 4):
            gross = running[self.exit_bins[rows]]
            lossy[rows] &= gross > _CANCELLATION * (gross - running[self._entry_bins[rows]])
        return np.flatnonzero(lossy)

    @cached_property
    def exit_bins(self) -> Array:
        """One more than the slot after which each row leaves the sums. Bin 0 counts nowhere.

        It is often the array `last` itself, and not a copy.
        """
        if len(self.strata) == 1:
            return self.last
        ever_at_risk = self.last > self.first
        return self.last if ever_at_risk.all() else self.last * ever_at_risk

    @cached_property
    def _entry_bins(self) -> Array:
        """One more than the slot just before each row's entry. Bin 0 counts nowhere."""
        if len(self.strata) == 1:  # a row that is never at risk is taken off where it is put in
            return self.first
        late = (self.last > self.first) & (self.first > self.strata.starts[self.row_strata])
        return np.where(late, self.first, 0)

    def _tail_sums(self, bins: Array, weights: Array) -> Array:
        """Per slot, the total weight that is binned there or later in its stratum."""
        binned = group_sums(bins, len(self) + 1, weights)[1:]
        return self.strata.accumulate(np.add, binned, reverse=True)

    def _head_sums(self, increments: Array) -> Array:
        """Per bin, the total of `increments` up to its slot within the stratum; zero for bin 0."""
        running = np.zeros((len(self) + 1, *increments.shape[1:]))
        running[1:] = increments
        self.strata.accumulate(np.add, running[1:])
        return running


class _Binned:
    """The rows in order of their `bins`, with which they are added to sums, or taken off."""

    def __init__(self, bins: Array, slots: int, sign: float) -> None:
        self.bins, self.sign = bins, sign
        # Transposing the sparse matrix of bins by rows is a counting sort, in compiled code.
        n = len(bins)
        entries = np.ones(n, bool), bins.astype(np.int32), np.arange(n + 1, dtype=np.int32)
        by_bin = sparse.csc_array(entries, shape=(slots + 1, n)).tocsr()
        self.rows, self.ends = by_bin.indices, by_bin.indptr[1:]

    def between(self, low: int, high: int, rows: slice) -> Array:
        """The sign, for those of `rows` that belong to the slots ``low:high``; else zero."""
        return self.sign * ((self.bins[rows] > low) & (self.bins[rows] <= high))

    def sums(self, low: int, high: int, weights: Array, x: Array) -> Array:
        """For the slots ``low:high``, the signed sums of `weights` times `x` over their rows."""
        ends = self.ends[low : high + 1]
        rows = self.rows[ends[0] : ends[-1]]
        places = np.arange(len(rows), dtype=ends.dtype)
        entries = self.sign * weights.take(rows), places, ends - ends[0]
        return sparse.csr_array(entries, shape=(high - low, len(rows))) @ x.take(rows, 0)


def stratified_order(time: Array, strata: Array | None, order: Array | None = None) -> Array:
    """The order of rows by stratum, then time. A known `order` of the times saves a sort."""
    if order is None or len(order) != len(time):
        order = order_of(time)
    order = order.astype(np.intp, copy=False)  # a narrower index is converted at every use
    if strata is None:
        return order
    # Sort by stratum stably, so that the order of the times survives.
    codes = strata.astype(np.min_scalar_type(strata.max(initial=0)))[order]
    if codes.itemsize <= 2:  # NumPy then uses a radix sort
        return order[np.argsort(codes, kind="stable")]
    return order[order_of(codes.astype(np.int64) * len(order) + np.arange(len(order)))]


def distinct_times(
    time: Array, strata: Array | None = None, hint: Array | None = None
) -> tuple[Array, Array]:
    """Number the distinct (stratum, time) pairs in order.

    Returns each row's number, and one row for each number. `hint` may be the order of the times.
    """
    counted = counted_off(time, strata)
    if counted is not None:
        return counted
    if heavily_tied(time):  # hashing leaves only the few distinct times to sort
        number, values = pd.factorize(time, sort=True)
        if strata is not None:
            number, values = pd.factorize(strata * np.int64(len(values)) + number, sort=True)
        example = np.empty(len(values), np.intp)
        example[number] = np.arange(len(time))
        return number, example
    order = stratified_order(time, strata, hint)
    ordered = time[order]
    is_new = np.ones(len(time), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    falls = np.zeros(len(time), bool)
    falls[1:] = ordered[1:] < ordered[:-1]
    if strata is not None:
        starts = np.cumsum(np.bincount(strata))[:-1]
        is_new[starts] = True
        falls[starts] = False
    if falls.any() and hint is not None:  # it was the order of other times
        return distinct_times(time, strata)
    del ordered
    number_in_order = is_new.astype(np.intp)
    number_in_order[:1] = 0
    np.cumsum(number_in_order, out=number_in_order)
    number = np.empty(len(time), np.intp)
    number[order] = number_in_order
    return number, order.compress(is_new)
