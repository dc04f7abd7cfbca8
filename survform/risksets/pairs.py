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
from survform.numerics.dominance import inversions_by_item
from survform.numerics.sorting import order_of
from survform.risksets.sets import RiskSets, stratified_order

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
    order, apart = _by_score(risk, sets.row_strata if len(sets.strata) > 1 else None)
    del risk  # on a million rows, each vector shows in the summary's peak of memory
    unweighted = (weights == 1).all() and (slot_weights is None or (slot_weights == 1).all())
    if unweighted and len(event) < 2**29:  # the counts fit in 32 bits, and are quicker to add
        leading, weights = event.view(np.int8), np.ones(len(event), np.int8)
    else:
        weights = weights.astype(float, copy=False)
        leading = weights * event
        if slot_weights is not None:
            leading[sets.event_rows] *= slot_weights[sets.event_slots]
    tied = np.zeros(1)  # broadcasts, if no scores are tied
    if not apart.all():
        tied = _tied_partners(sets, event, _ranks(order, apart), leading, weights)
    concordant = _concordant_partners(sets, event, order, apart, leading, weights)
    del order
    total = _partners(sets, leading, weights)
    return PairCounts.of(total, concordant, tied, float(weights.max() * leading.max()))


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
    """Ranks by stratum, then score, and how many there are."""
    order, apart = _by_score(risk, strata)
    return _ranks(order, apart), int(np.count_nonzero(apart)) + 1


def _by_score(risk: Array, strata: Array | None) -> tuple[Array, Array]:
    """The rows in order of stratum, then score, and whether each is apart from the next.

    Scores that differ only by rounding error are tied.
    """
    order = stratified_order(risk, strata)
    scores = risk.take(order).astype(float, copy=False)
    # A score near zero is a difference of larger terms, so it has the rounding error of a typical
    # score. A thousand of the distinct ones are enough to find that.
    fresh = np.append(True, scores[1:] != scores[:-1])
    distinct = scores if fresh.all() else scores.compress(fresh)
    sample = distinct[:: len(distinct) // 999 + 1]
    sample = sample[np.isfinite(sample)]
    typical = np.median(np.abs(sample)) if len(sample) else 0.0
    slack = np.abs(scores[1:])
    np.clip(slack, typical, np.finfo(float).max, out=slack)
    slack *= _SAME_SCORE
    with np.errstate(invalid="ignore"):  # infinite scores of one sign are tied
        apart = np.diff(scores) > slack
    if strata is not None:
        apart |= np.diff(strata[order]) != 0
    return order, apart


def _ranks(order: Array, apart: Array) -> Array:
    """Each row's rank, from `_by_score`."""
    rank = np.zeros(len(order), np.intp)
    rank[order[1:]] = np.cumsum(apart)
    return rank


def _partners(sets: RiskSets, leading: Array, weights: Array) -> Array:
    """Per row, the weight of all the pairs that it is in."""
    # A row follows each event at which it is at risk, except those at the time of its own event.
    lead_by_slot = sets.events(leading)
    out = sets.accumulate_sparing(lead_by_slot, spared=lead_by_slot)
    out *= weights
    # An event leads each row that is at risk then and does not fail. Its slot is `last` - 1.
    at_risk, events = sets.at_risk_and_events(weights)
    as_lead = np.append(0.0, at_risk - events).take(sets.last)
    as_lead *= leading
    out += as_lead
    return out


def _concordant_partners(
    sets: RiskSets, event: Array, order: Array, apart: Array, lead: Array, follow: Array
) -> Array:
    """Per row, the weight of its concordant pairs, given each row's as `lead` and as follower.

    An event's key is its own slot, and a censored row's is one past its last slot at risk. So a row
    follows the events with smaller keys. In `order` of score, a concordant pair is thus an
    inversion: the follower stands earlier, and has the larger key. The keys rise with the strata,
    so rows of different strata never make an inversion.
    """
    n = len(order)
    key = sets.last.astype(np.min_scalar_type(len(sets)))
    key -= event
    if sets.late_entry or not apart.all():
        rank = _ranks(order, apart)
        if sets.late_entry:
            # An entry is one more item, whose negative weight takes back the earlier events' pairs.
            key = np.concatenate([key, sets.first.astype(key.dtype)])
            rank = np.tile(rank, 2)
            lead = np.concatenate([lead, np.zeros_like(lead)])
            follow = np.concatenate([follow, -follow])
        order = order_of(rank * (len(sets) + 1) + key)  # so tied scores make no inversions
        del rank
    in_order = inversions_by_item(
        key.take(order), earlier=follow.take(order), later=lead.take(order)
    )
    out = np.empty_like(in_order)
    out[order] = in_order
    return out[:n] + out[n:] if sets.late_entry else out
