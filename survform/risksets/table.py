"""The counts and the estimates that make up a set of curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from survform.data.response import Surv
from survform.data.values import Factor
from survform.errors import StorageError
from survform.formula.frame import ModelFrame
from survform.formula.headcount import continuations
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.numerics.steps import value_from
from survform.risksets import RiskSets
from survform.risksets.varying import VaryingSets

_NOBODY = 1e-12
"""A difference of two sums of weights that is below this share of them is an empty risk set."""


@dataclass(frozen=True)
class RiskTable:
    """Weighted counts at each observed time of each group.

    `entries` is None without late entry. Otherwise it is a table of the distinct entry times,
    whose `n_risk` is the weight that enters at or after each. A `sampled` table has only some
    chosen times, and says nothing of those between.

    Where ids show that a subject's follow-up goes on from one row to the next, the subject is not
    censored there, and enters only with any change in weight. So splitting rows changes no count.

    Where the weights are not counts, `people` is the same table without them, for a plot to show.
    """

    groups: Segments
    time: Array
    n_risk: Array
    n_event: Array
    n_censor: Array
    entries: RiskTable | None = None
    closed: bool = False
    sampled: bool = False
    people: RiskTable | None = None

    of_curves: ClassVar[bool] = False
    """Whether its groups are those of some predicted curves already, and not a model's strata."""

    @classmethod
    def of(
        cls, sets: RiskSets, response: Surv, weights: Array, ids: Factor | None = None
    ) -> RiskTable:
        """From risk sets that were built with ``every_time=True``."""
        subject = None if ids is None else ids.codes
        censored, entering = censored_and_entering(response, weights, subject, sets.row_strata)
        n_event, n_censor = sets.events(weights), sets.exits(censored)
        if sets.late_entry:
            n_risk = sets.at_risk(weights)
        else:  # which saves a third pass over the rows
            n_risk = leaving_from(sets.strata, n_event, n_censor)
        entries = cls.of_entries(response, sets.row_strata, len(sets.strata), entering)
        return cls(sets.strata, sets.time, n_risk, n_event, n_censor, entries, response.closed)

    @classmethod
    def of_frame(cls, frame: ModelFrame, response: Surv | None = None) -> RiskTable:
        """The counts in each stratum of a regression, by default of its own response."""
        response = frame.response if response is None else response
        return cls.of_rows(RiskSets.of(response, frame.strata, every_time=True), frame, response)

    @classmethod
    def of_rows(cls, sets: RiskSets, frame: ModelFrame, response: Surv | None = None) -> RiskTable:
        """`of` a frame's rows, with their `people` if the weights are not counts."""
        response = frame.response if response is None else response
        ids = frame.groups.get("id")
        if frame.paths is None:
            table = cls.of(sets, response, frame.weights, ids)
        else:
            varying = VaryingSets(sets, frame.paths)
            table = VaryingTable.of_paths(varying, response, frame.weights, ids)
        if not frame.sampling_weights:
            return table
        return replace(table, people=cls.of(sets, response, np.ones(len(frame)), ids))

    def counted(self, what: str, times: Array) -> Array:
        """(groups, times): the "n_risk" at each time, or the "n_event" or "n_censor" by then."""
        group, time = np.meshgrid(np.arange(len(self.groups)), times, indexing="ij")
        if what == "n_risk":
            return self.at_risk(group, time)
        running = self.groups.cumsum(self.n_event if what == "n_event" else self.n_censor)
        return self.groups.before(running, group, self.groups.search(self.time, group, time))

    @classmethod
    def of_entries(
        cls, response: Surv, group: Array, size: int, weights: Array
    ) -> RiskTable | None:
        """The table of the entry times in `size` groups, or None without late entry."""
        if response.entry is None:
            return None
        # Taking the entries for exits makes "at risk" the weight that enters then or later.
        sets = RiskSets(response.entry, response.event, None, group, n_strata=size, every_time=True)
        return cls(sets.strata, sets.time, sets.at_risk(weights), *np.zeros((2, len(sets))))

    @property
    def last_times(self) -> Array:
        """The end of each group's follow-up."""
        return self.time[self.groups.stops - 1]

    def _check_loaded(self) -> None:
        """A `sampled` table has no counts, for which earlier releases wrote zeros."""
        if self.sampled:
            unknown = np.full(len(self.time), np.nan)
            vars(self).update(n_risk=unknown, n_event=unknown, n_censor=unknown)

    def check_kept(self, times: Array | None) -> None:
        """Refuse times that a `sampled` table lacks. None stands for all times."""
        if self.sampled and (times is None or not np.isin(times, self.time).all()):
            raise StorageError(
                f"This fit was saved with its baseline at times={np.unique(self.time).tolist()} "
                "only. Predict survival or the cumulative hazard at those, or fit again."
            )

    @property
    def entering(self) -> Array:
        """In a table of `entries`, the weight that enters at each time."""
        later = np.append(self.n_risk[1:], 0.0)
        later[self.groups.stops - 1] = 0.0
        return self.n_risk - later

    def total(self, group: Array) -> Array:
        """The weight of all the events and censorings of each `group`."""
        return self.groups.reduce(np.add, self.n_event + self.n_censor)[group]

    def take(self, groups: Segments, rows: Array) -> RiskTable:
        """Some of the rows, in new `groups`."""
        return replace(
            self,
            groups=groups,
            time=self.time[rows],
            n_risk=self.n_risk[rows],
            n_event=self.n_event[rows],
            n_censor=self.n_censor[rows],
            people=self.people and self.people.take(groups, rows),
        )

    def select(self, chosen: Array, time_scale: Array | None = None) -> RiskTable:
        """A copy of each `chosen` group, with its times divided by its `time_scale`.

        In an accelerated failure time model, that is the acceleration factor.
        """
        groups = Segments.from_sizes(self.groups.sizes[chosen])
        table = self.take(groups, groups.counting_from(self.groups.starts[chosen]))
        time = table.time if time_scale is None else table.time / time_scale[groups.ids]
        entries = self.entries and self.entries.select(chosen, time_scale)
        people = self.people and self.people.select(chosen, time_scale)
        return replace(table, time=time, entries=entries, people=people)

    def at_risk(self, group: Array, times: Array) -> Array:
        """The weight at risk in `group` at `times`, which broadcast."""
        if self.entries is None:
            return self._from(self.n_risk, group, times, "left")
        # It is the weight that leaves at or after the time, less the weight that has yet to enter.
        leaving = leaving_from(self.groups, self.n_event, self.n_censor)
        count = self._from(leaving, group, times, "left")
        side: Literal["left", "right"] = "right" if self.closed else "left"
        if self.time.min() > 0:  # rows on (0, stop] are at risk from the start
            times = np.where(times == 0, np.nextafter(0, 1), times)
        waiting = self.entries._from(self.entries.n_risk, group, times, side)
        return np.where(count - waiting > _NOBODY * count, count - waiting, 0.0)

    def _from(
        self, values: Array, group: Array, times: Array, side: Literal["left", "right"]
    ) -> Array:
        """`values` at the first row at or after each time ("left"), or after it; 0 past the end."""
        position = self.groups.search(self.time, group, times, side)
        return value_from(self.groups, values, group, position)


@dataclass(frozen=True)
class VaryingTable(RiskTable):
    """The counts under weights that change with time, so that those at risk are not the sum of
    those who leave later."""

    @classmethod
    def of_paths(
        cls, sets: VaryingSets, response: Surv, weights: Array, ids: Factor | None
    ) -> RiskTable:
        """As `RiskTable.of`, where the `weights` are multiplied by the paths of the `sets`."""
        subject = None if ids is None else ids.codes
        censored, entering = censored_and_entering(response, weights, subject, sets.row_strata)
        if response.entry is not None:
            entering = entering * sets.paths.at(np.nextafter(response.entry, np.inf))
        final = weights * sets.final
        counts = sets.at_risk(final), sets.events(final), sets.exits(censored * sets.final)
        entries = cls.of_entries(response, sets.row_strata, len(sets.strata), entering)
        return cls(sets.strata, sets.time, *counts, entries, response.closed)

    def at_risk(self, group: Array, times: Array) -> Array:
        """The weight at risk at the group's next observed time, less any that has yet to enter."""
        count = self._from(self.n_risk, group, times, "left")
        if self.entries is None:
            return count
        side: Literal["left", "right"] = "right" if self.closed else "left"
        if self.time.min() > 0:  # rows on (0, stop] are at risk from the start
            times = np.where(times == 0, np.nextafter(0, 1), times)
        next_time = self._from(self.time, group, times, "left")
        waiting = self.entries._from(self.entries.n_risk, group, times, side)
        waiting -= self.entries._from(self.entries.n_risk, group, next_time, side)
        anyone = self.people is None or self.people.at_risk(group, times) > 0
        return np.where(anyone, np.maximum(count - waiting, 0.0), 0.0)


def leaving_from(groups: Segments, n_event: Array, n_censor: Array) -> Array:
    """The weight that leaves its group at each time or later."""
    return groups.accumulate(np.add, np.add(n_event, n_censor, dtype=float), reverse=True)


def censored_and_entering(
    response: Surv, weights: Array, subject: Array | None, group: Array | None
) -> tuple[Array, Array]:
    """The weight that is censored at each row's stop, and the weight that enters at its start."""
    censored = weights * ~response.event
    # Closed rows that meet are both at risk there, so they are not one stretch of follow-up.
    if subject is None or response.entry is None or response.closed:
        return censored, weights
    earlier, later = continuations(subject, group, response.entry, response.time)
    entering = np.array(weights, float)
    entering[later] -= censored[earlier]
    censored[earlier] = 0.0
    return censored, entering


@dataclass(frozen=True)
class Steps:
    """Estimates on the rows of a `RiskTable`. `std_err` is that of `survival` itself."""

    survival: Array
    std_err: Array
    cumhaz: Array
    cumhaz_se: Array


@dataclass(frozen=True, kw_only=True)
class PooledTable(RiskTable):
    """The counts of the fitted data, added over the strata that each curve `uses`."""

    source: RiskTable
    uses: Array

    def at_risk(self, group: Array, times: Array) -> Array:
        """The weight at risk at `times` in all the strata of the curve `group`."""
        group, times = np.broadcast_arrays(group, times)
        strata = np.arange(self.uses.shape[1])
        return (self.source.at_risk(strata, times[..., None]) * self.uses[group]).sum(axis=-1)

    def total(self, group: Array) -> Array:
        """The weight of all the events and censorings in the strata of each curve `group`."""
        return self.uses[group] @ self.source.total(np.arange(self.uses.shape[1]))

    of_curves = True

    @classmethod
    def of_groups(cls, source: RiskTable, uses: Array, ends: Array) -> PooledTable:
        """`uses` is (curves, strata). Each curve has the times of its strata, up to its end."""
        counts = []
        for used, end in zip(uses, ends, strict=True):
            rows = used[source.groups.ids] & (source.time <= end)
            time, place = np.unique(source.time[rows], return_inverse=True)
            n_risk = source.at_risk(np.flatnonzero(used)[:, None], time).sum(axis=0)
            exits = [np.bincount(place, n[rows]) for n in (source.n_event, source.n_censor)]
            counts.append(np.array([time, n_risk, *exits]))
        groups = Segments.from_sizes(np.array([each.shape[1] for each in counts]))
        people = source.people and cls.of_groups(source.people, uses, ends)
        return replace(cls(groups, *np.hstack(counts), source=source, uses=uses), people=people)
