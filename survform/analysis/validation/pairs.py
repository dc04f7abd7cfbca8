"""The pairs that a concordance compares, and the weight of each."""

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
    rows : the row of each item of `sets`. With competing events, a row is there twice.
    """

    def __init__(
        self, outcomes: Outcomes, strata: Factor | None, timewt: str = "n", tau: Any = None
    ) -> None:
        self.outcomes = outcomes
        self.rows: Any = slice(None)
        self.scale: Any = 1.0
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
        rows = self.outcomes
        return CensoringCurve(rows.time, rows.event, rows.weights, self.codes)

    def _uncensored(self) -> Array:
        """G just before each slot."""
        return self._curve().before(self.sets.time, self.slot_strata)

    def _add_competing(self) -> None:
        """The further pairs are those of a second copy of each stratum. There a case is at risk
        only at its own time, and a row enters at its competing event and never leaves."""
        time, case, n = self.outcomes.time, self.outcomes.case, len(self.outcomes)
        again = np.flatnonzero(self.outcomes.event)
        own, ended = time[again], case[again]
        start = np.append(
            np.full(n, time.min() - 1), np.where(ended, np.nextafter(own, -np.inf), own)
        )
        stop = np.append(time, np.where(ended, own, 2 * abs(time.max()) + 1))
        strata = np.append(self.codes, self.codes[again] + self.size)
        self.sets = RiskSets(stop, np.append(case, ended), start, strata)
        self.rows = np.append(np.arange(n), again)
        entering = 1 / self._curve().before(own, self.codes[again])
        self.scale = np.append(np.ones(n), np.where(ended, 1.0, entering))

    def _time_weights(self, timewt: str) -> Array:
        """A pair's weight: that of its event's time, shared among the n(t) rows at risk.

        Without late entry, n(t) = N S(t-) G(t-).
        """
        sets, weights = self.sets, self.outcomes.weights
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
        n_risk, strata = sets.at_risk(weights), sets.strata
        survival = strata.product_limit(ratio(sets.events(weights), n_risk))
        before = strata.before(survival, strata.ids, np.arange(len(sets)), 1.0)
        return np.bincount(self.codes, weights)[strata.ids] * before / n_risk

    def _weights(self, copies: Any, by_stratum: Array | None) -> tuple[Array, Array]:
        """Those of the items and of the slots."""
        weights = (self.outcomes.weights * copies)[self.rows] * self.scale
        return weights, self.by_slot * (1.0 if by_stratum is None else by_stratum[self.slot_strata])

    def count(self, risk: Array, copies: Any = 1.0, by_stratum: Array | None = None) -> PairCounts:
        """The counts, for so many `copies` of each row, with each stratum's times `by_stratum`."""
        counts = count_pairs(self.sets, risk[self.rows], *self._weights(copies, by_stratum))
        if isinstance(self.rows, slice):
            return counts
        return replace(counts, influence=np.bincount(self.rows, counts.influence))

    def in_and_out(self, risk: Array, copies: Array, by_stratum: Array | None) -> Array:
        """The concordance in a resample, as for `count`, and in the rows themselves.

        A bootstrap asks this many times of few rows, and needs no influence.
        """
        sets, samples = self.sets, [(copies, by_stratum), (1.0, None)]
        if sets.late_entry or len(risk) > SHORT:
            return np.array([self.count(risk, *sample).estimate for sample in samples])
        rank, size = risk_ranks(risk, self.codes if self.size > 1 else None)
        rows, slots = sets.event_rows, sets.event_slots
        (follow, lead), pairs = np.zeros((2, 2, len(risk))), np.empty(2)
        for k, sample in enumerate(samples):
            follow[k], by_slot = self._weights(*sample)
            lead[k, rows] = leading = follow[k, rows] * by_slot[slots]
            pairs[k] = leading @ (sets.at_risk(follow[k]) - sets.events(follow[k]))[slots]
        # By exit, with a time's events first and in order of risk, a concordant pair is inverted.
        exits = 2 * sets.last - self.outcomes.case
        order = np.argsort(exits * size + rank)
        rank, lead, follow = rank[order], lead.take(order, 1), follow.take(order, 1)
        tied: Any = 0.0
        if size < len(risk):
            rank, tied = _untied(rank, exits[order], lead, follow)
        return np.asarray(ratio(inversion_weights(rank, lead, follow) + tied / 2, pairs, np.nan))


def _untied(rank: Array, exits: Array, lead: Array, follow: Array) -> tuple[Array, Array]:
    """For rows in order of `exits`: ranks in which no tied pair is inverted, and the weight of the
    tied pairs, which is that of each row's `lead` times the `follow` of those that exit later."""
    order, place = np.argsort(rank, kind="stable"), np.arange(len(rank))
    fresh = np.empty_like(place)
    fresh[order] = place
    new_rank = np.diff(rank[order], append=-1) != 0
    through = np.cumsum(follow.take(order, 1), axis=1)
    # Where each row's run ends: that of its rank, and that of its rank and its exit.
    whole, own = (
        through.take(np.flatnonzero(ends)[np.cumsum(ends) - ends], 1)
        for ends in (new_rank, new_rank | (np.diff(exits[order], append=-1) != 0))
    )
    return fresh, (lead.take(order, 1) * (whole - own)).sum(axis=1)
