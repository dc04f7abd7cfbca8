"""State probabilities for given covariates, from the Cox fits of the transitions.

At each event time the probabilities are multiplied by exp(dA), where dA holds each transition's
baseline increment times its relative risk. Unlike I + dA, that never leaves [0, 1]. Errors follow
by the delta method (Andersen, Borgan, Gill and Keiding 1993, VII.2.3): the increments are
uncorrelated with each other and with the coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survform import limits
from survform.base.forecast import StateForecast
from survform.curves.timeline import Timeline
from survform.formula.frame import ModelFrame
from survform.models.cox.baseline import Baseline
from survform.models.multistate.aalen_johansen import time_origin
from survform.models.multistate.histories import Histories
from survform.models.multistate.products import Chain, exponential, generator
from survform.models.multistate.sweep import CERTAIN, Sweep
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, group_sums, squares, variance_root
from survform.numerics.segments import Segments
from survform.risksets import RiskSets

_SWEPT = 100  # the rows of a stratum from which a sweep is the quicker


@dataclass(frozen=True)
class TransitionBaselines:
    """The baselines of h transitions, on one timeline with a curve for each stratum.

    `pairs` is (h, 2): the states from and to. Three arrays are (steps, h): `hazard`, the
    increment where the linear predictor is `level`, and `noise`, the variance of its log. `mean`
    is (steps, h, p), the risk sets' means of the covariates. `initial` is (strata, k), the
    starting distributions at the time `origin`. `centre` is the mean of the covariates.
    """

    timeline: Timeline
    pairs: Array
    hazard: Array
    level: Array
    noise: Array
    mean: Array
    initial: Array
    centre: Array
    origin: float

    @classmethod
    def of(
        cls, frame: ModelFrame, rows: Histories, pairs: Array, parts: list[Baseline], method: str
    ) -> TransitionBaselines:
        """The steps are the event times, and each stratum's last time."""
        y, x = frame.response, frame.exog
        stratum = frame.stratum_codes
        end = np.full(int(stratum.max()) + 1, -np.inf)
        np.maximum.at(end, stratum, y.time)
        sets = RiskSets(y.time, y.event | (y.time == end[stratum]), None, stratum)
        timeline = Timeline.of(sets)
        shape = len(timeline.time), len(pairs)
        limits.check_result_size(
            shape[0], shape[1] * x.shape[1], "The baselines", "Round the times."
        )
        (hazard, level, noise), mean = np.zeros((3, *shape)), np.zeros((*shape, x.shape[1]))
        for h, ((origin, target), part) in enumerate(zip(pairs, parts, strict=True)):
            step = np.unique(
                (sets.last + stratum)[(rows.origin == origin) & (rows.target == target)]
            )
            each = part.increments(method)
            hazard[step, h], level[step, h], mean[step, h] = each.hazard, part.level, each.mean
            with np.errstate(all="ignore"):  # only a diverged fit overflows, and it has warned
                noise[step, h] = each.variance / each.hazard / each.hazard
        initial = rows.starting_counts(stratum, len(end), rows.starters(stratum))
        initial /= initial.sum(axis=1)[:, None]
        centre, start = rows.weights @ x / rows.weights.sum(), time_origin(y, None)
        return cls(timeline, pairs, hazard, level, noise, mean, initial, centre, start)


@dataclass(frozen=True)
class CovariatePaths(StateForecast):
    """The `StateForecast` of each row of `x`, from its `initial` distribution at `start` (or -inf).

    A gradient is by the log of each transition's increments, and then by the coefficients.
    If `direct`, a step multiplies by I + dA, as the Aalen-Johansen estimate does.
    """

    baselines: TransitionBaselines
    beta: Array
    cov: Array
    x: Array
    offset: Array
    stratum: Array
    initial: Array
    start: float
    fit: Any = None
    direct: bool = False

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> CovariatePaths:
        return replace(
            self, **{k: getattr(self, k)[rows] for k in ("x", "offset", "stratum", "initial")}
        )

    @property
    def origin(self) -> float:
        return self.start if np.isfinite(self.start) else self.baselines.origin

    @property
    def width(self) -> int:
        return int(self.baselines.timeline.curves.sizes.max()) * self.initial.shape[1] ** 2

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
        return self.curves.counting_from(self._first)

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
        with np.errstate(divide="ignore"):
            log = np.log(base.hazard[step]) + eta - base.level[step]
        out = np.exp(np.minimum(log, np.log(CERTAIN)))
        out[self.curves.starts] = 0.0
        return out

    @cached_property
    def _halves(self) -> Array:
        """(steps, k, k): exp(dA / 2)."""
        return exponential(self._generators() / 2)

    def _generators(self) -> Array:
        """(steps, k, k): dA."""
        k, (origin, target) = self.initial.shape[1], self.baselines.pairs.T
        rates = np.zeros((len(self._step), k, k))
        rates[:, origin, target] = self._increments
        return generator(rates)

    @cached_property
    def _chain(self) -> Chain:
        unit = np.eye(self.initial.shape[1])
        matrices = unit + self._generators() if self.direct else self._halves @ self._halves
        matrices[self.curves.starts] = 0.0
        return Chain(matrices)

    @cached_property
    def probability(self) -> Array:
        """(steps, k)"""
        jumps = np.zeros((len(self._step), 1, self.initial.shape[1]))
        jumps[self.curves.starts, 0] = self.initial
        p = self._chain.forward(jumps)[:, 0]
        if self.direct:  # large entries of both signs may cancel, and leave no sum to divide by
            return p
        return p / p.sum(axis=1)[:, None]

    def row_batches(self, width: float) -> list[Array]:
        large = np.flatnonzero(np.bincount(self.stratum) >= _SWEPT) if not self.direct else ()
        each = [np.flatnonzero(self.stratum == stratum) for stratum in large]
        counts = [len(blocks_of(len(rows), min(width, 2000))) for rows in each]
        return [
            some for rows, n in zip(each, counts, strict=True) for some in np.array_split(rows, n)
        ]

    def _begin(self, errors: bool) -> Sweep:
        eta = self.x @ self.beta.T + self.offset[:, None]
        width = self._means(0).shape[1] if errors else None
        return Sweep(self.baselines.pairs, eta, self.initial, self._sharing, width)

    def _advance(self, sweep: Sweep, last: int) -> Iterator[tuple[int, list[int]]]:
        """Take the rows of one stratum through their steps from 0 to `last`. After each, give
        its place in the baselines, and the transitions that had events."""
        base, steps = self.baselines, self[:1]._step[: last + 1].tolist()
        with np.errstate(divide="ignore"):
            log_hazard = np.log(base.hazard) - base.level
        yield steps[0], []
        for step in steps[1:]:
            if moving := base.hazard[step].nonzero()[0].tolist():
                sweep.step(moving, log_hazard[step], base.noise[step], self._means(step))
            yield step, moving

    @np.errstate(all="ignore")
    def batch_probability(self, state: int, times: Array, errors: bool) -> tuple[Array, Array]:
        (wanted,), (unknown,) = self[:1].timeline.locate(times)
        sweep, root, stops = self._begin(errors), variance_root(self.cov), set(wanted[~unknown])
        value, variance = np.full((2, len(self), len(times)), np.nan)
        for done, _ in enumerate(self._advance(sweep, max(stops, default=0))):
            if done in stops:
                columns = (wanted == done) & ~unknown
                value[:, columns] = sweep.probability(state)[:, None]
                if errors:
                    gradient = self._by_parameters(sweep, state)
                    total = sweep.noise[state, state] + squares(gradient @ root)
                    variance[:, columns] = total[:, None]
        return value, variance

    def batch_total(self, share: Array, times: Array) -> Array:
        wanted, sweep = self[:1].timeline.locate(times)[0][0], self._begin(False)
        totals = [sweep.carried[:, 0] @ share for _ in self._advance(sweep, wanted.max())]
        return np.array(totals)[wanted]

    @np.errstate(all="ignore")
    def batch_gradient(self, share: Array, times: Array, weights: Array) -> tuple[Array, Array]:
        """By the adjoint method: forward for the probabilities, then back for their effects."""
        wanted, sweep = self[:1].timeline.locate(times)[0][0], self._begin(False)
        (r, k), last, sweep.tape = self.initial.shape, wanted.max(initial=0), []
        weights = group_sums(wanted, last + 1, np.ones(len(wanted)), weights)
        sums, steps, counted = np.zeros((weights.shape[1], k, r)), [], set(wanted.tolist())
        for done, taken in enumerate(self._advance(sweep, last)):
            steps.append(taken)
            if done in counted:
                sums += weights[done, :, None, None] * sweep.carried[:, 0]
        count, (size, h) = sums.size // r, self.baselines.hazard.shape
        effect, by_row = np.zeros((k, count, r)), np.zeros((h, count, r))
        by_step, own = np.zeros((size, h, count)), (np.arange(count) % k, np.arange(count))
        for done, (step, moving) in reversed(list(enumerate(steps))):
            if done in counted:
                effect[own] += weights[done].repeat(k)[:, None]
            for j, moved in zip(
                moving, sweep.backward(moving, effect) if moving else [], strict=True
            ):
                by_step[step, j] = moved @ share
                by_row[j] += moved
        return self._from_margins(by_step, (by_row * share).mT), sums.reshape(count, r).T

    def _from_margins(self, by_step: Array, by_row: Array) -> Array:
        """The `gradient`, from the derivatives by each row's log increments, summed over the rows
        (steps, h, c) and over the steps (h, r, c)."""
        on_beta = self.x.T @ by_row - np.einsum("thp,thc->hpc", self.baselines.mean, by_step)
        return np.vstack([*by_step.swapaxes(0, 1), *on_beta])

    @property
    def _sharing(self) -> Any:
        return range(len(self.baselines.pairs))

    def _means(self, step: int) -> Array:
        return self.baselines.mean[step]

    def _by_parameters(self, sweep: Sweep, state: int) -> Array:
        return sweep.gradient(state, self.x[:, None]).reshape(len(self), -1)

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
            slope = before[:, s, None] * (unit[to] - unit[s]) if self.direct else slope / 6
            slope *= self._increments[:, h, None]
            yield (
                slope,
                base.noise[step, h],
                self.x[self.curves.ids] - base.mean[step, h],
            )

    @np.errstate(all="ignore")
    def variance(self) -> Array:
        """(steps, k)"""
        noise, gradients = np.zeros_like(self._halves), []
        for slope, variance, centred in self._effects():
            noise += (variance[:, None] * slope)[:, :, None] * slope[:, None]
            gradients.append(self._chain.forward(centred[:, :, None] * slope[:, None]))
        gradient = np.concatenate(gradients, axis=1)
        own = np.einsum("tkk->tk", self._chain.covariance(noise))
        return own + (gradient * (self.cov @ gradient)).sum(axis=1)

    @np.errstate(all="ignore")
    def area_variance(self, widths: Array) -> Array:
        """(curves, k): the variance of each curve's sum of ``widths * probability``."""
        effect, curves = self._chain.backward(widths), self.curves
        own, gradients = np.zeros(self.initial.shape), []
        for slope, variance, centred in self._effects():
            moved = np.einsum("ti,tik->tk", slope, effect)
            own += curves.reduce(np.add, variance[:, None] * moved**2)
            gradients.append(curves.reduce(np.add, centred[:, :, None] * moved[:, None]))
        gradient = np.concatenate(gradients, axis=1)
        return own + (gradient * (self.cov @ gradient)).sum(axis=1)

    def gradient(self, weights: Array) -> Array:
        effect, size = self._chain.backward(weights), len(self.baselines.hazard)
        on_increments, on_beta = [], []
        for slope, _, centred in self._effects():
            moved = np.einsum("ti,tig->tg", slope, effect)
            on_increments.append(group_sums(self._step, size, np.ones(len(moved)), moved))
            on_beta.append(centred.T @ moved)
        return np.vstack(on_increments + on_beta)

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        if self.fit is not None:
            return (
                totals := self.fit._curve_sampling.totals(self.influence(self.fit, gradient))
            ), totals
        noise = np.sqrt(self.baselines.noise.T).reshape(-1, 1)
        parts = np.vstack(
            [noise * gradient[: len(noise)], variance_root(self.cov).T @ gradient[len(noise) :]]
        )
        return parts, parts

    def influence(self, fit: Any, gradient: Array) -> Array:
        stepping = self.baselines.hazard.T > 0
        on_logs = gradient[: stepping.size].reshape(*stepping.shape, -1)
        own = fit._baseline_influence(
            [by[steps] for by, steps in zip(on_logs, stepping, strict=True)]
        )
        return own + fit._row_influence @ gradient[stepping.size :]
