"""The Aalen-Johansen estimate for competing risks, under weights that change with time.

All rows are in one state, whose probability is S. With n the weight at risk and h the hazard of
leaving, let dM_k be a row's weighted moves to state k less their expected number, and dM the sum of
those. Then the influence on -log S(t) is the running sum

    Z(t) = sum over s <= t of dM(s) / (n (1 - h)),

that on S(t) is -S(t) Z(t), and that on another state's p_k(t) is V_k(t) - p_k(t) Z(t), with

    V_k(t) = sum over s <= t of S(s-) dM_k(s) / n + p_k(s) dZ(s).

So the variance follows from the covariance of these running sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survform.errors import OptionError
from survform.formula.weight_paths import WeightPaths
from survform.inference.sampling.running import running_covariance
from survform.models.multistate.histories import Histories
from survform.models.multistate.jackknife import ProductIntegral
from survform.numerics import Array, ratio
from survform.risksets import RiskSets
from survform.risksets.varying import VaryingSets


@dataclass(frozen=True, kw_only=True)
class VaryingProductIntegral(ProductIntegral):
    """The estimate from rows with `paths`. The weights of its `histories` are the final ones."""

    paths: WeightPaths

    @cached_property
    def _sets(self) -> VaryingSets:
        y = self.histories.response
        ordinary = RiskSets(y.time, y.event, y.entry, self.group, closed=y.closed, every_time=True)
        return VaryingSets(ordinary, self.paths)

    @cached_property
    def _slot_steps(self) -> Array:
        """The step of each slot."""
        return np.arange(len(self._sets)) + self._sets.strata.ids + 1

    @cached_property
    def n_risk(self) -> Array:
        """Where all at risk leave it is exactly their weight, so that the state is left empty."""
        rows = self.histories
        sets = self._sets
        ones = np.ones(len(self.group))
        all_leave = sets.ordinary.at_risk(ones) == sets.events(ones)
        at_risk = np.where(all_leave, sets.events(rows.weights), sets.at_risk(rows.weights))
        table = np.zeros((len(self.timeline.time), len(rows.states)))
        table[self._slot_steps, rows.origin[0]] = at_risk
        return table

    def while_at_risk(self, increments: Array, by_state: bool = False) -> Array:
        if by_state:
            increments = increments[:, self.histories.origin[0]]
        return self._sets.accumulate(increments[self._slot_steps])

    def covariance(self) -> Array:
        rows = self.histories
        home = rows.origin[0]
        steps = self._slot_steps
        identity = np.eye(len(rows.states))
        p = self.probability[steps]
        hazard = self.hazard[steps, home]  # minus h is in the column of the `home` state
        share = self._share[steps, home, None]

        # Z takes the place of the home state among the V. `per_move` is what dM adds to each.
        on_z = ratio(1.0, self.n_risk[steps, home] * (1 + hazard[:, home]))
        per_move = on_z[:, None] * np.where(identity[home], 1.0, p)
        away = 1 - identity[home]
        drift = share * hazard * away - per_move * hazard[:, [home]]
        slot = self._sets.last - 1
        moves = (rows.target >= 0) & (rows.target != home)
        jump = moves[:, None] * (share[slot] * identity[rows.target] + per_move[slot])
        sums = running_covariance(self._sets, self._sampling, rows.weights, jump, drift)

        reading = np.diag(away) - p[:, :, None] * identity[home]
        covariance = np.zeros_like(self.hazard)
        covariance[steps] = reading @ sums @ reading.mT
        return covariance


def product_integral(
    rows: Histories, group: Array, starters: Array, p0: Array | None, paths: WeightPaths | None
) -> ProductIntegral:
    """The estimate from `rows`, whose weights are multiplied by any `paths`."""
    if paths is None:
        return ProductIntegral(rows, group, starters, p0)
    if np.ptp(rows.origin):
        raise OptionError(
            "With sf.Censoring there is a variance for competing risks, but not for moves out of "
            "several states. Keep each subject's rows up to the first event."
        )
    final = replace(rows, weights=rows.weights * paths.at(rows.response.time))
    return VaryingProductIntegral(final, group, starters, p0, paths=paths)
