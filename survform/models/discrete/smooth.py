"""Pooled logistic regression: a discrete-time hazard whose baseline is a formula in the period.

Row i has a binary trial in each period k in which it is at risk, with the predictor

    eta_ik = sum_j z_ij B_kj theta_j + offset_i.

`baseline_terms` makes z and B. The likelihood is that of a binomial GLM on the person-periods
(D'Agostino and others 1990), which are formed a block of rows at a time, so memory is linear in
the rows. A cumulative hazard is the sum of -log(1 - h_k), and its variance is by the delta method.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from survform import limits
from survform.base.forecast import Forecast, LinearFunctional, step_value
from survform.errors import DataError, listing
from survform.formula.frame import ModelFrame
from survform.models.discrete.person_periods import (
    cumulative_hazard,
    expected_information,
    trial_derivatives,
    trial_loglik,
)
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives
from survform.numerics.segments import Segments
from survform.risksets.table import RiskTable

_BLOCK = 50_000
"""About this many person-periods are held at once."""


def periods_at_risk(frame: ModelFrame) -> tuple[Array, Array]:
    """Each row's first and last period, from times that must be whole numbers."""
    response = frame.response
    start = np.zeros(len(frame)) if response.entry is None else response.entry
    first = start if response.closed and response.entry is not None else start + 1
    bad = (start % 1 != 0) | (response.time % 1 != 0) | (first < 1) | (response.time < first)
    if bad.any():
        times = np.where((start % 1 != 0) | (first < 1), start, response.time)[bad]
        raise DataError(
            f"With baseline=, the times count periods from 1, so they must be whole numbers, but "
            f"there is {listing(times[:6])} at index {listing(frame.index[bad][:6])}. Group them, "
            "as in Surv(floor(time / 30) + 1, status)."
        )
    remedy = "Use longer periods, as in Surv(ceiling(time / 30), status)."
    # The last argument allows memory for 100 numbers in each period.
    limits.check_result_size(int(response.time.max()), 1, "The periods", remedy, 100)
    return first.astype(np.intp), response.time.astype(np.intp)


def every_period(table: RiskTable) -> RiskTable:
    """The `table` with a row for each period from 1 to each group's last, even if none ends."""
    groups = Segments.from_sizes(table.last_times.astype(np.intp))
    time = groups.counting_from(np.ones(len(groups), np.intp)).astype(float)
    place = groups.starts[table.groups.ids] + table.time.astype(np.intp) - 1
    return replace(
        table,
        groups=groups,
        time=time,
        n_risk=table.at_risk(groups.ids, time),
        n_event=np.bincount(place, table.n_event, len(time)),
        n_censor=np.bincount(place, table.n_censor, len(time)),
        people=table.people and every_period(table.people),
    )


@dataclass(frozen=True)
class _TrialBlock:
    """The person-periods of some `rows`: how they divide by row, and the trials' design,
    predictors, weights and events."""

    rows: slice
    by_row: Segments
    x: Array
    eta: Array
    weights: Array
    events: Array


@dataclass(frozen=True)
class SmoothLikelihood:
    """The trials of a `frame`'s rows, from their `first` to their `last` periods."""

    frame: ModelFrame
    first: Array
    last: Array
    z: Array
    basis: Array
    link: str

    def _blocks(self, theta: Array) -> Iterator[_TrialBlock]:
        sizes = self.last - self.first + 1
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(sizes)], strict=True):
            rows = slice(start, stop)
            by_row = Segments.from_sizes(sizes[rows])
            x = self.z[rows][by_row.ids]
            period = by_row.counting_from(self.first[rows])
            x *= self.basis[period - 1]
            eta = x @ theta
            if self.frame.offset is not None:
                eta += self.frame.offset[rows][by_row.ids]
            events = by_row.stops[self.frame.response.event[rows]] - 1
            weights = self.frame.weights[rows][by_row.ids]
            paths = self.frame.paths
            if paths is not None:  # censoring weights change from one period to the next
                weights = weights * paths.in_steps(start + by_row.ids, paths.steps(period))
            yield _TrialBlock(rows, by_row, x, eta, weights, events)

    def constant_predictor(self) -> float:
        """About the intercept that would fit if all the other parameters were zero."""
        weights = self.frame.weights
        # The half event keeps it finite when every trial is an event.
        share = weights @ self.frame.response.event / (weights @ (self.last - self.first + 1.5))
        predictor = special.logit(share) if self.link == "logit" else np.log(-np.log1p(-share))
        offset = 0.0 if self.frame.offset is None else self.frame.offset.mean()
        return float(predictor - offset)

    def evaluate(self, theta: Array, observed: bool = True) -> Derivatives:
        """The log likelihood, with the `observed` information or else the expected."""
        loglik = 0.0
        score = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for block in self._blocks(theta):
            weights = block.weights
            slope, curvature = trial_derivatives(self.link, block.eta, block.events)
            if self.link == "cloglog" and not observed:
                curvature = expected_information(block.eta)
            loglik += weights @ trial_loglik(self.link, block.eta, block.events)
            score += (weights * slope) @ block.x
            information += gram(block.x, weights * curvature)
        return Derivatives(loglik, score, information)

    def scores(self, theta: Array) -> Array:
        """(n, P): each row's weighted score."""
        out = np.empty_like(self.z)
        for block in self._blocks(theta):
            slope = trial_derivatives(self.link, block.eta, block.events)[0]
            terms = (block.weights * slope)[:, None] * block.x
            out[block.rows] = block.by_row.reduce(np.add, terms)
        return out

    def expected_events(self, theta: Array) -> Array:
        """(n,): the sum of each row's hazards."""
        out = np.empty(len(self.z))
        for block in self._blocks(theta):
            hazard = -np.expm1(-cumulative_hazard(self.link, block.eta)[0])
            out[block.rows] = block.by_row.reduce(np.add, hazard)
        return out


@dataclass(frozen=True, kw_only=True)
class SmoothPeriodForecast(Forecast):
    """The curves of rows with the factors `z` and an `offset`. A gradient is by theta."""

    counts: RiskTable
    link: str
    basis: Array
    theta: Array
    cov: Array
    z: Array
    offset: Array

    per_curve = ("z", "offset")

    @property
    def table(self) -> RiskTable:
        return self.counts

    @property
    def width(self) -> int:
        return len(self.basis) * (len(self.theta) + 2)

    @cached_property
    def _periods(self) -> tuple[Array, Array, Array]:
        """The periods of each row's stratum, its increments in them, and their slopes in eta."""
        every = self.steps()[0]
        eta = (self.z * self.theta) @ self.basis[: every.shape[1]].T + self.offset[:, None]
        step, slope = cumulative_hazard(self.link, eta)
        return every, step, np.where(np.isinf(step) | (np.diff(every, prepend=-1) == 0), 0.0, slope)

    def cumhaz(self, positions: Array) -> Array:
        every, step, _ = self._periods
        return step_value(step.cumsum(axis=1), every, positions)

    def variance(self, positions: Array) -> Array:
        every, _, slope = self._periods
        gradient = (slope[..., None] * self.basis[: every.shape[1]]).cumsum(axis=1) * self.z[
            :, None
        ]
        variance = np.einsum("rkj,rkj->rk", gradient @ self.cov, gradient)
        return step_value(variance, every, positions)

    def gradient(self, sums: LinearFunctional) -> Array:
        every, _, slope = self._periods
        columns = []
        for each in sums.of_increments(every):
            by_curve = ((each.weights * slope) @ self.basis[: every.shape[1]] * self.z).T
            columns.append(by_curve if each.axis == 1 else by_curve.sum(axis=1, keepdims=True))
        return np.hstack(columns)

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        return gradient, self.cov @ gradient

    def influence(self, fit: Any, gradient: Array) -> Array:
        return np.asarray(fit._row_influence @ gradient)

    def link_scale(self, slots: Array) -> tuple[Array, Array]:
        """The linear predictor in each of `slots`, and its standard error."""
        x = self.z[:, None] * self.basis[self.table.time[slots].astype(np.intp) - 1]
        variance = np.einsum("rkj,rkj->rk", x @ self.cov, x)
        return x @ self.theta + self.offset[:, None], np.sqrt(np.maximum(variance, 0.0))
