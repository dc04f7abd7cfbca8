"""State probabilities for given covariates, from the Cox fits of the transitions.

At each event time the probabilities are multiplied by exp(dA), where dA holds each transition's
Breslow increment times its relative risk. Unlike I + dA, that never leaves [0, 1]. Errors follow
by the delta method (Andersen, Borgan, Gill and Keiding 1993, VII.2.3): the increments are
uncorrelated with each other and with the coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform import limits
from survform.formula.frame import ModelFrame
from survform.multistate.aalen_johansen import time_origin
from survform.multistate.histories import Histories
from survform.multistate.jackknife import Timeline
from survform.multistate.products import Chain, exponential, generator
from survform.numerics import Array
from survform.numerics.inference import ratio
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.storage import Storable


@dataclass(frozen=True)
class TransitionBaselines(Storable):
    """The baselines of h transitions, on one timeline with a curve for each stratum.

    `pairs` is (h, 2): the states from and to. `events` and `log_total` (the log of the summed
    risk) are (steps, h), and `mean` is (steps, h, p), the risk sets' means of the covariates.
    `initial` is (strata, k), the starting distributions, at the time `origin`. `centre` is the
    mean of the covariates.
    """

    timeline: Timeline
    pairs: Array
    events: Array
    log_total: Array
    mean: Array
    initial: Array
    centre: Array
    origin: float

    @classmethod
    def of(
        cls, frame: ModelFrame, rows: Histories, pairs: Array, beta: Array
    ) -> TransitionBaselines:
        """From (h, p) coefficients. The steps are the event times, and each stratum's last time."""
        y, x = frame.response, frame.exog
        stratum = np.zeros(len(x), np.intp) if frame.strata is None else frame.strata.codes
        end = np.full(int(stratum.max()) + 1, -np.inf)
        np.maximum.at(end, stratum, y.time)
        sets = RiskSets(
            y.time, y.event | (y.time == end[stratum]), y.entry, stratum, closed=y.closed
        )
        limits.check_result_size(len(sets), beta.size, "The baselines", "Round the times.")
        events, log_total = np.zeros((2, len(sets), len(pairs)))
        mean = np.zeros((len(sets), *beta.shape))
        for h, (origin, target) in enumerate(pairs):
            here = rows.origin == origin
            eta = x @ beta[h] + (0.0 if frame.offset is None else frame.offset)
            shift = (eta[here].min() + eta[here].max()) / 2
            risk = rows.weights * np.exp(np.where(here, np.clip(eta - shift, -600, 600), -np.inf))
            events[:, h] = sets.events(rows.weights * (here & (rows.target == target)))
            total = np.where(events[:, h] > 0, sets.at_risk(risk), 1.0)
            log_total[:, h] = np.log(total) + shift
            mean[:, h] = sets.at_risk(risk, x) / total[:, None] * (events[:, h, None] > 0)
        initial = rows.starting_counts(stratum, len(end), rows.starters(stratum))
        events, log_total, mean = (
            np.insert(v, sets.strata.starts, 0.0, axis=0) for v in (events, log_total, mean)
        )
        initial, centre = (
            initial / initial.sum(axis=1)[:, None],
            rows.weights @ x / rows.weights.sum(),
        )
        return cls(
            Timeline.of(sets), pairs, events, log_total, mean, initial, centre, time_origin(y, None)
        )


@dataclass(frozen=True)
class CovariatePaths(Storable):
    """A curve for each row of `x`, from its `initial` distribution at `start` (or -inf)."""

    baselines: TransitionBaselines
    beta: Array
    cov: Array
    x: Array
    offset: Array
    stratum: Array
    initial: Array
    start: float

    @cached_property
    def _first(self) -> Array:
        """Each curve's step before its first, among those of the baselines."""
        timeline = self.baselines.timeline
        position = timeline.curves.search(timeline.time, self.stratum, np.array(self.start), "left")
        return np.maximum(position - 1, timeline.curves.starts[self.stratum])

    @cached_property
    def curves(self) -> Segments:
        return Segments.from_sizes(self.baselines.timeline.curves.stops[self.stratum] - self._first)

    @cached_property
    def _step(self) -> Array:
        curves = self.curves
        return np.arange(curves.bounds[-1]) + (self._first - curves.starts)[curves.ids]

    @cached_property
    def timeline(self) -> Timeline:
        time = self.baselines.timeline.time[self._step]
        time[self.curves.starts] = -np.inf
        return Timeline(self.curves, time)

    @cached_property
    def _increments(self) -> Array:
        """(steps, h)"""
        base, step = self.baselines, self._step
        eta = (self.x @ self.beta.T + self.offset[:, None])[self.curves.ids]
        out = base.events[step] * np.exp(np.minimum(eta - base.log_total[step], 50.0))
        out[self.curves.starts] = 0.0
        return out

    @cached_property
    def _halves(self) -> Array:
        """(steps, k, k): exp(dA / 2)."""
        k, (origin, target) = self.initial.shape[1], self.baselines.pairs.T
        rates = np.zeros((len(self._step), k, k))
        rates[:, origin, target] = self._increments / 2
        return exponential(generator(rates))

    @cached_property
    def _chain(self) -> Chain:
        matrices = self._halves @ self._halves
        matrices[self.curves.starts] = 0.0
        return Chain(matrices)

    @cached_property
    def probability(self) -> Array:
        """(steps, k)"""
        jumps = np.zeros((len(self._step), 1, self.initial.shape[1]))
        jumps[self.curves.starts, 0] = self.initial
        p = self._chain.forward(jumps)[:, 0]
        return p / p.sum(axis=1)[:, None]

    def _effects(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each transition: what moves each step's p, and by how much.

        That is the (steps, k) derivative of p by the log increment, the variance of that log, and
        its (steps, p) derivative by the coefficients. The first is an integral along the step.
        """
        base, step, p, half = self.baselines, self._step, self.probability, self._halves
        before, whole, unit = np.roll(p, 1, axis=0), self._chain.levels[0], np.eye(p.shape[1])
        middle = np.einsum("ti,tik->tk", before, half)
        for h, (s, to) in enumerate(base.pairs):
            # Simpson's rule, which is exact where the state has one way out and none in.
            slope = before[:, s, None] * (whole[:, to] - whole[:, s])
            slope += 4 * middle[:, s, None] * (half[:, to] - half[:, s])
            slope += p[:, s, None] * (unit[to] - unit[s])
            slope *= self._increments[:, h, None] / 6
            yield (
                slope,
                ratio(1.0, base.events[step, h]),
                self.x[self.curves.ids] - base.mean[step, h],
            )

    def variance(self) -> Array:
        """(steps, k)"""
        noise, gradients = np.zeros_like(self._halves), []
        for slope, variance, lever in self._effects():
            noise += (variance[:, None] * slope)[:, :, None] * slope[:, None]
            gradients.append(self._chain.forward(lever[:, :, None] * slope[:, None]))
        gradient = np.concatenate(gradients, axis=1)
        own = np.einsum("tkk->tk", self._chain.covariance(noise))
        return own + (gradient * (self.cov @ gradient)).sum(axis=1)

    def area_variance(self, widths: Array) -> Array:
        """(curves, k): the variance of each curve's sum of ``widths * probability``."""
        effect, curves = self._chain.backward(widths), self.curves
        own, gradients = np.zeros(self.initial.shape), []
        for slope, variance, lever in self._effects():
            moved = np.einsum("ti,tik->tk", slope, effect)
            own += curves.reduce(np.add, variance[:, None] * moved**2)
            gradients.append(curves.reduce(np.add, lever[:, :, None] * moved[:, None]))
        gradient = np.concatenate(gradients, axis=1)
        return own + (gradient * (self.cov @ gradient)).sum(axis=1)
