"""Inverse probability of censoring weights (Robins and Rotnitzky 1992).

G(t) is the chance of being uncensored at t.
A row's status at time t is known if it had an event by then, or was followed past t. Those rows
stand in for the censored: an event at T weighs 1 / G(T-), and a row still followed 1 / G(t).
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from survform.analysis.validation.outcomes import Outcomes
from survform.api.cox import coxph
from survform.base.contract import Regression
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

# A censoring weight is how many patients one row stands for. It is too large if it passes 20, or
# if it passes both 5 and a fiftieth of the sample.
_HEAVY_WEIGHT_RANGE = (5, 20)
_HEAVY_SHARE = 1 / 50

_TIE_BIAS = 1.02
"""The factor by which tied times may inflate a Cox model's G before that is worth a warning."""


class CensoringWeights:
    """The censoring weights of `outcomes`.

    G is from `fit`, a Cox model of the censoring times, or else Kaplan-Meier's within any `groups`.
    """

    def __init__(
        self, outcomes: Outcomes, fit: Regression | None = None, groups: Array | None = None
    ) -> None:
        self.outcomes = outcomes
        self.fit = fit
        self.groups = groups
        time = outcomes.time
        if fit is None:
            self.curve = CensoringCurve(time, outcomes.event, outcomes.weights, groups)
            self._before = self.curve.before(time, groups)
        else:
            self.forecast = fit._forecast(fit._profiles_of(fit.model.frame), False)

    def _positions(self, time: float) -> Array:
        """Where in the Cox model's table each row's G is read."""
        exit_time = self.outcomes.time
        read_at = np.where(exit_time > time, time, np.nextafter(exit_time, -np.inf))
        return self.forecast.locate(read_at[:, None])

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
    late = times >= outcomes.time.max()
    if late.any():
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
    few = np.minimum(cases, followed) < FEW_UNITS
    if few.any():
        warn(
            f"At time {listing(times[few])} there are fewer than {FEW_UNITS} cases, or rows still "
            "followed, so the scores and their confidence intervals cannot be trusted. Choose "
            "other times."
        )
    largest = np.array([weighting.inverse(time).max() for time in times])
    heavy = largest > np.clip(counts.sum() * _HEAVY_SHARE, *_HEAVY_WEIGHT_RANGE)
    if heavy.any():
        warn(
            f"So many rows are censored by time {listing(times[heavy])} that a censoring weight "
            f"reaches {largest.max():.3g}, and a few rows decide the scores. Choose earlier times."
        )


def censoring_model(formula: Any, outcomes: Outcomes, columns: Columns, last: float) -> Any:
    """The Cox model of the censoring times of rows from `columns`, to be read up to time `last`.

    None means that Kaplan-Meier's curve serves: there is no covariate, or no censoring by then.
    """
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
    refused = request.specials - {"strata"}
    if refused:
        raise FormulaError(f"censoring= takes covariates and strata(), and no {min(refused)}().")
    if not request.expanded.terms or (outcomes.event | (outcomes.time > last)).all():
        return None
    response = copy.copy(outcomes.frame.response[:])
    response.status = (~outcomes.event).astype(np.int32)
    response.states = None
    response.event_label = "censored"
    response.index = None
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
    if naive[0] > _TIE_BIAS * right[0] > 0:
        warn(
            "So many events are tied with censorings that the Cox model's weights are about "
            f"{1 - right[0] / naive[0]:.0%} too small. Use finer times, or remove censoring=."
        )
