"""Inverse-probability-of-censoring weights for a time restricted to `tau`.

min(T, tau) is known for a row that fails, or is followed to tau. Such a *complete* row is weighted
by 1 / G(t-), where G is the Kaplan-Meier curve of the censoring times, and so stands for those like
it that were censored. Pseudo-values are the alternative, which gives every row a value.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from survform.data.arguments import read_time
from survform.errors import DataError, OptionError, listing
from survform.formula.frame import ModelFrame
from survform.numerics import Array, ratio
from survform.risksets import RiskSets
from survform.risksets.censoring import CensoringCurve


def read_tau(tau: Any) -> float:
    """The time to which a mean is restricted, which must be positive."""
    value = read_time(tau, "tau")
    if value <= 0:
        raise OptionError(f"tau={value:g} must be positive.")
    return value


class Restricted:
    """min(T, tau), which is known for the `complete` rows, within each group of ``cengroup=``."""

    def __init__(self, frame: ModelFrame, tau: float) -> None:
        self.frame = frame
        self.tau = tau
        self.groups = frame.groups.get("cengroup")
        self.codes = np.zeros(len(frame), np.intp) if self.groups is None else self.groups.codes
        response = frame.response
        self.time = np.minimum(response.time, tau)
        self.complete = response.event | (response.time >= tau)
        self.first_row = np.ones(len(frame), bool)  # of its subject
        self.sets = RiskSets(self.time, self.complete, strata=self.codes, every_time=True)
        self.n_risk = self.sets.at_risk(frame.weights)

    def check_follow_up(self) -> None:
        """Refuse a `tau` that lies past a censored end of follow-up."""
        last = self.sets.strata.stops - 1
        short = self.sets.exits(1.0 * ~self.complete)[last] > 0
        if short.any():
            where = ""
            if self.groups is not None:
                where = f" in cengroup {listing(np.array(self.groups.labels)[short])}"
            end = self.sets.time[last][short].min()
            raise DataError(
                f"tau={self.tau:g} is past the end of follow-up{where}, which is censored at "
                f"{end:.12g}, so the restricted mean cannot be estimated. Use a tau up to that."
            )

    @cached_property
    def _censoring(self) -> CensoringCurve:
        return CensoringCurve(self.time, self.complete, self.frame.weights, self.codes)

    def weights(self) -> Array:
        """(n,): 1 / P(uncensored just before its time) for a complete row, and 0 for the others."""
        return ratio(1.0 * self.complete, self._censoring.before(self.time, self.codes))

    def corrected(self, scores: Array) -> Array:
        """Add to (n, p) inverse-weighted scores each row's influence through the weights."""
        return scores + self._censoring.weight_influence(scores * self.frame.weights[:, None])

    def pseudo_values(self) -> Array:
        """(n,): the Kaplan-Meier restricted mean plus n times each row's derivative of it.

        With h the hazard, Y the weight at risk and A the area under the curve after each time, the
        derivative in row i's weight is the sum over times of -A (dN_i - Y_i h) / (Y (1 - h)).
        """
        mean, derivative = self._mean_and_derivative()
        return mean + self.n_risk[self.sets.strata.starts[self.codes]] * derivative

    @cached_property
    def _hazard(self) -> Array:
        """The share of those at risk in each slot whose restricted time ends there."""
        return np.minimum(self.sets.events(self.frame.weights) / self.n_risk, 1.0)

    def _mean_and_derivative(self) -> tuple[Array, Array]:
        """(n,) each: the restricted mean of the row's group, and its derivative by the weight."""
        sets = self.sets
        strata = sets.strata
        hazard = self._hazard
        before = strata.lag(strata.product_limit(hazard), 1.0)
        area = before * (sets.time - strata.lag(sets.time, 0.0))
        from_here = strata.cumsum(area, reverse=True)
        multiplier = ratio(from_here - area, self.n_risk * (1 - hazard))
        derivative = (
            sets.accumulate(multiplier * hazard) - self.complete * multiplier[sets.last - 1]
        )
        return from_here[strata.starts[self.codes]], derivative
