"""Inverse probability of censoring weights (Robins and Rotnitzky 1992).

A row's fate by time t is known if it had an event by then, or was followed past t. Those rows
stand in for the censored: an event at T weighs 1 / G(T-), and a row still followed 1 / G(t).
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from survform.analysis.validation.outcomes import Outcomes
from survform.api.cox import coxph
from survform.base.forecast import LinearFunctional
from survform.data.columns import Columns
from survform.errors import DataError, FormulaError, held_warnings, listing, warn
from survform.formula.headcount import FEW_UNITS
from survform.formula.hindsight import reading_outcome
from survform.formula.request import Request
from survform.formula.side_formulas import without_dot
from survform.formula.terms import expand
from survform.numerics import Array, ratio
from survform.risksets.censoring import CensoringCurve


class CensoringWeights:
    """Those of some `outcomes`, with G by Kaplan-Meier within any `groups`, or a Cox `fit`."""

    def __init__(self, outcomes: Outcomes, fit: Any = None, groups: Array | None = None) -> None:
        self.outcomes, self.fit, self.groups = outcomes, fit, groups
        time = outcomes.time
        if fit is None:
            self.curve = CensoringCurve(time, outcomes.event, outcomes.weights, groups)
            self._before = self.curve.before(time, groups)
        else:
            self.forecast = fit._forecast(fit._profiles_of(fit.model.frame), False)

    def _positions(self, time: float) -> Array:
        """Where in the Cox model's table each row's G is read."""
        own = self.outcomes.time
        return self.forecast.locate(np.where(own > time, time, np.nextafter(own, -np.inf))[:, None])

    def inverse(self, time: float) -> Array:
        """Each row's 1 / G, or 0 if it was censored by `time`."""
        followed = self.outcomes.time > time
        if self.fit is None:
            chance = np.where(followed, self.curve.at(np.array(time), self.groups), self._before)
        else:
            chance = np.exp(self.forecast.log_survival(self._positions(time))[:, 0])
        return ratio(followed | self.outcomes.event, chance)

    def at(self, time: float) -> Array:
        """`inverse`, times the rows' own weights."""
        return self.outcomes.weights * self.inverse(time)

    def influence(self, terms: Array, time: float) -> Array:
        """(n, k): each row's influence on the sums of (n, k) `terms`, which are in proportion to
        the weights `at` that time. It is its own term, and what it does to the others' through G.
        """
        if self.fit is None:
            through = self.curve.weight_influence(terms, time)
            return terms + self.outcomes.weights[:, None] * through
        # A weight is exp(H), so a term's derivative by the cumulative hazard H is the term itself.
        positions = np.broadcast_to(self._positions(time), terms.shape)
        gradient = self.forecast.gradient(LinearFunctional(positions, terms, 0))
        return terms + self.forecast.influence(self.fit, gradient)


def check_times(weighting: CensoringWeights, times: Array) -> None:
    """Refuse a time without cases or without controls, and warn where few rows count."""
    outcomes = weighting.outcomes
    counts = outcomes.sampling.counts
    counts = np.ones(len(outcomes)) if counts is None else counts
    if (late := times >= outcomes.time.max()).any():
        raise DataError(
            f"Nobody is followed past time {listing(times[late])}: the last time is "
            f"{outcomes.time.max():g}. Choose earlier times, in the unit of the response."
        )
    cases = np.array([counts @ outcomes.cases_by(time) for time in times])
    if not cases.all():
        first = outcomes.time[outcomes.case]
        advice = f"The first is at {first.min():g}; choose later times" if len(first) else ""
        raise DataError(
            f"There are no cases by time {listing(times[cases == 0])}. "
            f"{advice or 'There are none at all; check how the status is coded'}."
        )
    followed = np.array([counts @ (outcomes.time > time) for time in times])
    if (few := np.minimum(cases, followed) < FEW_UNITS).any():
        warn(
            f"At time {listing(times[few])} there are fewer than {FEW_UNITS} cases, or rows still "
            "followed, so the scores and their limits cannot be trusted. Choose other times."
        )
    # One row should stand neither for 20, nor (if it stands for 5) for a fiftieth of everyone.
    largest = np.array([weighting.inverse(time).max() for time in times])
    if (heavy := largest > np.clip(counts.sum() / 50, 5, 20)).any():
        warn(
            f"So many rows are censored by time {listing(times[heavy])} that a censoring weight "
            f"reaches {largest.max():.3g}, and a few rows decide the scores. Choose earlier times."
        )


def censoring_model(formula: Any, outcomes: Outcomes, columns: Columns, last: float) -> Any:
    """The Cox model of the censoring times of rows from `columns`. None is Kaplan-Meier's."""
    if formula is None:
        return None
    if not isinstance(formula, str) or "~" not in formula or expand(formula).response is not None:
        raise FormulaError("censoring must be a one-sided formula, as in censoring='~ age + sex'.")
    table = Columns(columns).take(outcomes.frame.positions, {})
    # The dot stands for the columns other than the outcome, which a request learns from its left.
    scored = Request(f"`.outcome` {formula}", table, context={".outcome": outcomes.frame.response})
    request = Request(without_dot(formula, scored), table)
    variables = [node for term in request.expanded.terms for node in term]
    guilty, outcome = reading_outcome(variables, outcomes.frame.response, table.names)
    if guilty:
        warn(
            f"{listing(guilty)} in censoring= reads {listing(outcome)}, which is the outcome, so "
            "the censoring weights mean nothing. Keep only what was known at the start."
        )
    for special in request.specials - {"strata"}:
        raise FormulaError(f"censoring= takes covariates and strata(), and no {special}().")
    if not request.expanded.terms or (outcomes.event | (outcomes.time > last)).all():
        return None
    response = copy.copy(outcomes.frame.response[:])
    response.status, response.states = (~outcomes.event).astype(np.int32), None
    response.event_label, response.index = "censored", None
    with held_warnings():
        fit = coxph(
            f"`.censored` {request.formula}",
            table,
            weights=outcomes.weights,
            robust=False,
            context={".censored": response},
        )
    if fit.n_dropped:
        lost = np.delete(np.arange(len(table)), fit.model.frame.positions)
        raise DataError(
            f"censoring={formula!r} has missing values in {len(lost):,} scored row(s), at index "
            f"{listing(table.index[lost[:6]])}. Fill them in, or leave them out of newdata."
        )
    for note in fit.notes:
        warn(f"In the model of censoring: {note}")
    _check_ties(outcomes, last)
    return fit


def _check_ties(outcomes: Outcomes, last: float) -> None:
    """A Cox model counts an event as at risk of a tied censoring, which on a coarse scale of time
    makes G too high. Kaplan-Meier's estimate under each rule shows by how much."""
    rows = outcomes.time, outcomes.event, outcomes.weights
    right, naive = (CensoringCurve(*rows, None, rule).at(np.array(last)) for rule in (True, False))
    if naive[0] > 1.02 * right[0] > 0:
        warn(
            "So many events are tied with censorings that the Cox model's weights are about "
            f"{1 - right[0] / naive[0]:.0%} too small. Use finer times, or remove censoring=."
        )
