"""What the models in which covariates rescale time share: the baseline and the results."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from survform.errors import DataError
from survform.formula.newdata import Rows
from survform.models.semiparametric.estimating import EstimatingModel, EstimatingResults
from survform.models.semiparametric.processes import joint_variance, running_variance
from survform.models.semiparametric.smoothing import PairSmoother, rounding_error, spread
from survform.models.semiparametric.survival import (
    LinearBaseline,
    Profiles,
    SurvivalResults,
    strata_of,
)
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable


class ResidualRisk:
    """The risk sets of rescaled times, in which row i has `rate[i]` times the baseline hazard."""

    def __init__(self, clock: Array, event: Array, weights: Array, rate: Array) -> None:
        self.sets, self.event = RiskSets(clock, event, every_time=True), event
        self.rate, self.exposed = rate, weights * rate
        self.size = self.sets.at_risk(self.exposed)
        self.hazard = self.sets.events(weights) / self.size

    def mean(self, z: Array) -> Array:
        return self.sets.at_risk(self.exposed, z) / self.size[:, None]

    def scores(self, z: Array, weighting: Array) -> Array:
        """(n, p): the integral of ``weighting * (z - mean)`` against each row's martingale."""
        sets, mean, slot = self.sets, self.mean(z), self.sets.last - 1
        step = weighting * self.hazard
        expected = z * sets.accumulate(step)[:, None] - sets.accumulate(step[:, None] * mean)
        seen = (self.event * weighting[slot])[:, None] * (z - mean[slot])
        return seen - self.rate[:, None] * expected


def secant_slope(function: Callable[[Array], Array], point: Array, cov: Array) -> Array:
    """The slope of a rough function, over one standard error to each side of `point`."""
    steps = np.linalg.cholesky(cov + 1e-12 * np.diag(np.diag(cov)) + 1e-30 * np.eye(len(cov)))
    changes = np.array([function(point + step) - function(point - step) for step in steps.T]) / 2
    return np.linalg.solve(steps.T, changes).T


class RescaledTimeModel(EstimatingModel):
    """A model under which T exp(`_direction` x'b) has one hazard, but for a known factor."""

    _direction: ClassVar[int]

    def _clock(self, z: Array, offset: Array | None, working: Array) -> tuple[Array, Array]:
        """Each row's factor on time, and on the hazard of the rescaled time."""
        # Summed row by row, so that equal rows stay exactly tied wherever they stand.
        eta = (z * working).sum(axis=1) + (0.0 if offset is None else offset)
        eta = np.clip(eta, -200, 200)
        return np.exp(self._direction * eta), np.exp(-eta * (self._direction > 0))

    def _risk(self, working: Array) -> ResidualRisk:
        frame = self.frame
        pace, rate = self._clock(self._z, frame.offset, working)
        return ResidualRisk(frame.response.time * pace, frame.response.event, frame.weights, rate)

    @cached_property
    def _log_time(self) -> Array:
        offset = 0.0 if self.frame.offset is None else self.frame.offset
        return np.log(self._positive_times()) + self._direction * offset

    def _check_data(self) -> None:
        time, event = self._positive_times(), self.endog.event
        if p := self._z.shape[1]:
            self._require_events(p + 1)
            if np.ptp(time[event]) == 0:
                raise DataError(
                    f"Every event is at time {time[event][0]:g}, so {self.verb} has no time scale "
                    "to estimate. Use discretereg."
                )

    @cached_property
    def _rounding(self) -> float:
        event = self.endog.event
        return rounding_error(np.log(self.endog.time[event]), self.frame.weights[event])

    def _bandwidth(self, cov: Array) -> float:
        """Induced smoothing (Brown and Wang 2005), with one bandwidth for all pairs.

        The kernel's variance is the mean of that of (z_i - z_j)'b, plus that of rounded times.
        """
        weights = self.frame.weights
        induced = np.sum(cov * gram(self._z, weights / weights.sum()))
        return max(float(np.sqrt(induced + self._rounding**2)), 1e-6)


class RescaledTimeResults(SurvivalResults, EstimatingResults):
    """Curves from the Nelson-Aalen estimate on the rescaled times.

    Their variance counts the error in the coefficients, which moves both a row's place on the
    baseline and the baseline itself.
    """

    @property
    def _working(self) -> Array:
        return self._beta[self._free] * self.model._scaling.scale

    @cached_property
    def _baseline(self) -> LinearBaseline:
        model, risk = self.model, self.model._risk(self._working)
        sets, units, weights = risk.sets, model._units, model.frame.weights
        influence = self._influence[:, self._free] * model._scaling.scale
        jumps, rates = (
            1 / risk.size[sets.event_slots, None],
            (risk.hazard / risk.size)[:, None, None],
        )
        own, cross = running_variance(sets, units, jumps, risk.rate[:, None], rates, influence)
        cumhaz = np.cumsum(risk.hazard)
        lever = model._direction * self._log_time_hazard(risk) - (model._direction > 0) * cumhaz
        drift = -np.cumsum(risk.mean(model._z) * np.diff(lever, prepend=0.0)[:, None], axis=0)
        cov = joint_variance(own[:, 0, 0], cross[:, 0], drift, lever, units.variance(influence))
        value = np.column_stack([cumhaz, np.zeros_like(drift)])
        return LinearBaseline(RiskTable.of(sets, model.endog, weights), value, cov)

    def _log_time_hazard(self, risk: ResidualRisk) -> Array:
        """The slope of the baseline in log time, at each slot, by kernel smoothing."""
        sets, model = risk.sets, self.model
        e, events = np.log(sets.time), sets.events(model.frame.weights)
        count = model._units.counts[model.endog.event].sum()
        bandwidth = max(0.5 * spread(e, events) * count**-0.2, model._rounding, 1e-6)
        smoother = PairSmoother(e, bandwidth)
        return smoother.sums(events)[1] / smoother.sums(sets.exits(risk.exposed))[0]

    def _profiles(self, rows: Rows) -> Profiles:
        z = self.model._scaling(rows.exog)
        pace, rate = self.model._clock(z, rows.offset, self._working)
        return Profiles(np.column_stack([rate, rate[:, None] * z]), strata_of(rows), pace)

    def _coxsnell(self) -> Array:
        risk = self.model._risk(self._working)
        return risk.rate * risk.sets.accumulate(risk.hazard)
