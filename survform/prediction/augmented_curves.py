"""Doubly robust estimates, as the survival curves and state probabilities that other tools read.

The estimate has no parameters of its own, so a *gradient* here is the subjects' influence itself.
An estimate outside [0, 1] is moved to the nearer end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.base.forecast import Forecast, LinearFunctional
from survform.curves.states import Occupancy, StateCurves, standard_errors
from survform.curves.timeline import Timeline
from survform.formula.frame import ModelFrame
from survform.numerics import Array, ratio
from survform.numerics.segments import Segments
from survform.prediction.augmented import Augmented
from survform.prediction.state_curves import PredictedStates
from survform.risksets.table import RiskTable


def _member_counts(estimator: Augmented, weights: Array) -> RiskTable:
    """The `weights` of each group's members: at risk, with an event and censored, at each step."""
    columns = []
    for group in range(len(estimator.outcomes)):
        members = weights * (estimator.treatment.group == group)
        size = estimator.n_steps(group)
        events = np.bincount(estimator.step, members * (estimator.cause > 0))[:size]
        censored = np.bincount(estimator.step, members * (estimator.cause == 0))[:size]
        at_risk = np.cumsum((events + censored)[::-1])[::-1]
        columns.append(np.array([estimator.time[:size], at_risk, events, censored]))
    pieces = Segments.from_sizes(np.array([each.shape[1] for each in columns]))
    return RiskTable(pieces, *np.hstack(columns))


@dataclass(frozen=True, kw_only=True)
class AugmentedForecast(Forecast):
    """A survival curve for each group. `risk` is 1 - S at each row of the table `counts`."""

    estimator: Augmented
    counts: RiskTable
    risk: Array

    @classmethod
    def of(cls, estimator: Augmented, frame: ModelFrame) -> AugmentedForecast:
        """The curves, with the counts of each group's members among the rows of `frame`."""
        groups = np.arange(len(estimator.outcomes))
        counts = _member_counts(estimator, frame.weights)
        if frame.sampling_weights:
            counts = replace(counts, people=_member_counts(estimator, np.ones(len(frame))))
        risk = np.concatenate([estimator.risks(group)[:, 0] for group in groups.tolist()])
        return cls(strata=groups, estimator=estimator, counts=counts, risk=risk.clip(0, 1))

    @property
    def table(self) -> RiskTable:
        return self.counts

    @property
    def bounded(self) -> bool:
        """The augmentation can make a curve rise."""
        return False

    @property
    def size(self) -> int:
        return len(self.risk) + len(self.estimator.step)

    @property
    def variance_work(self) -> float:
        return self.size

    def cumhaz(self, positions: Array) -> Array:
        risk = np.where(positions < 0, 0.0, self.risk[positions])
        with np.errstate(divide="ignore"):
            return 0.0 - np.log1p(-risk)

    def gradient(self, sums: LinearFunctional) -> Array:
        # H = -log(1 - F), so dH = dF / S.
        on_risks = ratio(sums.by_position(1.0, len(self.risk)), 1 - self.risk[:, None])
        out = np.zeros((len(self.estimator.step), on_risks.shape[1]))
        for group, weights in enumerate(np.split(on_risks, self.table.groups.starts[1:])):
            for k in np.flatnonzero(weights.any(axis=0)):
                out[:, k] += self.estimator.influence(group, weights[:, k, None])
        return out

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        totals = self.estimator.sampling.totals(gradient)
        return totals, totals

    def variance(self, positions: Array) -> Array:
        positions = np.broadcast_to(positions, (len(self), positions.shape[1]))
        steps = np.maximum(positions - self.table.groups.starts[self.strata, None], -1)
        of_risks = [
            self.estimator.variances(group, wanted, np.ones((1, 1)))[:, 0]
            for group, wanted in zip(self.strata, steps, strict=True)
        ]
        return np.asarray(ratio(np.array(of_risks), np.exp(-2 * self.cumhaz(positions))))


class AugmentedStates(PredictedStates):
    """Doubly robust probabilities of having had each competing cause, or none, in each group."""

    _source: Augmented

    def __init__(
        self,
        title: str,
        labels: list[str],
        states: list[str],
        estimator: Augmented,
        pairs: Array,
        **options: Any,
    ) -> None:
        """`pairs` is (causes, 2): the state that all begin in, and the state of each cause."""
        self._heading = title
        self._source = estimator
        indicators = np.eye(len(states))
        self._moves = indicators[pairs[:, 1]] - indicators[pairs[:, 0]]
        # Each curve has a first step for its start, when every risk is 0.
        risks = [np.pad(estimator.risks(group), ((1, 0), (0, 0))) for group in range(len(labels))]
        times = [np.append(-np.inf, estimator.time)[: len(risk)] for risk in risks]
        curves = Segments.from_sizes(np.array([len(time) for time in times]))
        probability = indicators[pairs[0, 0]] + np.vstack(risks).clip(0) @ self._moves
        # The risks can add up to more than 1 where few are left. They are then scaled down.
        probability = probability.clip(0)
        probability /= probability.sum(axis=1, keepdims=True)
        timeline = Timeline(curves, np.concatenate(times))
        values = Occupancy(timeline, probability, None, np.zeros(len(labels), bool), 0.0)
        StateCurves.__init__(self, labels, states, values, **options)

    @property
    def _in_closed_form(self) -> bool:
        return False

    def _gradient(self, group: int, steps: Array, weights: Array) -> Array:
        curves = self._values.timeline.curves
        by_step = np.zeros((curves.sizes[group], weights.shape[1]))
        by_step[steps - curves.starts[group]] = weights
        by_cause = (self._source.influence_by_cause(group, column) for column in by_step[1:].T)
        return np.hstack([influence @ self._moves for influence in by_cause])

    def _covariance(self, gradient: Array) -> tuple[Array, Array]:
        totals = self._source.sampling.totals(gradient)
        return totals, totals

    def _errors(self, step: Array) -> Array:
        curves = self._values.timeline.curves
        variance = np.empty((len(step), len(self._names)))
        owner = curves.ids[step]
        for group in np.unique(owner):
            steps = step[owner == group] - curves.starts[group] - 1
            variance[owner == group] = self._source.variances(group, steps, self._moves)
        return standard_errors(variance, self._values.probability[step])
