"""What the models in which covariates rescale time share: the baseline and the results."""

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

    _weight_direction: ClassVar[int]

    def _clock(self, z: Array, offset: Array | None, working: Array) -> tuple[Array, Array]:
        """Each row's factor on time, and on the hazard of the rescaled time."""
        # Summed row by row, so that equal rows stay exactly tied wherever they stand.
        eta = (z * working).sum(axis=1) + (0.0 if offset is None else offset)
        eta = np.clip(eta, -200, 200)
        return np.exp(self._weight_direction * eta), np.exp(-eta * (self._weight_direction > 0))

    def _rescaled_risk(self, working: Array) -> ResidualRisk:
        frame = self.frame
        time_scale, rate = self._clock(self._scaled_exog, frame.offset, working)
        return ResidualRisk(
            frame.response.time * time_scale, frame.response.event, frame.weights, rate
        )

    @cached_property
    def _log_time(self) -> Array:
        offset = 0.0 if self.frame.offset is None else self.frame.offset
        return np.log(self._positive_times()) + self._weight_direction * offset

    def _check_data(self) -> None:
        time, event = self._positive_times(), self.endog.event
        if p := self._scaled_exog.shape[1]:
            self._require_events(p + 1)
            if np.ptp(time[event]) == 0:
                raise DataError(
                    f"Every event is at time {time[event][0]:g}, so {self.verb} has no time scale "
                    "to estimate. Use discretereg."
                )

    @cached_property
    def _time_rounding(self) -> float:
        event = self.endog.event
        return rounding_error(np.log(self.endog.time[event]), self.frame.weights[event])

    def _bandwidth(self, cov: Array) -> float:
        """Induced smoothing (Brown and Wang 2005), with one bandwidth for all pairs.

        The kernel's variance is the mean of that of (z_i - z_j)'b, plus that of rounded times.
        """
        weights = self.frame.weights
        induced = np.sum(cov * gram(self._scaled_exog, weights / weights.sum()))
        return max(float(np.sqrt(induced + self._time_rounding**2)), 1e-6)


class RescaledTimeResults(SurvivalResults):
    """Curves from the Nelson-Aalen estimate on the rescaled times.

    Their variance counts the error in the coefficients, which moves both a row's place on the
    baseline and the baseline itself.
    """

    model: RescaledTimeModel

    @property
    def _working(self) -> Array:
        return self._beta[self._free] * self.model._scaling.scale

    @cached_property
    def _expansion(self) -> BaselineExpansion:
        model, risk = self.model, self.model._rescaled_risk(self._working)
        sets, weights, cumhaz = risk.sets, model.frame.weights, np.cumsum(risk.hazard)
        multiplier = (
            model._weight_direction * self._log_time_hazard(risk)
            - (model._weight_direction > 0) * cumhaz
        )
        slope = -np.cumsum(
            risk.mean(model._scaled_exog) * np.diff(multiplier, prepend=0.0)[:, None], axis=0
        )
        rates = (risk.hazard / risk.size)[:, None, None]
        martingale = 1 / risk.size[sets.event_slots, None], risk.rate[:, None], rates
        on_beta = self._row_influence[:, self._free] * model._scaling.scale
        table, value = (
            RiskTable.of(sets, model.endog, weights),
            np.column_stack([cumhaz, 0 * slope]),
        )
        return BaselineExpansion(
            table, value, sets, slice(None), weights, *martingale, on_beta, slope, multiplier
        )

    def _log_time_hazard(self, risk: ResidualRisk) -> Array:
        """The slope of the baseline in log time, at each slot, by kernel smoothing."""
        sets, model = risk.sets, self.model
        e, events = np.log(sets.time), sets.events(model.frame.weights)
        count = model._counts[model.endog.event].sum()
        bandwidth = max(0.5 * spread(e, events) * count**-0.2, model._time_rounding, 1e-6)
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
