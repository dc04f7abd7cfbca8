"""The likelihood of a discrete-time hazard, with the intercept of each period profiled out.

Each row has a binary *trial* in each period in which it is at risk, with the predictor eta = a_k +
x'b. Given b, each intercept a_k solves an equation of its own. With c the weighted information of a
trial in eta, and m_k the mean of x under c in period k, the profile information is

    sum over trials of c x x' - sum over periods of (sum of c) m_k m_k'.

This equals the GLM with a dummy for each period, without building its design matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from survform.formula.weight_paths import WeightPaths
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives
from survform.risksets import RiskSets
from survform.risksets.varying import weighted_sets

_BLOCK = 200_000
"""About this many person-periods are held at once, or one for each row if that is more."""
_LARGEST_PREDICTOR = 300
"""Within this, exp(eta) can be weighted and summed without overflow."""
_LARGEST_EXPONENT = 700
"""exp overflows just above 709."""
_CERTAIN = 6.5
"""A cloglog predictor at which the event is certain, while exp(exp(eta)) is still finite."""
_LAST_STEP = 1e-7
"""Newton's method converges quadratically, so a step this small leaves an error of about 1e-14."""
_CLOSED = 1e-12
"""A bracket this narrow has fixed its intercept."""
_SHRINKING = 0.9
"""A Newton step must be shorter than this share of the last, or the bracket is halved instead."""
_MOST_STEPS = 200
"""Far more than halving needs to close any bracket."""


def cumulative_hazard(link: str, eta: Array) -> tuple[Array, Array]:
    """-log(1 - hazard), and its derivative in the predictor."""
    if link == "logit":
        return np.logaddexp(0.0, eta), special.expit(eta)
    with np.errstate(over="ignore"):
        return np.exp(eta), np.exp(eta)


def trial_derivatives(link: str, eta: Array, events: Array) -> tuple[Array, Array]:
    """The score and observed information of each trial. `events` are the positions of events."""
    if link == "logit":
        hazard = special.expit(eta)
        score = -hazard
        information = hazard * (1 - hazard)
        score[events] = special.expit(-eta[events])
        return score, information
    information = np.exp(np.minimum(eta, _LARGEST_PREDICTOR))
    score = -information
    # With u = exp(eta), an event adds log(1 - exp(-u)), whose derivative is u / (exp(u) - 1).
    u = np.minimum(information[events], _LARGEST_EXPONENT)
    score[events] = 1 / special.exprel(u)
    information[events] = score[events] * (score[events] + u - 1)
    return score, information


def expected_information(eta: Array) -> Array:
    """That of each trial under the cloglog link. Under the logit it is the observed one."""
    u = np.exp(np.minimum(eta, _CERTAIN))
    return np.asarray(u / special.exprel(u))


def trial_loglik(link: str, eta: Array, events: Array) -> Array:
    """The log likelihood of each trial. `events` are the positions of events."""
    terms = -cumulative_hazard(link, eta)[0]
    at_events = eta[events]
    terms[events] = (
        special.log_expit(at_events) if link == "logit" else np.log(-np.expm1(terms[events]))
    )
    return terms


@dataclass(frozen=True)
class Trials:
    """The person-periods of some `slots`, ordered by slot; `period` counts within them.

    `rows` has each trial's row, `starts` each period's first trial, and `events` the trials that
    are events.
    """

    slots: Array
    rows: Array
    period: Array
    starts: Array
    events: Array

    def per_period(self, values: Array) -> Array:
        """The sum of the trials' `values` in each period."""
        return np.add.reduceat(values, self.starts)

    def matrix(self, values: Array, n: int) -> sparse.csr_array:
        """(periods, n), with a value for each trial."""
        pointers = np.append(self.starts, len(self.rows))
        return sparse.csr_array((values, self.rows, pointers), shape=(len(self.slots), n))


@dataclass(frozen=True)
class PeriodBlock:
    """Some periods at their best intercepts: each trial's predictor, weight, and score per unit of
    its row's weight, and each period's information and information-weighted mean of x."""

    trials: Trials
    intercepts: Array
    eta: Array
    weights: Array
    score: Array
    curvature: Array
    information: Array
    mean: Array


class PeriodLikelihood:
    """A binary trial for each row in each slot in which it is at risk.

    A period in which none or all have the event has an infinite intercept, and adds nothing. The
    others are taken in blocks, so memory is linear in the rows. `x` is (n, p), and centred.
    Any `paths` multiply the rows' `weights` in each period.
    """

    def __init__(
        self,
        sets: RiskSets,
        x: Array,
        weights: Array,
        offset: Array,
        link: str,
        paths: WeightPaths | None = None,
    ) -> None:
        self.paths = paths
        self.sets, self.x, self.weights, self.offset, self.link = sets, x, weights, offset, link
        ones = np.ones(len(x))
        n_risk, n_event = np.rint(sets.at_risk(ones)), sets.events(ones)
        self.certain = n_event == n_risk
        self.open = np.flatnonzero((n_event > 0) & ~self.certain)
        counted, final = weighted_sets(sets, weights, paths)
        share = counted.events(final)[self.open] / counted.at_risk(final)[self.open]
        # The intercepts that would fit if every row had a predictor of zero.
        self.pooled = np.zeros(len(sets))
        self.pooled[self.open] = (
            special.logit(share) if link == "logit" else np.log(-np.log1p(-share))
        )
        cuts = np.flatnonzero(np.diff(np.cumsum(n_risk[self.open]) // max(_BLOCK, len(x)))) + 1
        self.parts = np.split(self.open, cuts) if len(self.open) else []
        self.event_slot = np.full(len(x), -1)
        self.event_slot[sets.event_rows] = sets.event_slots

    def _trials(self, slots: Array) -> Trials:
        """The person-periods of some slots."""
        first, last = (np.searchsorted(slots, end) for end in (self.sets.first, self.sets.last))
        pointers = np.append(0, np.cumsum(last - first))
        periods = np.arange(pointers[-1]) + np.repeat(first - pointers[:-1], last - first)
        shape = len(first), len(slots)
        # They are listed row by row. Transposing a sparse matrix orders them by period in linear
        # time.
        table = sparse.csr_array((np.ones(len(periods), bool), periods, pointers), shape).tocsc()
        rows = table.indices
        period = np.repeat(np.arange(len(slots)), np.diff(table.indptr))
        events = np.flatnonzero(self.event_slot[rows] == slots[period])
        return Trials(slots, rows, period, table.indptr[:-1], events)

    def _path_weights(self, trials: Trials) -> Array | float:
        """What multiplies the weight of each trial's row."""
        if self.paths is None:
            return 1.0
        steps = self.paths.steps(self.sets.time[trials.slots])
        return self.paths.in_steps(trials.rows, steps[trials.period])

    def _intercepts(self, trials: Trials, eta: Array, weights: Array) -> Array:
        """The best intercept of each period, given the trials' predictors `eta` without it.

        Each score falls as its intercept rises, so Newton's method can be kept within a bracket. At
        the root, the pooled hazard lies between the least and the greatest of the rows' hazards.
        """
        pooled = self.pooled[trials.slots]
        top = np.maximum.reduceat(eta, trials.starts)
        low, high = pooled - top, pooled - np.minimum.reduceat(eta, trials.starts)
        relative = trials.per_period(weights * np.exp(eta - top[trials.period]))
        # This start is the root when hazards are small, and so proportional to exp(eta).
        value = low - np.log(relative / trials.per_period(weights))
        previous = high - low
        for _ in range(_MOST_STEPS):
            parts = trial_derivatives(self.link, eta + value[trials.period], trials.events)
            score, information = (trials.per_period(weights * part) for part in parts)
            step = np.where(score == 0, 0.0, ratio(score, information, np.inf))
            if not (np.abs(step[high - low > _CLOSED]) > _LAST_STEP).any():
                return np.clip(value + step, low, high)
            low, high = np.where(score > 0, value, low), np.where(score < 0, value, high)
            safe = (
                (value + step >= low)
                & (value + step <= high)
                & (np.abs(step) < _SHRINKING * previous)
            )
            step = np.where(safe | (np.abs(step) <= _LAST_STEP), step, (low + high) / 2 - value)
            value = value + step
            previous = np.abs(step)
        return value

    def blocks(self, beta: Array, observed: bool = False) -> Iterator[PeriodBlock]:
        """The periods at their best intercepts for `beta`, a block at a time.

        The information is the expected one, as in a GLM's variance, unless `observed`.
        """
        predictor = self.x @ beta + self.offset
        for slots in self.parts:
            trials = self._trials(slots)
            eta = predictor[trials.rows]
            factor = self._path_weights(trials)
            weights = self.weights[trials.rows] * factor
            with np.errstate(all="ignore"):
                intercepts = self._intercepts(trials, eta, weights)
            eta += intercepts[trials.period]
            score, curvature = trial_derivatives(self.link, eta, trials.events)
            if self.link == "cloglog" and not observed:
                curvature = expected_information(eta)
            information = trials.per_period(weights * curvature)
            totals = trials.matrix(weights * curvature, len(self.x)) @ self.x
            mean = ratio(totals, information[:, None])
            score *= factor
            curvature *= factor
            yield PeriodBlock(trials, intercepts, eta, weights, score, curvature, information, mean)

    def evaluate(self, beta: Array, observed: bool = True) -> Derivatives:
        """The profile log likelihood, whose information allows for the intercepts."""
        n, p = self.x.shape
        loglik = 0.0
        score = np.zeros(n)
        curvature = np.zeros(n)
        between = np.zeros((p, p))
        for block in self.blocks(beta, observed):
            rows = block.trials.rows
            loglik += block.weights @ trial_loglik(self.link, block.eta, block.trials.events)
            score += np.bincount(rows, block.score, n)
            curvature += np.bincount(rows, block.curvature, n)
            between += gram(block.mean, block.information)
        gross = gram(self.x, self.weights * curvature)
        return Derivatives(loglik, (self.weights * score) @ self.x, gross - between, np.diag(gross))

    def scores(self, beta: Array) -> Array:
        """(n, p): each row's weighted efficient score."""
        out = np.zeros_like(self.x)
        for block in self.blocks(beta):
            matrix = block.trials.matrix(block.score, len(out))
            out += self.x * matrix.sum(axis=0)[:, None] - matrix.T @ block.mean
        return out * self.weights[:, None]
