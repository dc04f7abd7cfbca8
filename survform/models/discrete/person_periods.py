"""The likelihood of a discrete-time hazard, with the intercept of each period profiled out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from survform.numerics import Array, ratio
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives
from survform.risksets import RiskSets

_BLOCK = 200_000  # person-periods held at once


def cumulative_hazard(link: str, eta: Array) -> tuple[Array, Array]:
    """-log(1 - hazard), and its derivative in the predictor."""
    if link == "logit":
        return np.logaddexp(0.0, eta), special.expit(eta)
    with np.errstate(over="ignore"):
        return np.exp(eta), np.exp(eta)


def _derivatives(link: str, eta: Array, events: Array) -> tuple[Array, Array]:
    """The score and observed information of each trial. `events` are the positions of events."""
    if link == "logit":
        hazard = special.expit(eta)
        score, information = -hazard, hazard * (1 - hazard)
        score[events] = special.expit(-eta[events])
        return score, information
    information = np.exp(np.minimum(eta, 300))
    score, u = -information, information[events]
    score[events] = 1 / special.exprel(np.minimum(u, 700))
    information[events] = score[events] * (score[events] + np.minimum(u, 700) - 1)
    return score, information


def _loglik(link: str, eta: Array, events: Array) -> Array:
    terms = -cumulative_hazard(link, eta)[0]
    at_events = eta[events]
    terms[events] = (
        special.log_expit(at_events) if link == "logit" else np.log(-np.expm1(terms[events]))
    )
    return terms


@dataclass(frozen=True)
class Trials:
    """The person-periods of some `slots`, ordered by slot; `period` counts within them."""

    slots: Array
    rows: Array
    period: Array
    starts: Array
    events: Array

    def per_period(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    def matrix(self, values: Array, n: int) -> sparse.csr_array:
        """(periods, n), with a value for each trial."""
        pointers = np.append(self.starts, len(self.rows))
        return sparse.csr_array((values, self.rows, pointers), shape=(len(self.slots), n))


@dataclass(frozen=True)
class PeriodBlock:
    """Some periods at their best intercepts: each trial's predictor and unweighted score, and
    each period's information and information-weighted mean of x."""

    trials: Trials
    intercepts: Array
    eta: Array
    score: Array
    curvature: Array
    information: Array
    mean: Array


class PeriodLikelihood:
    """A binary trial for each row in each slot in which it is at risk.

    A period in which none or all have the event has an infinite intercept, and adds nothing. The
    others are taken in blocks, so memory is linear in the rows. `x` is (n, p), and centred.
    """

    def __init__(self, sets: RiskSets, x: Array, weights: Array, offset: Array, link: str) -> None:
        self.sets, self.x, self.weights, self.offset, self.link = sets, x, weights, offset, link
        ones = np.ones(len(x))
        n_risk, n_event = np.rint(sets.at_risk(ones)), sets.events(ones)
        self.certain = n_event == n_risk
        self.open = np.flatnonzero((n_event > 0) & ~self.certain)
        share = sets.events(weights)[self.open] / sets.at_risk(weights)[self.open]
        self.pooled = np.zeros(len(sets))
        self.pooled[self.open] = (
            special.logit(share) if link == "logit" else np.log(-np.log1p(-share))
        )
        cuts = np.flatnonzero(np.diff(np.cumsum(n_risk[self.open]) // max(_BLOCK, len(x)))) + 1
        self.parts = np.split(self.open, cuts) if len(self.open) else []
        self.event_slot = np.full(len(x), -1)
        self.event_slot[sets.event_rows] = sets.event_slots

    def _trials(self, slots: Array) -> Trials:
        first, last = (np.searchsorted(slots, end) for end in (self.sets.first, self.sets.last))
        pointers = np.append(0, np.cumsum(last - first))
        periods = np.arange(pointers[-1]) + np.repeat(first - pointers[:-1], last - first)
        shape = len(first), len(slots)
        table = sparse.csr_array((np.ones(len(periods), bool), periods, pointers), shape).tocsc()
        rows, period = table.indices, np.repeat(np.arange(len(slots)), np.diff(table.indptr))
        events = np.flatnonzero(self.event_slot[rows] == slots[period])
        return Trials(slots, rows, period, table.indptr[:-1], events)

    def _intercepts(self, trials: Trials, eta: Array, weights: Array) -> Array:
        """Each period's score is monotone in its own intercept: Newton, kept within a bracket."""
        pooled, top = self.pooled[trials.slots], np.maximum.reduceat(eta, trials.starts)
        low, high = pooled - top, pooled - np.minimum.reduceat(eta, trials.starts)
        relative = trials.per_period(weights * np.exp(eta - top[trials.period]))
        value, previous = low - np.log(relative / trials.per_period(weights)), high - low
        for _ in range(200):
            parts = _derivatives(self.link, eta + value[trials.period], trials.events)
            score, information = (trials.per_period(weights * part) for part in parts)
            step = np.where(score == 0, 0.0, ratio(score, information, np.inf))
            if not (np.abs(step[high - low > 1e-12]) > 1e-7).any():
                return np.clip(value + step, low, high)
            low, high = np.where(score > 0, value, low), np.where(score < 0, value, high)
            safe = (value + step >= low) & (value + step <= high) & (np.abs(step) < 0.9 * previous)
            step = np.where(safe | (np.abs(step) <= 1e-7), step, (low + high) / 2 - value)
            value, previous = value + step, np.abs(step)
        return value

    def blocks(self, beta: Array, observed: bool = False) -> Iterator[PeriodBlock]:
        """With the expected information, as in a GLM's variance, or with the `observed` one."""
        predictor = self.x @ beta + self.offset
        for slots in self.parts:
            trials = self._trials(slots)
            eta, weights = predictor[trials.rows], self.weights[trials.rows]
            with np.errstate(all="ignore"):
                intercepts = self._intercepts(trials, eta, weights)
            eta += intercepts[trials.period]
            score, curvature = _derivatives(self.link, eta, trials.events)
            if self.link == "cloglog" and not observed:
                u = np.exp(np.minimum(eta, 6.5))
                curvature = u / special.exprel(u)
            information = trials.per_period(weights * curvature)
            totals = trials.matrix(weights * curvature, len(self.x)) @ self.x
            mean = ratio(totals, information[:, None])
            yield PeriodBlock(trials, intercepts, eta, score, curvature, information, mean)

    def evaluate(self, beta: Array, observed: bool = True) -> Derivatives:
        """The profile log likelihood, whose information allows for the intercepts."""
        (n, p), loglik = self.x.shape, 0.0
        score, curvature, between = np.zeros(n), np.zeros(n), np.zeros((p, p))
        for block in self.blocks(beta, observed):
            rows = block.trials.rows
            loglik += self.weights[rows] @ _loglik(self.link, block.eta, block.trials.events)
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
