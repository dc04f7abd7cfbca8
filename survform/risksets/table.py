"""The counts and the estimates that make up a set of curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.data.response import Surv
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.numerics.steps import value_from
from survform.risksets import RiskSets
from survform.storage import Storable


@dataclass(frozen=True)
class RiskTable(Storable):
    """Weighted counts at each observed time of each group.

    `entries` is None without late entry. Otherwise it is a table of the distinct entry times,
    whose `n_risk` is the weight that enters at or after each.
    """

    groups: Segments
    time: Array
    n_risk: Array
    n_event: Array
    n_censor: Array
    entries: RiskTable | None = None
    closed: bool = False

    @classmethod
    def of(cls, sets: RiskSets, response: Surv, weights: Array) -> RiskTable:
        """From risk sets that were built with ``every_time=True``."""
        entries = None
        if response.entry is not None:
            never = np.zeros(len(weights), bool)
            starts = RiskSets(
                response.entry,
                never,
                None,
                sets.row_strata,
                n_strata=len(sets.strata),
                every_time=True,
            )
            none = np.zeros(len(starts))
            entries = cls(starts.strata, starts.time, starts.at_risk(weights), none, none)
        n_censor = sets.exits(np.where(response.event, 0.0, weights))
        n_risk, n_event = sets.at_risk(weights), sets.events(weights)
        return cls(sets.strata, sets.time, n_risk, n_event, n_censor, entries, response.closed)

    def at_risk(self, group: Array, times: Array) -> Array:
        """The weight at risk in `group` at `times`, which broadcast."""
        leaving = self.groups.cumsum(self.n_event + self.n_censor, reverse=True)
        count = self._from(leaving, group, times, "left")
        if self.entries is not None:
            side = "right" if self.closed else "left"
            if self.time.min() > 0:  # rows on (0, stop] are at risk from the start
                times = np.where(times == 0, np.nextafter(0, 1), times)
            waiting = self.entries._from(self.entries.n_risk, group, times, side)
            count = np.where(count - waiting > 1e-12 * count, count - waiting, 0.0)
        return count

    def _from(self, values: Array, group: Array, times: Array, side: Any) -> Array:
        position = self.groups.search(self.time, group, times, side)
        return value_from(self.groups, values, group, position)


@dataclass(frozen=True)
class Steps(Storable):
    """Estimates on the rows of a `RiskTable`. `std_err` is that of `survival` itself."""

    survival: Array
    std_err: Array
    cumhaz: Array
    cumhaz_se: Array
