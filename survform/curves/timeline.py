"""The steps of several curves of state probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets import RiskSets


@dataclass(frozen=True)
class Timeline:
    """The steps of several curves. Each curve's first step is its start, at time -inf."""

    curves: Segments
    time: Array

    @classmethod
    def of(cls, sets: RiskSets) -> Timeline:
        """A step for each time of the risk sets. Slot j, in stratum s, becomes step j + s + 1."""
        curves = Segments.from_sizes(sets.strata.sizes + 1)
        return cls(curves, np.insert(sets.time, sets.strata.starts, -np.inf))

    @property
    def ends(self) -> Array:
        """The time of each curve's last step."""
        return self.time[self.curves.stops - 1]

    def locate(self, times: Array) -> tuple[Array, Array]:
        """(curves, times) each: the step in force, and whether the curve has ended before."""
        curve = np.arange(len(self.curves))[:, None]
        return self.curves.search(self.time, curve, times) - 1, times > self.ends[:, None]

    def widths(self, origin: float | Array, tau: float) -> Array:
        """How much of [origin, tau] each step lasts. The curves may each have an origin."""
        origin = np.broadcast_to(origin, len(self.curves))[self.curves.ids]
        until = np.roll(self.time, -1)
        until[self.curves.stops - 1] = np.inf
        return np.clip(until, origin, tau) - np.clip(self.time, origin, tau)
