"""The pairs that a concordance compares, and the weight of each.

A pair is a case i at the time t and a row j that outlasts it. With r the risk scores, w the rows'
weights and v(t) the weight of the time,

    C = sum v(t) w_i w_j (1[r_i > r_j] + 1[r_i = r_j] / 2) / sum v(t) w_i w_j.

With n(t) rows at risk and G the Kaplan-Meier curve of censoring, v(t) is 1 for Harrell's C-index,
1 / G(t-) for Peto's weights, 1 / G(t-)^2 for Uno's and Schemper's, and 1 / n(t) if all times count
alike. A *slot* is one event time in one stratum, as in `RiskSets`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from survform.analysis.validation.outcomes import Outcomes, refuse_entry
from survform.data.values import Factor
from survform.errors import OptionError
from survform.numerics import Array, ratio
from survform.numerics.inversions import SHORT, inversion_weights
from survform.risksets import RiskSets
from survform.risksets.censoring import CensoringCurve
from survform.risksets.pairs import PairCounts, count_pairs, risk_ranks

TIME_WEIGHTS = {"n": "Harrell", "S": "Peto", "S/G": "Schemper", "n/G2": "Uno", "I": "Unweighted"}


class ComparablePairs:
    """Each case, with the rows of its stratum that outlast it, up to the time `tau`.

    A row that had a competing event at T outlasts every later case too. It would still have been
    followed at t with the chance G(t-) / G(T-), which is then its weight (Wolbers et al. 2014).

    Attributes
    ----------
    rows : the row of each item of `sets`. With competing events, a row may be there twice.
    scale : the factor on each item's weight, which is 1 / G(T-) after a competing event.
    codes, size : each row's stratum, and the number of strata.
    by_slot : v(t), times G(t-) for the pairs with a row that had a competing event.
    """

    def __init__(
        self, outcomes: Outcomes, strata: Factor | None, timewt: str = "n", tau: float | None = None
    ) -> None:
        self.outcomes = outcomes
        self.rows: Array | slice = slice(None)
        self.scale: Array | float = 1.0
        response = outcomes.frame.response
        self.codes = np.zeros(len(outcomes), np.intp) if strata is None else strata.codes
        self.size = size = int(self.codes.max()) + 1
        if outcomes.competing:
            self._add_competing()
        else:
            self.sets = RiskSets.of(response, strata)
        self.slot_strata = self.sets.strata.ids % size
        self.by_slot = self._time_weights(timewt)
        if outcomes.competing:
            self.by_slot *= np.where(self.sets.strata.ids < size, 1.0, self._uncensored())
        if tau is not None:
            self.by_slot[self.sets.time > tau] = 0.0

    def _curve(self) -> CensoringCurve:
        """G, within each stratum."""
        rows = self.outcomes
        return CensoringCurve(rows.time, rows.event, rows.weights, self.codes)

    def _uncensored(self) -> Array:
        """G just before each slot."""
        return self._curve().before(self.sets.time, self.slot_strata)

    def _add_competing(self) -> None:
        """Build risk sets that also pair each case with the earlier competing events.

        Those pairs are counted in a second copy of each stratum. There a case is at risk only at
        its own time, and a row enters at its competing event and never leaves.
        """
        time = self.outcomes.time
        case = self.outcomes.case
        n = len(self.outcomes)
        copied = np.flatnonzero(self.outcomes.event)
        event_time = time[copied]
        is_case = case[copied]
        before_all = time.min() - 1
        after_all = 2 * abs(time.max()) + 1

        copy_start = np.where(is_case, np.nextafter(event_time, -np.inf), event_time)
        start = np.append(np.full(n, before_all), copy_start)
        stop = np.append(time, np.where(is_case, event_time, after_all))
        strata = np.append(self.codes, self.codes[copied] + self.size)
        self.sets = RiskSets(stop, np.append(case, is_case), start, strata)
        self.rows = np.append(np.arange(n), copied)
        entering = 1 / self._curve().before(event_time, self.codes[copied])
        self.scale = np.append(np.ones(n), np.where(is_case, 1.0, entering))

    def _time_weights(self, timewt: str) -> Array:
        """v(t) at each slot: the total that `timewt` names, shared among the n(t) rows at risk.

        Without late entry, n(t) = N S(t-) G(t-).
        """
        sets = self.sets
        weights = self.outcomes.weights
        if timewt == "n":
            return np.ones(len(sets))
        if timewt == "I":
            if self.outcomes.competing:
                raise OptionError("timewt='I' is not for competing risks. Use 'n', 'S' or 'n/G2'.")
            return 1 / sets.at_risk(weights)
        if timewt != "S":
            refuse_entry(self.outcomes.frame.response, f"{TIME_WEIGHTS[timewt]}'s concordance")
            return self._uncensored() ** -2.0
        if self.outcomes.frame.response.entry is None:
            return 1 / self._uncensored()
        # With late entry that identity fails, so N S(t-) / n(t) is computed as it stands.
        n_risk = sets.at_risk(weights)
        strata = sets.strata
        survival = strata.product_limit(ratio(sets.events(weights), n_risk))
        before = strata.before(survival, strata.ids, np.arange(len(sets)), 1.0)
        return np.bincount(self.codes, weights)[strata.ids] * before / n_risk

    def _weights(self, copies: Array | float, by_stratum: Array | None) -> tuple[Array, Array]:
        """The weights of the items of `sets`, and those of its slots."""
        weights = (self.outcomes.weights * copies)[self.rows] * self.scale
        return weights, self.by_slot * (1.0 if by_stratum is None else by_stratum[self.slot_strata])

    def count(
        self, risk: Array, copies: Array | float = 1.0, by_stratum: Array | None = None
    ) -> PairCounts:
        """The concordant, discordant and tied pairs, with so many `copies` of each row.

        `by_stratum` multiplies the weight of each stratum's pairs.
        """
        counts = count_pairs(self.sets, risk[self.rows], *self._weights(copies, by_stratum))
        if isinstance(self.rows, slice):
            return counts
        return replace(counts, influence=np.bincount(self.rows, counts.influence))

    def in_and_out(self, risk: Array, copies: Array, by_stratum: Array | None) -> Array:
        """The concordance in a resample, as for `count`, and in the rows themselves.

        A bootstrap asks this many times of few rows, and needs no influence.
        """
        sets = self.sets
        samples: list[tuple[Array | float, Array | None]] = [(copies, by_stratum), (1.0, None)]
        if sets.late_entry or len(risk) > SHORT:
            return np.array([self.count(risk, *sample).estimate for sample in samples])
        rank, size = risk_ranks(risk, self.codes if self.size > 1 else None)
        rows = sets.event_rows
        slots = sets.event_slots
        # A pair weighs the `lead` of its case times the `follow` of the row that outlasts it.
        lead = np.zeros((2, len(risk)))
        follow = np.zeros((2, len(risk)))
        pairs = np.empty(2)
        for k, sample in enumerate(samples):
            follow[k], by_slot = self._weights(*sample)
            lead[k, rows] = leading = follow[k, rows] * by_slot[slots]
            pairs[k] = leading @ (sets.at_risk(follow[k]) - sets.events(follow[k]))[slots]
        # By exit, with a time's events first and in order of risk, a concordant pair is inverted.
        exits = 2 * sets.last - self.outcomes.case
        order = np.argsort(exits * size + rank)
        rank = rank[order]
        lead = lead.take(order, 1)
        follow = follow.take(order, 1)
        tied: Any = 0.0
        if size < len(risk):
            rank, tied = _untied(rank, exits[order], lead, follow)
        return np.asarray(ratio(inversion_weights(rank, lead, follow) + tied / 2, pairs, np.nan))


def _untied(rank: Array, exits: Array, lead: Array, follow: Array) -> tuple[Array, Array]:
    """For rows in order of `exits`: ranks in which no tied pair is inverted, and the weight of the
    tied pairs, which is that of each row's `lead` times the `follow` of those that exit later."""
    order = np.argsort(rank, kind="stable")
    distinct_rank = np.empty_like(order)
    distinct_rank[order] = np.arange(len(rank))
    cumulative = np.cumsum(follow.take(order, 1), axis=1)

    def at_end_of_run(is_last: Array) -> Array:
        """For each row, the cumulative weight at the last row of its run."""
        run = np.cumsum(is_last) - is_last
        return cumulative.take(np.flatnonzero(is_last)[run], 1)

    last_of_rank = np.diff(rank[order], append=-1) != 0
    last_of_exit = last_of_rank | (np.diff(exits[order], append=-1) != 0)
    tied_and_later = at_end_of_run(last_of_rank) - at_end_of_run(last_of_exit)
    return distinct_rank, (lead.take(order, 1) * tied_and_later).sum(axis=1)
