"""Fine and Gray's (1999) weighted risk sets, without the expansion of rows.

A row that fails of another cause at T stays in later risk sets, with the weight G(t-) / G(T-),
where G is the Kaplan-Meier estimate for censoring in its censoring group. That weight is a factor
for the time times a factor for the row, so one running sum over such rows serves all times.
A *cell* is a stratum's share of a censoring group.

Three conventions are those of R's cmprsk. A row that fails at a censoring time counts as at risk
of that censoring. G is zero after its group's last observation.
And the variance's term for a group's G sums over the events of that group alone.

With late entry, G is the chance of being under observation (Geskus 2011). cmprsk has no such
model, so ties are taken as in `finegray`, and the variance's term is the exact derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from survform import limits
from survform.data.response import Surv
from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.numerics import Array, narrow, repeated
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.risksets.censoring import CensoringCurve
from survform.risksets.observation import ObservationCurve
from survform.risksets.tiles import Pairs


class SubdistributionSets(RiskSets):
    """The risk sets for the events of the response `y` that are `wanted`.

    Its rows may be pieces of the response's: each has a `source` row and its epoch among `strata`,
    and only the piece that holds a row's event is `wanted`.

    Attributes
    ----------
    others : the rows that failed of another cause, and have a slot after that
    cells : the division into cells of the *places*, which repeat the slots of a cell's stratum
    """

    plain = False

    def __init__(
        self,
        y: Surv,
        competing: Array,
        weights: Array,
        cengroup: Array,
        wanted: Array,
        strata: Array | None,
        source: Any = slice(None),
    ) -> None:
        entry = None if y.entry is None else y.entry[source]
        super().__init__(y.time[source], wanted, entry, strata, closed=y.closed)
        later = self.last < self.strata.stops[self.row_strata]
        self.others = others = np.flatnonzero(competing[source] & later)
        self._weights, self._cengroup = weights, cengroup
        self._pieces = source
        failed, size = self._source(others), int(cengroup.max()) + 1
        pairs, cell = np.unique(
            self.row_strata[others] * size + cengroup[failed], return_inverse=True
        )
        stratum, group = np.divmod(pairs, size)
        self.cells = cells = Segments.from_sizes(self.strata.sizes[stratum])
        limits.check_result_size(
            cells.bounds[-1], 10, "The censoring weights", "Use fewer levels of cengroup."
        )
        shift = cells.starts - self.strata.starts[stratum]
        self._slot = narrow(np.arange(cells.bounds[-1]) - shift.repeat(cells.sizes))
        self._group = group.repeat(cells.sizes) if size > 1 else repeated(0, len(self._slot))
        self._joins = narrow(self.last[others] + shift[cell])
        when = np.append(y.time[failed], self.time[self._slot])
        where = np.append(cengroup[failed], self._group)
        self.observation = None
        if y.entry is not None and y.entry.max() > y.entry.min():
            self.observation = ObservationCurve(y, weights, cengroup, when, where)
            chance = self.observation.values
        else:
            self.censoring = CensoringCurve(
                y.time, y.event, weights, cengroup if size > 1 else None, events_first=False
            )
            ends = np.zeros(size)
            np.maximum.at(ends, cengroup, y.time)
            chance = self.censoring.before(when, where) * (when <= ends[where])
            del self.censoring.survival
        self._by_row, self._by_time = 1 / chance[: len(others)], chance[len(others) :].copy()

    def _lingering(self, weights: Array, x: Array | None = None) -> Array:
        """Per place, `at_risk` over the rows that have failed of other causes."""
        rows, size = self.others, len(self._slot)
        sums = group_sums(self._joins, size, weights[rows] * self._by_row, x, rows)
        self.cells.accumulate(np.add, sums)
        sums *= _column(self._by_time, sums)
        return sums

    def _afterwards(self, increments: Array) -> Array:
        """Per row of `others`, the weighted sum of the places' `increments` after its failure.

        `increments` is overwritten.
        """
        increments *= _column(self._by_time, increments)
        sums = self.cells.accumulate(np.add, increments, reverse=True)[self._joins]
        sums *= _column(self._by_row, sums)
        return sums

    def at_risk(self, weights: Array, x: Array | None = None) -> Array:
        sums = super().at_risk(weights, x)
        if len(self.others):
            lingering = self._lingering(weights, x)
            whole = len(self.cells) == 1 and len(lingering) == len(self)  # places are slots
            sums += lingering if whole else _totals(self._slot, len(self), lingering)
        return sums

    def accumulate(self, increments: Array) -> Array:
        later = self._afterwards(increments[self._slot])
        sums = super().accumulate(increments)
        sums[self.others] += later
        return sums

    def own_group_events(self) -> Array:
        """Per place, the weight of its slot's events that are in the cell's censoring group."""
        size, rows = len(self.censoring.sets.strata), self._source(self.event_rows)
        keys, codes = np.unique(self.event_slots * size + self._cengroup[rows], return_inverse=True)
        wanted = self._slot * np.intp(size) + self._group
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.bincount(codes, self._weights[rows])[found] * (keys[found] == wanted)

    def censoring_influence(self, margins: Array) -> Array:
        """(n, k): each row's influence, through G, on minus a sum over (lingering row, slot) pairs.

        The `margins` are its totals for each of `others`, and then minus those for each place. A
        censoring at u bears on the pairs with T < u <= t, which are those with T < u less those
        with t < u.
        """
        if self.observation is not None:
            return self.observation.influence(margins)
        lost = self.censoring.sets
        effect = _totals(self._next_censoring, len(lost) + 1, margins)[:-1]
        del margins
        out = self.censoring.hazard_influence(lost.strata.accumulate(np.add, effect))
        out *= self._weights[:, None]
        return out

    @cached_property
    def _next_censoring(self) -> Array:
        """For each of `others` and each place, the next censoring slot in its group, if any."""
        lost, failed = self.censoring.sets, self._source(self.others)
        group = np.concatenate([self._cengroup[failed], self._group])
        after = lost.strata.search(lost.time, self._group, self.time[self._slot])
        position = np.concatenate([lost.last[failed], after])
        position[position >= lost.strata.stops[group]] = len(lost)
        return narrow(position)

    def _source(self, rows: Array) -> Array:
        """The response's rows of which these are pieces."""
        return rows if isinstance(self._pieces, slice) else self._pieces[rows]

    def hazard_steps(self, hazards: Hazards, deaths: Array) -> Array:
        """Per place, the increment of the hazard as it counts in the variance's term for G."""
        events = deaths[self._slot] if self.observation else self.own_group_events()
        return events / hazards.total[self._slot]

    def lingering_pairs(self) -> Iterator[tuple[Pairs, Array, Array, Array]]:
        """For each censoring group: the pairs of its `others`, which of `others` those are, its
        places, and their slots."""
        groups, stops = (
            self._cengroup[self._source(self.others)],
            self.strata.stops[self.row_strata],
        )
        for group in np.unique(groups):
            own, places = np.flatnonzero(groups == group), np.flatnonzero(self._group == group)
            last, by_row, by_slot = self.last.copy(), np.zeros(len(stops)), np.zeros(len(self))
            rows, slots = self.others[own], self._slot[places]
            last[rows], by_row[rows] = stops[rows], self._by_row[own]
            by_slot[slots] = self._by_time[places]
            yield Pairs(self.last, last, by_row, by_slot), own, places, slots

    def score_margins(self, hazards: Hazards, deaths: Array) -> Callable[[Array, Array], Array]:
        """A function of some columns and their risk sets' means, which gives the margins of their
        score. Its `censoring_influence` is what the estimation of G adds: Fine and Gray's psi."""
        rows, risk, slot = self.others, hazards.risk, self._slot
        step = self.hazard_steps(hazards, deaths)
        exposure, lingering = self._afterwards(step.copy())[:, None], self._lingering(risk)[:, None]

        def margins(x: Array, mean: Array) -> Array:
            mean = mean[slot]
            by_row = self._afterwards(-step[:, None] * mean)
            by_row += x[rows] * exposure
            by_row *= risk[rows, None]
            mean *= lingering
            mean -= self._lingering(risk, x)
            mean *= step[:, None]
            return np.vstack([by_row, mean])

        return margins

    def baseline_correction(self, engine: PartialLikelihood, beta: Array, by: Array) -> Array:
        """(n, k): what the estimation of G adds to `PartialLikelihood.baseline_influence`."""
        hazards = engine.hazards(engine.predictor(beta))
        steps = (by / hazards.total[:, None])[self._slot]
        by_row = hazards.risk[self.others, None] * self._afterwards(steps.copy())
        return self.censoring_influence(
            np.vstack([by_row, -self._lingering(hazards.risk)[:, None] * steps])
        )


def _column(values: Array, like: Array) -> Array:
    return values if like.ndim == 1 else values[:, None]


def _totals(codes: Array, size: int, values: Array) -> Array:
    if values.ndim == 1:
        return group_sums(codes, size, values)
    return group_sums(codes, size, repeated(1.0, len(codes)), values)
