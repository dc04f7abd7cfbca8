"""The infinitesimal jackknife of sums of hazard increments, by cluster, in O(n log n).

At slot k the hazard is h_k = d_k / n_k: the weight of the events over the weight at risk. Minus
the log of a survival curve, a cumulative hazard and an area are all, to first order, sums of
g_k h_k with known gains g_k. The influence of row i on such a sum, which is its derivative by the
log of the row's weight w_i, is

    w_i sum_k L_k (dN_ik - Y_ik h_k),    L_k = g_k / n_k

where dN_ik marks the row's event and Y_ik its being at risk. L is called the `loading` below. The
variance is the sum over clusters of their squared total influence (Therneau and Grambsch 2000,
chapter 7).

A curve needs that variance for the sum up to every slot, which would be clusters times slots. But
with G(k) the running sum of L h, a cluster's influence up to slot k is

    level - held * G(k)

where `held` is the weight of its rows that are at risk, and `level` collects the terms of the
entries and exits so far. Both change only when one of its rows enters or leaves. So the variance
is a quadratic in G(k), whose three coefficients are running sums over the entries and exits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from survform.formula.weight_paths import WeightPaths
from survform.inference.sampling.survey import Replicates
from survform.inference.sampling.variance import Sampling
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets import RiskSets, ranges

_CANCELLATION = 1e4
"""A difference this much smaller than its operands has lost four digits, and is recomputed."""


class _Leavers:
    """`CurveRows.running_variance` where no row enters late, so that one sort by exit will do.

    A cluster's influence is ``level - held * G``: the total of its rows that have left, less the
    weight of the others times the running sum. The sums over clusters of the three terms of its
    square change only when a row leaves.
    """

    def __init__(self, rows: CurveRows) -> None:
        self.slots = rows.slots
        self.size = int(rows.slots.bounds[-1])
        cluster = np.arange(len(rows.last)) if rows.clusters is None else rows.clusters
        # Sorting by cluster and exit also sorts by group, since a group's slots are consecutive.
        order = np.argsort(cluster * (self.size + 1) + rows.last)
        unit = (cluster * len(rows.slots) + rows.group)[order]
        self.units = Segments(np.flatnonzero(np.diff(unit, prepend=-1, append=-1)))
        self.slot = rows.last[order] - 1
        self.event = rows.event[order]
        self.weights = rows.weights[order]
        self.held = self.units.cumsum(self.weights, reverse=True)  # until the row leaves
        # When it does, held^2 falls by held^2 - (held - w)^2.
        self.held_squares = self._to_come(self.weights * (2 * self.held - self.weights))

    def _to_come(self, falls: Array) -> Array:
        """Per slot, a sum that ends at zero, from the `falls` in it as the later rows leave."""
        at = np.bincount(self.slot, falls, self.size)
        return self.slots.cumsum(at, reverse=True) - at

    def running_variance(self, loading: Array, hazard: Array) -> Array:
        """Per slot, the sum over clusters of level^2 - 2 G level held + G^2 held^2."""
        running = self.slots.cumsum(loading * hazard)
        leaving = self.weights * (self.event * loading[self.slot] - running[self.slot])
        level = self.units.cumsum(leaving)  # just after the row has left
        # As it leaves, level^2 rises by level^2 - (level - leaving)^2, and level * held falls by
        # (level - leaving) held - level (held - w).
        rises = np.bincount(self.slot, leaving * (2 * level - leaving), self.size)
        level_squares = self.slots.cumsum(rises)
        products = self._to_come(level * self.weights - leaving * self.held)
        return level_squares - running * (2 * products - running * self.held_squares)


@dataclass(frozen=True)
class CurveRows:
    """Each row's slots ``first:last``, event, weight and cluster (None if its own).

    A `sampling` is given where the clusters alone do not describe it. Rows that have `paths` are
    `VaryingCurveRows`.
    """

    slots: Segments
    first: Array
    last: Array
    event: Array
    weights: Array
    clusters: Array | None
    sampling: Sampling | None = None
    paths: WeightPaths | None = None

    @classmethod
    def of(cls, sets: RiskSets, event: Array, weights: Array, clusters: Array | None) -> CurveRows:
        """From risk sets that were built with ``every_time=True``."""
        return cls(sets.strata, sets.first, sets.last, event, weights, clusters)

    @cached_property
    def group(self) -> Array:
        """The curve to which each row belongs."""
        return self.slots.ids[self.last - 1]

    @cached_property
    def units(self) -> tuple[Array, Array]:
        """Each row's pair of a group and a cluster, numbered, and the group of each pair."""
        if self.clusters is None:
            return np.arange(len(self.group)), self.group
        size = int(self.clusters.max()) + 1
        keys = self.group * size + self.clusters
        if len(self.slots) * size <= 4 * len(keys):  # few enough to count, which spares a sort
            seen = np.bincount(keys) > 0
            return (np.cumsum(seen) - 1)[keys], np.flatnonzero(seen) // size
        pairs, unit = np.unique(keys, return_inverse=True)
        return unit, pairs // size

    def n_units(self) -> Array:
        """The number of clusters in each group."""
        return np.bincount(self.units[1], minlength=len(self.slots))

    def _ends(self, loading: Array, hazard: Array) -> tuple[Array, Array, Array]:
        """G, and the two parts of each row's influence: w G(entry), and w (dN L - G(exit))."""
        running = self.slots.cumsum(loading * hazard)
        entry = self.weights * self.slots.before(running, self.group, self.first)
        last = self.last - 1
        return running, entry, self.weights * (self.event * loading[last] - running[last])

    def influence(self, loading: Array, hazard: Array) -> Array:
        """(n,): each row's influence on the whole sum of its group."""
        _, entry, leaving = self._ends(loading, hazard)
        return entry + leaving

    def total_variance(
        self, loading: Array, hazard: Array, reference: int = 0
    ) -> tuple[Array, Array]:
        """Per group, the variance of the whole sum, and its covariance with the `reference`'s."""
        influence = self.influence(loading, hazard)
        if self.sampling is not None:
            return self._declared_total(self.sampling, influence, reference)
        unit, unit_group = self.units
        size = len(self.slots)
        variance = np.bincount(unit_group, np.bincount(unit, influence) ** 2, size)
        if self.clusters is None:
            return variance, np.zeros(size)
        # Two groups are correlated through the clusters that have rows in both.
        of_reference = np.bincount(self.clusters, influence * (self.group == reference))
        return variance, np.bincount(self.group, influence * of_reference[self.clusters], size)

    def _declared_total(
        self, sampling: Sampling, influence: Array, reference: int
    ) -> tuple[Array, Array]:
        """`total_variance` under a design, in which any two groups may be correlated."""

        def totals_of(group: int) -> Array:
            return sampling.totals((influence * (self.group == group))[:, None])[:, 0]

        of_reference = totals_of(reference)
        variance, shared = np.empty((2, len(self.slots)))
        for group in range(len(self.slots)):
            totals = of_reference if group == reference else totals_of(group)
            variance[group] = totals @ totals
            shared[group] = totals @ of_reference
        return variance, shared

    def running_covariance(self, loading: Array, hazard: Array, group: int, stops: Array) -> Array:
        """The covariance of one group's sums over its slots before each of `stops`."""
        slot = np.arange(len(loading))
        loading = loading * (self.slots.ids == group)

        def influences(columns: slice) -> Array:
            each = [self.influence(loading * (slot < stop), hazard) for stop in stops[columns]]
            return np.array(each).T

        sampling = self.sampling or Sampling(self.clusters)
        return sampling.variance_by_columns(influences, len(self.weights), len(stops))

    def _counts(self, weights: Array) -> tuple[Array, Array]:
        """Per slot, the events and the number at risk, with other `weights` for the rows."""
        m = int(self.slots.bounds[-1])
        last = self.last - 1
        at_risk = self.slots.cumsum(np.bincount(last, weights, m), reverse=True)
        late = self._late
        if len(late):
            waiting = np.bincount(self.first[late] - 1, weights[late], m)
            at_risk -= self.slots.cumsum(waiting, reverse=True)
        return np.bincount(last, weights * self.event, m), at_risk

    @cached_property
    def _late(self) -> Array:
        """The rows that enter after their group's first slot."""
        return np.flatnonzero(self.first > self.slots.starts[self.group])

    @property
    def replicates(self) -> Replicates | None:
        """The survey's replicate weights, if it has them."""
        scheme = None if self.sampling is None else self.sampling.scheme
        return scheme if isinstance(scheme, Replicates) else None

    @cached_property
    def emptied(self) -> Array:
        """(R, groups): whether a set of replicate weights leaves a group with no rows."""
        assert self.replicates is not None
        size = len(self.slots)
        totals = group_sums(self.group, size, self.weights, self.replicates.ratios)
        return np.asarray(totals.T == 0)

    def replicate_hazards(self) -> Iterator[tuple[Array, Array]]:
        """Per slot, the scale of each set of replicate weights, and the hazard that it gives.

        A replicate that empties a group says nothing of its curve. Its scale there is 0, and is
        shared among the others.
        """
        assert self.replicates is not None
        scales = self.replicates.scale[:, None] * ~self.emptied
        scales *= ratio(self.replicates.scale.sum(), scales.sum(axis=0))
        for scale, ratios in zip(scales, self.replicates.ratios.T, strict=True):
            hazard = np.clip(ratio(*self._counts(self.weights * ratios)), 0.0, 1.0)
            yield scale[self.slots.ids], hazard

    @cached_property
    def _squared_terms(self) -> list[tuple[int, CurveRows | _Leavers]]:
        """The sign and the rows of each sum of squares in the design's variance."""
        assert self.sampling is not None
        terms: list[tuple[int, CurveRows | _Leavers]] = []
        for sign, clusters, scale in self.sampling.expansion().squares:
            rows = replace(self, weights=self.weights * scale, clusters=clusters, sampling=None)
            terms.append((sign, rows if len(self._late) else _Leavers(rows)))
        return terms

    def _declared_running(self, sampling: Sampling, loading: Array, hazard: Array) -> Array:
        """`running_variance` under a design, term by term of its `Expansion`."""

        def projected(by: Array) -> Array:
            """Per slot, the sum over rows of `by` times their influence up to it."""
            events, at_risk = self._counts(self.weights * by)
            return self.slots.cumsum(loading * (events - hazard * at_risk))

        expansion = sampling.expansion()
        variance = np.zeros(len(hazard))
        for sign, rows in self._squared_terms:
            variance += sign * rows.running_variance(loading, hazard)
        for left, right in expansion.pairs():
            variance += projected(left) * projected(right)
        return np.asarray(np.maximum(variance, 0))

    def running_variance(self, loading: Array, hazard: Array) -> Array:
        """(m,): the variance of the sum up to each slot.

        A *spell* runs from one entry or exit of a cluster's rows to the next. Through it, the
        cluster adds level^2 - 2 level held G + held^2 G^2 to the variance.
        """
        if self.sampling is not None:
            return self._declared_running(self.sampling, loading, hazard)
        running, entry, leaving = self._ends(loading, hazard)
        order, units, begin, end, held = self._spells
        level = units.cumsum(np.concatenate([entry, leaving])[order])
        m = len(running)

        # After its last exit, a cluster holds no weight, and adds level^2 for ever.
        final = units.stops - 1
        settled = self.slots.cumsum(np.bincount(begin[final], level[final] ** 2, m))

        # The coefficients of the spells under way are those begun less those ended.
        lasting = np.flatnonzero(end > begin)
        level, held, begin, end = level[lasting], held[lasting], begin[lasting], end[lasting]
        terms = level**2, -2 * level * held, held**2
        opened = [self.slots.cumsum(np.bincount(begin, term, m)) for term in terms]
        closed = [self.slots.cumsum(np.bincount(end, term, m)) for term in terms]
        variance = settled + polyval(running, np.subtract(opened, closed), tensor=False)

        # Where that subtraction lost digits, add up the spells under way alone.
        lossy = opened[0] + running**2 * opened[2] > _CANCELLATION * variance
        if lossy.any():
            renumber = np.append(0, np.cumsum(lossy))
            first, last = renumber[begin], renumber[end]
            spanning = np.flatnonzero(last > first)
            x = np.column_stack([term[spanning] for term in terms])
            sums = ranges.spread(first[spanning], last[spanning], renumber[-1], np.ones(len(x)), x)
            variance[lossy] = settled[lossy] + polyval(running[lossy], sums.T, tensor=False)
        return np.asarray(np.maximum(variance, 0))

    @cached_property
    def _spells(self) -> tuple[Array, Segments, Array, Array, Array]:
        """The spells, of which each entry and each exit begins one, by cluster and then by slot.

        Returns the order that sorts all entries followed by all exits; the spells' division into
        clusters; the slots at which each begins and ends; and the weight that is held in it.
        """
        unit = np.tile(self.units[0], 2)
        slot = np.concatenate([self.first, self.last - 1])
        order = np.argsort(unit * int(self.slots.bounds[-1]) + slot, kind="stable")
        units = Segments.from_sizes(np.bincount(unit))
        begin = slot[order]
        end = np.roll(begin, -1)
        end[units.stops - 1] = begin[units.stops - 1]
        held = units.cumsum(np.concatenate([self.weights, -self.weights])[order])
        return order, units, begin, end, held
