"""The distribution of the censoring times, for inverse probability of censoring weights.

At a censoring time s, Y(s) is the weight at risk of censoring and C(s) the weight that is censored.
The censoring hazard has the increments dA(s) = C(s) / Y(s), and the chance of being uncensored is

    G(t) = product over s <= t of (1 - dA(s)).

An estimate that is weighted by 1 / G depends on every row through G as well, and its standard
error needs that part of the influence. Per unit of its weight, row i moves dA(s) by
(dN_i(s) - Y_i(s) dA(s)) / Y(s), where dN_i(s) = 1 if it is censored at s.
"""

from __future__ import annotations

from functools import cached_property
from typing import Literal

import numpy as np

from survform.numerics import Array, ratio
from survform.risksets.sets import RiskSets


class CensoringCurve:
    """G(t), the chance of being uncensored, by the reverse Kaplan-Meier estimate.

    An event comes before a censoring at the same time, so it is not at risk of that censoring.
    Then S(t) G(t) is the share still followed, and weights 1 / G(T-) reproduce Kaplan-Meier.
    Without `events_first`, it is at risk, as in Fine and Gray's model.

    Attributes
    ----------
    sets : risk sets whose slots are the censoring times
    n_risk, n_censor, survival : per slot
    """

    def __init__(
        self,
        time: Array,
        event: Array,
        weights: Array,
        strata: Array | None = None,
        events_first: bool = True,
    ) -> None:
        self.sets = sets = RiskSets(time, ~event, None, strata)
        # A row that fails at a censoring time leaves the risk set one slot early.
        tied = event & (sets.last > sets.first) & (np.append(np.nan, sets.time)[sets.last] == time)
        if events_first:
            sets.last = sets.last - tied
        self.n_risk = sets.at_risk(weights)
        self.n_censor = sets.events(weights)

    @cached_property
    def survival(self) -> Array:
        """G at each censoring time."""
        return self.sets.strata.product_limit(ratio(self.n_censor, self.n_risk))

    def hazard_influence(self, by: Array) -> Array:
        """(n, k): each row's influence, per unit of its weight, on the sums of by(s) dA(s).

        `by` is (m, k). The influence is the integral of by / Y against the row's censoring
        martingale (Robins and Rotnitzky 1992).
        """
        scaled = ratio(by, self.n_risk[:, None])
        out = self.sets.accumulate(scaled * ratio(-self.n_censor, self.n_risk)[:, None])
        out[self.sets.event_rows] += scaled[self.sets.event_slots]
        return out

    def weight_influence(self, terms: Array, until: float = np.inf) -> Array:
        """The same for the sums of (n, k) `terms`, each of which is in proportion to 1 / G(T-).

        A rise in one increment raises the term of every row that is followed past it. The
        term of a row that is followed past `until` is in proportion to 1 / G(until) instead.
        """
        ones = np.ones(len(terms))
        later = self.sets.at_risk(ones, terms) - self.sets.events(ones, terms)
        later[self.sets.time > until] = 0.0
        # The derivative of log(1 / G) by an increment dA is 1 / (1 - dA).
        log_slope = ratio(self.n_risk, self.n_risk - self.n_censor)
        return self.hazard_influence(later * log_slope[:, None])

    def before(self, times: Array, strata: Array | None = None) -> Array:
        """G just before `times`."""
        return self._value(times, strata, "left")

    def at(self, times: Array, strata: Array | None = None) -> Array:
        """G at `times`, after any censoring there."""
        return self._value(times, strata, "right")

    def _value(self, times: Array, strata: Array | None, side: Literal["left", "right"]) -> Array:
        """G in `strata` at `times`, which broadcast, as the limit from that `side`."""
        times = np.atleast_1d(times)
        piece, times = np.broadcast_arrays(0 if strata is None else strata, times)
        position = self.sets.strata.search(self.sets.time, piece, times, side)
        return self.sets.strata.before(self.survival, piece, position, 1.0)
