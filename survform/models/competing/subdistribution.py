"""Fine and Gray's (1999) weighted risk sets, without the expansion of rows.

A row that fails of another cause at T stays in later risk sets, with the weight G(t-) / G(T-),
where G is the Kaplan-Meier estimate for censoring in its censoring group. That weight is a factor
for the time times a factor for the row, so one running sum over such rows serves all times.
Such a row is said to *linger*. A *cell* is a stratum's share of a censoring group. Each cell has
its G, and so its copy of the stratum's slots (event times), which are called its *places*.

G is estimated, which adds a term to each row's score (Fine and Gray's psi). A censoring at u
lowers the weight of every pair of a lingering row and a slot with T < u <= t. The sum over those
pairs follows from its *margins*, its totals by row and by place, so no pair is ever formed.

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
        self._weights = weights
        self._cengroup = cengroup
        self._pieces = source
        later = self.last < self.strata.stops[self.row_strata]
        self.others = others = np.flatnonzero(competing[source] & later)
        failed = self._source(others)
        size = int(cengroup.max()) + 1

        # Only the cells that have a lingering row are laid out.
        pairs, cell = np.unique(
            self.row_strata[others] * size + cengroup[failed], return_inverse=True
        )
        stratum, group = np.divmod(pairs, size)
        self.cells = cells = Segments.from_sizes(self.strata.sizes[stratum])
        limits.check_result_size(
            cells.bounds[-1], 10, "The censoring weights", "Use fewer levels of cengroup."
        )
        # Each place's slot and censoring group, and the place at which each of `others` joins.
        shift = cells.starts - self.strata.starts[stratum]
        self._slot = narrow(np.arange(cells.bounds[-1]) - shift.repeat(cells.sizes))
        self._group = group.repeat(cells.sizes) if size > 1 else repeated(0, len(self._slot))
        self._joins = narrow(self.last[others] + shift[cell])
        self._estimate_weights(y, failed, size)

    def _has_late_entry(self, y: Surv) -> bool:
        """Whether G must be the chance of being under observation, and not only uncensored."""
        return y.entry is not None and bool(y.entry.max() > y.entry.min())

    def _estimate_weights(self, y: Surv, failed: Array, size: int) -> None:
        """Set the weight's factors: 1 / G(T-) for each row that `failed` of another cause, and
        G(t-) for each place. `size` is the number of censoring groups."""
        weights, cengroup = self._weights, self._cengroup
        when = np.append(y.time[failed], self.time[self._slot])
        where = np.append(cengroup[failed], self._group)
        self.observation = None
        if self._has_late_entry(y):
            self.observation = ObservationCurve(y, weights, cengroup, when, where)
            chance = self.observation.values
        else:
            self.censoring = CensoringCurve(
                y.time, y.event, weights, cengroup if size > 1 else None, events_first=False
            )
            ends = np.zeros(size)
            np.maximum.at(ends, cengroup, y.time)
            chance = self.censoring.before(when, where) * (when <= ends[where])
            del self.censoring.survival  # not needed again, and as long as the data
        self._by_row = 1 / chance[: len(failed)]
        self._by_time = chance[len(failed) :].copy()  # a view would keep all of `chance` alive

    def _lingering(self, weights: Array, x: Array | None = None) -> Array:
        """Per place, `at_risk` over the rows that have failed of other causes."""
        rows = self.others
        sums = group_sums(self._joins, len(self._slot), weights[rows] * self._by_row, x, rows)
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

    def _events_in_group(self) -> Array:
        """Per place, the weight of its slot's events that are in the cell's censoring group."""
        size = len(self.censoring.sets.strata)
        rows = self._source(self.event_rows)
        keys, codes = np.unique(self.event_slots * size + self._cengroup[rows], return_inverse=True)
        wanted = self._slot * np.intp(size) + self._group
        nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        events = np.bincount(codes, self._weights[rows])
        return np.where(keys[nearest] == wanted, events[nearest], 0.0)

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
        del margins  # frees its memory before the next array of a row for each subject
        out = self.censoring.hazard_influence(lost.strata.accumulate(np.add, effect))
        out *= self._weights[:, None]
        return out

    @cached_property
    def _next_censoring(self) -> Array:
        """For each of `others` and each place, the next censoring slot in its group, if any."""
        lost = self.censoring.sets
        failed = self._source(self.others)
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
        events = deaths[self._slot] if self.observation else self._events_in_group()
        return events / hazards.total[self._slot]

    def lingering_pairs(self) -> Iterator[tuple[Pairs, Array, Array, Array]]:
        """For each censoring group: the pairs of its `others`, which of `others` those are, its
        places, and their slots."""
        groups = self._cengroup[self._source(self.others)]
        stops = self.strata.stops[self.row_strata]
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            rows = self.others[members]
            places = np.flatnonzero(self._group == group)
            slots = self._slot[places]
            # These rows span the slots from their failure to the stratum's end. Others span none.
            last = self.last.copy()
            last[rows] = stops[rows]
            by_row = np.zeros(len(stops))
            by_row[rows] = self._by_row[members]
            by_slot = np.zeros(len(self))
            by_slot[slots] = self._by_time[places]
            yield Pairs(self.last, last, by_row, by_slot), members, places, slots

    def score_margins(self, hazards: Hazards, deaths: Array) -> Callable[[Array, Array], Array]:
        """A function of some columns and their risk sets' means, which gives the margins of their
        score. Its `censoring_influence` is what the estimation of G adds: Fine and Gray's psi."""
        rows = self.others
        risk = hazards.risk
        step = self.hazard_steps(hazards, deaths)
        exposure = self._afterwards(step.copy())[:, None]
        lingering = self._lingering(risk)[:, None]

        def margins(x: Array, mean: Array) -> Array:
            # A pair's term is its weight * risk * (x - mean) * step. Work in place, for memory.
            mean = mean[self._slot]
            by_row = self._afterwards(-step[:, None] * mean)
            by_row += x[rows] * exposure
            by_row *= risk[rows, None]
            by_place = np.multiply(mean, lingering, out=mean)
            by_place -= self._lingering(risk, x)
            by_place *= step[:, None]
            return np.vstack([by_row, by_place])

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
    """`values`, shaped to multiply the rows of `like`, which is a vector or a matrix."""
    return values if like.ndim == 1 else values[:, None]


def _totals(codes: Array, size: int, values: Array) -> Array:
    """The sums of the rows of `values` that have each code."""
    if values.ndim == 1:
        return group_sums(codes, size, values)
    return group_sums(codes, size, repeated(1.0, len(codes)), values)
