"""Concordant pairs, counted in O(n log n).

A pair is an event and a row at risk at that time which does not also fail then (Harrell et al.
1982). It is concordant if the event has the higher risk score.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.numerics import Array
from survform.numerics.sorting import order_of
from survform.risksets.sets import RiskSets, distinct_times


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
        pairs, agree, ties = (float(count.sum()) / 2 for count in (total, concordant, tied))
        if pairs <= 1e-12 * heaviest:
            return cls(0.0, 0.0, 0.0, np.nan, np.full(len(total), np.nan))
        estimate = (agree + ties / 2) / pairs
        influence = (concordant + tied / 2 - estimate * total) / pairs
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
    total = _partners(sets, leading, weights)
    tied = np.zeros(len(risk))
    if n_ranks < len(risk):
        start = sets.first if sets.late_entry else None
        tied = _partners(RiskSets(sets.last, event, start, rank), leading, weights)
    concordant = _concordant_partners(sets, event, rank, leading, weights)
    return PairCounts.of(total, concordant, tied, weights.max() * leading.max())


def risk_ranks(risk: Array, strata: Array | None) -> tuple[Array, int]:
    """Ranks by stratum, then score. Scores that differ only by rounding error are tied."""
    number, example = distinct_times(risk, strata)
    values = risk[example]
    sizes = np.abs(values[np.isfinite(values)])
    scale = np.maximum(np.abs(values[1:]), np.median(sizes[:: len(sizes) // 999 + 1]))
    apart = np.abs(np.diff(values)) > 1e-14 * scale
    if strata is not None:
        apart |= np.diff(strata[example]) != 0
    merged = np.concatenate([[0], np.cumsum(apart)])
    return merged[number], int(merged[-1]) + 1


def _partners(sets: RiskSets, leading: Array, weights: Array) -> Array:
    """Per row, the weight of all the pairs that it is in."""
    rows, slots = sets.event_rows, sets.event_slots
    failing = sets.events(leading)
    earlier = sets.accumulate(failing)
    earlier[rows] -= failing[slots]
    out = weights * earlier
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
    place, lead, follow = 2 * sets.last - event, leading, weights
    if sets.late_entry:
        place, rank = np.concatenate([place, 2 * sets.first]), np.tile(rank, 2)
        lead, follow = np.concatenate([lead, np.zeros(n)]), np.concatenate([follow, -follow])
    size = len(rank)
    order = order_of(place * size + rank)
    by_rank = order_of(rank[order] * size + np.arange(size))
    permutation = np.empty(size, np.intp)
    permutation[by_rank] = np.arange(size)
    out = np.empty(size)
    out[order[by_rank]] = _inversions(permutation, lead[order], follow[order])
    return out[:n] + out[n:] if sets.late_entry else out


def _inversions(permutation: Array, lead: Array, follow: Array) -> Array:
    """By value, the sum of ``lead[i] * follow[j]`` over the inversions (i, j) that hold it.

    A radix sort from the top bit. Values that agree on the bits above form a block, in their
    first order; the inversions settled by this bit are its ones that precede its zeros.
    """
    n = len(permutation)
    bits = max(n - 1, 1).bit_length()
    size = 1 << bits
    value = np.concatenate([permutation, np.arange(n, size)])
    lead, follow = (np.concatenate([w, np.zeros(size - n)]) for w in (lead, follow))
    total, half = np.zeros(size), size // 2
    counter, running = np.arange(half), np.zeros(half + 1)
    for bit in reversed(range(bits)):
        width = 1 << bit
        one = (value & width) > 0
        zeros, ones = np.flatnonzero(~one), np.flatnonzero(one)
        order = np.concatenate([zeros, ones])
        value, lead, follow, total = value[order], lead[order], follow[order], total[order]
        np.cumsum(lead[half:], out=running[1:])
        ahead = running[zeros - counter].reshape(-1, width) - running[:-1:width, None]
        total[:half] += follow[:half] * ahead.ravel()
        np.cumsum(follow[:half], out=running[1:])
        behind = running[width::width, None] - running[ones - counter].reshape(-1, width)
        total[half:] += lead[half:] * behind.ravel()
    out = np.empty(size)
    out[value] = total
    return out[:n]
