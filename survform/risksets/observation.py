"""The chance of being under observation, when subjects both enter late and are censored."""

from __future__ import annotations

import numpy as np

from survform.data.response import Surv
from survform.errors import DataError
from survform.numerics import Array, ratio
from survform.risksets.sets import RiskSets


class ObservationCurve:
    """G(t-) H(t-), the chance of having entered and of being uncensored, but for a constant.

    G and H are the product-limit curves of censoring and of entry (Geskus 2011), with ties in the
    order of event, censoring, entry. Their product is in proportion to Y(t) / S(t-), the number at
    risk over Kaplan-Meier's estimate for any event, and is computed in that form: it needs no
    record of whose each row is, and it carries on after a time when nobody is at risk.

    Attributes
    ----------
    values : the curve at each of `times`, in the group that `of` gives for it
    """

    def __init__(self, y: Surv, weights: Array, group: Array, times: Array, of: Array) -> None:
        self._n = len(weights)
        # Each time that is asked for becomes a slot, as the event of an extra row without weight.
        self._sets = sets = RiskSets(
            np.append(y.time, times),
            np.append(y.event, np.ones(len(times), bool)),
            None if y.entry is None else np.append(y.entry, times),
            np.append(group, of),
            closed=y.closed,
        )
        self._weights = np.append(weights, np.zeros(len(times)))
        self._asked = sets.last[self._n :] - 1
        self._n_risk = sets.at_risk(self._weights)
        self._hazard = ratio(sets.events(self._weights), self._n_risk)
        # Sums of weights have rounding error, so count rows to tell where everyone has an event.
        counted = (self._weights > 0).astype(float)
        all_fail = (sets.at_risk(counted) == sets.events(counted)) & (self._hazard > 0)
        self._hazard[all_fail] = 1.0

        survival = sets.strata.lag(sets.strata.product_limit(self._hazard), 1.0)  # S(t-)
        stuck = (survival == 0) & (self._n_risk > 0)
        if stuck.any():
            emptied = np.flatnonzero(self._hazard[: stuck.argmax()] == 1)[-1]
            raise DataError(
                f"Everyone at risk at time {sets.time[emptied]:g} has an event, before others "
                "enter, so there are no weights after it. Start follow-up later: raise the entry "
                "times to a time at which many are at risk, and leave out those who end before."
            )
        self.values = ratio(self._n_risk, survival)[self._asked]

    def influence(self, by: Array) -> Array:
        """(n, k): each row's influence on sums of `by` (times, k) times the logs of `values`.

        A row adds to Y while it is at risk, and moves -log S by (dN - Y dA) / (Y (1 - dA)).
        """
        sets = self._sets
        hazard, n_risk = self._hazard[:, None], self._n_risk[:, None]
        by_slot = np.zeros((len(sets), by.shape[1]))
        np.add.at(by_slot, self._asked, by)
        # Y at a slot bears on the value there, and the hazard on S(t-) at all later slots.
        by_later = sets.strata.cumsum(by_slot, reverse=True) - by_slot
        later = ratio(by_later, n_risk * (1 - hazard))
        out = sets.accumulate(ratio(by_slot, n_risk) - later * hazard)
        out[sets.event_rows] += later[sets.event_slots]
        return (out * self._weights[:, None])[: self._n]
