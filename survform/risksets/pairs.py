"""Concordant pairs, counted in O(n log n).

A pair is an event and a row at risk at that time which does not also fail then (Harrell et al.
1982). The event *leads* the pair and the other row *follows*. The pair is concordant if the lead
has the higher risk score, and the C-index is

    C = (concordant pairs + pairs with tied scores / 2) / all pairs.

Each kind of pair is counted for each row, as the weight of the pairs that the row is in. With c_i,
t_i and n_i for those three counts, the row's influence on C is (c_i + t_i / 2 - C n_i) / all pairs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survform.numerics import Array
from survform.numerics.sorting import order_of
from survform.risksets.sets import RiskSets, distinct_times

_CACHED_BITS = 15
"""The radix sort finishes 2^15 values at a time, which stay in the processor's cache."""
_WORD_BITS = 6
"""A set of 2^6 values fits in the bits of one word."""
_NO_PAIRS = 1e-12
"""A total below this share of one pair's weight is what subtraction left of no pairs at all."""
_SAME_SCORE = 1e-14
"""Scores this near, for their size, are tied: x'b can round differently in rows with the same x."""


@dataclass(frozen=True)
class PairCounts:
    """Weighted numbers of pairs, the concordance, and each row's influence on it."""

    concordant: float
    discordant: float
    tied_risk: float
    estimate: float
    influence: Array

    @classmethod
    def of(cls, total: Array, concordant: Array, tied: Array, heaviest: float) -> PairCounts:
        """From the weight of each row's pairs, and the most that one pair can weigh."""
        # Each pair is in the counts of both of its rows.
        pairs, agree, ties = (float(count.sum()) / 2 for count in (total, concordant, tied))
        if pairs <= _NO_PAIRS * heaviest:
            return cls(0.0, 0.0, 0.0, np.nan, np.full(len(total), np.nan))
        estimate = (agree + ties / 2) / pairs
        influence = concordant + tied / 2
        influence -= estimate * total
        influence /= pairs
        return cls(agree, max(pairs - agree - ties, 0.0), ties, estimate, influence)


def count_pairs(
    sets: RiskSets, risk: Array, weights: Array, slot_weights: Array | None = None
) -> PairCounts:
    """Count pairs. One weighs the product of its rows' `weights` and its time's `slot_weights`."""
    event = np.zeros(len(risk), bool)
    event[sets.event_rows] = True
    leading = np.where(event, weights, 0.0)
    if slot_weights is not None:
        leading[sets.event_rows] *= slot_weights[sets.event_slots]
    rank, n_ranks = risk_ranks(risk, sets.row_strata if len(sets.strata) > 1 else None)
    del risk  # on a million rows, each vector shows in the summary's peak of memory
    concordant = _concordant_partners(sets, event, rank, leading, weights)
    tied = np.zeros(1)  # broadcasts, if no scores are tied
    if n_ranks < len(rank):
        tied = _tied_partners(sets, event, rank, leading, weights)
    del rank
    total = _partners(sets, leading, weights)
    return PairCounts.of(total, concordant, tied, weights.max() * leading.max())


def _tied_partners(
    sets: RiskSets, event: Array, rank: Array, leading: Array, weights: Array
) -> Array:
    """Per row, the weight of its pairs with tied scores. Each rank is taken as a stratum."""
    out = np.zeros(len(rank))
    rows = np.flatnonzero((np.bincount(rank) > 1)[rank])
    if event[rows].any():
        # The numbers of the slots serve as times.
        start = sets.first[rows] if sets.late_entry else None
        alike = RiskSets(sets.last[rows], event[rows], start, pd.factorize(rank[rows])[0])
        out[rows] = _partners(alike, leading[rows], weights[rows])
    return out


def risk_ranks(risk: Array, strata: Array | None) -> tuple[Array, int]:
    """Ranks by stratum, then score. Scores that differ only by rounding error are tied."""
    number, example = distinct_times(risk, strata)
    apart = _distinguished(risk[example])
    if strata is not None:
        apart |= np.diff(strata[example]) != 0
    merged = np.concatenate([[0], np.cumsum(apart)])
    return merged[number], int(merged[-1]) + 1


def _distinguished(values: Array) -> Array:
    """Whether each of the ordered values differs from the last by more than rounding error."""
    # A score near zero is a difference of larger terms, so it has the rounding error of a typical
    # score. A thousand of them are enough to find that.
    typical = np.median(np.abs(values[np.isfinite(values)][:: len(values) // 999 + 1]))
    slack = np.abs(values[1:])
    np.maximum(slack, typical, out=slack)
    slack *= _SAME_SCORE
    gaps = np.diff(values)
    return np.abs(gaps, out=gaps) > slack


def _partners(sets: RiskSets, leading: Array, weights: Array) -> Array:
    """Per row, the weight of all the pairs that it is in."""
    rows, slots = sets.event_rows, sets.event_slots
    failing = sets.events(leading)
    # A row follows each event at which it is at risk, except those at the time of its own event.
    out = sets.accumulate(failing)
    out[rows] -= failing[slots]
    out *= weights
    # An event leads each row that is at risk then and does not fail.
    out[rows] += leading[rows] * (sets.at_risk(weights) - sets.events(weights))[slots]
    return out


def _concordant_partners(
    sets: RiskSets, event: Array, rank: Array, leading: Array, weights: Array
) -> Array:
    """Per row, the weight of the concordant pairs that it is in.

    Lay the rows out by exit, events first at each slot and those by ascending score. A
    concordant pair is then an inversion. A late entry is an extra item of negative weight,
    which takes back the pairs with the events before it.
    """
    n = len(rank)
    # Without weights, the counts are small whole numbers, which are quicker to move.
    whole = (weights == 1).all() and (leading == event).all() and n < 2**29
    lead, follow = (w.astype(np.int8) if whole else w for w in (leading, weights))
    keys = 2 * sets.last - event
    if sets.late_entry:
        keys = np.concatenate([keys, 2 * sets.first])
        rank = np.tile(rank, 2)
        lead = np.concatenate([lead, np.zeros_like(lead)])
        follow = np.concatenate([follow, -follow])
    size = len(rank)
    index: type[np.signedinteger] = np.int32 if size < 2**30 else np.int64

    # Sort by exit, then rank. Both sorts build their keys in one array, to save memory.
    keys *= size
    keys += rank
    order: Array = order_of(keys).astype(index)
    # Make the ranks a permutation. Ties ascend with their places, and so are not inversions.
    np.multiply(rank[order], size, out=keys)
    keys += np.arange(size)
    by_rank = order_of(keys).astype(index)
    del keys
    permutation = np.empty(size, index)
    permutation[by_rank] = np.arange(size, dtype=index)

    lead, follow = lead[order], follow[order]
    order = order[by_rank]  # the item that has each value of the permutation
    del by_rank
    by_value = _inversions(permutation, lead, follow)
    out = np.empty(size)
    out[order] = by_value
    return out[:n] + out[n:] if sets.late_entry else out


def _inversions(permutation: Array, lead: Array, follow: Array) -> Array:
    """By value, the sum of ``lead[i] * follow[j]`` over the inversions (i, j) that hold it.

    A radix sort from the top bit. Values that agree on the bits above form a block, in their
    first order; the inversions settled by this bit are its ones that precede its zeros.
    """
    n = len(permutation)
    bits = max(n - 1, 1).bit_length()
    # Fill up to a power of two with items of no weight, so that each bit halves every block.
    size = 1 << bits
    value = np.concatenate([permutation, np.arange(n, size, dtype=permutation.dtype)])
    lead, follow = (np.concatenate([w, np.zeros(size - n, w.dtype)]) for w in (lead, follow))
    total = np.zeros(size, np.promote_types(lead.dtype, np.int32))
    columns = [value, lead, follow, total]

    low_bits = min(bits, _CACHED_BITS)
    _settle(columns, range(low_bits, bits))
    counts = total.dtype.kind == "i" and follow.min() >= 0
    last_bit = _WORD_BITS if counts and low_bits >= _WORD_BITS else 0
    # Each block now holds all the values of one range, and is finished apart from the others.
    for start in range(0, size, 1 << low_bits):
        block = slice(start, start + (1 << low_bits))
        if value[block].min() < n:  # it is not all filling
            part = [column[block] for column in columns]
            _settle(part, range(last_bit, low_bits))
            if last_bit:
                _settle_words(part)
    out = np.empty(size, total.dtype)
    out[value] = total
    return out[:n]


def _settle_words(columns: list[Array]) -> None:
    """`_settle` for the last `_WORD_BITS` bits at once, if all weights are 0 or 1.

    Each value of a block is one bit of a word. A running sum then holds the set of the values so
    far, and an item's inversions are the count of the bits to one side of its own.
    """
    value, lead, follow, total = (column.reshape(-1, 1 << _WORD_BITS) for column in columns)
    bit = np.uint64(1) << (value & (value.shape[1] - 1)).astype(np.uint64)
    smaller = bit - np.uint64(1)
    leads_so_far = np.cumsum(bit * lead.astype(np.uint64), axis=1)
    total += follow * np.bitwise_count(leads_so_far & ~(bit | smaller))
    followers_so_far = np.cumsum(bit * follow.astype(np.uint64), axis=1)
    later_followers = followers_so_far[:, -1:] - followers_so_far
    total += lead * np.bitwise_count(later_followers & smaller)


def _settle(columns: list[Array], bits: range) -> None:
    """Add to the totals the inversions whose values first differ at one of `bits`.

    `columns` are the items' values, weights as lead and as follower, and totals, and are rearranged
    in place. At each bit, the items with a zero there go to the first half and those with a one to
    the second, in order. A block of 2 `width` items thus leaves `width` together in each half.
    """
    value, lead, follow, total = columns
    half = len(value) // 2
    counter = np.arange(half, dtype=value.dtype)
    running = np.zeros(half + 1, total.dtype)
    order = np.empty((2, half), np.intp)
    for bit in reversed(bits):
        width = 1 << bit
        one = (value & width) > 0
        order[0] = np.flatnonzero(~one)
        order[1] = np.flatnonzero(one)
        for column in columns:
            column[:] = column.take(order.ravel())
        order -= counter  # now the ones that stood before each zero, and the zeros before each one

        # A zero follows the ones that stood before it, back to the start of its block.
        np.cumsum(lead[half:], dtype=total.dtype, out=running[1:])
        ahead = running.take(order[0]).reshape(-1, width) - running[:-1:width, None]
        total[:half] += follow[:half] * ahead.ravel()
        # A one leads the zeros that stood after it, up to the end of its block.
        np.cumsum(follow[:half], dtype=total.dtype, out=running[1:])
        behind = running[width::width, None] - running.take(order[1]).reshape(-1, width)
        total[half:] += lead[half:] * behind.ravel()
