"""Gray's (1988) test that several groups have the same cumulative incidence of one cause.

At an event time, group k has Y_k rows at risk and d_k events of the cause. S_k is its survival from
every cause, and F_k its incidence of this one. Then h_k = Y_k / S_k(t-) estimates how many would
still be under observation if none had failed, and R_k = h_k (1 - F_k(t-)) how many of those have
not had the cause. The score of group k is that of a log-rank test with the risk sets R:

    sum over times of  (1 - F(t-))^rho * (d_k - R_k sum(d) / sum(R))

F is the pooled incidence, whose steps are sum(d) / sum(h). The code calls h `observable`.
"""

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
        """(slots, groups): the events among the `chosen` rows."""
        rows = self.sets.event_rows
        cells = len(self.sets) * self.size
        codes = self.sets.event_slots * self.size + self.group[rows]
        return np.bincount(codes, (self.weights * chosen)[rows], cells).reshape(-1, self.size)

    def test(self, chosen: Array, rho: float) -> tuple[float, int]:
        """The chi-square and its degrees of freedom, for the cause of the `chosen` rows."""
        strata = self.sets.strata
        of_cause = self.count(chosen)
        total = of_cause.sum(axis=1)
        incidence = strata.cumsum(ratio(of_cause, self.observable))
        risk = self.observable * (1 - strata.lag(incidence, 0.0))
        step = ratio(total, self.observable.sum(axis=1))
        pooled = strata.cumsum(step)
        with np.errstate(all="ignore"):
            weight = (1 - strata.lag(pooled, 0.0)) ** rho
            # Once one group is left, nothing is compared, whatever the pooled estimate has become.
            weight[np.count_nonzero(self.at_risk, axis=1) < 2] = 0.0
            score = weight @ (of_cause - risk * ratio(total, risk.sum(axis=1))[:, None])
            variance = self._variance(strata, of_cause, weight, step, pooled)
        return quadratic_form(score, variance)

    def _variance(
        self, strata: Segments, of_cause: Array, weight: Array, step: Array, pooled: Array
    ) -> Array:
        """The (groups, groups) variance of the scores, by Gray's equation 2.10.

        An event of the cause in group r moves the scores in two ways: directly, and through that
        group's later R. An event of another cause does so only through R. The variance sums the
        squares of those effects, times the variance of each kind of event.
        """
        observable = self.observable
        other = self.events - of_cause
        total = of_cause.sum(axis=1)
        everyone = observable.sum(axis=1)
        share = ratio(observable, everyone[:, None])
        hazard = ratio(step, 1 - pooled + step)  # the pooled subdistribution hazard
        variance = np.zeros((self.size, self.size))
        for r, (h, survival) in enumerate(zip(observable.T, self.survival.T, strict=True)):
            direct = -share * (weight * h)[:, None]
            direct[:, r] = weight * h * (1 - share[:, r])
            increments = direct * hazard[:, None]
            later = strata.cumsum(increments, reverse=True) - increments
            spared_per_survivor = ratio(1 - pooled, survival)[:, None]

            cause_noise = tie_factor(total, everyone * self.before[:, r]) * ratio(step, h)
            variance += gram(direct + (1 - spared_per_survivor) * later, cause_noise)
            other_noise = tie_factor(other[:, r], self.at_risk[:, r]) * ratio(other[:, r], h**2)
            variance += gram(spared_per_survivor * later, other_noise)
        return variance
