"""The likelihood of interval-censored, left-truncated rows under a step-function baseline.

With H a row's cumulative hazard, a row that entered at E and failed in (L, R] contributes

    H(E) - H(L) + log(1 - exp(H(L) - H(R)))

(Finkelstein 1986), and a right-censored row the first two terms. An exact time is the interval
that holds only itself. Without covariates the maximum is Turnbull's estimate.

The baseline has a *jump* in each cell, and its *level* u is their running sum. `links` turns a
level and a linear predictor into H. A row depends on at most three levels: at E, L and R.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from survform.models.interval.cells import CellRuns, covering, kept, piercing, shared_out
from survform.models.interval.curvature import Curvature, node_below
from survform.models.interval.links import Hazard, Link
from survform.models.interval.monotone import Ascent, ascend
from survform.numerics import Array, ratio

_FIRST_HAZARD = 1e-3
"""A start for a stratum's first cell, where a hazard of 0 would be a level of minus infinity."""


class Ladder:
    """The jumps that have to be estimated, and the levels on which each row's likelihood rests.

    A cell that no row is known to have survived has an infinite hazard, and is left out (it is
    not `finite`): a row whose interval holds one is as good as censored at its left end. A *node*
    indexes the levels, with 0 for the origin.

    Attributes
    ----------
    entry, low : (n,) the nodes at each row's entry (None without late entry) and left end
    events, first, last : the rows with a finite right end, and their runs of finite cells
    """

    def __init__(self, runs: CellRuns) -> None:
        self.runs = runs
        self.finite = covering(runs.opens, runs.first, runs.n_cells) > 0
        self.strata, count = kept(runs.strata, self.finite)
        first, last = count[runs.first], count[runs.last]
        self.events = np.flatnonzero(last - first == runs.last - runs.first)
        self.first, self.last = first[self.events], last[self.events]
        origin = self.strata.starts[runs.row_strata]
        self.low = np.where(first > origin, first, 0)
        opens = np.where(count[runs.opens] > origin, count[runs.opens], 0)
        self.entry = opens if opens.any() else None
        self.size = int(count[-1])

    @property
    def informative(self) -> Array:
        """The rows whose likelihood is not 1 whatever the parameters."""
        rows = self.low > (0 if self.entry is None else self.entry)
        rows[self.events] = True
        return rows

    @property
    def interrupted(self) -> Array:
        """The cells of infinite hazard that are not the last of their stratum."""
        return np.setdiff1d(np.flatnonzero(~self.finite), self.runs.strata.stops - 1)

    def first_hazards(self, weights: Array) -> Array:
        """Hazards on few cells that give every row a chance; the product limit, for exact times."""
        runs = self.runs
        failing = weights[self.events]
        support = piercing(self.first, self.last, self.size)
        deaths = shared_out(self.first, self.last, failing, support)
        survivors = covering(runs.opens, runs.first, runs.n_cells, weights)[self.finite]
        # Weight that could have failed in a cell, but was not given to it, counts half as alive.
        undecided = np.maximum(covering(self.first, self.last, self.size, failing) - deaths, 0.0)
        return np.log1p(ratio(deaths, np.maximum(survivors, weights.min()) + undecided / 2))

    def signed(self, link: Link) -> Array:
        """The jumps that are really levels: the first of each stratum, if the origin is -inf."""
        opening = node_below(self.strata, np.arange(self.size)) == 0
        return opening & (not link.proportional)

    def first_jumps(self, weights: Array, link: Link) -> Array:
        """`first_hazards` as jumps on the scale of the `link`, from which a search can start."""
        hazards = self.first_hazards(weights)
        if link.proportional:
            return hazards
        hazards[self.signed(link) & (hazards == 0)] = _FIRST_HAZARD
        levels = link.inverse(self.strata.cumsum(hazards))
        return levels - self.strata.lag(levels, 0.0)

    def maximize(self, link: Link, weights: Array, predictor: Array, jumps: Array) -> Ascent:
        """The best baseline for a given linear predictor, searching from `jumps`."""

        def objective(trial: Array) -> Contributions:
            return Contributions(self, link, weights, predictor, trial)

        return ascend(objective, jumps, float(weights.sum()), self.signed(link))


class End(NamedTuple):
    """One end of the rows: weighted derivatives of their log likelihoods by its level u.

    `score` is dl/du, and `cross` is minus the derivative of that by the linear predictor.
    """

    rows: Array
    nodes: Array
    score: Array
    cross: Array


class Contributions:
    """Each row's log likelihood at one baseline and predictor, and its derivatives on demand.

    `entry`, `low` and `high` are H at E, L and R, with its derivatives; `high` is only for the
    rows with an event. Their `width` is H(R) - H(L).
    """

    def __init__(
        self, ladder: Ladder, link: Link, weights: Array, predictor: Array, jumps: Array
    ) -> None:
        self.ladder, self.weights = ladder, weights
        events = ladder.events
        levels = np.append(link.origin, ladder.strata.cumsum(jumps))
        self.low = link.hazard(levels[ladder.low], predictor)
        self.high = link.hazard(levels[ladder.last], predictor[events])
        self.entry = None if ladder.entry is None else link.hazard(levels[ladder.entry], predictor)
        self.width = self.high.value - self.low.value[events]
        failed = weights[events] @ np.log(-np.expm1(-self.width))
        self.loglik = float(failed - weights @ self._survived("value"))

    def _survived(self, part: str) -> Array:
        """H(L) - H(E), or one of its derivatives by the predictor."""
        low = getattr(self.low, part)
        return low if self.entry is None else low - getattr(self.entry, part)

    @cached_property
    def _failing(self) -> tuple[Hazard, Array, Array]:
        """For events: H at the left end, and the weighted derivatives of log(1 - exp(-width)).

        The first, `slope`, is 1 / (exp(width) - 1). `concavity` is minus the second.
        """
        odds = 1 / np.expm1(self.width)
        slope = self.weights[self.ladder.events] * odds
        return self.low.of(self.ladder.events), slope, slope * (1 + odds)

    def _by_node(self, low: Array, high: Array, part: str) -> Array:
        """Sum events' terms at their two ends, and the derivative `part` of H(E) - H(L)."""
        ladder = self.ladder
        size = ladder.size + 1
        left = -self.weights * getattr(self.low, part)
        left[ladder.events] += low
        total = np.bincount(ladder.low, left, size) + np.bincount(ladder.last, high, size)
        if ladder.entry is not None:
            total += np.bincount(ladder.entry, self.weights * getattr(self.entry, part), size)
        return total[1:]

    @cached_property
    def gradient(self) -> Array:
        """(m,): by the jumps. A jump raises its level and all later ones of its stratum."""
        low, slope, _ = self._failing
        nodes = self._by_node(-slope * low.u, slope * self.high.u, "u")
        return self.ladder.strata.cumsum(nodes, reverse=True)

    @cached_property
    def curvature(self) -> Curvature:
        """Minus the Hessian by the jumps.

        With a and b the slopes of H at L and R, and l and r the changes in those levels, an event
        gives concavity * (b r - a l)^2. That is a run's term, a b (r - l)^2, plus terms in single
        levels, (b - a) (b r^2 - a l^2). The second derivatives of H add more of the latter.
        """
        low, slope, concavity = self._failing
        high, ladder = self.high, self.ladder
        unequal = concavity * (high.u - low.u)
        at_low = unequal * low.u - slope * low.uu
        at_high = slope * high.uu - unequal * high.u
        level = -self._by_node(at_low, at_high, "uu")
        weight = concavity * low.u * high.u
        ridge = np.zeros(ladder.size)
        return Curvature(ladder.strata, ladder.first, ladder.last, weight, level, ridge)

    def by_predictor(self, part: str = "e") -> Array:
        """(n,): weighted scores by the predictor; with "value", weighted martingale residuals."""
        low, slope, _ = self._failing
        score = -self.weights * self._survived(part)
        score[self.ladder.events] += slope * (getattr(self.high, part) - getattr(low, part))
        return score

    def predictor_information(self) -> Array:
        """(n,): minus the weighted second derivatives by the predictor."""
        low, _, concavity = self._failing
        information = -self.by_predictor("ee")
        information[self.ladder.events] += concavity * (self.high.e - low.e) ** 2
        return information

    def ends(self) -> list[End]:
        """The rows' derivatives at L, at R and, with late entry, at E."""
        low, slope, concavity = self._failing
        high, ladder, weights = self.high, self.ladder, self.weights
        everyone = np.arange(len(weights))
        shift = concavity * (high.e - low.e)  # the fall in `slope` as the predictor rises
        score = -weights * self.low.u
        cross = weights * self.low.ue
        score[ladder.events] -= slope * low.u
        cross[ladder.events] += slope * low.ue - shift * low.u
        ends = [
            End(everyone, ladder.low, score, cross),
            End(ladder.events, ladder.last, slope * high.u, shift * high.u - slope * high.ue),
        ]
        if self.entry is not None and ladder.entry is not None:
            ends.append(
                End(everyone, ladder.entry, weights * self.entry.u, -weights * self.entry.ue)
            )
        return ends
