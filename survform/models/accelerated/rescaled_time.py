"""What the models in which covariates rescale time share: the baseline and the results.

With eta = x'b, the rescaled time of the accelerated failure time model is T exp(-eta), and has the
baseline hazard. That of the accelerated hazards model is T exp(eta), and has exp(-eta) times the
baseline hazard. So in both, H(t | x) = rate H0(time_scale t), and at a given b the Nelson-Aalen
estimate on the rescaled times gives H0.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from survform.base.forecast import Forecast
from survform.errors import DataError
from survform.formula.newdata import Profiles
from survform.models.accelerated.smoothing import PairSmoother, rounding_error, spread
from survform.models.estimating.equations import EstimatingModel
from survform.models.estimating.processes import BaselineExpansion
from survform.models.estimating.survival import SurvivalResults
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable

LARGEST_PREDICTOR = 200
"""A trial step may go far. Within this bound, exp(eta) and its square neither overflow nor vanish.
"""
_LEAST_BANDWIDTH = 1e-6
"""In log time. It keeps the kernel defined when a model fits exactly."""


class ResidualRisk:
    """The risk sets of rescaled times, in which row i has `rate[i]` times the baseline hazard."""

    def __init__(self, clock: Array, event: Array, weights: Array, rate: Array) -> None:
        self.sets = RiskSets(clock, event, every_time=True)
        self.event = event
        self.rate = rate
        self.exposed = weights * rate
        self.size = self.sets.at_risk(self.exposed)
        self.hazard = self.sets.events(weights) / self.size

    def mean(self, z: Array) -> Array:
        """The mean of `z` in each risk set, weighted by the rates."""
        return self.sets.at_risk(self.exposed, z) / self.size[:, None]

    def scores(self, z: Array, weighting: Array) -> Array:
        """(n, p): the integral of ``weighting * (z - mean)`` against each row's martingale."""
        sets = self.sets
        mean = self.mean(z)
        slot = sets.last - 1
        step = weighting * self.hazard
        expected = z * sets.accumulate(step)[:, None] - sets.accumulate(step[:, None] * mean)
        seen = (self.event * weighting[slot])[:, None] * (z - mean[slot])
        return seen - self.rate[:, None] * expected


def secant_slope(function: Callable[[Array], Array], point: Array, cov: Array) -> Array:
    """The slope of a rough function, over one standard error to each side of `point`."""
    # The two ridges let a variance that is singular, or zero, be factored.
    steps = np.linalg.cholesky(cov + 1e-12 * np.diag(np.diag(cov)) + 1e-30 * np.eye(len(cov)))
    changes = np.array([function(point + step) - function(point - step) for step in steps.T]) / 2
    return np.linalg.solve(steps.T, changes).T


class RescaledTimeModel(EstimatingModel):
    """A model in which T exp(`_weight_direction` x'b) has one hazard, but for a known factor."""

    _weight_direction: ClassVar[int]

    def _clock(self, z: Array, offset: Array | None, working: Array) -> tuple[Array, Array]:
        """Each row's factor on time, and on the hazard of the rescaled time."""
        # Summed row by row, so that equal rows stay exactly tied wherever they stand.
        eta = (z * working).sum(axis=1) + (0.0 if offset is None else offset)
        eta = np.clip(eta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR)
        rate = np.exp(-eta) if self._weight_direction > 0 else np.ones_like(eta)
        return np.exp(self._weight_direction * eta), rate

    def _rescaled_risk(self, working: Array) -> ResidualRisk:
        """The risk sets of the times as rescaled by the `working` coefficients."""
        frame = self.frame
        time_scale, rate = self._clock(self._scaled_exog, frame.offset, working)
        return ResidualRisk(
            frame.response.time * time_scale, frame.response.event, frame.weights, rate
        )

    @cached_property
    def _log_time(self) -> Array:
        """The log times, rescaled by the offset alone."""
        offset = 0.0 if self.frame.offset is None else self.frame.offset
        return np.log(self._positive_times()) + self._weight_direction * offset

    def _check_data(self) -> None:
        """Refuse times of zero, too few events, and events that are all at one time."""
        time = self._positive_times()
        event = self.endog.event
        p = self._scaled_exog.shape[1]
        if p:
            self._require_events(p + 1)
            if np.ptp(time[event]) == 0:
                raise DataError(
                    f"Every event is at time {time[event][0]:g}, so {self.verb} has no time scale "
                    "to estimate. Use discretereg."
                )

    @cached_property
    def _time_rounding(self) -> float:
        """The standard deviation that rounding has added to the log event times."""
        event = self.endog.event
        return rounding_error(np.log(self.endog.time[event]), self.frame.weights[event])

    def _bandwidth(self, cov: Array) -> float:
        """Induced smoothing (Brown and Wang 2005), with one bandwidth for all pairs.

        The kernel's variance is the mean of that of (z_i - z_j)'b, plus that of rounded times.
        """
        weights = self.frame.weights
        induced = np.sum(cov * gram(self._scaled_exog, weights / weights.sum()))
        return max(float(np.sqrt(induced + self._time_rounding**2)), _LEAST_BANDWIDTH)


class RescaledTimeResults(SurvivalResults):
    """Curves from the Nelson-Aalen estimate on the rescaled times.

    Their variance counts the error in the coefficients, which moves both a row's place on the
    baseline and the baseline itself.
    """

    model: RescaledTimeModel

    @property
    def _working(self) -> Array:
        """The coefficients of the scaled covariates."""
        return self._beta[self._free] * self.model._scaling.scale

    @cached_property
    def _expansion(self) -> BaselineExpansion:
        model = self.model
        risk = model._rescaled_risk(self._working)
        sets = risk.sets
        weights = model.frame.weights
        cumhaz = np.cumsum(risk.hazard)
        # The derivative of rate H0(time_scale t) in eta, divided by the rate.
        multiplier = model._weight_direction * self._log_time_hazard(risk)
        if model._weight_direction > 0:
            multiplier = multiplier - cumhaz
        # The estimate of H0 moves against that, at the mean covariates of each risk set.
        slope = -np.cumsum(
            risk.mean(model._scaled_exog) * np.diff(multiplier, prepend=0.0)[:, None], axis=0
        )
        rates = (risk.hazard / risk.size)[:, None, None]
        martingale = 1 / risk.size[sets.event_slots, None], risk.rate[:, None], rates
        on_beta = self._row_influence[:, self._free] * model._scaling.scale
        table = RiskTable.of(sets, model.endog, weights)
        value = np.column_stack([cumhaz, np.zeros_like(slope)])
        return BaselineExpansion(
            table, value, sets, slice(None), weights, *martingale, on_beta, slope, multiplier
        )

    def _log_time_hazard(self, risk: ResidualRisk) -> Array:
        """The slope of the baseline in log time, at each slot, by kernel smoothing."""
        sets, model = risk.sets, self.model
        e = np.log(sets.time)
        events = sets.events(model.frame.weights)
        count = model._counts[model.endog.event].sum()
        # The usual n^(-1/5) rule, halved because this kernel is wider than a normal one.
        rule = 0.5 * spread(e, events) * count**-0.2
        bandwidth = max(rule, model._time_rounding, _LEAST_BANDWIDTH)
        smoother = PairSmoother(e, bandwidth)
        return smoother.sums(events)[1] / smoother.sums(sets.exits(risk.exposed))[0]

    def _forecast(self, rows: Profiles, errors: bool = True) -> Forecast:
        z = self.model._scaling(rows.exog)
        time_scale, rate = self.model._clock(z, rows.offset, self._working)
        return self._linear_forecast(
            rows, np.column_stack([rate, rate[:, None] * z]), time_scale=time_scale
        )

    def _coxsnell(self) -> Array:
        risk = self.model._rescaled_risk(self._working)
        return risk.rate * risk.sets.accumulate(risk.hazard)
