"""State probabilities for given covariates, from the Cox fits of the transitions.

At each event time the probabilities are multiplied by exp(dA), where dA holds each transition's
baseline increment times its relative risk. Unlike I + dA, that never leaves [0, 1]. Errors follow
by the delta method (Andersen, Borgan, Gill and Keiding 1993, VII.2.3): the increments are
uncorrelated with each other and with the coefficients b. So the variance of a probability is

    sum over increments of (dp / d log increment)^2 var(log increment)  +  (dp/db)' cov(b) (dp/db)

where a log increment moves with b by x less the risk set's mean of x.

There are two ways along the steps, because Python can afford a loop over neither many rows nor,
for a few rows, many steps:

- Whole curves (`probability`, `variance`, `gradient`) hold a matrix for every step of every row,
  and multiply them with no loop over the steps (`products.Chain`). That suits a few rows.
- The `batch_` methods loop over the steps, and move many rows at each (`sweep.Sweep`). They keep
  only the times that are asked for, and need no matrix for a step with one transition.

Both take what a step does from `one_step`, and make their gradients by `_from_margins`. For
a mean over thousands of rows, only a few hundred are swept, and `leaps` interpolates the others.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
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
from survform.models.multistate.leaps import MOST_TRANSITIONS, Leaps, following_transitions
from survform.models.multistate.one_step import by_baseline, increment, simpson_slopes
from survform.models.multistate.products import Chain, exponential, generator
from survform.models.multistate.sweep import Sweep
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, group_sums, squares, variance_root
from survform.numerics.segments import Segments
from survform.prediction.simulate import first_reaching
from survform.risksets import RiskSets

_SWEPT = 100
"""From this many rows of a stratum, a sweep repays its Python loop over the steps."""
_BATCH_WIDTH = 2000
"""A row counts as at most this many numbers when batches are sized. Each batch pays for the loop
over the steps, and so should keep some hundreds of rows."""
_LEAPING = 2000
"""From this many rows of a stratum, their mean is quicker by leaps than by a sweep of them all."""
_LEAPING_CELLS = 1 << 22
"""A batch that leaps has up to this many rows times sums, which bounds the memory that it takes."""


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
        hazard, level, noise = np.zeros((3, *shape))
        mean = np.zeros((*shape, x.shape[1]))
        last_step = sets.last + stratum  # each curve has one more step, for its start
        for h, ((origin, target), part) in enumerate(zip(pairs, parts, strict=True)):
            step = np.unique(last_step[(rows.origin == origin) & (rows.target == target)])
            each = part.increments(method)
            hazard[step, h] = each.hazard
            level[step, h] = part.level
            mean[step, h] = each.mean
            with np.errstate(all="ignore"):  # only a diverged fit overflows, and it has warned
                noise[step, h] = each.variance / each.hazard / each.hazard
        initial = rows.starting_counts(stratum, len(end), rows.starters(stratum))
        initial /= initial.sum(axis=1)[:, None]
        centre = rows.weights @ x / rows.weights.sum()
        start = time_origin(y, None)
        return cls(timeline, pairs, hazard, level, noise, mean, initial, centre, start)


@dataclass(frozen=True)
class CovariatePaths(StateForecast):
    """The `StateForecast` of each row of `x`, from its `initial` distribution at `start` (or -inf).

    `start` is one time, or one for each row. Events at that very time count.

    `beta` is (h, p), the coefficients of each transition. The curves of all rows lie end to end,
    and the first step of each only holds its starting distribution.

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
    start: Any
    fit: Any = None
    direct: bool = False

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> CovariatePaths:
        parts = {k: getattr(self, k)[rows] for k in ("x", "offset", "stratum", "initial")}
        return replace(self, **parts, start=self.start[rows] if np.ndim(self.start) else self.start)

    @property
    def origin(self) -> Any:
        return self.start if np.isfinite(self.start).all() else self.baselines.origin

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
        """The place of each step of the curves among those of the baselines."""
        return self.curves.counting_from(self._first)

    @cached_property
    def timeline(self) -> Timeline:
        time = self.baselines.timeline.time[self._step]
        time[self.curves.starts] = -np.inf
        return Timeline(self.curves, time)

    def _linear_predictors(self) -> Array:
        """(r, h): that of each row for each transition."""
        return self.x @ self.beta.T + self.offset[:, None]

    # Whole curves

    @cached_property
    def _increments(self) -> Array:
        """(steps, h): each transition's hazard increment, for the curve's covariates."""
        base, step = self.baselines, self._step
        eta = self._linear_predictors()[self.curves.ids]
        with np.errstate(divide="ignore"):
            out = increment(np.log(base.hazard[step]) + eta - base.level[step])
        out[self.curves.starts] = 0.0
        return out

    @cached_property
    def _halves(self) -> Array:
        """(steps, k, k): exp(dA / 2)."""
        return exponential(self._generators() / 2)

    def _generators(self) -> Array:
        """(steps, k, k): dA."""
        k = self.initial.shape[1]
        origin, target = self.baselines.pairs.T
        rates = np.zeros((len(self._step), k, k))
        rates[:, origin, target] = self._increments
        return generator(rates)

    @cached_property
    def _chain(self) -> Chain:
        """The steps' transition matrices. One of zeros parts each curve from the one before."""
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

    def _slopes(self) -> list[Array]:
        """For each transition, the (steps, k) derivative of each step's p by its log increment."""
        pairs = self.baselines.pairs
        before = np.roll(self.probability, 1, axis=0)
        if self.direct:  # p (I + dA) is linear in the increments
            unit = np.eye(before.shape[1])
            return [
                before[:, origin, None] * (unit[target] - unit[origin]) * size[:, None]
                for (origin, target), size in zip(pairs, self._increments.T, strict=True)
            ]
        half = np.moveaxis(self._halves, 0, -1)
        whole = np.moveaxis(self._chain.levels[0], 0, -1)
        slopes = simpson_slopes(
            pairs, self._increments.T, before.T, self.probability.T, half, whole
        )
        return [slope.T for slope in slopes]

    def _coefficient_effects(self, slopes: list[Array]) -> Iterable[Array]:
        """Turn the transitions' (steps, k) derivatives by their log increments into (steps, p, k)
        derivatives by the parameters, in blocks that together cover the parameters in order."""
        x = self.x[self.curves.ids]
        for h, slope in enumerate(slopes):
            centred = x - self.baselines.mean[self._step, h]
            yield centred[:, :, None] * slope[:, None]

    def _coefficient_variance(self, blocks: list[Array]) -> Array:
        """(n, k): g' cov g, for the gradients g by the parameters, in (n, p, k) `blocks`."""
        gradient = np.concatenate(blocks, axis=1)
        return (gradient * (self.cov @ gradient)).sum(axis=1)

    @np.errstate(all="ignore")
    def variance(self) -> Array:
        """(steps, k): that of `probability`. What arises at a step is carried to later ones."""
        slopes = self._slopes()
        noise = np.zeros_like(self._halves)
        for h, slope in by_baseline(self._sharing, slopes).items():
            scaled = self.baselines.noise[self._step, h, None] * slope
            noise += scaled[:, :, None] * slope[:, None]
        from_increments = np.einsum("tkk->tk", self._chain.covariance(noise))
        gradient = [self._chain.forward(block) for block in self._coefficient_effects(slopes)]
        return from_increments + self._coefficient_variance(gradient)

    def _slopes_of_sums(self, weights: Array) -> list[Array]:
        """For each transition, the (steps, g k) derivative by its log increments of a curve's
        sums of `probability` with the (steps, g) `weights`."""
        effect = self._chain.backward(weights)
        return [np.einsum("ti,tig->tg", slope, effect) for slope in self._slopes()]

    @np.errstate(all="ignore")
    def area_variance(self, widths: Array) -> Array:
        """(curves, k): the variance of each curve's sum of ``widths * probability``."""
        curves = self.curves
        slopes = self._slopes_of_sums(widths)
        from_increments = np.zeros(self.initial.shape)
        for h, slope in by_baseline(self._sharing, slopes).items():
            noise = self.baselines.noise[self._step, h, None]
            from_increments += curves.reduce(np.add, noise * slope**2)
        gradient = [curves.reduce(np.add, block) for block in self._coefficient_effects(slopes)]
        return from_increments + self._coefficient_variance(gradient)

    def gradient(self, weights: Array) -> Array:
        slopes = self._slopes_of_sums(weights)
        size = len(self.baselines.hazard)
        ones = np.ones(len(self._step))
        by_step = np.stack([group_sums(self._step, size, ones, slope) for slope in slopes], axis=1)
        by_row = np.stack([self.curves.reduce(np.add, slope) for slope in slopes])
        return self._from_margins(by_step, by_row)

    # Random draws

    def first_moves(self, hazard: Array, uniform: Array) -> tuple[Array, Array]:
        """(r, k) times and states of the first move, if all transitions leave the first state.

        The move comes at the first step at which the transitions' cumulative hazards add up to
        `hazard`. There `uniform` picks a transition, in proportion to its increment. A curve that
        falls short gives its end, and state 0.
        """
        base = self.baselines
        curves = base.timeline.curves
        eta = self._linear_predictors()
        centre = np.median(eta, axis=0)  # so that neither factor of a hazard overflows
        risk = np.exp(eta - centre)[:, None]
        with np.errstate(divide="ignore"):
            increments = np.exp(np.log(base.hazard) + centre - base.level)
        running = curves.cumsum(increments)

        def falls_short(step: Array) -> Array:
            return (risk * running[step]).sum(axis=2) < hazard

        step = first_reaching(curves, self.stratum, hazard.shape[1], falls_short)
        shares = np.cumsum(risk * increments[step], axis=2)
        transition = (shares < uniform[..., None] * shares[..., -1:]).sum(axis=2)
        return base.timeline.time[step], np.where(falls_short(step), 0, base.pairs[transition, 1])

    # Batches of rows from one stratum

    def row_batches(self, width: float) -> list[Array]:
        if self.direct:  # a sweep multiplies only by exp(dA)
            return []
        batches = []
        for stratum in np.flatnonzero(np.bincount(self.stratum) >= _SWEPT):
            rows = np.flatnonzero(self.stratum == stratum)
            if np.ndim(self.start):  # rows that start late then skip the early steps together
                rows = rows[np.argsort(self.start[rows])]
            batches += np.array_split(rows, len(blocks_of(len(rows), min(width, _BATCH_WIDTH))))
        return batches

    def mean_batches(self, n_sums: int) -> list[Array]:
        k = self.initial.shape[1]
        leaping = (np.bincount(self.stratum) >= _LEAPING) & self._can_leap
        most_rows = max(_LEAPING_CELLS // max(n_sums, 4 * k), 2 * _LEAPING)
        batches = []
        for stratum in np.flatnonzero(leaping):
            rows = np.flatnonzero(self.stratum == stratum)
            batches += np.array_split(rows, -(-len(rows) // most_rows))
        # A gradient keeps a few numbers for each row and step, and may fill a larger block.
        width = max(self.width / 64, 16 * n_sums) if n_sums else 8 * k
        swept = [rows for rows in self.row_batches(width) if not leaping[self.stratum[rows[0]]]]
        return batches + swept

    @property
    def _can_leap(self) -> bool:
        """Whether the model allows `Leaps`, which interpolate a sweep in a few variables."""
        following = following_transitions(self.baselines.pairs, self.initial.shape[1])
        return not self.direct and max(map(len, following.values())) <= MOST_TRANSITIONS

    def _leaps(self, share: Array, last: int) -> Leaps | None:
        """The leaps of a batch through its steps from 0 to `last`, unless it is to be swept."""
        if not self.batch_steps():
            base = self.baselines
            steps = self._earliest._step[: last + 1]
            log_hazard = np.log(base.hazard[steps]) - base.level[steps]
            return Leaps(base.pairs, self._linear_predictors(), self.initial, share, log_hazard)
        return None

    def batch_steps(self) -> int:
        return 0 if len(self) >= _LEAPING and self._can_leap else len(self._earliest._step)

    @cached_property
    def _earliest(self) -> CovariatePaths:
        """The row that starts first, along whose steps a sweep goes."""
        return self[[np.argmin(self.start)]]

    def _begin(self, errors: bool) -> Sweep:
        """A sweep of these rows at their start, which with `errors` carries derivatives too."""
        width = self._means(0).shape[1] if errors else None
        eta = self._linear_predictors()
        return Sweep(self.baselines.pairs, eta, self.initial, self._sharing, width)

    def _advance(self, sweep: Sweep, last: int) -> Iterator[tuple[int, list[int]]]:
        """Take the rows of one stratum through their steps from 0 to `last`. After each, give
        its place in the baselines, and the transitions that had events."""
        base = self.baselines
        steps = self._earliest._step[: last + 1].tolist()
        joining = self._joining(steps)
        eta = sweep.eta
        if joining:  # until its start a row has no hazard, and so stays as it is
            sweep.eta = np.full(eta.shape, -np.inf)
        with np.errstate(divide="ignore"):
            log_hazard = np.log(base.hazard) - base.level
        yield steps[0], []
        for done, step in enumerate(steps[1:]):
            if joining:
                sweep.eta[:, joining[done]] = eta[:, joining[done]]
            if moving := base.hazard[step].nonzero()[0].tolist():
                sweep.step(moving, log_hazard[step], base.noise[step], self._means(step))
            yield step, moving

    def _joining(self, steps: list[int]) -> list[Array]:
        """The rows that start just after each of `steps`; no list, if all start together."""
        if np.ndim(self.start) == 0:
            return []
        order = np.argsort(self._first)
        return np.split(order, np.searchsorted(self._first[order], steps, "right"))

    @np.errstate(all="ignore")
    def batch_probability(self, state: int, times: Array, errors: bool) -> tuple[Array, Array]:
        (wanted,), (unknown,) = self._earliest.timeline.locate(times)
        sweep = self._begin(errors)
        root = variance_root(self.cov)
        stops = set(wanted[~unknown])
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

    @np.errstate(all="ignore")
    def batch_total(self, share: Array, times: Array) -> Array:
        (wanted,), _ = self[:1].timeline.locate(times)
        if leaps := self._leaps(share, wanted.max()):
            return leaps.totals()[wanted]
        sweep = self._begin(errors=False)
        totals = [sweep.carried[:, 0] @ share for _ in self._advance(sweep, wanted.max())]
        return np.array(totals)[wanted]

    @np.errstate(all="ignore")
    def batch_gradient(self, share: Array, times: Array, weights: Array) -> tuple[Array, Array]:
        """By the adjoint method: forward for the probabilities, then back for their effects."""
        (wanted,), _ = self[:1].timeline.locate(times)
        last = wanted.max(initial=0)
        stops = set(wanted.tolist())
        step_weights = group_sums(wanted, last + 1, np.ones(len(wanted)), weights)
        r, k = self.initial.shape
        n_sums = weights.shape[1] * k  # one for each column of weights and each state
        n_steps, n_transitions = self.baselines.hazard.shape
        by_step = np.zeros((n_steps, n_transitions, n_sums))
        if leaps := self._leaps(share, last):
            by_step[self._earliest._step[: last + 1]], by_row, sums = leaps.margins(step_weights)
            return self._from_margins(by_step, by_row.mT), sums.T

        sweep = self._begin(errors=False)
        sweep.tape = []
        sums = np.zeros((weights.shape[1], k, r))
        steps = []
        for done, taken in enumerate(self._advance(sweep, last)):
            steps.append(taken)
            if done in stops:
                sums += step_weights[done, :, None, None] * sweep.carried[:, 0]

        # `effect` is the derivative of each sum by the probabilities after the present step.
        effect = np.zeros((k, n_sums, r))
        by_row = np.zeros((n_transitions, n_sums, r))
        each_sum = np.arange(n_sums)
        for done, (step, moving) in reversed(list(enumerate(steps))):
            if done in stops:  # here each sum takes in the probability of its state
                effect[each_sum % k, each_sum] += step_weights[done].repeat(k)[:, None]
            if moving:
                for h, derivative in zip(moving, sweep.backward(moving, effect), strict=True):
                    by_step[step, h] = derivative @ share
                    by_row[h] += derivative
        return self._from_margins(by_step, (by_row * share).mT), sums.reshape(n_sums, r).T

    def _means(self, step: int) -> Array:
        """(h, p): the risk sets' means of the covariates at one step of the baselines."""
        return self.baselines.mean[step]

    def _by_parameters(self, sweep: Sweep, state: int) -> Array:
        """(r, parameters): the gradient of each row's present probability of `state`."""
        return sweep.gradient(state, self.x[:, None]).reshape(len(self), -1)

    # For both ways

    @property
    def _sharing(self) -> list[int]:
        """For each transition, the one whose baseline it has: here itself."""
        return list(range(len(self.baselines.pairs)))

    @property
    def _increment_noise(self) -> Array:
        """The variance of each log increment, in the order that a gradient has them."""
        return self.baselines.noise.T.ravel()

    def _from_margins(self, by_step: Array, by_row: Array) -> Array:
        """The `gradient`, from the derivatives by each row's log increments, summed over the rows
        (steps, h, c) and over the steps (h, r, c).

        Those margins are enough, since a log increment moves with the coefficients by the row's
        x, which is the same at all steps, less the step's mean, which is the same for all rows.
        """
        on_beta = self.x.T @ by_row - np.einsum("thp,thc->hpc", self.baselines.mean, by_step)
        return np.vstack([*by_step.swapaxes(0, 1), *on_beta])

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        """Two factors L and R of the covariance L'R: robust if `fit` is set, else the model's."""
        if self.fit is not None:
            totals = self.fit._curve_sampling.totals(self.influence(self.fit, gradient))
            return totals, totals
        error = np.sqrt(self._increment_noise)[:, None]
        on_increments, on_beta = np.split(gradient, [len(error)])
        parts = np.vstack([error * on_increments, variance_root(self.cov).T @ on_beta])
        return parts, parts

    def influence(self, fit: Any, gradient: Array) -> Array:
        """Each fitted row's influence, through the baselines and through the coefficients."""
        has_events = self.baselines.hazard.T > 0
        on_increments, on_beta = np.split(gradient, [has_events.size])
        by_transition = on_increments.reshape(*has_events.shape, -1)
        at_events = [by[steps] for by, steps in zip(by_transition, has_events, strict=True)]
        return fit._baseline_influence(at_events) + fit._row_influence @ on_beta
