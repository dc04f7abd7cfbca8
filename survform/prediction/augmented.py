"""The doubly robust estimate of each cause's risk, had everyone been in one group.

It is the augmented inverse probability weighted estimate (Robins and Rotnitzky 1992; Ozenne,
Scheike, Staerk and Gerds 2020). For subject i, and at the times t_1 < t_2 < ...,

    w      is 1 / propensity for a member of the group, and 0 for anyone else;
    G      is the chance of being uncensored, by the model of censoring;
    R_k    is 1 / G(t_k) while the subject is followed, 1 / G(T-) after an event at T, and 0 after
           censoring. R_0 = 1, and the fall c_k = R_(k-1) - R_k has mean zero if G is right;
    S_k    is survival from all causes, by the model of the outcome with the group set;
    f_jk   is that model's chance of cause j at t_k: its share of the hazard, times S_(k-1) - S_k.

The risk of cause j by t is the mean over the subjects of

    w N_j(t) / G(T-)  +  sum over t_k <= t of f_jk E_k,
    E_k = 1 - w + w (sum over l < k of c_l / S_l),

where N_j(t) marks an observed event. The first term is the inverse weighted estimate, and the
second is its *augmentation*, which has mean zero if the propensity and G are right. If instead the
model of the outcome is right, the errors of the two terms cancel.

The augmentation would take subjects times distinct times. But its model need not be exact, so where
the times are many it is worked out at some of them, the *knots*, and each rise is spread over the
times before it. The first term is exact at every time. Subjects are taken in blocks.

A subject's influence is its own term less the mean, plus its influence on each of the three models
times the derivative of the mean by that model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survform.base.contract import Regression
from survform.base.forecast import Forecast, LinearFunctional
from survform.inference.sampling.variance import Sampling
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of, squares
from survform.numerics.steps import knots_among
from survform.progress import progress_if_slow

_EXACT_CELLS = 1 << 20
"""The estimate has a knot at every time, if subjects times distinct times is no more than this."""
_FEWEST_KNOTS = 252
"""Otherwise it has at least so many. A knot then moves a censoring by under 0.7% of the sample."""
_INFLUENCE_KNOTS = 48
"""The knots of an influence, which is needed again for each estimate, and to fewer digits."""
_ERROR_WORK = 300_000
"""Standard errors are computed at this many times over the number of subjects, and interpolated."""
_ERROR_TIMES = (30, 100)
"""The fewest and the most such times."""
_MAX_CUMHAZ = 200.0
"""Past this, survival is as good as 0. The cap keeps its inverse finite."""
_WORK_ARRAYS = 8
"""Blocks are this many times smaller than usual, so that their work arrays stay in the cache."""


@dataclass(frozen=True)
class Treatment:
    """Each subject's `group` (-1 if it has no curve), and the inverse of its propensity, `weight`.

    `slope` is (n, q), the derivative of the log weight by the propensity's parameters, and
    `on_parameters` is (n, q), each subject's influence on them.
    """

    group: Array
    weight: Array
    slope: Array
    on_parameters: Array


@dataclass(frozen=True)
class _Terms:
    """A block of subjects at the knots, in the notation of the module. Arrays are (r, knots).

    `logs` is minus each cause's cumulative hazard. `inverse` is R, and `followed` marks
    where it is 1 / G(t_k). Those two and `multiplier` (E) are None outside the group, where E = 1.
    """

    logs: list[Array]
    survival: Array
    inverse: Array | None = None
    followed: Array | None = None
    multiplier: Array | None = None

    @cached_property
    def fall(self) -> Array:
        """S_(k-1) - S_k."""
        return _falls(self.survival)

    @cached_property
    def hazards(self) -> list[Array]:
        """The rise in each cause's cumulative hazard."""
        return [_falls(log, 0.0) for log in self.logs]

    @cached_property
    def total_hazard(self) -> Array:
        return np.asarray(sum(self.hazards))

    def by_shares(self, values: Array) -> Array:
        """The mean of (knots, causes) `values` over the causes, weighted by their hazards."""
        if len(self.logs) == 1:
            return values.T
        weighted = sum(hazard * value for hazard, value in zip(self.hazards, values.T, strict=True))
        return np.asarray(ratio(weighted, self.total_hazard))


@dataclass(frozen=True, kw_only=True)
class Augmented:
    """The estimator, for n subjects and the distinct observed times `time`, which are its *steps*.

    Attributes
    ----------
    step, cause, share : (n,) where each subject's follow-up ends; its cause, counting from 1, or 0
        if censored; and its part of the mean
    fits, outcomes : each cause's model, and for each group their forecasts of everyone
    censoring_fit, censoring : the model of censoring, on the `clock`, and its forecast of everyone.
        They are None if nobody is censored before the last time
    """

    time: Array
    step: Array
    cause: Array
    share: Array
    treatment: Treatment
    fits: list[Regression]
    outcomes: list[list[Forecast]]
    censoring_fit: Regression | None
    censoring: Forecast | None
    sampling: Sampling

    @staticmethod
    def clock(step: Array, censored: Any) -> Array:
        """Times in the order of the steps, on which an event comes before a tied censoring."""
        return np.asarray(2.0 * step + 1 + censored)

    def n_steps(self, group: int) -> int:
        """The length of a group's curve, which ends with the follow-up of its members."""
        return int(self.step[self.treatment.group == group].max()) + 1

    @cached_property
    def _mass(self) -> Array:
        """The share of the subjects whose follow-up ends at each step."""
        return np.bincount(self.step, self.share)

    @cached_property
    def _before_event(self) -> Array:
        """(n, 1): the position, in the forecast of censoring, just before each subject's end."""
        assert self.censoring is not None
        return self.censoring.locate(self.clock(self.step, False)[:, None])

    @cached_property
    def _event_weight(self) -> Array:
        """1 / G(T-) for a subject who has an event, and 0 for one who is censored."""
        if self.censoring is None:
            return np.where(self.cause > 0, 1.0, 0.0)
        log_chance = self.censoring.log_survival(self._before_event)[:, 0]
        return np.exp(np.where(self.cause > 0, -log_chance, -np.inf))

    def censoring_weights(self, time: Array | float, rows: Array) -> Array:
        """1 / G(t-) for some subjects, at one `time` or at a time for each."""
        if self.censoring is None:
            return np.ones(len(rows))
        forecast = self.censoring[rows]
        before = self.clock(np.searchsorted(self.time, time), False)
        positions = forecast.locate(np.reshape(before, (-1, 1)))
        return np.asarray(np.exp(-forecast.log_survival(positions)[:, 0]))

    def _knots(self, size: int, most: int) -> tuple[Array, Array, Array]:
        """About `most` knots among the first `size` steps; each step's next knot, by its number;
        and the step's part of the rise to that knot."""
        mass = self._mass[:size]
        knots = np.arange(size)
        if size > most:
            running = np.cumsum(mass)
            # Knots are closest at the two ends, where there are few events or few at risk.
            levels = running[-1] * np.sin(np.linspace(0, np.pi / 2, most)[:-1]) ** 2
            # A heavily tied time is a jump, which must not be spread over the times before it.
            tied = np.flatnonzero(mass[1:] > 2 * running[-1] / most)
            knots = np.unique(np.r_[np.searchsorted(running, levels), tied, tied + 1, size - 1])
        next_knot = np.searchsorted(knots, np.arange(size))
        return knots, next_knot, mass / np.bincount(next_knot, mass)[next_knot]

    def _blocks(self, group: int, knots: Array) -> Iterator[tuple[Array, _Terms]]:
        """The `_Terms` of a few subjects at a time: the members of the group, then the others."""
        width = _WORK_ARRAYS * len(knots) + max(each.width for each in self.outcomes[group])
        for members in (True, False):
            subjects = np.flatnonzero((self.treatment.group == group) == members)
            for block in blocks_of(len(subjects), width):
                if len(subjects):
                    yield subjects[block], self._terms(group, subjects[block], knots, members)

    def _terms(self, group: int, rows: Array, knots: Array, members: bool) -> _Terms:
        parts = [forecast[rows] for forecast in self.outcomes[group]]
        logs = [part.log_survival(_positions(part, self.time[knots])) for part in parts]
        logs = [np.fmax(log, -_MAX_CUMHAZ) for log in logs]
        survival = np.exp(sum(logs[1:], logs[0]))
        if not members:
            return _Terms(logs, survival)
        followed = self.step[rows, None] > knots
        inverse = np.where(followed, 1.0, self._event_weight[rows, None])
        if self.censoring is not None:
            part = self.censoring[rows]
            log_chance = part.log_survival(_positions(part, self.clock(knots, True)))
            np.exp(-log_chance, out=inverse, where=followed)
        weight = self.treatment.weight[rows, None]
        multiplier = np.zeros(inverse.shape)
        np.cumsum((_falls(inverse) / survival)[:, :-1], axis=1, out=multiplier[:, 1:])
        multiplier *= weight
        multiplier += 1 - weight
        return _Terms(logs, survival, inverse, followed, multiplier)

    def risks(self, group: int) -> Array:
        """(steps, causes): the estimates. Nothing holds them within [0, 1]."""
        size = self.n_steps(group)
        knots, next_knot, part = self._knots(
            size, max(_EXACT_CELLS // len(self.step), _FEWEST_KNOTS)
        )
        causes = np.eye(len(self.fits))
        augmentation = np.zeros((len(knots), len(causes)))
        for rows, terms in self._blocks(group, knots):
            rise = terms.fall if terms.multiplier is None else terms.fall * terms.multiplier
            for j, cause in enumerate(causes):
                augmentation[:, j] += self.share[rows] @ (rise * terms.by_shares(cause[None]))
        rises = augmentation[next_knot] * part[:, None]
        events = np.flatnonzero((self.treatment.group == group) & (self.cause > 0))
        weights = self.share * self.treatment.weight * self._event_weight
        np.add.at(rises, (self.step[events], self.cause[events] - 1), weights[events])
        return np.cumsum(rises, axis=0)

    def influence(self, group: int, weights: Array) -> Array:
        """(n,): each subject's influence on the sum of (steps, causes) `weights` times `risks`."""
        used = np.flatnonzero(weights.any(axis=1))
        if not len(used):
            return np.zeros(len(self.step))
        size = used[-1] + 1
        knots, _, part = self._knots(size, _INFLUENCE_KNOTS)
        # A rise counts in the risk at its step and at all later ones.
        by_step = np.cumsum(weights[size - 1 :: -1], axis=0)[::-1]
        by_knot = np.add.reduceat(by_step * part[:, None], np.append(0, knots[:-1] + 1))

        treatment = self.treatment
        events = np.flatnonzero((treatment.group == group) & (self.cause > 0) & (self.step < size))
        weighted = np.zeros(len(self.step))
        weighted[events] = by_step[self.step[events], self.cause[events] - 1]
        weighted *= treatment.weight * self._event_weight
        term = weighted.copy()  # each subject's own term in the mean
        by_log_weight = weighted.copy()
        on_outcomes: list[Any] = [0.0] * len(self.fits)
        on_censoring: Any = 0.0
        for rows, terms in self._blocks(group, knots):
            share = self.share[rows, None]
            worth = terms.by_shares(by_knot)
            predicted = worth * terms.fall
            # `by_fall` and `by_cumhaz` are derivatives of the subject's term: by S_(k-1) - S_k, and
            # by the cumulative hazard of all causes, with the causes' shares held fixed.
            by_fall = worth if terms.multiplier is None else worth * terms.multiplier
            by_cumhaz = terms.survival * _less_next(by_fall)
            augmentation = (by_fall * terms.fall).sum(axis=1)
            term[rows] += augmentation
            if terms.inverse is not None:
                by_log_weight[rows] += augmentation - predicted.sum(axis=1)
                # c_l / S_l multiplies all the risk that is predicted after knot l.
                to_come = np.zeros(predicted.shape)
                to_come[:, :-1] = np.cumsum(predicted[:, :0:-1], axis=1)[:, ::-1]
                by_c = treatment.weight[rows, None] * to_come / terms.survival
                by_cumhaz += by_c * _falls(terms.inverse)
                by_log_inverse = -share * terms.inverse * _less_next(by_c)
                on_censoring += self._on_censoring(
                    rows, knots, terms, by_log_inverse, share[:, 0] * weighted[rows]
                )
            for j, forecast in enumerate(self.outcomes[group]):
                by_cause = by_cumhaz
                if len(self.fits) > 1:  # a cause's hazard also raises its share
                    by_hazard = ratio(terms.fall, terms.total_hazard) * (by_knot[:, j] - worth)
                    if terms.multiplier is not None:
                        by_hazard *= terms.multiplier
                    by_cause = by_cumhaz + _less_next(by_hazard)
                block = forecast[rows]
                at = _positions(block, self.time[knots])
                on_outcomes[j] += block.gradient(LinearFunctional(at, share * by_cause, None))

        # The subject's term less the mean, then its influence through each of the three models.
        influence = self.share * (term - self.share @ term)
        influence += treatment.on_parameters @ ((self.share * by_log_weight) @ treatment.slope)
        for fit, forecast, gradient in zip(
            self.fits, self.outcomes[group], on_outcomes, strict=True
        ):
            influence += forecast.influence(fit, gradient)[:, 0]
        if self.censoring is not None:
            influence += self.censoring.influence(self.censoring_fit, on_censoring)[:, 0]
        return np.asarray(influence)

    def _on_censoring(
        self, rows: Array, knots: Array, terms: _Terms, by_log_inverse: Array, weighted: Array
    ) -> Array | float:
        """The gradient by the model of censoring, from the derivatives by each log R.

        Log R is the cumulative hazard of censoring: at the knot while the subject is followed, and
        afterwards at its event. The inverse `weighted` event is in proportion to the latter R.
        """
        if self.censoring is None:
            return 0.0
        block = self.censoring[rows]
        at_knots = by_log_inverse * terms.followed
        at_event = weighted + (by_log_inverse - at_knots).sum(axis=1)
        at = _positions(block, self.clock(knots, True))
        gradient = block.gradient(LinearFunctional(at, at_knots, None))
        at_events = LinearFunctional(self._before_event[rows], at_event[:, None], None)
        return np.asarray(gradient + block.gradient(at_events))

    def influence_by_cause(self, group: int, weights: Array) -> Array:
        """(n, causes): the `influence` on the sum of (steps,) `weights` times each cause's risk."""
        causes = np.eye(len(self.fits))
        return np.column_stack([self.influence(group, weights[:, None] * j) for j in causes])

    def variances(self, group: int, steps: Array, combinations: Array) -> Array:
        """(len(steps), k): the variances of (causes, k) `combinations` of the risks at `steps`.

        Step -1 is the start. Each step takes a pass over the subjects, so among many steps the
        variances are interpolated.
        """
        exact = np.unique(steps)
        most = int(np.clip(_ERROR_WORK // len(self.step), *_ERROR_TIMES))
        if len(exact) > most:
            exact = exact[0] + knots_among(exact[-1] - exact[0] + 1, most)
        every = np.arange(self.n_steps(group))
        influences = (
            self.influence_by_cause(group, 1.0 * (every == step)) @ combinations
            for step in progress_if_slow(exact.tolist(), "Standard errors")
        )
        variances = np.array([squares(self.sampling.totals(each).T) for each in influences])
        return np.column_stack([np.interp(steps, exact, column) for column in variances.T])


def _positions(forecast: Forecast, times: Array) -> Array:
    """The forecast's positions at `times`, in one row if all its curves share them."""
    return (forecast[:1] if forecast.in_step else forecast).locate(times[None])


def _falls(values: Array, start: float = 1.0) -> Array:
    """How far each row falls to each column from the one before, or from `start`."""
    out = np.empty(values.shape)
    out[:, 0] = start - values[:, 0]
    np.subtract(values[:, :-1], values[:, 1:], out=out[:, 1:])
    return out


def _less_next(values: Array) -> Array:
    """Each column less the next. It turns derivatives by rises into those by the running total."""
    out = values.copy()
    out[:, :-1] -= values[:, 1:]
    return out
