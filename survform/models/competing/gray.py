"""Gray's (1988) test that several groups have the same cumulative incidence of one cause."""

from __future__ import annotations

import numpy as np

from survform import limits
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, quadratic_form
from survform.numerics.segments import Segments
from survform.risksets import RiskSets


def tie_factor(events: Array, at_risk: Array) -> Array:
    """The share of a count's Poisson variance that is left when events are tied."""
    return np.where(events > 1, 1 - ratio(events - 1, at_risk - 1), 1.0)


class GrayScores:
    """What the tests of all causes share: (slots, groups) counts, and survival from any cause.

    `sets` has a slot for each time of an event of any cause, in each stratum. The `weights` are
    counts.
    """

    def __init__(self, sets: RiskSets, group: Array, size: int, weights: Array) -> None:
        limits.check_result_size(len(sets), size**2, "Gray's test", "Use fewer groups.")
        self.sets, self.group, self.size, self.weights = sets, group, size, weights
        self.at_risk = np.column_stack([sets.at_risk(weights * (group == k)) for k in range(size)])
        self.events = self.count(np.ones(len(group), bool))
        self.survival = sets.strata.product_limit(ratio(self.events, self.at_risk))
        self.before = sets.strata.lag(self.survival, 1.0)
        self.observable = ratio(self.at_risk, self.before)

    @property
    def stuck(self) -> bool:
        """Whether some enter a group after all before them have failed."""
        return bool(((self.before == 0) & (self.at_risk > 0)).any())

    def count(self, chosen: Array) -> Array:
        rows, cells = self.sets.event_rows, len(self.sets) * self.size
        codes = self.sets.event_slots * self.size + self.group[rows]
        return np.bincount(codes, (self.weights * chosen)[rows], cells).reshape(-1, self.size)

    def test(self, chosen: Array, rho: float) -> tuple[float, int]:
        """The chi-square and its degrees of freedom, for the cause of the `chosen` rows."""
        strata, own = self.sets.strata, self.count(chosen)
        total = own.sum(axis=1)
        incidence = strata.cumsum(ratio(own, self.observable))
        risk = self.observable * (1 - strata.lag(incidence, 0.0))
        step = ratio(total, self.observable.sum(axis=1))
        pooled = strata.cumsum(step)
        with np.errstate(all="ignore"):
            weight = (1 - strata.lag(pooled, 0.0)) ** rho
            # Once one group is left, nothing is compared, whatever the pooled estimate has become.
            weight[np.count_nonzero(self.at_risk, axis=1) < 2] = 0.0
            score = weight @ (own - risk * ratio(total, risk.sum(axis=1))[:, None])
            variance = self._variance(strata, own, weight, step, pooled)
        return quadratic_form(score, variance)

    def _variance(
        self, strata: Segments, own: Array, weight: Array, step: Array, pooled: Array
    ) -> Array:
        """Gray's equation 2.10: a term for each group's events of each kind."""
        observable, other, total = self.observable, self.events - own, own.sum(axis=1)
        everyone = observable.sum(axis=1)
        share, hazard = ratio(observable, everyone[:, None]), ratio(step, 1 - pooled + step)
        variance = np.zeros((self.size, self.size))
        for r, (mine, alive) in enumerate(zip(observable.T, self.survival.T, strict=True)):
            direct = -share * (weight * mine)[:, None]
            direct[:, r] = weight * mine * (1 - share[:, r])
            increments = direct * hazard[:, None]
            later = strata.cumsum(increments, reverse=True) - increments
            odds = ratio(1 - pooled, alive)
            noise = tie_factor(total, everyone * self.before[:, r]) * ratio(step, mine)
            variance += gram(direct + (1 - odds)[:, None] * later, noise)
            noise = tie_factor(other[:, r], self.at_risk[:, r]) * ratio(other[:, r], mine**2)
            variance += gram(odds[:, None] * later, noise)
        return variance
