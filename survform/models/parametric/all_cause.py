"""Survival from all causes, after a model of the excess hazard.

With S and h the net survival and the excess hazard, and H* and h* the population's cumulative
hazard and hazard along a patient's life,

    all-cause survival = S(t) exp(-H*(t)),    all-cause hazard = h(t) + h*(t).

This is itself a family, so quantiles, restricted means and life expectancy follow as for any other.
The population's rates are taken as known. The table's last age and last year hold for ever.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survform.errors import OptionError
from survform.formula.newdata import NewRows
from survform.models.parametric import jets
from survform.models.parametric.family import PANEL_HAZARDS, Family, Predictors
from survform.models.parametric.jets import Jet, cases, take
from survform.models.population.cohort import Cohort, Matching
from survform.models.population.rates import RateTable
from survform.numerics import Array
from survform.numerics.segments import Segments

_PLACE = 3
"""A row's place in the table is so many numbers: its cell, and its age and date at time 0."""
_PATIENTS_AT_ONCE = 4096
"""A life has some 200 pieces, so the arrays for this many patients take a few megabytes each."""
_BLOCKS_KEPT = 4
_FOR_EVER = 1e7
"""Days. Every row has reached the table's last age and last year long before this."""


def places(cohort: Cohort) -> Array:
    """(n, 3): each row's place in the rate table, as the part "population" of a block."""
    return np.column_stack([cohort.cell, cohort.age, cohort.date])


@dataclass(frozen=True)
class PlaceReader:
    """Finds new rows in a rate table, by the expressions of `rmap`. It is a `Recipe.population`."""

    matching: Matching
    has_arrays: bool

    @property
    def sources(self) -> list[str]:
        return [] if self.has_arrays else list(self.matching.arguments.values())

    def read(self, rows: NewRows) -> Array:
        if self.has_arrays:
            raise OptionError(
                "rmap was given arrays, which belong to the fitted rows, so other rows cannot be "
                "found in the rate table. Fit again with the names of columns in rmap."
            )
        return places(self.matching.new_cohort(rows))


class AllCause(Family):
    """The `net` family with the population's hazard added. A row's place ends its predictors."""

    kind = "all causes"

    def __init__(self, net: Family, table: RateTable) -> None:
        self.net = net
        self.table = table
        self.title = net.title
        self.effect = ""
        self.zero_times = net.zero_times

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return self._on_lives(t, p, lambda lives, i, q: lives.log_survival(t[i], q))

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        cell, age, date = (x.value for x in p[-_PLACE:])
        background = Cohort(self.table, cell.astype(np.intp), age, date).hazard(t)
        return jets.log(self.net.signed_hazard(t, p[:-_PLACE]) + background)

    def log_density(self, t: Array, p: Predictors) -> Jet:
        return self.log_hazard(t, p) + self.log_survival(t, p)

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        def solve(lives: _Lives, i: Any, q: Predictors) -> Jet:
            return Jet(lives.quantile(cumhaz[i], q))

        return self._on_lives(np.full(len(cumhaz), np.inf), p, solve).value

    def area(self, end: Array, p: Predictors, start: Array | None = None) -> Jet:
        def integrate(lives: _Lives, i: Any, q: Predictors) -> Jet:
            return lives.area(end[i], q, None if start is None else start[i])

        return self._on_lives(end, p, integrate)

    @cached_property
    def _recent(self) -> dict[bytes, _Lives]:
        return {}

    def _lives(self, place: Array, horizon: float) -> _Lives:
        """The lives of some patients. A curve asks for the same ones at each of its times."""
        key = place.tobytes()
        lives = self._recent.pop(key, None)
        if lives is None or lives.horizon < horizon:
            cell, age, date = place.T
            cohort = Cohort(self.table, cell.astype(np.intp), age, date)
            # Times usually come in rising order, so a second request makes room for more.
            lives = _Lives(self.net, cohort, horizon if lives is None else 2 * horizon)
        self._recent[key] = lives
        if len(self._recent) > _BLOCKS_KEPT:
            del self._recent[next(iter(self._recent))]
        return lives

    def _on_lives(
        self, horizon: Array, p: Predictors, function: Callable[[_Lives, Any, Predictors], Jet]
    ) -> Jet:
        """``function(lives, rows, predictors)`` for blocks of rows, followed up to `horizon`.

        A patient is often in several consecutive rows, one for each time, which share one life.
        """
        place = np.column_stack([x.value for x in p[-_PLACE:]])
        opens = np.append(True, np.diff(place, axis=0).any(axis=1))
        patient = np.cumsum(opens) - 1
        block, number = np.divmod(patient, _PATIENTS_AT_ONCE)

        def of_block(rows: Any) -> Jet:
            longest = np.clip(np.nan_to_num(horizon[rows]).max(), 1.0, _FOR_EVER)
            predictors = [*take(p[:-_PLACE], rows), Jet(number[rows])]
            return function(self._lives(place[rows][opens[rows]], longest), rows, predictors)

        return cases(*((block == k, of_block) for k in range(block[-1] + 1)))


class _Lives(Family):
    """`AllCause` for a `cohort` whose hazards are tabulated once, for evaluating at many times.

    The last predictor is the number of the row's patient.
    """

    def __init__(self, net: Family, cohort: Cohort, horizon: float) -> None:
        n = len(cohort.cell)
        pieces, self.rate = cohort.pieces(np.arange(n), np.zeros(n), np.full(n, horizon))
        self.net = net
        self.horizon = horizon
        self.patients = Segments.from_sizes(np.bincount(pieces.row, minlength=n))
        self.start = pieces.start
        totals = self.patients.cumsum(self.rate * (pieces.stop - pieces.start))
        self.before = self.patients.lag(totals, 0.0)

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        piece = self.patients.search(self.start, p[-1].value, t) - 1
        expected = self.before[piece] + self.rate[piece] * (t - self.start[piece])
        return self.net.log_survival(t, p[:-1]) - expected

    def _panel_edges(self, end: Array, p: Predictors, start: Array | None, spent: Array) -> Array:
        """The net family's edges, each change of the population's rate, and steps in its last."""
        since = np.zeros(len(end)) if start is None else start
        net_spent = -self.net.log_between(since, np.full(len(end), np.inf), p[:-1]).value
        edges = self.net._panel_edges(end, p[:-1], start, np.zeros(len(end)) + net_spent)
        patient = p[-1].value
        changes = np.broadcast_arrays(self.start[self.patients.padded(patient)].T, end)[0]
        last_rate = self.rate[self.patients.stops[patient] - 1]
        tail = np.maximum(changes[-1], since) + np.outer(PANEL_HAZARDS, 1 / last_rate)
        added = np.clip(np.log(np.vstack([changes, tail])), edges[0], edges[-1])
        return np.sort(np.vstack([edges, added]), axis=0)
